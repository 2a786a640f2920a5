//! Turns the files' weights into imaging weights, and sums what an image needs of them.

use num_complex::Complex;

use super::Rows;
use super::density::Cells;
use crate::Real;
use crate::parts::{PART, each};

pub struct Weighting<'a> {
    /// With the factor in each cell.
    pub grid: Option<(Cells, &'a [f64])>,
    /// A further factor is exp(`taper` · (u² + v²) f²), for u and v in metres.
    pub taper: f64,
    /// Of each channel's values.
    pub gains: &'a [f64],
}

/// With W for the imaging weight, and σ² for the reciprocal of the file's.
#[derive(Default, Clone, Copy)]
pub struct Sums {
    /// Σ W, Σ W² σ² and Σ 1/σ²
    pub weight: f64,
    pub variance: f64,
    pub natural: f64,
    pub heaviest: f64,
    /// In metres, of the rows that have weight.
    pub longest: f64,
}

impl Sums {
    fn and(self, other: Self) -> Self {
        Self {
            weight: self.weight + other.weight,
            variance: self.variance + other.variance,
            natural: self.natural + other.natural,
            heaviest: self.heaviest.max(other.heaviest),
            longest: self.longest.max(other.longest),
        }
    }
}

impl Weighting<'_> {
    pub fn apply<T: Real>(&self, rows: Rows, weights: &mut [T]) -> Sums {
        let channels = rows.freq.len();
        let parts = each(
            rows.parts().zip(weights.chunks_mut(rows.step() * channels)),
            #[inline(always)]
            |(part, weights)| {
                let (mut sums, mut cells) = (Sums::default(), vec![0.0; channels]);
                let mut longest = 0.0;
                for (&[u, v, w], weights) in rows.uvw[part].iter().zip(weights.chunks_mut(channels))
                {
                    if let Some((grid, _)) = &self.grid {
                        grid.of_row([u, v, w], rows.freq, &mut cells);
                    }
                    let mut total = 0.0;
                    for (channel, weight) in weights.iter_mut().enumerate() {
                        let mut factor = self
                            .grid
                            .map_or(1.0, |(grid, factors)| factors[grid.number(cells[channel])]);
                        if self.taper != 0.0 {
                            factor *=
                                (self.taper * (u * u + v * v) * rows.freq[channel].powi(2)).exp();
                        }
                        sums.natural += weight.double();
                        *weight = T::of(weight.double() * factor);
                        let weight = weight.double();
                        total += weight;
                        sums.variance += weight * factor * self.gains[channel].powi(2);
                        sums.heaviest = if weight > sums.heaviest { weight } else { sums.heaviest };
                    }
                    sums.weight += total;
                    let square = u * u + v * v + w * w;
                    longest = if total > 0.0 && square > longest { square } else { longest };
                }
                Sums { longest: f64::sqrt(longest), ..sums }
            },
        );
        parts.into_iter().fold(Sums::default(), Sums::and)
    }
}

/// The count, Σ W and Σ W |V|² of the samples that have weight. The others may hold anything.
pub fn power<T: Real>(vis: &[Complex<T>], weights: &[T]) -> (usize, f64, f64) {
    let parts = each(
        vis.chunks(PART).zip(weights.chunks(PART)),
        #[inline(always)]
        |(vis, weights)| {
            let (mut count, mut total, mut power) = (0, 0.0, 0.0);
            for (value, weight) in vis.iter().zip(weights.iter().map(|weight| weight.double())) {
                let square = value.re.double().powi(2) + value.im.double().powi(2);
                count += usize::from(weight != 0.0);
                total += weight;
                power += weight
                    * f64::from_bits(square.to_bits() & u64::from(weight != 0.0).wrapping_neg());
            }
            (count, total, power)
        },
    );
    parts.into_iter().fold((0, 0.0, 0.0), |a, b| (a.0 + b.0, a.1 + b.1, a.2 + b.2))
}

//! Forms the chosen polarisations from correlations, drops bad samples, and deals the rest into
//! bands, in one pass.

use std::ops::Range;

use num_complex::Complex;

use crate::Real;
use crate::parts::each;

/// Rows whose correlations stay in the nearest cache while each band takes its own.
const ROWS_TOGETHER: usize = 8;

/// A polarisation is factor · (first + sign · second), or else the first correlation alone.
pub struct Combination {
    pub first: usize,
    pub second: Option<usize>,
    pub sign: f64,
    pub factor: Complex<f64>,
}

pub struct Channel {
    /// Among those of a [`Piece`].
    pub place: usize,
    /// Wavelengths in a metre.
    pub per_metre: f64,
    /// In Hz.
    pub edges: [f64; 2],
}

/// What a row's samples are dropped for, unless they have no weight anyway.
pub mod fault {
    pub const UNWANTED: u8 = 1;
    pub const UVW_NOT_FINITE: u8 = 2;
    pub const OUTSIDE_UV_RANGE: u8 = 4;
}

/// Of all the rows of a chunk.
pub struct RowFacts<'a> {
    pub uvw: &'a [[f64; 3]],
    pub times: &'a [f64],
    pub faults: &'a [u8],
}

/// Some of a chunk's rows, as (rows, channels, correlations).
pub struct Piece<'a, T> {
    pub rows: Range<usize>,
    pub channels: usize,
    pub correlations: usize,
    pub data: Option<&'a [Complex<T>]>,
    /// May have one channel, standing for all.
    pub weights: &'a [T],
    pub flags: Option<&'a [bool]>,
    /// (rows, correlations): those from which a continuum could not be subtracted.
    pub unfitted: Option<&'a [bool]>,
}

impl<T: Real> Piece<'_, T> {
    /// From those of its `row`th row on; and the step from one channel's to the next.
    #[inline(always)]
    pub(super) fn weights_of(&self, row: usize) -> (&[T], usize) {
        if self.weights.len() > self.rows.len() * self.correlations {
            (&self.weights[row * self.channels * self.correlations..], self.correlations)
        } else {
            (&self.weights[row * self.correlations..], 0)
        }
    }

    /// One correlation's values, with zero for any that is not finite.
    fn copy(
        &self,
        rows: Range<usize>,
        (hand, channels): (usize, &[Channel]),
        out: &mut [Complex<T>],
    ) {
        let (Some(data), cell) = (self.data, self.channels * self.correlations) else { return };
        for (row, out) in rows.zip(out.chunks_mut(channels.len())) {
            for (channel, out) in channels.iter().zip(out) {
                let at = (row - self.rows.start) * cell + channel.place * self.correlations + hand;
                *out = if finite(data[at]) { data[at] } else { Complex::new(T::zero(), T::zero()) };
            }
        }
    }
}

#[inline(always)]
fn finite<T: Real>(value: Complex<T>) -> bool {
    value.re.is_finite() & value.im.is_finite()
}

/// Of one band and polarisation.
#[derive(Clone)]
pub struct Tally {
    pub used: usize,
    pub not_finite: usize,
    pub outside_uv_range: usize,
    pub unfitted: usize,
    pub beyond_nyquist: usize,
    /// These four are of the samples that are used or beyond the Nyquist limit.
    pub times: [f64; 2],
    pub edges: [f64; 2],
    pub has_values: bool,
    pub has_baselines: bool,
}

impl Default for Tally {
    fn default() -> Self {
        let empty = [f64::INFINITY, f64::NEG_INFINITY];
        Self {
            used: 0,
            not_finite: 0,
            outside_uv_range: 0,
            unfitted: 0,
            beyond_nyquist: 0,
            times: empty,
            edges: empty,
            has_values: false,
            has_baselines: false,
        }
    }
}

pub struct Conversion {
    pub pols: Vec<Combination>,
    /// The correlations that gains will mix, if any. They are kept in place of the polarisations'
    /// values, and a sample is dropped with any one of them.
    pub hands: Vec<usize>,
    /// Band after band, and how many each band has.
    pub channels: Vec<Channel>,
    pub bands: Vec<usize>,
    /// A pair's weight is 4 min(w₁, w₂), and not 4 / (1/w₁ + 1/w₂).
    pub weight_of_lighter_hand: bool,
    /// In wavelengths.
    pub uv_range: [f64; 2],
    /// In radians, or zero if there is no Nyquist limit.
    pub pixel: [f64; 2],
}

impl Conversion {
    /// `vis` and `weights` hold the whole chunk: band after band, each as (pols or hands, rows,
    /// channels). `tallies` is (bands, pols).
    pub fn convert<T: Real>(
        &self,
        facts: &RowFacts,
        piece: &Piece<T>,
        (vis, weights): (&mut [Complex<T>], &mut [T]),
        tallies: &mut [Tally],
    ) {
        let all_rows = facts.uvw.len();
        for first in piece.rows.clone().step_by(ROWS_TOGETHER) {
            let rows = first..piece.rows.end.min(first + ROWS_TOGETHER);
            let reaches: [_; ROWS_TOGETHER] = std::array::from_fn(|row| {
                let [u, v, _] = facts.uvw[(first + row).min(all_rows - 1)];
                [(u * u + v * v).sqrt(), (u * self.pixel[0]).abs().max((v * self.pixel[1]).abs())]
            });
            let (mut channels, mut start, mut tallies) =
                (&self.channels[..], 0, tallies.iter_mut());
            for &count in &self.bands {
                let own = channels.split_off(..count).expect("the bands share the channels out");
                let values = if self.hands.is_empty() {
                    &mut *vis
                } else {
                    let band = vis.get_mut(start / self.pols.len() * self.hands.len()..);
                    let planes = band.unwrap_or_default().chunks_mut(all_rows * count);
                    for (&hand, plane) in self.hands.iter().zip(planes) {
                        piece.copy(rows.clone(), (hand, own), &mut plane[first * count..]);
                    }
                    &mut []
                };
                for (pol, tally) in self.pols.iter().zip(&mut tallies) {
                    for (row, reach) in rows.clone().zip(reaches) {
                        let at = start + row * count..start + (row + 1) * count;
                        let out =
                            (values.get_mut(at.clone()).unwrap_or_default(), &mut weights[at]);
                        let fault = facts.faults[row];
                        if self.convert_row(piece, (row, fault, reach), (pol, own), out, tally) {
                            let ([first, last], time) = (tally.times, facts.times[row]);
                            tally.times = [first.min(time), last.max(time)];
                            tally.has_baselines |= facts.uvw[row] != [0.0; 3];
                        }
                    }
                    start += all_rows * count;
                }
            }
        }
    }

    /// Says whether any sample had weight, the Nyquist limit aside.
    #[inline(always)]
    fn convert_row<T: Real>(
        &self,
        piece: &Piece<T>,
        (row, fault, [length, reach]): (usize, u8, [f64; 2]),
        (pol, channels): (&Combination, &[Channel]),
        (vis, weights): (&mut [Complex<T>], &mut [T]),
        tally: &mut Tally,
    ) -> bool {
        let (row, cell) = (row - piece.rows.start, piece.channels * piece.correlations);
        let data = piece.data.map(|data| &data[row * cell..][..cell]);
        let flags = piece.flags.map(|flags| &flags[row * cell..][..cell]);
        let (stored, weights_step) = piece.weights_of(row);
        let (first, second) = (pol.first, pol.second.unwrap_or(pol.first));
        let is_unfitted = piece.unfitted.is_some_and(|unfitted| {
            let mut needed = [first, second].into_iter().chain(self.hands.iter().copied());
            needed.any(|correlation| unfitted[row * piece.correlations + correlation])
        });
        let (sign, factor) =
            (T::of(pol.sign), Complex::new(T::of(pol.factor.re), T::of(pol.factor.im)));
        // It is 4, or 1 where the hands are summed, and not averaged.
        let (gain, zero) = (T::of(pol.factor.norm_sqr().recip()), T::zero());
        let mut has_any = false;
        for (number, (channel, out)) in channels.iter().zip(weights).enumerate() {
            let at = channel.place * piece.correlations;
            let weighted_at = channel.place * weights_step;
            let (a, b) = (stored[weighted_at + first], stored[weighted_at + second]);
            let (mut value, mut weight) =
                (data.map_or(Complex::new(zero, zero), |data| data[at + first]), a);
            if pol.second.is_some() {
                // This form cannot overflow, and gives NaN for a weight that is infinite or NaN.
                let (low, high) = if a < b { (a, b) } else { (b, a) };
                let total = if self.weight_of_lighter_hand { high } else { low + high };
                weight = gain * low * (high / total);
                value = data.map_or(value, |data| (value + data[at + second] * sign) * factor);
            }
            let is_flagged = flags.is_some_and(|flags| flags[at + first] | flags[at + second]);
            let mut is_dropped = is_flagged
                | (a <= zero)
                | (b <= zero)
                | (weight == zero)
                | (fault & fault::UNWANTED != 0);
            let mut is_finite =
                finite(value) & weight.is_finite() & (fault & fault::UVW_NOT_FINITE == 0);
            for hand in &self.hands {
                is_dropped |= flags.is_some_and(|flags| flags[at + hand]);
                is_dropped |= stored[weighted_at + hand] <= zero;
                is_finite &= data.is_none_or(|data| finite(data[at + hand]));
            }
            let wavelengths = length * channel.per_metre;
            let is_outside = (wavelengths < self.uv_range[0])
                | (wavelengths > self.uv_range[1])
                | (fault & fault::OUTSIDE_UV_RANGE != 0);
            *out = zero;
            if let Some(vis) = vis.get_mut(number) {
                *vis = if is_finite { value } else { Complex::new(zero, zero) };
            }
            if is_dropped {
                continue;
            } else if !is_finite {
                tally.not_finite += 1;
            } else if is_outside {
                tally.outside_uv_range += 1;
            } else if is_unfitted {
                tally.unfitted += 1;
            } else {
                has_any = true;
                tally.has_values |= (value.re != zero) | (value.im != zero);
                if channel.edges[0] < tally.edges[0] || channel.edges[1] > tally.edges[1] {
                    tally.edges = [
                        tally.edges[0].min(channel.edges[0]),
                        tally.edges[1].max(channel.edges[1]),
                    ];
                }
                if reach * channel.per_metre > 0.5 {
                    tally.beyond_nyquist += 1;
                } else {
                    (*out, tally.used) = (weight, tally.used + 1);
                }
            }
        }
        has_any
    }
}

/// The way back: `vis` is (pols, samples), `factors` is (pols, correlations), and `out` becomes
/// (samples, correlations).
pub fn correlate(vis: &[Complex<f32>], factors: &[&[Complex<f32>]], out: &mut [Complex<f32>]) {
    let (samples, correlations, step) = (vis.len() / factors.len(), factors[0].len(), 1024);
    each(
        out.chunks_mut(step * correlations).enumerate(),
        #[inline(always)]
        |(number, out)| {
            out.fill(Complex::ZERO);
            for (plane, factors) in vis.chunks(samples).zip(factors) {
                for (correlation, factor) in
                    factors.iter().enumerate().filter(|(_, factor)| **factor != Complex::ZERO)
                {
                    let pairs = out.chunks_exact_mut(correlations).zip(&plane[number * step..]);
                    pairs.for_each(|(cell, value)| cell[correlation] += factor * value);
                }
            }
        },
    );
}

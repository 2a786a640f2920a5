//! Interpolation of exp(i s x), for all |s| ≤ `band`, from its values at a few nodes.
//!
//! The weights are real, so one matrix serves both directions and either sign of s. Along an arc of
//! a track the phase is not quite s x, and the weights allow for its *bend* too.

use std::f64::consts::{FRAC_PI_2, PI, TAU};
use std::sync::Arc;

use nalgebra::{DMatrix, Dyn, QR};
use num_complex::Complex;

use super::cache::Cache;

/// The widest band of [`Interpolator::on_interval`], in radians from the middle to either end.
pub(crate) const WIDEST_BAND: f64 = 44.0;
/// The most that its weights for one point add up to, in size: the Lebesgue constant.
pub(crate) const LEBESGUE: f64 = 3.4;

/// Bands are rounded up to a ladder with this ratio in 1 + `band`, so that they can be cached.
const RUNG: f64 = 1.06;

/// The terms of a phase along an arc, as a Chebyshev series.
pub(crate) const ARC_TERMS: usize = 6;
/// Bends at the corners of their limits, with a bit for each term that is negative. Weights are
/// fitted to two and to a straight phase. With a wide band and a slight bend, the first four err most.
const CORNERS: [u8; 16] = [0, 5, 10, 15, 1, 2, 3, 4, 6, 7, 8, 9, 11, 12, 13, 14];
const FITTED_CORNERS: &[u8] = CORNERS.split_at(2).0;
const NARROW_BAND: f64 = 6.0;
const SLIGHT_BEND: f64 = 0.13;

static ON_INTERVAL: Cache<([f64; 2], f64), Option<Interpolator>> = Cache::new(256);

/// The largest size of each term of the phase on an arc that turns by `bend` radians from its middle
/// to either end. They are those of a circle. The constant term does not matter.
pub(crate) fn arc_limits(band: f64, bend: f64) -> [f64; ARC_TERMS] {
    let mut limits = [0.0; ARC_TERMS];
    limits[1] = band;
    for order in 2..ARC_TERMS {
        limits[order] = limits[order - 1] * bend / (2 * order) as f64;
    }
    limits
}

/// The Chebyshev polynomials at `x`, from the lowest.
#[inline(always)]
pub(crate) fn chebyshev_terms<const TERMS: usize>(x: f64) -> [f64; TERMS] {
    let mut values = [x; TERMS];
    values[0] = 1.0;
    for order in 2..TERMS {
        values[order] = 2.0 * x * values[order - 1] - values[order - 2];
    }
    values
}

pub(crate) struct Interpolator {
    pub nodes: Vec<f64>,
    /// The values of s at which it is fitted.
    rates: Vec<f64>,
    limits: [f64; ARC_TERMS],
    factors: QR<f64, Dyn, Dyn>,
}

impl Interpolator {
    /// Least squares at `count` Chebyshev points in s, which is close to the least worst error.
    fn new(nodes: Vec<f64>, [band, bend]: [f64; 2], count: usize) -> Self {
        let rate = |k: usize| band * (FRAC_PI_2 * (k as f64 + 0.5) / count as f64).cos();
        let rates: Vec<f64> = (0..count).map(rate).collect();
        let limits = arc_limits(band, bend);
        let factors = waves(&rates, (&limits, FITTED_CORNERS), &nodes).qr();
        Self { factors, nodes, rates, limits }
    }

    /// With so many nodes at unit spacing about zero, for up to `cycles` in each unit.
    pub fn on_pixels(taps: usize, cycles: f64) -> Self {
        let nodes = (0..taps).map(|tap| tap as f64 - 0.5 * (taps - 1) as f64);
        // With fewer points, a long filter of a wide band strays between them.
        Self::new(nodes.collect(), [TAU * cycles, 0.0], 3 * taps / 4 + 6)
    }

    /// With the fewest nodes that keep `tolerance` and [`LEBESGUE`] for all |x| ≤ 1, if any do.
    pub fn on_interval(band: f64, tolerance: f64) -> Arc<Option<Self>> {
        let rung = (band.ln_1p() / RUNG.ln()).ceil().max(1.0) as i32;
        Self::on_arc(RUNG.powi(rung) - 1.0, 0.0, tolerance)
    }

    /// The same, for every phase within the [`arc_limits`].
    pub fn on_arc(band: f64, bend: f64, tolerance: f64) -> Arc<Option<Self>> {
        ON_INTERVAL.get_or_make(([band, bend], tolerance), || {
            // Both allowances for the bend are fitted. The first keeps the weights smallest.
            let fastest = band * (1.0 + 0.35 * bend.sqrt());
            let about = (nodes_needed(band, tolerance) + 2.7 * (band * bend).sqrt()) as usize;
            (about.max(3) - 1..about + 6)
                .map(|count| Self::new(spread_nodes(count, fastest), [band, bend], count / 2 + 6))
                .find(|interpolator| interpolator.keeps(band, tolerance))
        })
    }

    /// The nodes' weights, with a column for each point.
    pub fn weights(&self, points: &[f64]) -> DMatrix<f64> {
        let mut rotated = waves(&self.rates, (&self.limits, FITTED_CORNERS), points);
        self.factors.q_tr_mul(&mut rotated);
        let mut weights = rotated.rows(0, self.nodes.len()).into_owned();
        self.factors.r().solve_upper_triangular_mut(&mut weights);
        weights
    }

    /// Each node's weight for |x| ≤ `limit`, as a polynomial on each of some equal intervals. They
    /// run from −1 to 1 across the interval, and have their `terms` from the lowest power.
    pub fn tabulate(&self, limit: f64, intervals: usize, terms: usize) -> Vec<Vec<f64>> {
        let within = |k: usize| (PI * (k as f64 + 0.5) / terms as f64).cos();
        let point =
            |k: usize| ((2 * (k / terms) + 1) as f64 + within(k % terms)) / intervals as f64;
        let points = Vec::from_iter((0..intervals * terms).map(|k| limit * (point(k) - 1.0)));
        let powers = DMatrix::from_fn(terms, terms, |k, power| within(k).powi(power as i32)).qr();
        let of_node = |weights: Vec<f64>| {
            let found = powers.solve(&DMatrix::from_vec(terms, intervals, weights));
            found.expect("the Chebyshev points are distinct").as_slice().to_vec()
        };
        self.weights(&points).row_iter().map(|row| of_node(row.iter().copied().collect())).collect()
    }

    /// The worst error at these points, and the largest sum of the sizes of a point's weights.
    pub fn rate(&self, band: f64, points: &[f64]) -> (f64, f64) {
        let count = 2 * self.nodes.len();
        let rates: Vec<f64> =
            (0..count).map(|k| band * (FRAC_PI_2 * k as f64 / count as f64).cos()).collect();
        let weights = self.weights(points);
        let is_slight = band > NARROW_BAND && self.limits[2] <= arc_limits(band, SLIGHT_BEND)[2];
        let corners = if is_slight { &CORNERS[..4] } else { &CORNERS[..] };
        let at = |points| waves(&rates, (&self.limits, corners), points);
        let misfit = at(&self.nodes) * &weights - at(points);
        let errors = misfit.as_slice().chunks(2).map(|pair| pair[0] * pair[0] + pair[1] * pair[1]);
        let gains = weights.column_iter().map(|column| column.lp_norm(1));
        let largest = |a: f64, b: f64| if b.is_nan() { f64::INFINITY } else { a.max(b) };
        (errors.fold(0.0, largest).sqrt(), gains.fold(0.0, largest))
    }

    fn keeps(&self, band: f64, tolerance: f64) -> bool {
        // Both figures peak near the middle between two nodes, and are even in x.
        const BETWEEN_POINTS: [f64; 2] = [1.15, 1.03];
        let gaps = self.nodes.windows(2).take(self.nodes.len() / 2);
        let points: Vec<f64> =
            gaps.flat_map(|gap| [0.38, 0.5].map(|at| gap[0] + at * (gap[1] - gap[0]))).collect();
        let (error, gain) = self.rate(band, &points);
        BETWEEN_POINTS[0] * error <= tolerance && BETWEEN_POINTS[1] * gain <= LEBESGUE
    }
}

/// About how many nodes [`Interpolator::on_interval`] takes: the Nyquist rate, and a fitted excess.
pub(crate) fn nodes_needed(band: f64, tolerance: f64) -> f64 {
    2.0 * band / PI + 1.5 - tolerance.log10() * (0.5 + 0.37 * band.ln_1p())
}

/// Chebyshev points from −1 to 1, made more even as the band grows: the map of Kosloff & Tal-Ezer.
fn spread_nodes(count: usize, band: f64) -> Vec<f64> {
    let angle = (1.12 * band / count as f64).min(1.55);
    let chebyshev = |k: usize| (PI * (k as f64 + 0.5) / count as f64).cos();
    (0..count).map(|k| -(angle.sin() * chebyshev(k) / chebyshev(0)).asin() / angle).collect()
}

/// The cosine and sine of s x and a bend in alternate rows, with a column for each x. The bend is
/// zero, and then at each of the `corners` of any limits.
fn waves(
    rates: &[f64],
    (limits, corners): (&[f64; ARC_TERMS], &[u8]),
    points: &[f64],
) -> DMatrix<f64> {
    let corners = if limits[2] > 0.0 { corners } else { &[] };
    let (rows, mut values) = (2 * rates.len() * (1 + corners.len()), Vec::new());
    for &x in points {
        let terms = chebyshev_terms::<ARC_TERMS>(x);
        let bend = |corner: &u8| {
            let sign = |k: usize| 1.0 - 2.0 * f64::from(corner >> (k - 2) & 1);
            Complex::cis((2..ARC_TERMS).map(|k| sign(k) * limits[k] * terms[k]).sum())
        };
        let bends = Vec::from_iter([Complex::ONE].into_iter().chain(corners.iter().map(bend)));
        for straight in rates.iter().map(|rate| Complex::cis(rate * x)) {
            values.extend(bends.iter().map(|bend| straight * bend).flat_map(|z| [z.re, z.im]));
        }
    }
    DMatrix::from_vec(rows, points.len(), values)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tolerance_holds_between_the_points_that_were_checked() {
        let points: Vec<f64> = (0..=150).map(|k| (PI * f64::from(k) / 151.0).cos()).collect();
        for tolerance in [1e-3, 1e-6, 2e-13] {
            for band in [0.0, 0.3, 2.0, 9.0, 25.0, 40.0] {
                let found = Interpolator::on_interval(band, tolerance);
                let found = (*found).as_ref().unwrap_or_else(|| panic!("{band}, {tolerance}"));
                let (error, gain) = found.rate(band, &points);
                assert!(error <= tolerance && gain <= LEBESGUE, "{band}: {error:e}, {gain}");
            }
        }
    }

    #[test]
    fn it_holds_on_an_arc_for_any_terms_within_the_limits() {
        let points: Vec<f64> = (0..=120).map(|k| (PI * f64::from(k) / 120.0).cos()).collect();
        let shapes = [0.12, 1.5, 9.0, 33.0].map(|band| [0.03, 0.125, 0.5].map(|bend| (band, bend)));
        for tolerance in [1e-3, 4e-6, 1e-11] {
            for &(band, bend) in
                shapes.as_flattened().iter().filter(|(band, bend)| band * bend < 5.0)
            {
                let found = Interpolator::on_arc(band, bend, tolerance);
                let Some(found) = found.as_ref() else {
                    // Its rows stay loose. Only the widest bent arcs may, at the finest tolerance.
                    assert!(band * bend > 4.0 && tolerance < 1e-10, "{band}, {bend}, {tolerance}");
                    continue;
                };
                let (weights, limits) = (found.weights(&points), arc_limits(band, bend));
                for trial in 0..400 {
                    // Every other trial has its bend at a corner of the limits.
                    let size = |k: usize| match (f64::from(trial) * (k * k + 1) as f64 * 0.7).sin()
                    {
                        part if k > 1 && trial % 2 == 0 => limits[k].copysign(part),
                        part => limits[k] * part,
                    };
                    let fringe = |x: f64| {
                        Complex::cis(
                            (1..ARC_TERMS).map(|k| size(k) * (k as f64 * x.acos()).cos()).sum(),
                        )
                    };
                    let at_nodes =
                        Vec::from_iter(found.nodes.iter().map(|x| fringe(x.clamp(-1.0, 1.0))));
                    for (&x, weights) in points.iter().zip(weights.column_iter()) {
                        let sum: Complex<f64> =
                            at_nodes.iter().zip(&weights).map(|(z, w)| z * w).sum();
                        let error = (sum - fringe(x)).norm();
                        assert!(error <= tolerance, "{band}, {bend}: {error:e} > {tolerance:e}");
                    }
                }
            }
        }
    }
}

//! Floor 2: least-misfit gridding kernels (Ye, Gull, Tan & Nikolic, section 3).
//!
//! A kernel of *width* W spreads a sample over W grid cells. The sample lies at an *offset* ν in
//! [−½, ½] from the middle of them, and the cell at s = −(W−1)/2, …, (W−1)/2 gets the *tap*
//! C(s − ν). After the transform, the image is kept for |x| ≤ *crop*, where the whole transform
//! spans |x| ≤ ½, and multiplied by the *correction* h(x). What remains is the *misfit*
//!
//! L(x, ν) = 1 − h(x) Σₛ C(s − ν) exp(2πi (s − ν) x),
//!
//! and a least-misfit kernel has the smallest root mean square of L over x and ν.

mod bandlimited;
mod cache;
pub(crate) mod catalogue;
mod misfit;
mod series;
mod solver;
#[cfg(test)]
mod tests;

use std::f64::consts::PI;
use std::sync::Arc;

use crate::base::error::Error;
use crate::base::limits::{MAX_CROP, MAX_DESIGN_CROP, MAX_WIDTH};
pub(crate) use bandlimited::{
    ARC_TERMS, Interpolator, LEBESGUE, WIDEST_BAND, arc_limits, chebyshev_terms, nodes_needed,
};
pub(crate) use cache::Cache;
pub(crate) use misfit::Rating;
use misfit::Taps;
use series::{chebyshev, chebyshev_monomials, even_quadrature, interpolate, polynomial};
use solver::{Problem, TERMS};

/// For each width, the crop at which the misfit falls to about 1e-15. Below it rounding decides
/// the solution, whose taps can be large and of either sign, so this crop is solved for instead.
const SMALLEST_SOLVED_CROP: [f64; MAX_WIDTH] = [
    1e-15, 5e-8, 2e-5, 5e-4, 0.003, 0.011, 0.024, 0.043, 0.071, 0.098, 0.134, 0.167, 0.2, 0.233,
    0.26, 0.29,
];

/// By width and crop. A top hat counts as having no width.
static KERNELS: Cache<(usize, f64), LeastMisfitKernel> = Cache::new(128);

/// The gridding kernel and correction with the least error for a given width and crop.
///
/// ```
/// let kernel = wsrs::LeastMisfitKernel::new(7, 0.25)?;
/// assert!(kernel.error_bound() < 1.3e-7);
/// let total: f64 = kernel.weights(0.3).iter().sum();
/// assert!((total - 1.0).abs() < 1e-6);
/// # Ok::<(), wsrs::Error>(())
/// ```
#[derive(Debug, PartialEq)]
pub struct LeastMisfitKernel {
    crop: f64,
    error_bound: f64,
    polynomials: Vec<Vec<f64>>,
    log_correction: Vec<f64>,
    /// The correction itself, as a Chebyshev series in the same variable.
    correction_terms: Vec<f64>,
}

impl LeastMisfitKernel {
    /// The kernel that covers `width` cells (the paper's W) and is best for |x| ≤ `crop` (its x₀).
    ///
    /// Solving takes a few milliseconds, and recent kernels are cached.
    ///
    /// # Errors
    ///
    /// [`Error::Width`] unless 1 ≤ `width` ≤ 16, and [`Error::Crop`] unless 0 < `crop` ≤ 0.45.
    pub fn new(width: usize, crop: f64) -> Result<Arc<Self>, Error> {
        if !(1..=MAX_WIDTH).contains(&width) {
            return Err(Error::Width { width });
        }
        if !(crop > 0.0 && crop <= MAX_CROP) {
            return Err(Error::Crop { crop });
        }
        Ok(Self::design(width, crop))
    }

    /// As [`Self::new`], for a valid width and a crop of up to [`MAX_DESIGN_CROP`].
    pub(crate) fn design(width: usize, crop: f64) -> Arc<Self> {
        debug_assert!(crop > 0.0 && crop <= MAX_DESIGN_CROP);
        KERNELS.get_or_make((width, crop), || Self::solve(width, crop))
    }

    /// The nearest-cell kernel of the original W-stacking: C = 1 and h = 1/sinc, for `crop` ≤ ½.
    pub(crate) fn top_hat(crop: f64) -> Arc<Self> {
        KERNELS.get_or_make((0, crop), || {
            let log_correction = interpolate(TERMS, |t| {
                let angle = PI * crop * ((t + 1.0) / 2.0).sqrt();
                if angle > 0.0 { (angle / angle.sin()).ln() } else { 0.0 }
            });
            Self::from_tables(crop, vec![vec![1.0]], log_correction)
        })
    }

    fn solve(width: usize, crop: f64) -> Self {
        let smallest = SMALLEST_SOLVED_CROP[width - 1];
        if crop < smallest {
            let wider = Self::design(width, smallest);
            let shrink = (crop / smallest).powi(2);
            let log_correction = interpolate(wider.log_correction.len(), |t| {
                chebyshev(&wider.log_correction, shrink * (t + 1.0) - 1.0)
            });
            return Self::from_tables(crop, wider.polynomials.clone(), log_correction);
        }
        let problem = Problem::new(width, crop);
        let log_correction = problem.log_correction();
        let mut tables = problem.tables(&log_correction);

        // Each degree costs gridding time, so take the lowest that is as good as the highest.
        let full = tables.pop().expect("there is a table for each degree");
        let full = Self::from_tables(crop, full, log_correction.clone());
        let allowed = 1.01 * full.error_bound + 0.5 * f64::EPSILON;
        // The first term left out of the series in ν is a lower bound on a table's error.
        let hopeless = |degree: usize| series::bessel(degree + 1, 0.5 * PI * crop) > 2.0 * allowed;
        (tables.into_iter().enumerate())
            .filter(|&(degree, _)| !hopeless(degree))
            .map(|(_, table)| Self::from_tables(crop, table, log_correction.clone()))
            .find(|kernel| kernel.error_bound <= allowed)
            .unwrap_or(full)
    }

    fn from_tables(crop: f64, polynomials: Vec<Vec<f64>>, log_correction: Vec<f64>) -> Self {
        let (error_bound, correction_terms) = (f64::NAN, Vec::new());
        let mut kernel = Self { crop, error_bound, polynomials, log_correction, correction_terms };
        kernel.correction_terms =
            interpolate(32, |t| kernel.correction(crop * (0.5 * (t + 1.0)).sqrt()));
        let taps = Taps::for_mean(&kernel);
        let mean: f64 = (even_quadrature(24, crop).iter())
            .map(|&(x, weight)| weight * taps.mean_square_misfit(x, kernel.correction(x)))
            .sum();
        kernel.error_bound = mean.sqrt();
        kernel
    }

    /// The number of grid cells that a sample is spread over.
    pub fn width(&self) -> usize {
        self.polynomials.len()
    }

    /// The kernel is made for |x| up to this.
    pub fn crop(&self) -> f64 {
        self.crop
    }

    /// The paper's 𝓔: the root mean square of the misfit over all offsets and |x| ≤ crop.
    pub fn error_bound(&self) -> f64 {
        self.error_bound
    }

    /// The taps C(s − `offset`) for s = −(W−1)/2, …, (W−1)/2, where −½ ≤ `offset` ≤ ½.
    pub fn weights(&self, offset: f64) -> Vec<f64> {
        self.polynomials.iter().map(|tap| polynomial(tap, offset)).collect()
    }

    /// The correction h(x), with h(0) = 1.
    ///
    /// Beyond the crop, where the image is thrown away, it is the value that suits the taps best.
    pub fn correction(&self, x: f64) -> f64 {
        if x.abs() > self.crop {
            return Taps::for_mean(self).best_correction(x);
        }
        let t = 2.0 * (x / self.crop).powi(2) - 1.0;
        (chebyshev(&self.log_correction, t) - chebyshev(&self.log_correction, -1.0)).exp()
    }

    /// The paper's map error ℓ(x): the mean of the squared misfit over all offsets.
    pub fn map_error(&self, x: f64) -> f64 {
        Taps::for_mean(self).mean_square_misfit(x, self.correction(x))
    }

    /// The lookup table: for each tap, the coefficients of a polynomial in ν, lowest power first.
    ///
    /// All have the same degree, and tap W−1−j at ν is exactly tap j at −ν.
    pub(crate) fn polynomials(&self) -> &[Vec<f64>] {
        &self.polynomials
    }

    /// h as a polynomial in (x/crop)² − ½, from the highest power, for |x| ≤ [`Self::crop`] and to
    /// within about `tolerance`.
    pub(crate) fn correction_series(&self, tolerance: f64) -> Vec<f64> {
        let mut series = self.correction_terms.clone();
        let floor = tolerance.max(f64::EPSILON * series[0]);
        series.truncate(series.iter().position(|term| term.abs() < floor).unwrap_or(32).max(1));
        let mut powers = vec![0.0; series.len()];
        for (term, monomials) in series.iter().zip(chebyshev_monomials(series.len() - 1)) {
            powers.iter_mut().rev().zip(monomials).for_each(|(power, c)| *power += term * c);
        }
        powers
    }
}

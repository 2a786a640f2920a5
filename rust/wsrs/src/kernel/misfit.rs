//! Measures the misfit L(x, ν) of a finished kernel, from its lookup table.

use std::f64::consts::{PI, TAU};

use nalgebra::Complex;

use super::LeastMisfitKernel;
use super::series::even_quadrature;

/// What the planner needs to know of a kernel when it is used for |x| up to some crop.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rating {
    /// An upper bound on |L(x, ν)| over all x and ν.
    pub(crate) worst_error: f64,
    /// The largest √ℓ(x): the error at the worst x, for evenly spread offsets.
    pub(crate) rms_error: f64,
    /// The largest h(x) times the largest L2 norm of the taps, which multiplies rounding errors.
    pub(crate) noise_gain: f64,
}

/// The taps at one offset, and that offset's weight in a mean.
struct Sample {
    offset: f64,
    weight: f64,
    taps: Vec<f64>,
}

/// A kernel's taps at some offsets ν ≥ 0. The others add nothing: L(x, −ν) is the conjugate.
pub(super) struct Taps {
    samples: Vec<Sample>,
}

impl Taps {
    fn at(kernel: &LeastMisfitKernel, offsets: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let sample = |(offset, weight)| Sample { offset, weight, taps: kernel.weights(offset) };
        Self { samples: offsets.into_iter().map(sample).collect() }
    }

    /// At the nodes of a quadrature that is exact for the square of any table.
    pub(super) fn for_mean(kernel: &LeastMisfitKernel) -> Self {
        Self::at(kernel, even_quadrature(10, 0.5))
    }

    /// Σₛ C(s − ν) exp(2πi (s − ν) x) for each offset, with that offset's weight.
    fn responses(&self, x: f64) -> impl Iterator<Item = (f64, Complex<f64>)> {
        let width = self.samples[0].taps.len();
        let waves: Vec<_> = (0..width)
            .map(|tap| Complex::cis(TAU * (tap as f64 - (width - 1) as f64 / 2.0) * x))
            .collect();
        self.samples.iter().map(move |sample| {
            let sum: Complex<f64> =
                waves.iter().zip(&sample.taps).map(|(wave, tap)| wave * tap).sum();
            (sample.weight, sum * Complex::cis(-TAU * sample.offset * x))
        })
    }

    /// ℓ(x), given h(x).
    pub(super) fn mean_square_misfit(&self, x: f64, correction: f64) -> f64 {
        (self.responses(x))
            .map(|(weight, response)| weight * (1.0 - correction * response).norm_sqr())
            .sum()
    }

    /// The h(x) that minimises ℓ(x).
    pub(super) fn best_correction(&self, x: f64) -> f64 {
        let (mean, mean_square) = self.responses(x).fold((0.0, 0.0), |sums, (weight, response)| {
            (sums.0 + weight * response.re, sums.1 + weight * response.norm_sqr())
        });
        mean / mean_square
    }
}

/// Points from 0 to `limit` that crowd towards `limit`, as the ripples of the misfit do.
fn search_points(steps: usize, limit: f64) -> impl Iterator<Item = f64> {
    (0..=steps).map(move |step| limit * (0.5 * PI * step as f64 / steps as f64).sin())
}

impl LeastMisfitKernel {
    /// How this kernel does when it is used for |x| ≤ `crop`, which should not exceed its own.
    pub(crate) fn rate(&self, crop: f64) -> Rating {
        // The search has at least 16 points to a ripple in x and in ν, so a peak between them is
        // under 2% higher than its neighbours.
        const BETWEEN_POINTS: f64 = 1.02;

        let for_mean = Taps::for_mean(self);
        let for_peak = Taps::at(self, search_points(32, 0.5).map(|offset| (offset, 1.0)));
        let (mut misfit_squared, mut map_error, mut largest_correction) = (0.0, 0.0, 0.0);
        for x in search_points(128, crop) {
            let correction = self.correction(x);
            misfit_squared = (for_peak.responses(x))
                .map(|(_, response)| (1.0 - correction * response).norm_sqr())
                .fold(misfit_squared, f64::max);
            map_error = for_mean.mean_square_misfit(x, correction).max(map_error);
            largest_correction = correction.max(largest_correction);
        }
        let norm_squared = (for_peak.samples.iter())
            .map(|sample| sample.taps.iter().map(|tap| tap * tap).sum())
            .fold(0.0, f64::max);
        let noise_gain = largest_correction * norm_squared.sqrt();
        Rating {
            worst_error: BETWEEN_POINTS * misfit_squared.sqrt() + 4.0 * f64::EPSILON * noise_gain,
            rms_error: map_error.sqrt(),
            noise_gain,
        }
    }
}

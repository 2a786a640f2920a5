//! The error budget.
//!
//! The three kernels' worst misfits are added, as if a sample could meet the worst offset on every
//! axis at the worst pixel. So the bound holds for any coverage, even one sample or a regular grid.

use crate::input::Stacking;
use crate::kernel::Rating;
use crate::layout::Layout;

/// Rounding in the transforms and sums, in machine epsilons, before the correction magnifies it.
const MAGNIFIED_ROUNDING: f64 = 1.6;
/// Rounding in long sums, phases and the output, which does not grow with the correction.
const PLAIN_ROUNDING: f64 = 5.0;

pub(crate) fn epsilon_range(double: bool) -> [f64; 2] {
    [if double { 1e-13 } else { 1e-6 }, 1e-1]
}

/// What is lost as a result is stored in the caller's precision, whatever the arithmetic was.
pub(crate) fn output_rounding(double_data: bool) -> f64 {
    if double_data { 0.0 } else { 0.5 * f64::from(f32::EPSILON) }
}

/// The ratings of several axes as one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Quality {
    pub misfit: f64,
    pub noise_gain: f64,
}

impl Quality {
    pub const EXACT: Self = Self { misfit: 0.0, noise_gain: 1.0 };

    pub fn and(self, axis: Rating) -> Self {
        Self {
            misfit: self.misfit + axis.worst_error + self.misfit * axis.worst_error,
            noise_gain: self.noise_gain * axis.noise_gain,
        }
    }

    /// Of explicit parameters.
    pub fn of(layout: &Layout) -> Self {
        let [x, y] = [0, 1].map(|axis| layout.kernels[axis].rate(layout.parameters.crop[axis]));
        let z = match layout.parameters.stacking {
            Stacking::Nearest { .. } => {
                nearest_layer(layout.facets.iter().map(|f| f.z_max()).fold(0.0, f64::max))
            }
            Stacking::Improved => layout.kernels[2].rate(layout.parameters.crop[2]),
        };
        Self::EXACT.and(x).and(y).and(z)
    }

    pub fn rounding(&self, double: bool) -> f64 {
        let machine = if double { f64::EPSILON } else { f32::EPSILON.into() };
        machine * (MAGNIFIED_ROUNDING * self.noise_gain).hypot(PLAIN_ROUNDING)
    }

    pub fn error(&self, double: bool) -> f64 {
        self.misfit + self.rounding(double)
    }
}

/// The rating of a top hat in w, for |z| up to `z_max`.
pub(crate) fn nearest_layer(z_max: f64) -> Rating {
    let angle = std::f64::consts::PI * z_max;
    let within = angle.clamp(1e-300, std::f64::consts::FRAC_PI_2);
    let correction = within / within.sin();
    let worst_error = correction * angle.min(2.0) + (correction - 1.0);
    Rating { worst_error, rms_error: worst_error / 3f64.sqrt(), noise_gain: correction }
}

/// What a plan must stay within.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget {
    pub error: f64,
    /// Rounding is the only thing that spoils adjointness.
    pub rounding: f64,
}

impl Budget {
    pub fn new(epsilon: f64, double_data: bool, samples: usize, pixels: usize) -> Self {
        // With few values, the exact result can be small by chance, and the error large beside it.
        let few = (samples.max(1).min(pixels) as f64 / 200.0).min(1.0);
        let floor = epsilon_range(true)[0].min(epsilon) * 0.5;
        // In a dot test, rounding averages out over the samples. That is trusted only up to a
        // factor of three, since samples that coincide round alike.
        let averaging = ((samples as f64).sqrt() / 30.0).clamp(0.3, 3.0);
        Self {
            error: ((epsilon - output_rounding(double_data)) * few).max(floor),
            rounding: averaging * if double_data { 1e-12 } else { 1e-5 },
        }
    }

    pub fn allows(&self, quality: Quality, double: bool) -> bool {
        quality.error(double) <= self.error && quality.rounding(double) <= self.rounding
    }
}

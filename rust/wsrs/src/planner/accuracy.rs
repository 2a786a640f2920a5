//! The error budget.
//!
//! The three kernels' worst misfits are added, as if a sample could meet the worst offset on every
//! axis at the worst pixel. So the bound holds for any coverage, even one sample or a regular grid.
//! A ring's interpolations add their own worst errors, and magnify those beneath them.

use crate::input::{LEAST_TOLERANCE, MOST_TOLERANCE, Stacking};
use crate::kernel::{LEBESGUE, Rating};
use crate::layout::{
    Averaging, Coarse, LAG_GAIN, Layout, SERIES_PART, Tolerances, Warp, misfit_gain,
};

/// Rounding in the transforms and sums, in machine epsilons, before the correction magnifies it.
const MAGNIFIED_ROUNDING: f64 = 1.6;
/// Rounding in long sums, phases and the output, which does not grow with the correction.
const PLAIN_ROUNDING: f64 = 5.0;

/// The series that are cut short, with their tails. Each errs by a part of one of three misfits.
const SERIES: f64 = 3.0;

pub(crate) fn epsilon_range(double: bool) -> [f64; 2] {
    [if double { 1e-13 } else { 1e-6 }, 1e-1]
}

/// Rounding in an interpolation, in machine epsilons of the caller's precision.
const INTERPOLATION_ROUNDING: f64 = 3.0;
/// What an interpolation's weights, added in quadrature, make of the rounding beneath it.
const INTERPOLATION_NOISE_GAIN: f64 = 1.2;

fn machine_epsilon(double: bool) -> f64 {
    if double { f64::EPSILON } else { f32::EPSILON.into() }
}

/// What is lost as a result is stored in the caller's precision, whatever the arithmetic was. Each
/// facet's part of a prediction is added to the stored sum, and rounds it again.
fn output_rounding(double_data: bool, [across, up]: [usize; 2]) -> f64 {
    let once = if double_data { 0.0 } else { 0.5 * machine_epsilon(false) };
    once * (0.5 * (1 + across * up) as f64).sqrt()
}

/// Quicker than `hypot`, which the planner would call thousands of times.
fn in_quadrature(a: f64, b: f64) -> f64 {
    (a * a + b * b).sqrt()
}

/// What lies between a layout's result and the caller's: interpolations, and the stored precision.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Interpolations {
    double_data: bool,
    /// The worst errors over coarse pixels, warped pixels, dumps and channels, where there are such.
    pixels: Option<f64>,
    warp: Option<f64>,
    dumps: Option<f64>,
    channels: Option<f64>,
    /// The most by which the last two magnify the errors beneath them.
    gains: [f64; 2],
    /// The error of taking each row to lie on its track's curve.
    off_curve: f64,
}

impl Interpolations {
    pub fn new(double_data: bool) -> Self {
        Self {
            double_data,
            pixels: None,
            warp: None,
            dumps: None,
            channels: None,
            gains: [LEBESGUE; 2],
            off_curve: 0.0,
        }
    }

    pub fn with_warp(self, warp: Option<&Warp>) -> Self {
        Self { warp: warp.map(Warp::error), ..self }
    }

    /// With those of these averaged tracks, or of any.
    pub fn over_tracks(self, tolerances: Tolerances, tracks: Option<&Averaging>) -> Self {
        Self {
            dumps: Some(tolerances.time),
            channels: tracks
                .is_none_or(Averaging::averages_channels)
                .then_some(tolerances.channels),
            gains: tracks.map_or([LAG_GAIN * LEBESGUE, LEBESGUE], Averaging::gains),
            off_curve: tracks.map_or(tolerances.misfit, |tracks| tracks.misfit),
            ..self
        }
    }

    pub fn has_tracks(&self) -> bool {
        self.dumps.is_some()
    }

    /// With those of a ring.
    pub fn in_ring(self, coarse: Option<&Coarse>, channels: Option<f64>) -> Self {
        Self { pixels: coarse.map(Coarse::error), channels: channels.or(self.channels), ..self }
    }

    /// The bound on the error of one sample at one pixel.
    pub fn error(&self, quality: Quality, facets: [usize; 2], double: bool) -> f64 {
        let (mut misfit, mut rounding) =
            (quality.misfit * (1.0 + SERIES * SERIES_PART), quality.rounding(double));
        let stored = machine_epsilon(self.double_data);
        // A warp's lines cross the facets' edges along both axes.
        let of_warp = (self.warp, misfit_gain([facets[0].max(facets[1]); 2]));
        for (error, gain) in [
            (self.pixels, misfit_gain(facets)),
            of_warp,
            (self.dumps, self.gains[0]),
            (self.channels, self.gains[1]),
        ] {
            let Some(error) = error else { continue };
            misfit = error + gain * misfit;
            rounding =
                in_quadrature(INTERPOLATION_NOISE_GAIN * rounding, INTERPOLATION_ROUNDING * stored);
        }
        misfit + self.off_curve + rounding + output_rounding(self.double_data, facets)
    }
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
        machine_epsilon(double)
            * in_quadrature(MAGNIFIED_ROUNDING * self.noise_gain, PLAIN_ROUNDING)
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
    epsilon: f64,
    double_data: bool,
    /// The fraction of `epsilon` that the method may use.
    fraction: f64,
    /// Rounding is the only thing that spoils adjointness.
    rounding: f64,
    /// The part of the error that each kind of interpolation may take.
    interpolations_part: f64,
}

impl Budget {
    pub fn new(epsilon: f64, double_data: bool, samples: usize, pixels: usize) -> Self {
        // With few values, the exact result can be small by chance, and the error large beside it.
        let fraction = (samples.max(1).min(pixels) as f64 / 200.0).min(1.0);
        // In a dot test, rounding averages out over the samples. That is trusted only up to a
        // factor of three, since samples that coincide round alike.
        let averaging = ((samples as f64).sqrt() / 30.0).clamp(0.3, 3.0);
        let rounding = averaging * if double_data { 1e-12 } else { 1e-5 };
        Self { epsilon, double_data, fraction, rounding, interpolations_part: 0.125 }
    }

    /// The largest error bound for so many facets.
    pub fn error(&self, facets: [usize; 2]) -> f64 {
        let Self { epsilon, fraction, .. } = *self;
        let floor = epsilon_range(true)[0].min(epsilon) * 0.5;
        let stored = output_rounding(self.double_data, facets);
        (((epsilon - stored) * fraction).max(floor) + stored).min(epsilon)
    }

    /// What each kind of interpolation may add to the error, if any can be so accurate.
    pub fn tolerance(&self) -> Option<f64> {
        let tolerance = self.interpolations_part * self.error([1, 1]);
        Some(tolerance.min(MOST_TOLERANCE)).filter(|&t| t >= LEAST_TOLERANCE)
    }

    /// For the nodes of averaged tracks, whose errors one more interpolation magnifies.
    pub fn beneath_tracks(self) -> Self {
        Self { interpolations_part: self.interpolations_part / LEBESGUE, ..self }
    }

    pub fn stays_adjoint(&self, quality: Quality, double: bool) -> bool {
        quality.rounding(double) <= self.rounding
    }
}

//! The coarser pixels of an inner ring, and the rows that they can image.
//!
//! A sample's fringe has u + w ∂n/∂l cycles for each unit of l. If that is within a *band* below
//! half a cycle for each coarse pixel, then a short filter gives the fringe at the image's pixels.
//!
//! The band is about a third of a cycle, and coarse pixels are 4/3 to 16 times the image's. A field
//! that nears the horizon has none.

use std::f64::consts::FRAC_PI_2;

use nalgebra::DMatrix;

use crate::base::limits::STEPS;
use crate::base::real::larger;
use crate::input::ImageGeometry;
use crate::kernel::Interpolator;

/// From step 1: so many of the image's pixels, to so many coarse ones, and the band. A narrower
/// band needs fewer taps, which matters more than the coarse pixels once those are few.
const LADDER: [(usize, usize, f64); STEPS - 1] = [
    (4, 3, 0.35),
    (2, 1, 0.34),
    (3, 1, 0.32),
    (4, 1, 0.28),
    (6, 1, 0.26),
    (8, 1, 0.22),
    (12, 1, 0.2),
    (16, 1, 0.16),
];
/// The largest l² + m² that a filter may come near. At the horizon, n has no bounded slope.
const MOST_R2: f64 = 0.9;
/// The part of the tolerance that each axis takes. It leaves room for averaging to magnify both.
const PER_AXIS: f64 = 0.125;

#[derive(Clone)]
pub(crate) struct Coarse {
    pub geometry: ImageGeometry,
    /// `ratio[0]` of the image's pixels span `ratio[1]` coarse ones.
    ratio: [usize; 2],
    band: f64,
    /// An even number.
    pub taps: usize,
    /// The least and greatest of ∂n/∂l, and of ∂n/∂m.
    slopes: [[f64; 2]; 2],
}

impl Coarse {
    /// `None` for step 0, and near the horizon.
    pub fn new(image: &ImageGeometry, step: usize, tolerance: f64) -> Option<Self> {
        let (fine, coarse, band) = LADDER[step.checked_sub(1)?];
        let taps = ((PER_AXIS * tolerance).ln() / decay(band).ln()).ceil() as usize;
        let taps = taps.next_multiple_of(2);
        // The image's first pixel lies on the coarse pixel under its filter's middle tap.
        let axis = |pixels: usize, first: f64, step: f64| {
            let count = (pixels - 1) * coarse / fine + taps;
            let step = step * fine as f64 / coarse as f64;
            (count, step, first + (count / 2 + 1 - taps / 2) as f64 * step)
        };
        let (nx, dl, l0) = axis(image.nx, image.l(0), image.dl);
        let (ny, dm, m0) = axis(image.ny, image.m(0), image.dm);
        let geometry = ImageGeometry { nx, ny, dl, dm, l0, m0 };
        // A fringe that chirps must stay within the band for some way beyond the filter.
        let reach = |centre: f64, count: usize, step: f64| {
            let half = 0.5 * (count + taps) as f64 * step.abs();
            [centre - half, centre + half]
        };
        let [l, m] = [reach(l0, nx, dl), reach(m0, ny, dm)];
        let slopes = [slopes(l, m)?, slopes(m, l)?];
        Some(Self { geometry, ratio: [fine, coarse], band, taps, slopes })
    }

    /// Whether a row's fringes are within the band at every pixel, up to its `highest` scale.
    #[inline(always)]
    pub fn fits(&self, [u, v, w]: [f64; 3], highest: f64) -> bool {
        let within = |along: f64, slopes: [f64; 2], step: f64| {
            fastest_fringe(along, w, slopes) * highest * step.abs() <= self.band
        };
        within(u, self.slopes[0], self.geometry.dl) & within(v, self.slopes[1], self.geometry.dm)
    }

    /// A bound on the error of interpolating one fringe along both axes.
    pub fn error(&self) -> f64 {
        let each = decay(self.band).powi(self.taps as i32);
        each * (2.0 + each)
    }

    /// The first coarse pixel that an image's pixel reads, and its column in [`Self::filters`].
    pub fn place(&self, pixel: usize) -> (usize, usize) {
        let [fine, coarse] = self.ratio;
        (pixel * coarse / fine, pixel * coarse % fine)
    }

    /// The image's pixels that read a coarse one start here; `place` rises with the pixel.
    pub fn first_at_or_after(&self, coarse_pixel: usize) -> usize {
        (coarse_pixel * self.ratio[0]).div_ceil(self.ratio[1])
    }

    /// The taps, with a column for each offset from a coarse pixel.
    pub fn filters(&self) -> DMatrix<f64> {
        self.interpolator().weights(&self.offsets())
    }

    fn interpolator(&self) -> Interpolator {
        Interpolator::on_pixels(self.taps, self.band)
    }

    fn offsets(&self) -> Vec<f64> {
        (0..self.ratio[0]).map(|k| k as f64 / self.ratio[0] as f64 - 0.5).collect()
    }
}

/// The factor by which each further tap lowers the worst error.
pub(super) fn decay(band: f64) -> f64 {
    (FRAC_PI_2 * band).tan()
}

/// The inverse of [`decay`].
pub(super) fn band_for(decay: f64) -> f64 {
    decay.atan() / FRAC_PI_2
}

/// The largest |u + w ∂n/∂l| for a baseline's u or v, `along`, and a range of n's slopes.
#[inline]
pub(super) fn fastest_fringe(along: f64, w: f64, [least, most]: [f64; 2]) -> f64 {
    larger((along + w * least).abs(), (along + w * most).abs())
}

/// The range of n's slope `along` one axis of a rectangle, unless that nears the horizon.
pub(super) fn slopes(along: [f64; 2], [low, high]: [f64; 2]) -> Option<[f64; 2]> {
    let mut range = [f64::INFINITY, f64::NEG_INFINITY];
    for x in along {
        for y in [low, high, 0f64.max(low).min(high)] {
            let r2 = Some(x * x + y * y).filter(|&r2| r2 <= MOST_R2)?;
            let slope = -x / (1.0 - r2).sqrt();
            range = [range[0].min(slope), range[1].max(slope)];
        }
    }
    Some(range)
}

/// The most by which interpolation magnifies the misfit on the coarse pixels. Within a facet the
/// misfit is a fringe times a smooth factor, so it passes the filter as the fringe does. At a
/// facet's edge that factor jumps, and the two sides' parts of the filter can add.
pub(crate) fn misfit_gain(facets: [usize; 2]) -> f64 {
    facets.iter().map(|&count| if count > 1 { JUMP_GAIN } else { SMOOTH_GAIN }).product()
}

const SMOOTH_GAIN: f64 = 1.1;
pub(super) const JUMP_GAIN: f64 = 1.5;

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use num_complex::Complex;

    use super::*;
    use crate::input::{LEAST_TOLERANCE, MOST_TOLERANCE};

    #[test]
    fn every_filter_keeps_its_error_and_its_gain() {
        let image = ImageGeometry::new(100, 100, 1e-5, 1e-5);
        for step in 1..STEPS {
            for tolerance in [MOST_TOLERANCE, 1e-6, 1e-9, LEAST_TOLERANCE] {
                let coarse = Coarse::new(&image, step, tolerance).unwrap();
                let (error, _) = coarse.interpolator().rate(TAU * coarse.band, &coarse.offsets());
                assert!(2.0 * error <= coarse.error(), "step {step}, {tolerance:e}: {error:e}");
                for filter in coarse.filters().column_iter() {
                    for rate in (0..=16).map(|k| TAU * coarse.band * f64::from(k) / 16.0) {
                        let term = |tap: usize| filter[tap] * Complex::cis(rate * tap as f64);
                        let whole: Complex<f64> = (0..coarse.taps).map(term).sum();
                        let mut left = Complex::ZERO;
                        for tap in 0..coarse.taps {
                            left += term(tap);
                            assert!(left.norm() + (whole - left).norm() <= JUMP_GAIN);
                        }
                    }
                }
            }
        }
    }
}

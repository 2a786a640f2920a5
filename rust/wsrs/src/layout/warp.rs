//! The pixels on which a flat array is imaged, and the way from them to the image's own.
//!
//! A snapshot's baselines lie near a plane. In axes that are turned to that plane w is small, and
//! the sky is an ordinary image of few layers, on *warped* pixels. Each of the two turns moves a
//! pixel along one axis alone, so two passes of one-dimensional interpolation undo them.

use std::f64::consts::TAU;
use std::sync::Arc;

use rayon::prelude::*;

use super::coarse::{band_for, decay, slopes};
use crate::input::{Frame, ImageGeometry, Observation, OwnedBlock};
use crate::kernel::{Cache, Interpolator};

/// Filters have a multiple of this many taps, and lines have room for a multiple of twice that.
const TAP_STEP: usize = 8;
const MOST_TAPS: usize = 128;
/// A filter is kept as polynomials in the offset, on so many intervals of a pixel.
pub(crate) const INTERVALS: usize = 80;
/// The terms that they may have.
pub(crate) const TERMS: [usize; 3] = [3, 4, 6];
const WIDEST_BAND: f64 = 0.39;
/// The parts of the tolerance that a filter and its polynomials may each add.
const PER_FILTER: f64 = 0.125;
const PER_TABLE: f64 = 0.125;
/// The most that a filter's taps add up to, in size.
const FILTER_LEBESGUE: f64 = 2.8;
/// The machine epsilons by which the turns can misplace a direction or a baseline.
const TURN_ROUNDING: f64 = 4.0;
const MOST_PIXELS: f64 = (1 << 22) as f64;

static TABLES: Cache<Filter, Vec<Vec<f64>>> = Cache::new(4);

/// Evenly spaced direction cosines.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ticks {
    pub first: f64,
    pub step: f64,
    pub count: usize,
}

impl Ticks {
    #[inline(always)]
    pub fn at(&self, pixel: usize) -> f64 {
        self.first + pixel as f64 * self.step
    }

    fn ends(&self) -> [f64; 2] {
        let [a, b] = [self.first, self.at(self.count - 1)];
        [a.min(b), a.max(b)]
    }
}

/// One pass. On the line at y, the pixel at x lies at x cos + √(1 − x² − y²) sin among the warped.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stretch {
    pub lean: [f64; 2],
    pub own: Ticks,
    pub warped: Ticks,
    pub lines: Ticks,
    /// The least and greatest slope of n along the warped pixels.
    slopes: [f64; 2],
}

#[derive(Clone)]
pub(crate) struct Warp {
    pub frame: Frame,
    /// The warped pixels.
    pub geometry: ImageGeometry,
    /// Along x, on the warped rows; and along y, on the image's columns.
    pub stretches: [Stretch; 2],
    pub filter: Filter,
    /// The longest baseline that the error allows for, in wavelengths.
    longest: f64,
}

impl Warp {
    /// For rows that are already turned, or `headroom` times as long. `None` near the horizon, or
    /// if the image folds over.
    pub fn new(
        image: &ImageGeometry,
        (turned, headroom): (&Observation, f64),
        filter: Filter,
    ) -> Option<Self> {
        let frame = turned.frame?;
        let columns = Ticks { first: image.l(0), step: image.dl, count: image.nx };
        let rows = Ticks { first: image.m(0), step: image.dm, count: image.ny };
        let stretch = |axis: usize, own: Ticks, lines: Ticks| {
            let widest = |fastest: f64| filter.band / (headroom * fastest);
            let exactly = |slopes| widest(fastest(turned, &frame, axis, slopes));
            Stretch::new(
                frame.leans[axis],
                [own, lines],
                &filter,
                widest(turned.extent.max[axis]),
                exactly,
            )
        };
        let along_y = stretch(1, rows, columns)?;
        let along_x = stretch(0, columns, along_y.warped)?;
        let [x, y] = [along_x.warped, along_y.warped];
        let geometry = ImageGeometry::new(x.count, y.count, x.step, y.step)
            .centered_at(x.at(x.count / 2), y.at(y.count / 2));
        let longest = headroom * longest(turned);
        Some(Self { frame, geometry, stretches: [along_x, along_y], filter, longest })
    }

    /// Whether all these turned rows are within the filter's band.
    pub fn fits(&self, turned: &Observation) -> bool {
        let within = |(axis, stretch): (usize, &Stretch)| {
            stretch.warped.step
                <= self.filter.band / fastest(turned, &self.frame, axis, stretch.slopes)
        };
        longest(turned) <= self.longest && self.stretches.iter().enumerate().all(within)
    }

    /// A bound on the error of turning one fringe and interpolating it along both axes.
    pub fn error(&self) -> f64 {
        (1.0 + FILTER_LEBESGUE) * self.filter.error()
            + TAU * TURN_ROUNDING * f64::EPSILON * self.longest
    }

    /// The pixels between the two passes.
    pub fn pixels_between(&self) -> usize {
        self.geometry.ny * self.stretches[0].own.count
    }
}

/// The pixels that the rings add up to.
pub(crate) fn gridded<'a>(image: &'a ImageGeometry, warp: Option<&'a Warp>) -> &'a ImageGeometry {
    warp.map_or(image, |warp| &warp.geometry)
}

fn longest(turned: &Observation) -> f64 {
    turned.extent.max.iter().map(|side| side * side).sum::<f64>().sqrt()
}

/// The most cycles that any fringe has in a unit of the warped x or y.
fn fastest(turned: &Observation, frame: &Frame, axis: usize, [least, most]: [f64; 2]) -> f64 {
    let of_block = |block: &OwnedBlock| {
        let of_row = |row: usize| {
            let uvw = block.uvw[row];
            let w = if axis == 0 { uvw[2] } else { frame.w_midway(uvw) };
            let metres = (uvw[axis] + w * least).abs().max((uvw[axis] + w * most).abs());
            block.row_span(row).map(|_| metres * block.span()[1])
        };
        let rows = (0..block.uvw.len()).into_par_iter().with_min_len(1 << 14);
        rows.filter_map(of_row).reduce(|| 0.0, f64::max)
    };
    turned.blocks.iter().map(of_block).fold(0.0, f64::max)
}

impl Stretch {
    /// A warped pixel is at most `about`, and what `widest` gives for a range of slopes.
    fn new(
        lean: [f64; 2],
        [own, lines]: [Ticks; 2],
        filter: &Filter,
        about: f64,
        widest: impl Fn([f64; 2]) -> f64,
    ) -> Option<Self> {
        let ([cos, sin], across) = (lean, lines.ends());
        let [mut low, mut high] = [f64::INFINITY, f64::NEG_INFINITY];
        for x in own.ends() {
            for y in [across[0], across[1], 0f64.clamp(across[0], across[1])] {
                let n = Some((1.0 - x * x - y * y).sqrt()).filter(|n| n * cos > x * sin)?;
                [low, high] = [low.min(x * cos + n * sin), high.max(x * cos + n * sin)];
            }
        }
        // A fringe that chirps must stay within the band for some way beyond the filter.
        let reach = (filter.taps + 2 * TAP_STEP) as f64;
        let about = about.min((high - low).max(own.step.abs()) / (2.0 * reach));
        let slopes = slopes([low - reach * about, high + reach * about], across)?;
        let step = widest(slopes).min(about);
        let pixels = Some(((high - low) / step).ceil()).filter(|&pixels| pixels <= MOST_PIXELS)?;
        // An odd length keeps neighbouring lines out of each other's cache sets.
        let count = (pixels as usize + filter.taps.next_multiple_of(2 * TAP_STEP) + 2) | 1;
        let warped = Ticks { first: low - (filter.taps / 2) as f64 * step, step, count };
        Some(Self { lean, own, warped, lines, slopes })
    }
}

/// Interpolates at any offset between the middle two of its taps.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Filter {
    pub taps: usize,
    /// The terms of each polynomial.
    pub terms: usize,
    /// In cycles for each pixel.
    band: f64,
}

impl Filter {
    /// The fewest taps that keep the tolerance over this band.
    pub fn taps_for(band: f64, tolerance: f64) -> usize {
        let taps = (PER_FILTER * tolerance).ln() / decay(band).ln();
        (taps.ceil() as usize).next_multiple_of(TAP_STEP)
    }

    /// With the widest band that keeps the tolerance, if there can be so many taps.
    pub fn new(taps: usize, tolerance: f64) -> Option<Self> {
        if !(TAP_STEP..=MOST_TAPS).contains(&taps) || !taps.is_multiple_of(TAP_STEP) {
            return None;
        }
        let band = band_for((PER_FILTER * tolerance).powf(1.0 / taps as f64)).min(WIDEST_BAND);
        let mut filters = TERMS.into_iter().map(|terms| Self { taps, terms, band });
        filters.find(|filter| filter.table_error() <= PER_TABLE * tolerance)
    }

    fn error(&self) -> f64 {
        decay(self.band).powi(self.taps as i32) + self.table_error()
    }

    /// That of Chebyshev interpolation, on the fastest fringe.
    fn table_error(&self) -> f64 {
        let turn = 0.25 * TAU * self.band / INTERVALS as f64;
        (1..=self.terms).fold(2.0, |error, term| error * turn / term as f64)
    }

    /// For each tap and interval, a polynomial from −1 to 1 across it, from the lowest power.
    pub fn table(&self) -> Arc<Vec<Vec<f64>>> {
        TABLES.get_or_make(*self, || {
            Interpolator::on_pixels(self.taps, self.band).tabulate(0.5, INTERVALS, self.terms)
        })
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex;

    use super::super::coarse::JUMP_GAIN;
    use super::*;
    use crate::input::{LEAST_TOLERANCE, MOST_TOLERANCE};

    #[test]
    fn every_filter_keeps_its_error_and_its_gains() {
        for tolerance in [MOST_TOLERANCE, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9, 1e-11, LEAST_TOLERANCE] {
            for band in [0.2, 0.27, 0.33, 0.38] {
                let filter = Filter::new(Filter::taps_for(band, tolerance), tolerance).unwrap();
                assert!(filter.band >= band && filter.error() <= 0.251 * tolerance);
                let table = filter.table();
                for interval in (0..INTERVALS).step_by(3) {
                    for x in [-1.0, 0.3] {
                        let at = |tap: &Vec<f64>| {
                            let terms = &tap[interval * filter.terms..][..filter.terms];
                            terms.iter().rev().fold(0.0, |sum, term| sum * x + term)
                        };
                        let offset = (interval as f64 + 0.5 * (x + 1.0)) / INTERVALS as f64;
                        check(&filter, &Vec::from_iter(table.iter().map(at)), offset);
                    }
                }
            }
        }
    }

    fn check(filter: &Filter, taps: &[f64], offset: f64) {
        assert!(taps.iter().map(|tap| tap.abs()).sum::<f64>() <= FILTER_LEBESGUE, "{filter:?}");
        for rate in (0..=100).map(|k| TAU * filter.band * (f64::from(k) / 100.0).sqrt()) {
            let from_pixel = |tap: usize| tap as f64 + 1.0 - (filter.taps / 2) as f64 - offset;
            let term = |tap: usize| taps[tap] * Complex::cis(rate * from_pixel(tap));
            let whole: Complex<f64> = (0..filter.taps).map(term).sum();
            assert!(
                (whole - 1.0).norm() <= filter.error(),
                "{filter:?}: {:e}",
                (whole - 1.0).norm()
            );
            let mut left = Complex::ZERO;
            for tap in 0..filter.taps {
                left += term(tap);
                assert!(left.norm() + (whole - left).norm() <= JUMP_GAIN, "{filter:?}");
            }
        }
    }
}

//! The pixels on which a flat array is imaged, and the way from them to the image's own.
//!
//! A snapshot's baselines lie near a plane. In axes that are turned to that plane w is small, and
//! the sky is an ordinary image of few layers, on *warped* pixels. Each of the two turns moves a
//! pixel along one axis alone, so two passes of one-dimensional interpolation undo them.
//!
//! The plane is fitted to the rows, and need not be exact: what is left is w. The warped image has
//! rings of its own. A field within about 20° of the array's horizon is not warped, and a stream
//! takes the plane only if it is given its `coverage`.

use std::f64::consts::TAU;

use rayon::prelude::*;

use super::coarse::{fastest_fringe, slopes};
use super::filter::{FILTER_LEBESGUE, Filter};
use crate::base::real::larger;
use crate::input::{Frame, ImageGeometry, Observation, OwnedBlock};

/// Taps are read in whole vectors, so lines have room for a multiple of this many.
const LONGEST_VECTOR: usize = 16;
/// The machine epsilons by which the turns can misplace a direction or a baseline.
const TURN_ROUNDING: f64 = 4.0;
const MOST_PIXELS: f64 = (1 << 22) as f64;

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
fn fastest(turned: &Observation, frame: &Frame, axis: usize, slopes: [f64; 2]) -> f64 {
    let of_block = |block: &OwnedBlock| {
        let of_row = |row: usize| {
            let uvw = block.uvw[row];
            let w = if axis == 0 { uvw[2] } else { frame.w_midway(uvw) };
            block.row_span(row).map(|_| fastest_fringe(uvw[axis], w, slopes) * block.span()[1])
        };
        let rows = (0..block.uvw.len()).into_par_iter().with_min_len(1 << 14);
        rows.filter_map(of_row).reduce(|| 0.0, larger)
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
        let reach = (filter.taps + LONGEST_VECTOR) as f64;
        let about = about.min((high - low).max(own.step.abs()) / (2.0 * reach));
        let slopes = slopes([low - reach * about, high + reach * about], across)?;
        let step = widest(slopes).min(about);
        let pixels = Some(((high - low) / step).ceil()).filter(|&pixels| pixels <= MOST_PIXELS)?;
        // An odd length keeps neighbouring lines out of each other's cache sets.
        let count = (pixels as usize + filter.taps.next_multiple_of(LONGEST_VECTOR) + 2) | 1;
        let warped = Ticks { first: low - (filter.taps / 2) as f64 * step, step, count };
        Some(Self { lean, own, warped, lines, slopes })
    }
}

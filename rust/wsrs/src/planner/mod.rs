//! Floor 6: chooses the quickest parameters that keep the promised accuracy within the memory
//! allowed. It reads a survey, returns plain data, and builds nothing.
//!
//! The choice depends on the data's coverage and on the vector level, never on the thread count.

mod accuracy;
mod cost;
mod cut;
mod flat;
mod forecast;
mod lengths;
mod review;
mod rings;
mod shortcuts;
mod survey;
mod tracks;

use std::cell::Cell;

pub(crate) use self::accuracy::{Budget, Interpolations, Quality, epsilon_range};
use self::cost::{Design, Estimate, Floor};
pub(crate) use self::cost::{convolution_time, of_averaging, warping};
use self::cut::Cut;
pub(crate) use self::flat::{Flat, fit_plane};
use self::forecast::CHUNK_ROUNDING;
pub use self::forecast::Forecast;
pub(crate) use self::forecast::{INDEX_FRACTION, MOST_CHUNKS, Piling};
pub(crate) use self::lengths::convolution_grid;
pub(crate) use self::review::ring_time;
pub(crate) use self::rings::{MOST_KEPT, RingPlanner};
pub(crate) use self::shortcuts::{Shortcut, shortcut};
pub(crate) use self::survey::Survey;
pub(crate) use self::tracks::Averaged;
use crate::base::limits::{MAX_CROP, MAX_WIDTH};
use crate::base::simd::Level;
use crate::input::{ImageGeometry, Parameters, RingParameters};
use crate::kernel::Rating;
use crate::kernel::catalogue::{self, CROPS, WIDTHS};

/// Facets must gain this much, since only without them can `normal` be fused.
const FACET_HANDICAP: f64 = 1.08;
/// Kernels this much wider than the narrowest that could do are still worth trying.
const SPARE_WIDTH: usize = 2;
/// The widths in w that are tried, from the narrowest that could do.
const W_WIDTHS: usize = 8;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Choice {
    pub parameters: Parameters,
    /// Whether the arithmetic is in double precision.
    pub double: bool,
    /// The bound on the error of one sample at one pixel.
    pub error: f64,
    pub time: f64,
    pub bytes: f64,
    /// With rings, that of the plain method.
    design: Design,
}

impl Choice {
    /// The same rings, or else the same as one ring, beside the fields of another plain method.
    fn carrying(self, plain: &Self, tolerance: f64) -> Option<Self> {
        let rings = match self.parameters.ring_fields() {
            Some((rings, ..)) => rings,
            None => vec![RingParameters::new(0, false, &self.parameters)],
        };
        let parameters = plain.parameters.with_rings(&rings, tolerance, self.double).ok()?;
        Some(Self { parameters: parameters.with_warp(self.parameters.warp_taps()), ..self })
    }
}

pub(crate) struct Planner<'a> {
    pub geometry: ImageGeometry,
    pub survey: &'a Survey,
    pub budget: Budget,
    pub double_data: bool,
    /// Whether the arithmetic is in double precision, if that is settled.
    pub double: Option<bool>,
    pub interpolations: Interpolations,
    pub level: Level,
    /// For a stream, whose survey is scaled to all its samples.
    pub piling: Option<Piling>,
}

/// A kernel from the catalogue, or none at all in w.
#[derive(Clone, Copy)]
struct Kernel {
    width: usize,
    rung: usize,
}

impl Kernel {
    fn rating(self) -> Rating {
        catalogue::rating(self.width, self.rung)
    }
}

impl Planner<'_> {
    /// The quickest choice within `max_bytes`, or else the smallest.
    pub fn choose(&self, max_bytes: f64) -> Option<Choice> {
        let rank = |choice: &Choice| {
            let handicap = if choice.parameters.facets == [1, 1] { 1.0 } else { FACET_HANDICAP };
            (choice.bytes.max(max_bytes), handicap * choice.time)
        };
        let mut best: Option<Choice> = None;
        let (mut without_gain, to_beat) = (0, Cell::new(f64::INFINITY));
        for cut in Cut::all(&self.geometry, self.budget) {
            let before = best.as_ref().map(rank);
            for double in self.precisions() {
                self.try_cut((&cut, double), max_bytes, &to_beat, &mut |choice| {
                    if best.is_none_or(|best| rank(&choice) < rank(&best)) {
                        best = Some(choice);
                        if choice.bytes <= max_bytes {
                            to_beat.set(rank(&choice).1);
                        }
                    }
                });
            }
            // Past the best number of facets, more only cost more.
            without_gain = if best.is_some() && best.as_ref().map(rank) == before {
                without_gain + 1
            } else {
                0
            };
            if without_gain == 3 {
                break;
            }
        }
        best
    }

    /// Every choice that keeps the accuracy, for checking the cost model.
    pub fn alternatives(&self) -> Vec<Choice> {
        let (mut all, to_beat) = (Vec::new(), Cell::new(f64::INFINITY));
        for cut in Cut::all(&self.geometry, self.budget) {
            for double in self.precisions() {
                self.try_cut((&cut, double), f64::INFINITY, &to_beat, &mut |c| all.push(c));
            }
        }
        all
    }

    /// Of the caller's numbers.
    fn real_bytes(&self) -> f64 {
        if self.double_data { 8.0 } else { 4.0 }
    }

    /// For each precision that the arithmetic may have, whether it is double.
    fn precisions(&self) -> impl Iterator<Item = bool> {
        let settled = self.double.or(self.double_data.then_some(true));
        [false, true].into_iter().filter(move |&double| settled.is_none_or(|is| is == double))
    }

    fn allows(&self, cut: &Cut, quality: Quality, double: bool) -> bool {
        // The first test is implied by the second, and far quicker.
        quality.misfit <= cut.most_error
            && self.interpolations.error(quality, cut.counts, double) <= cut.most_error
            && self.budget.stays_adjoint(quality, double)
    }

    /// Offers the cut's choices, but for some that must take longer than `to_beat`.
    fn try_cut(
        &self,
        (cut, double): (&Cut, bool),
        max_bytes: f64,
        to_beat: &Cell<f64>,
        offer: &mut impl FnMut(Choice),
    ) {
        let noise_gain = if self.piling.is_some() { CHUNK_ROUNDING } else { 1.0 };
        let start = Quality { noise_gain, ..Quality::EXACT };
        for grid in cut.grids(double) {
            let crops = [0, 1].map(|axis| cut.size[axis] as f64 / (2 * grid[axis].cells) as f64);
            let rungs = crops.map(|crop| CROPS.partition_point(|&rung| rung < crop));
            let quality_of =
                |width| rungs.iter().fold(start, |q, &rung| q.and(catalogue::rating(width, rung)));
            let Some(narrowest) =
                WIDTHS.into_iter().find(|&w| self.allows(cut, quality_of(w), double))
            else {
                continue;
            };
            let one_layer = Design {
                facets: cut.facets(),
                facet_size: cut.size,
                grid,
                uv_width: narrowest,
                w_width: 1,
                per_w: 0.0,
                layers: cut.facets(),
                double,
                vector_bytes: self.level.vector_bytes(),
            };
            let floor = Floor::new(&one_layer, &self.geometry, self.survey);
            let may_win = |design: &Design| floor.time(design) <= to_beat.get();
            for uv_width in narrowest..=MAX_WIDTH.min(narrowest + SPARE_WIDTH) {
                let uv = (quality_of(uv_width), Design { uv_width, ..one_layer });
                self.try_w_kernels(cut, uv, may_win, |w_kernel, quality, design| {
                    let Estimate { time, bytes } = self.estimate(&design, max_bytes);
                    let uv_kernels = rungs.map(|rung| Kernel { width: uv_width, rung });
                    let parameters = parameters(cut.counts, crops, uv_kernels, w_kernel);
                    let error = self.interpolations.error(quality, cut.counts, double);
                    offer(Choice { parameters, double, error, time, bytes, design });
                });
            }
        }
    }

    /// For each width in w, offers the largest crop that the rest of the budget allows. If w hardly
    /// matters, one layer without a kernel beats them all.
    fn try_w_kernels(
        &self,
        cut: &Cut,
        (uv, one_layer): (Quality, Design),
        may_win: impl Fn(&Design) -> bool,
        mut offer: impl FnMut(Option<Kernel>, Quality, Design),
    ) {
        let (extent, double) = (&self.survey.extent, one_layer.double);
        if !may_win(&one_layer) {
            return;
        }
        let flat = uv.and(accuracy::nearest_layer(0.5 * cut.deepest * extent.w_span()));
        if self.allows(cut, flat, double) {
            return offer(None, flat, one_layer);
        }
        let allows = |kernel: Kernel| self.allows(cut, uv.and(kernel.rating()), double);
        let design = |w_width: usize, crop: f64| {
            let (per_w, layers) = cut.layers(extent, w_width, crop);
            Design { w_width, per_w, layers, ..one_layer }
        };
        let widths = WIDTHS.filter(|&width| allows(Kernel { width, rung: 0 })).take(W_WIDTHS);
        for width in widths.take_while(|&width| may_win(&design(width, MAX_CROP))) {
            // Errors rise with the crop, so halving finds the last rung that is allowed.
            let mut kernel = Kernel { width, rung: 0 };
            for step in (0..=CROPS.len().ilog2()).rev() {
                let higher = Kernel { width, rung: kernel.rung + (1 << step) };
                if higher.rung < CROPS.len() && allows(higher) {
                    kernel = higher;
                }
            }
            let design = design(width, CROPS[kernel.rung]);
            if may_win(&design) {
                offer(Some(kernel), uv.and(kernel.rating()), design);
            }
        }
    }

    fn estimate(&self, design: &Design, max_bytes: f64) -> Estimate {
        match &self.piling {
            None => cost::estimate(design, &self.geometry, self.survey),
            Some(piling) => {
                cost::estimate_stream(design, &self.geometry, self.survey, piling, max_bytes)
            }
        }
    }
}

fn parameters(
    facets: [usize; 2],
    crops: [f64; 2],
    [u, v]: [Kernel; 2],
    w: Option<Kernel>,
) -> Parameters {
    let designed = |kernel: Kernel| catalogue::design_crop(kernel.width, kernel.rung);
    let (w_width, w_crop, w_designed) =
        w.map_or((1, CROPS[0], CROPS[0]), |w| (w.width, CROPS[w.rung], designed(w)));
    let (width, crop) = ([u.width, v.width, w_width], [crops[0], crops[1], w_crop]);
    let kernel_crop = [designed(u), designed(v), w_designed];
    RingParameters { step: 0, averaged: false, width, crop, kernel_crop, facets }.plain()
}

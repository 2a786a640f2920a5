//! Floor 6: chooses the quickest parameters that keep the promised accuracy within the memory
//! allowed. It reads a survey, returns plain data, and builds nothing.
//!
//! The choice depends on the data's coverage and on the vector level, never on the thread count.

mod accuracy;
mod cost;
mod flat;
mod forecast;
mod lengths;
mod review;
mod rings;
mod shortcuts;
mod survey;

pub(crate) use self::accuracy::{Budget, Interpolations, Quality, epsilon_range};
use self::cost::Design;
pub(crate) use self::cost::{convolution_time, warping};
pub(crate) use self::flat::{Flat, fit_plane};
use self::forecast::CHUNK_ROUNDING;
pub use self::forecast::Forecast;
pub(crate) use self::forecast::{INDEX_FRACTION, MOST_CHUNKS, Piling};
use self::lengths::Length;
pub(crate) use self::lengths::convolution_grid;
pub(crate) use self::review::ring_time;
pub(crate) use self::rings::RingPlanner;
pub(crate) use self::shortcuts::shortcut;
pub(crate) use self::survey::Survey;
use crate::base::limits::{MAX_CROP, MAX_WIDTH};
use crate::base::simd::Level;
use crate::input::{ImageGeometry, Parameters, RingParameters};
use crate::kernel::Rating;
use crate::kernel::catalogue::{self, CROPS, WIDTHS};
use crate::layout::Surface;

/// Facets along the image's longer side.
const FACET_COUNTS: [usize; 14] = [1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64];
/// Facets must gain this much, since only without them can `normal` be fused.
const FACET_HANDICAP: f64 = 1.08;
/// Kernels this much wider than the narrowest that could do are still worth trying.
const SPARE_WIDTH: usize = 2;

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

/// An image cut into facets.
struct Cut {
    counts: [usize; 2],
    size: [usize; 2],
    /// The depths of the facets with any sky, as a few representatives and how many each stands for.
    depths: Vec<(f64, f64)>,
    deepest: f64,
    most_error: f64,
}

impl Planner<'_> {
    /// The quickest choice within `max_bytes`, or else the smallest.
    pub fn choose(&self, max_bytes: f64) -> Option<Choice> {
        let rank = |choice: &Choice| {
            let handicap = if choice.parameters.facets == [1, 1] { 1.0 } else { FACET_HANDICAP };
            (choice.bytes.max(max_bytes), handicap * choice.time)
        };
        let mut best: Option<Choice> = None;
        let mut without_gain = 0;
        for counts in self.facet_counts() {
            let (cut, before) = (self.cut(counts), best.as_ref().map(rank));
            for double in self.precisions() {
                self.try_cut(&cut, double, max_bytes, &mut |choice| {
                    if best.is_none_or(|best| rank(&choice) < rank(&best)) {
                        best = Some(choice);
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
        let mut all = Vec::new();
        for counts in self.facet_counts() {
            for double in self.precisions() {
                self.try_cut(&self.cut(counts), double, f64::INFINITY, &mut |c| all.push(c));
            }
        }
        all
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

    /// Cuts into facets that are roughly square on the sky, from the fewest up.
    fn facet_counts(&self) -> Vec<[usize; 2]> {
        let ImageGeometry { nx, ny, dl, dm, .. } = self.geometry;
        let sides = [nx as f64 * dl.abs(), ny as f64 * dm.abs()];
        let longer = usize::from(sides[1] >= sides[0]);
        let mut all = Vec::new();
        for count in FACET_COUNTS {
            let across = (count as f64 * sides[1 - longer] / sides[longer]).round() as usize;
            for across in [if count == 2 { 1 } else { across }, across] {
                let mut counts = [across.max(1); 2];
                counts[longer] = count;
                all.push([counts[0].min(nx), counts[1].min(ny)]);
            }
        }
        all.dedup();
        all
    }

    fn cut(&self, counts: [usize; 2]) -> Cut {
        let surfaces = Surface::cut(&self.geometry, counts, true);
        let mut depths: Vec<f64> =
            surfaces.iter().filter(|s| s.has_sky()).map(Surface::depth).collect();
        depths.sort_by(f64::total_cmp);
        let groups = depths.chunks(depths.len().div_ceil(4).max(1));
        Cut {
            counts,
            size: [surfaces[0].columns.len(), surfaces[0].rows.len()],
            most_error: self.budget.error(counts),
            deepest: depths.last().copied().unwrap_or(0.0),
            depths: groups
                .map(|group| (group.iter().sum::<f64>() / group.len() as f64, group.len() as f64))
                .collect(),
        }
    }

    fn try_cut(&self, cut: &Cut, double: bool, max_bytes: f64, offer: &mut impl FnMut(Choice)) {
        let noise_gain = if self.piling.is_some() { CHUNK_ROUNDING } else { 1.0 };
        let start = Quality { noise_gain, ..Quality::EXACT };
        for grid in grids(cut.size, double) {
            let crops = [0, 1].map(|axis| cut.size[axis] as f64 / (2 * grid[axis].cells) as f64);
            let rungs = crops.map(|crop| CROPS.partition_point(|&rung| rung < crop));
            let quality_of =
                |width| rungs.iter().fold(start, |q, &rung| q.and(catalogue::rating(width, rung)));
            let Some(narrowest) =
                WIDTHS.into_iter().find(|&w| self.allows(cut, quality_of(w), double))
            else {
                continue;
            };
            for uv_width in narrowest..=MAX_WIDTH.min(narrowest + SPARE_WIDTH) {
                for (w_kernel, quality) in self.w_kernels(cut, quality_of(uv_width), double) {
                    let (per_w, layers) = self.layers(cut, w_kernel);
                    let design = Design {
                        facets: cut.depths.iter().map(|(_, count)| count).sum::<f64>().max(1.0),
                        facet_size: cut.size,
                        grid,
                        uv_width,
                        w_width: w_kernel.map_or(1, |kernel| kernel.width),
                        per_w,
                        layers,
                        double,
                        vector_bytes: self.level.vector_bytes(),
                    };
                    let cost::Estimate { time, bytes } = match &self.piling {
                        None => cost::estimate(&design, &self.geometry, self.survey),
                        Some(piling) => cost::estimate_stream(
                            &design,
                            &self.geometry,
                            self.survey,
                            piling,
                            max_bytes,
                        ),
                    };
                    let uv_kernels = rungs.map(|rung| Kernel { width: uv_width, rung });
                    let parameters = parameters(cut.counts, crops, uv_kernels, w_kernel);
                    let error = self.interpolations.error(quality, cut.counts, double);
                    offer(Choice { parameters, double, error, time, bytes, design });
                }
            }
        }
    }

    /// For each width in w, the largest crop that the rest of the budget allows. If w hardly
    /// matters, one layer without a kernel beats them all.
    fn w_kernels(&self, cut: &Cut, uv: Quality, double: bool) -> Vec<(Option<Kernel>, Quality)> {
        let flat = uv.and(accuracy::nearest_layer(0.5 * cut.deepest * self.survey.extent.w_span()));
        if self.allows(cut, flat, double) {
            return vec![(None, flat)];
        }
        let widest_crop = |width| {
            let kernels = (0..CROPS.len()).rev().map(|rung| Kernel { width, rung });
            kernels
                .map(|k| (Some(k), uv.and(k.rating())))
                .find(|(_, q)| self.allows(cut, *q, double))
        };
        WIDTHS.filter_map(widest_crop).take(8).collect()
    }

    /// Layers per wavelength in a typical facet, and the layers of all facets.
    fn layers(&self, cut: &Cut, kernel: Option<Kernel>) -> (f64, f64) {
        let extent = &self.survey.extent;
        let (mut typical, mut total) = (0.0, 0.0);
        for &(depth, count) in &cut.depths {
            let Some(Kernel { width, rung }) = kernel else {
                total += count;
                continue;
            };
            let (per_w, half_width) = (depth / (2.0 * CROPS[rung]), 0.5 * width as f64);
            let top = (extent.max[2] * per_w + half_width - 0.5).ceil();
            let bottom = (extent.w_min.min(extent.max[2]) * per_w - half_width).round().max(0.0);
            total += count * (top - bottom).min((extent.samples * width) as f64);
            typical += per_w / cut.depths.len() as f64;
        }
        (typical, total.max(1.0))
    }
}

/// For each crop, the quickest lengths that give at most that.
fn grids(size: [usize; 2], double: bool) -> Vec<[Length; 2]> {
    const SMALLEST_CROP: f64 = 0.11;
    let least = |axis: usize, crop: f64| (size[axis] as f64 / (2.0 * crop)).ceil() as usize;
    let lengths = [0, 1]
        .map(|axis| lengths::worthwhile(least(axis, MAX_CROP), least(axis, SMALLEST_CROP), double));
    let at_most = |crop: f64| {
        let [u, v] = [0, 1]
            .map(|axis| lengths[axis].iter().find(|length| length.cells >= least(axis, crop)));
        Some([*u?, *v?])
    };
    let mut grids: Vec<_> =
        CROPS.into_iter().filter(|&crop| crop >= SMALLEST_CROP).filter_map(at_most).collect();
    grids.dedup();
    grids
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

//! Estimates the time and memory of a call.
//!
//! Times are nanoseconds on one core; only their ratios matter. They are fitted to stage timings,
//! with one set for AVX-512 and one for narrower vectors. Raced against the best of every other
//! kind (`PlanBuilder::alternatives`), the choices come within a tenth, so finer rates gain little.

use super::lengths::Length;
use super::survey::Survey;
use super::{INDEX_FRACTION, Piling};
use crate::base::memory::SPARE_BYTES;
use crate::base::simd::Level;
use crate::index::MAX_RUN;
use crate::input::ImageGeometry;
use crate::layout::{Averaging, BRICK, Coarse, TILE, Warp};

/// Nanoseconds for each unit of work.
struct Rates {
    /// Loading a sample and finding its cell, offsets and phase.
    sample: f64,
    /// Evaluating one vector of one tap's polynomial, for each power.
    tap_term: f64,
    /// One vector multiply-add with a cell; and more for a sample that shares its cell with none.
    cell: f64,
    lone_cell: f64,
    /// Fetching a run from memory, and its part in making the index.
    run: f64,
    /// Finding a tile's bricks in the store, and waiting for them.
    tile: f64,
    /// Moving one byte between a cube and the store, and between the store and a strip.
    stored_byte: f64,
    /// Moving one byte through the halfway buffer.
    halfway_byte: f64,
    /// A factor on a [`Length`]'s time.
    fft: f64,
    /// A layer's phase and sum at one pixel, in single precision.
    pixel: f64,
    /// Starting and joining the threads for a layer's stages.
    layer: f64,
    /// The first touch of fresh memory, as in a virtual machine. It also keeps plans small.
    fresh_byte: f64,
    corrected_pixel: f64,
    /// One vector multiply-add of an interpolation, and one byte that it passes through in order.
    product: f64,
    streamed_byte: f64,
}

/// On a Zen 5.
const AVX512: Rates = Rates {
    sample: 5.0,
    tap_term: 0.02,
    cell: 0.33,
    lone_cell: 0.05,
    run: 95.0,
    tile: 300.0,
    stored_byte: 0.11,
    halfway_byte: 0.2,
    fft: 0.47,
    pixel: 0.5,
    layer: 200_000.0,
    fresh_byte: 1.0,
    corrected_pixel: 2.7,
    product: 0.55,
    streamed_byte: 0.06,
};

/// On a Zen 3, with AVX2.
const NARROWER: Rates = Rates {
    sample: 12.5,
    tap_term: 0.04,
    cell: 0.3,
    lone_cell: 0.3,
    run: 66.0,
    tile: 500.0,
    stored_byte: 0.04,
    halfway_byte: 0.185,
    fft: 0.59,
    pixel: 1.0,
    layer: 200_000.0,
    fresh_byte: 1.2,
    corrected_pixel: 5.0,
    product: 0.25,
    streamed_byte: 0.14,
};

fn rates(vector_bytes: usize) -> &'static Rates {
    if vector_bytes == 64 { &AVX512 } else { &NARROWER }
}

/// So much working memory is seldom fresh: small calls come in numbers, and pass their buffers on.
const RECYCLED_BYTES: f64 = 0.5 * SPARE_BYTES as f64;
/// Solving for a ring's kernels, and starting its stages.
pub(super) const PER_RING: f64 = 2e6;
/// Finding one channel's weights, for all groups of rows.
const PER_DESIGNED_CHANNEL: f64 = 8000.0;

/// Finding the weights in time for all segments; and one row's track and curve.
pub(super) const WEIGHTS_IN_TIME: f64 = 3e7;
const PER_SEARCHED_ROW: f64 = 20.0;

/// Interpolating between a ring's pixels and the image's, for numbers of `real_bytes`.
pub(super) fn resampling(
    coarse: &Coarse,
    image: &ImageGeometry,
    real_bytes: f64,
    vector_bytes: usize,
) -> f64 {
    let (per, lanes) = (rates(vector_bytes), vector_bytes as f64 / real_bytes);
    let (pixels, coarse_pixels) = (image.pixels() as f64, coarse.geometry.pixels() as f64);
    let products = (pixels + (pixels * coarse_pixels).sqrt()) * (coarse.taps + 6) as f64 / lanes;
    products * per.product
        + real_bytes * (2.0 * pixels * per.streamed_byte + coarse_pixels * per.fresh_byte)
}

/// Interpolating between a flat array's warped pixels and the image's.
pub(crate) fn warping(warp: &Warp, real_bytes: f64, vector_bytes: usize) -> f64 {
    let (per, lanes) = (rates(vector_bytes), vector_bytes as f64 / real_bytes);
    let pixels = warp.stretches.iter().map(|pass| (pass.own.count * pass.lines.count) as f64);
    let products = (warp.filter.taps as f64 / lanes).ceil() * (warp.filter.terms + 1) as f64;
    pixels.sum::<f64>() * (per.corrected_pixel + products * per.product)
        + real_bytes * warp.geometry.pixels() as f64 * per.fresh_byte
        + PER_RING
}

/// Averaging so many channels to `nodes`, by so many `products` with weights for `designed` channels.
pub(super) fn averaging(
    [channels, products, designed]: [f64; 3],
    nodes: f64,
    real_bytes: f64,
    vector_bytes: usize,
) -> f64 {
    let (per, lanes) = (rates(vector_bytes), vector_bytes as f64 / real_bytes);
    3.0 * real_bytes * channels * per.streamed_byte
        + 2.0 * products / lanes * per.product
        + designed * PER_DESIGNED_CHANNEL
        + 2.0 * real_bytes * nodes * (per.streamed_byte + per.fresh_byte)
}

/// The same for weights that are made already, in time too.
pub(crate) fn of_averaging(averaging: &Averaging, real_bytes: f64, vector_bytes: usize) -> f64 {
    let (mut channels, mut products) = (0, 0);
    for segment in &averaging.segments {
        let in_time = segment
            .in_time
            .map_or(0, |_| segment.nodes.len() << usize::from(!segment.lags.is_empty()));
        for part in &averaging.groups[segment.group] {
            let in_frequency = part.weights.as_ref().map_or(0, |weights| weights.len());
            channels += segment.members.len() * part.channels.len();
            products += segment.members.len() * part.channels.len() * in_time / 2
                + segment.nodes.len() * in_frequency;
        }
    }
    let nodes = averaging.nodes.extent.samples as f64;
    self::averaging([channels as f64, products as f64, 0.0], nodes, real_bytes, vector_bytes)
}

/// The least that gridding a row of so many samples takes; and the same with its track searched and
/// averaged, given the nodes for each row and how many each contributes to.
pub(super) fn row_in_track(
    design: &Design,
    samples: f64,
    nodes: Option<[f64; 2]>,
    real_bytes: f64,
) -> [f64; 2] {
    /// Nodes need slightly better kernels.
    const HANDICAP: f64 = 1.15;
    let as_given = rates(design.vector_bytes).run + samples * design.sample_time();
    let [kept, each] = nodes.unwrap_or([1.0, 0.0]);
    let work = [0.0, each * samples, 0.0];
    let products = averaging(work, kept * samples, real_bytes, design.vector_bytes);
    [as_given, PER_SEARCHED_ROW + products + HANDICAP * kept * as_given]
}

/// One layer of a Hessian: the image's rows and all the grid's columns, there and back.
pub(crate) fn convolution_time(
    size: [usize; 2],
    grid: [usize; 2],
    double: bool,
    level: Level,
) -> f64 {
    let per = rates(level.vector_bytes());
    let ([columns, rows], lines) = (size.map(|pixels| pixels as f64), grid[0] as f64);
    let [along_x, along_y] = grid.map(|cells| Length::of(cells, double).time);
    let moving = lines * rows * per.halfway_byte + columns * rows * per.pixel / 8.0;
    2.0 * ((rows * along_x + lines * along_y) * per.fft + moving * if double { 16.0 } else { 8.0 })
}

/// One way to do the work.
#[derive(Debug, Clone, Copy)]
pub(super) struct Design {
    /// The facets that have any sky, and the columns and rows of each.
    pub facets: f64,
    pub facet_size: [usize; 2],
    pub grid: [Length; 2],
    pub uv_width: usize,
    pub w_width: usize,
    /// Layers per wavelength in a typical facet, and the layers of all facets.
    pub per_w: f64,
    pub layers: f64,
    pub double: bool,
    pub vector_bytes: usize,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Estimate {
    pub time: f64,
    /// With one facet's index at a time.
    pub bytes: f64,
}

/// For one call on a plan.
pub(super) fn estimate(design: &Design, geometry: &ImageGeometry, survey: &Survey) -> Estimate {
    let per = rates(design.vector_bytes);
    let load = Load::new(design, geometry, survey, Rows::ALL);
    let live = (design.w_width as f64 * design.facets / design.layers).min(1.0);
    let working = load.stored_bytes(design) * live.sqrt() + load.transform_bytes(design);
    // Without layers to save, fresh memory would be the only reason to grid everything in facets.
    let recycled = if design.w_width == 1 { RECYCLED_BYTES } else { 0.0 };
    Estimate {
        time: load.gridding_time(design)
            + load.transform_time(design)
            + (working - recycled).max(0.0) * per.fresh_byte
            + correction(design, geometry),
        bytes: survey.bytes + working + 24.0 * load.runs + 140.0 * load.tiles,
    }
}

fn correction(design: &Design, geometry: &ImageGeometry) -> f64 {
    geometry.pixels() as f64 * rates(design.vector_bytes).corrected_pixel
}

/// A lower bound on the time of every design with one grid, which is far quicker than an estimate.
pub(super) struct Floor {
    /// With one layer and the narrowest kernels. Any other only has more runs, tiles and lines.
    load: Load,
    correction: f64,
}

impl Floor {
    pub fn new(one_layer: &Design, geometry: &ImageGeometry, survey: &Survey) -> Self {
        let load = Load::new(one_layer, geometry, survey, Rows::ALL);
        Self { load, correction: correction(one_layer, geometry) }
    }

    pub fn time(&self, design: &Design) -> f64 {
        self.load.gridding_time(design) + self.load.transform_time(design) + self.correction
    }
}

/// For one plane of a stream, whose piles are transformed whenever they fill `max_bytes`.
pub(super) fn estimate_stream(
    design: &Design,
    geometry: &ImageGeometry,
    survey: &Survey,
    &Piling { forecast, share, resampling }: &Piling,
    max_bytes: f64,
) -> Estimate {
    let per = rates(design.vector_bytes);
    let chunks = forecast.chunks();
    let whole = Load::new(design, geometry, survey, Rows::ALL);
    let rows = Rows { fraction: 1.0 / chunks, in_a_wedge: forecast.by_angle };
    let chunk = Load::new(design, geometry, survey, rows);
    let piled = |load: &Load| forecast.planes as f64 * design.facets * load.stored_bytes(design);
    let working = whole.transform_bytes(design);
    let room = ((1.0 - INDEX_FRACTION) * max_bytes - working - survey.bytes).max(1.0) * share;
    // Bricks near the centre are needed again after every flush, unless each has a wedge.
    let fills = piled(&whole) / room;
    let flushes = if forecast.by_angle { fills + 0.5 } else { fills * fills }.clamp(1.0, chunks);
    Estimate {
        time: chunks * chunk.gridding_time(design)
            + flushes * (whole.transform_time(design) + correction(design, geometry) + resampling)
            + piled(&whole).min(room) * per.fresh_byte,
        bytes: (piled(&chunk) / share + working + survey.bytes) / (1.0 - INDEX_FRACTION),
    }
}

/// The bytes of all the layers that these samples reach.
pub(super) fn piled_bytes(design: &Design, geometry: &ImageGeometry, survey: &Survey) -> f64 {
    design.facets * Load::new(design, geometry, survey, Rows::ALL).stored_bytes(design)
}

/// Some of a survey's rows, from all over the uv plane or from one wedge of it.
#[derive(Clone, Copy)]
struct Rows {
    fraction: f64,
    in_a_wedge: bool,
}

impl Rows {
    const ALL: Self = Self { fraction: 1.0, in_a_wedge: false };
}

/// What a typical facet's index would hold.
struct Load {
    samples: f64,
    runs: f64,
    tiles: f64,
    /// Samples that share their cell with no other.
    lone: f64,
    /// Cells that are occupied in a typical layer at most, and lines that are transformed in it.
    area: f64,
    lines: f64,
    /// The most lines in any layer.
    spread: f64,
    /// A half if there is no w: samples then lie on one side, and rows of pixels go in pairs.
    halved: f64,
}

impl Load {
    fn new(design: &Design, geometry: &ImageGeometry, survey: &Survey, rows: Rows) -> Self {
        let Rows { fraction, in_a_wedge } = rows;
        let [cells_u, cells_v] = design.grid.map(|length| length.cells as f64);
        let (per_u, per_v) = (geometry.dl.abs() * cells_u, geometry.dm.abs() * cells_v);
        let (tile_side, brick_side) = (TILE as f64, BRICK as f64);
        // With r runs on n tiles in reach, about n r / (n + r) of those tiles hold any.
        let (mut runs, mut tiles, mut area, mut lone) = (0.0, 0.0, 0.0, 0.0);
        for octave in &survey.octaves {
            let crossings = (octave.travel[0] * per_u + octave.travel[1] * per_v) / tile_side
                + octave.travel[2] * design.per_w;
            let octave_runs = fraction
                * (octave.rows + crossings).clamp(octave.samples / MAX_RUN as f64, octave.samples);
            let mut places = 1.0
                + (octave.area * per_u * per_v).min(cells_u * cells_v) / (tile_side * tile_side);
            if in_a_wedge {
                places = places.min(fraction * places + places.sqrt()); // its area, and its edges
            }
            let room = 0.5 * places * (1.0 + 0.5 * octave.w_max * design.per_w);
            runs += octave_runs;
            tiles += room * octave_runs / (room + octave_runs);
            let (cells, samples) = (room * tile_side * tile_side, fraction * octave.samples);
            lone += cells * samples / (cells + samples);
            area += places * octave_runs / (places + octave_runs);
        }
        let halved = if survey.extent.max[2] > 0.0 { 1.0 } else { 0.5 };
        let spread =
            (2.0 * halved * survey.extent.max[0] * per_u + design.uv_width as f64 + brick_side)
                .min(cells_u);
        Self {
            samples: fraction * survey.extent.samples as f64,
            runs,
            tiles,
            lone,
            area: (area * tile_side * tile_side).min(cells_u * cells_v),
            lines: (0.7 * spread).min(2.0 * brick_side * tiles),
            spread,
            halved,
        }
    }

    fn tile_cells(design: &Design) -> f64 {
        (0.6 * TILE as f64 + design.uv_width as f64 + 4.0).powi(2)
    }

    /// In all of one facet's layers.
    fn stored_bytes(&self, design: &Design) -> f64 {
        let by_tiles = self.tiles * Self::tile_cells(design) * design.w_width as f64;
        0.6 * (self.area * design.layers / design.facets).min(by_tiles) * design.complex_bytes()
    }

    fn transform_bytes(&self, design: &Design) -> f64 {
        let [columns, rows] = design.facet_size.map(|pixels| pixels as f64);
        (self.spread + 0.5 * columns) * rows * design.complex_bytes()
    }

    fn gridding_time(&self, design: &Design) -> f64 {
        let per = rates(design.vector_bytes);
        let (uv_width, w_width, complex_bytes) =
            (design.uv_width as f64, design.w_width as f64, design.complex_bytes());
        let per_sample = design.sample_time();
        let tile_bytes = Self::tile_cells(design) * complex_bytes * (w_width + 2.0);
        let per_tile = per.tile + tile_bytes * per.stored_byte;
        let lone = self.lone * per.lone_cell * design.row_vectors() * uv_width;
        design.facets
            * (self.samples * per_sample + lone + self.runs * per.run + self.tiles * per_tile)
    }

    fn transform_time(&self, design: &Design) -> f64 {
        let per = rates(design.vector_bytes);
        let [columns, rows] = design.facet_size.map(|pixels| pixels as f64);
        let ffts = self.lines * design.grid[1].time + self.halved * rows * design.grid[0].time;
        let moving = self.lines * rows * per.halfway_byte + columns * rows * per.pixel / 8.0;
        design.layers * (ffts * per.fft + moving * design.complex_bytes() + per.layer)
    }
}

impl Design {
    fn complex_bytes(&self) -> f64 {
        if self.double { 16.0 } else { 8.0 }
    }

    /// Those that hold a cell's taps in w.
    fn vectors(&self) -> f64 {
        (self.w_width * self.complex_bytes() as usize).div_ceil(self.vector_bytes) as f64
    }

    /// Those in a row of a sample's footprint. Without a kernel in w, each holds several cells.
    fn row_vectors(&self) -> f64 {
        match self.w_width {
            1 => {
                (self.uv_width * self.complex_bytes() as usize).div_ceil(self.vector_bytes) as f64
                    + 1.0
            }
            _ => self.vectors() * self.uv_width as f64,
        }
    }

    /// In one facet.
    fn sample_time(&self) -> f64 {
        let (per, vectors) = (rates(self.vector_bytes), self.vectors());
        let (uv_width, w_width) = (self.uv_width as f64, self.w_width as f64);
        let lanes = 2.0 * self.vector_bytes as f64 / self.complex_bytes();
        let taps = per.tap_term * (uv_width * (uv_width + 3.0) / lanes + vectors * w_width);
        per.sample + taps + per.cell * self.row_vectors() * (uv_width + 1.5)
    }
}

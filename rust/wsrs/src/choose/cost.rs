//! Estimates the time and memory of a call.
//!
//! Times are nanoseconds on one core of a 2 GHz Skylake; only their ratios matter.

use super::lengths::Length;
use super::survey::Survey;
use crate::geometry::ImageGeometry;
use crate::index::MAX_RUN;
use crate::layout::{BLOCK, TILE};

/// Loading a sample and finding its cell, offsets and phase.
const PER_SAMPLE: f64 = 6.0;
/// Evaluating one vector of one tap's polynomial, for each power.
const PER_TAP_TERM: f64 = 0.3;
/// One vector multiply-add with a cell.
const PER_CELL: f64 = 0.36;
/// Fetching a run from memory, and its share of making the index.
const PER_RUN: f64 = 70.0;
/// Moving one byte between a cube and the store, and between the store and a strip.
const PER_STORED_BYTE: f64 = 0.12;
/// Moving one byte through the halfway buffer.
const PER_HALFWAY_BYTE: f64 = 0.3;
/// A layer's phase and sum at one pixel, in single precision.
const PER_PIXEL: f64 = 1.5;
/// Starting and joining the threads for a layer's stages.
const PER_LAYER: f64 = 300_000.0;
/// The first touch of fresh memory.
const PER_FRESH_BYTE: f64 = 0.2;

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

pub(super) fn estimate(design: &Design, geometry: &ImageGeometry, survey: &Survey) -> Estimate {
    let [cells_u, cells_v] = design.grid.map(|length| length.cells as f64);
    let [columns, rows] = design.facet_size.map(|pixels| pixels as f64);
    let (per_u, per_v) = (geometry.dl.abs() * cells_u, geometry.dm.abs() * cells_v);
    let (uv_width, w_width) = (design.uv_width as f64, design.w_width as f64);
    let complex_bytes = if design.double { 16.0 } else { 8.0 };
    let (tile_side, block_side) = (TILE as f64, BLOCK as f64);

    // Runs fall on the tiles that their ring can reach, and begin to share them as those fill.
    let (mut runs, mut tiles, mut area) = (0.0, 0.0, 0.0);
    for ring in &survey.rings {
        let crossings = (ring.travel[0] * per_u + ring.travel[1] * per_v) / tile_side
            + ring.travel[2] * design.per_w;
        let ring_runs = (ring.rows + crossings).clamp(ring.samples / MAX_RUN as f64, ring.samples);
        let places =
            1.0 + (ring.area * per_u * per_v).min(cells_u * cells_v) / (tile_side * tile_side);
        let room = 0.5 * places * (1.0 + 0.5 * ring.w_max * design.per_w);
        runs += ring_runs;
        tiles += room * ring_runs / (room + ring_runs);
        area += places * ring_runs / (places + ring_runs);
    }
    let layers = design.layers / design.facets.max(1.0);
    let tile_bytes = complex_bytes * (0.6 * tile_side + uv_width + 4.0).powi(2);
    let spread = (2.0 * survey.extent.max[0] * per_u + uv_width + block_side).min(cells_u);
    let lines = (0.7 * spread).min(2.0 * block_side * tiles);

    let samples = survey.extent.samples as f64;
    let planes = (w_width * complex_bytes / design.vector_bytes as f64).ceil();
    let lanes = 2.0 * design.vector_bytes as f64 / complex_bytes;
    let taps = PER_TAP_TERM * (uv_width * (uv_width + 3.0) / lanes + planes * w_width);
    let per_sample = PER_SAMPLE + taps + PER_CELL * planes * uv_width * (uv_width + 1.5);
    let gridding = samples * per_sample
        + runs * PER_RUN
        + tiles * tile_bytes * (w_width + 2.0) * PER_STORED_BYTE;
    let halfway_bytes = lines * rows * complex_bytes;
    let per_layer = lines * design.grid[1].time
        + rows * design.grid[0].time
        + halfway_bytes * PER_HALFWAY_BYTE
        + columns * rows * PER_PIXEL * complex_bytes / 8.0
        + PER_LAYER;

    let layer_bytes = (area * tile_side * tile_side).min(cells_u * cells_v) * complex_bytes;
    let store_bytes = (layer_bytes * w_width.min(layers)).min(tiles * tile_bytes * w_width) * 0.6;
    let working_bytes = store_bytes + (spread + 0.5 * columns) * rows * complex_bytes;
    Estimate {
        time: design.facets * gridding + design.layers * per_layer + working_bytes * PER_FRESH_BYTE,
        bytes: survey.bytes + working_bytes + 16.0 * runs + 80.0 * tiles,
    }
}

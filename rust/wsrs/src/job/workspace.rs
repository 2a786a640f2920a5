//! The memory that a call works in, and how much of it an index calls for.

use std::ops::Range;

use bytemuck::{Pod, cast_slice_mut};

use crate::base::either::Either;
use crate::base::error::Result;
use crate::base::limits::FEW_THREADS;
use crate::base::memory::{Buffer, mapped_bytes};
use crate::base::real::Real;
use crate::index::{Brick, CUTTER_BYTES, Layer, Occupancy, Store};
use crate::input::ImageGeometry;
use crate::layout::{Averaging, BRICK, Ring, Warp, gridded};
use crate::transform::{resampler_bytes, row_strips, warper_bytes};

/// Where a ring keeps things in [`Workspace::passing`], in bytes.
pub(super) struct Places {
    /// These two are in the caller's precision.
    pub nodes: Range<usize>,
    pub coarse: Range<usize>,
    /// The start of the halfway buffer.
    pub halfway: usize,
}

impl Places {
    pub fn of(ring: &Ring, real_bytes: usize) -> Self {
        let aligned = |bytes: usize| bytes.next_multiple_of(size_of::<Brick<f64>>());
        let nodes = 0..2 * real_bytes * ring.nodes();
        let pixels = ring.coarse.as_ref().map_or(0, |coarse| coarse.geometry.pixels());
        let coarse = aligned(nodes.end)..aligned(nodes.end) + real_bytes * pixels;
        // With one facet, the coarse pixels are needed only before its transforms or after them.
        let halfway =
            if ring.layout.facets.len() == 1 { coarse.start } else { aligned(coarse.end) };
        Self { nodes, coarse, halfway }
    }
}

/// What a workspace must hold: the most that any facet of any ring needs.
#[derive(Debug, Clone)]
pub(crate) struct Capacity {
    /// Bricks, for each slot of the store.
    pub slots: Vec<usize>,
    /// Bricks in a grid, and pixels in a facet.
    grid: usize,
    pixels: usize,
    passing_bytes: usize,
    /// Each of two warped images.
    warped_bytes: usize,
    /// The nodes of averaged tracks.
    node_bytes: Option<usize>,
    /// Whether the arithmetic is in double precision, and the bytes in the caller's numbers.
    double: bool,
    real_bytes: usize,
}

impl Capacity {
    /// With no layers yet.
    pub fn new(rings: &[Ring], warp: Option<&Warp>, (double, real_bytes): (bool, usize)) -> Self {
        let most = |of: &dyn Fn(&Ring) -> usize| rings.iter().map(of).max().unwrap_or(0);
        let between = real_bytes * warp.map_or(0, Warp::pixels_between);
        Self {
            slots: vec![0; most(&|ring| ring.layout.w_width())],
            grid: most(&|ring| ring.layout.brick_count()),
            pixels: most(&|ring| ring.layout.facet_size().iter().product()),
            passing_bytes: most(&|ring| Places::of(ring, real_bytes).coarse.end).max(between),
            warped_bytes: real_bytes * warp.map_or(0, |warp| warp.geometry.pixels()),
            node_bytes: None,
            double,
            real_bytes,
        }
    }

    pub fn with_tracks(self, tracks: Option<&Averaging>) -> Self {
        let node_bytes = tracks.map(|tracks| 2 * self.real_bytes * tracks.nodes.samples());
        Self { node_bytes, ..self }
    }

    pub fn include(&mut self, ring: &Ring, layers: &[(usize, Occupancy)]) {
        for (layer, occupancy) in layers {
            let slot = &mut self.slots[layer % ring.layout.w_width()];
            *slot = occupancy.bricks.max(*slot);
            self.include_columns(ring, occupancy.columns.len());
        }
    }

    /// For a layer with so many occupied columns of bricks.
    pub fn include_columns(&mut self, ring: &Ring, columns: usize) {
        let brick = if self.double { size_of::<Brick<f64>>() } else { size_of::<Brick<f32>>() };
        let halfway = columns * row_strips(ring.layout.facet_size()[1]) * brick;
        self.passing_bytes =
            self.passing_bytes.max(Places::of(ring, self.real_bytes).halfway + halfway);
    }

    /// The bytes of a [`Workspace`].
    pub fn bytes(&self) -> usize {
        self.side_bytes()
            + mapped_bytes(self.passing_bytes)
            + 2 * mapped_bytes(self.warped_bytes)
            + self.node_bytes.map_or(0, mapped_bytes)
    }

    /// The bytes of a [`Side`].
    pub fn side_bytes(&self) -> usize {
        let double = self.double;
        let layer_bytes = if double { Layer::<f64>::bytes } else { Layer::<f32>::bytes };
        let layers = self.slots.iter().map(|&bricks| layer_bytes(self.grid, bricks));
        layers.chain([self.pixels * if double { 8 } else { 4 }]).map(mapped_bytes).sum()
    }
}

/// The bytes of one thread's strips, cubes, batch and stack. A driver may keep every ring's strips.
pub(crate) fn thread_bytes(rings: &[Ring], image: &ImageGeometry, double: bool) -> usize {
    let complex = if double { 16 } else { 8 };
    // The phase factors take no more than five lines.
    let strips = |Ring { layout, .. }: &Ring| {
        (2 * BRICK * layout.grid[0].max(layout.grid[1]) + 5 * layout.facet_size()[0]) * complex
    };
    let others = |Ring { layout, coarse, .. }: &Ring| {
        let sums = coarse.as_ref().map(|coarse| resampler_bytes(coarse, image, complex / 2)[1]);
        4 * 32 * 32 * layout.w_width() * complex + sums.unwrap_or(0)
    };
    rings.iter().map(strips).sum::<usize>()
        + rings.iter().map(others).max().unwrap_or(0)
        + (128 << 10)
}

/// What a call needs beside its workspace, for a caller whose numbers have `real_bytes`.
pub(crate) fn fixed_bytes(
    rings: &[Ring],
    (image, warp): (&ImageGeometry, Option<&Warp>),
    (double, real_bytes): (bool, usize),
    max_bytes: f64,
) -> usize {
    let (image, coarse) = (gridded(image, warp), rings.iter().flat_map(|ring| &ring.coarse));
    coarse.map(|coarse| resampler_bytes(coarse, image, real_bytes)[0]).max().unwrap_or(0)
        + warp.map_or(0, warper_bytes)
        + thread_allowance(thread_bytes(rings, image, double), max_bytes)
}

/// The bytes that are set aside, out of `max_bytes`, for threads that take `each`.
///
/// This must not depend on the pool, or the result's bits could.
pub(crate) fn thread_allowance(each: usize, max_bytes: f64) -> usize {
    ((0.05 * max_bytes) as usize).clamp(FEW_THREADS * each, 128 * (each + CUTTER_BYTES))
}

/// How many threads fit in `bytes`, if they also make indexes of `index_bytes`. An index's scratch
/// already counts that work for the first few.
pub(crate) fn threads_within(each: usize, index_bytes: usize, bytes: f64) -> usize {
    const MOST_THAT_A_HEAP_KEEPS: usize = 32 << 20;
    let indexing = CUTTER_BYTES + (2 * index_bytes).min(MOST_THAT_A_HEAP_KEEPS);
    let further = (bytes - (FEW_THREADS * each) as f64) / (each + indexing) as f64;
    FEW_THREADS.saturating_add(further as usize)
}

/// The layers and pixels of one facet, in one direction.
pub(crate) struct Side<T> {
    pub store: Store<T>,
    pub pixels: Buffer<T>,
}

impl<T: Real> Side<T> {
    pub fn new(capacity: &Capacity) -> Result<Self> {
        Ok(Self { store: Store::new(&capacity.slots)?, pixels: Buffer::new(capacity.pixels)? })
    }
}

/// What every call needs. It serves each facet in turn.
pub(crate) struct Workspace<T> {
    pub side: Side<T>,
    /// What one ring at a time needs: see [`Places`]. Before the first and after the last, it holds
    /// the pixels between a warp's two passes.
    pub passing: Buffer<Brick<T>>,
    /// For a flat array, the warped model and the warped result.
    pub warped: Option<[Buffer<u8>; 2]>,
    /// Those of averaged tracks. A job takes them out while it runs.
    pub nodes: Option<Buffer<u8>>,
}

impl<T: Real> Workspace<T> {
    pub fn new(capacity: &Capacity) -> Result<Self> {
        let warped =
            || Ok([Buffer::new(capacity.warped_bytes)?, Buffer::new(capacity.warped_bytes)?]);
        Ok(Self {
            side: Side::new(capacity)?,
            passing: Buffer::new(capacity.passing_bytes.div_ceil(size_of::<Brick<T>>()))?,
            warped: (capacity.warped_bytes > 0).then(warped).transpose()?,
            nodes: capacity.node_bytes.map(Buffer::new).transpose()?,
        })
    }
}

/// Some of a buffer's bytes, as numbers of the caller's precision, which need not be the buffer's.
pub(super) fn view<B: Pod, E: Pod>(buffer: &mut Buffer<B>, bytes: Range<usize>) -> &mut [E] {
    cast_slice_mut(&mut cast_slice_mut::<_, u8>(buffer.as_mut_slice())[bytes])
}

pub(crate) type AnyWorkspace = Either<Workspace<f32>, Workspace<f64>>;

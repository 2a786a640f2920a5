//! The memory that a call works in, and how much of it an index calls for.

use bytemuck::{Pod, cast_slice_mut};

use crate::base::either::Either;
use crate::base::error::Result;
use crate::base::limits::FEW_THREADS;
use crate::base::memory::{Buffer, mapped_bytes};
use crate::base::real::Real;
use crate::index::{Brick, CUTTER_BYTES, Layer, Occupancy, Store};
use crate::input::ImageGeometry;
use crate::layout::{BRICK, Layout, Ring, Warp, gridded};
use crate::transform::{resampler_bytes, row_strips, warper_bytes};

/// What a workspace must hold: the most that any facet of any ring needs.
#[derive(Debug, Clone)]
pub(crate) struct Capacity {
    /// Bricks, for each slot of the store.
    pub slots: Vec<usize>,
    /// Bricks in a grid and in the halfway buffer, and pixels in a facet.
    grid: usize,
    halfway: usize,
    pixels: usize,
    /// In the caller's precision: a ring's coarse pixels, each of two warped images, and nodes.
    coarse_bytes: usize,
    warped_bytes: usize,
    node_bytes: usize,
}

impl Capacity {
    /// With no layers yet, for a caller whose numbers have `real_bytes`.
    pub fn new(rings: &[Ring], warp: Option<&Warp>, real_bytes: usize) -> Self {
        let most = |of: fn(&Ring) -> usize| rings.iter().map(of).max().unwrap_or(0);
        Self {
            slots: vec![0; most(|ring| ring.layout.w_width())],
            grid: most(|ring| ring.layout.brick_count()),
            halfway: 0,
            pixels: most(|ring| ring.layout.facet_size().iter().product()),
            coarse_bytes: real_bytes
                * most(|ring| ring.coarse.as_ref().map_or(0, |coarse| coarse.geometry.pixels())),
            warped_bytes: real_bytes * warp.map_or(0, Warp::most_pixels),
            node_bytes: 2 * real_bytes * most(Ring::nodes),
        }
    }

    pub fn include(&mut self, layout: &Layout, layers: &[(usize, Occupancy)]) {
        for (layer, occupancy) in layers {
            let slot = &mut self.slots[layer % layout.w_width()];
            *slot = occupancy.bricks.max(*slot);
            self.include_columns(layout, occupancy.columns.len());
        }
    }

    /// For a layer with so many occupied columns of bricks.
    pub fn include_columns(&mut self, layout: &Layout, columns: usize) {
        self.halfway = self.halfway.max(columns * row_strips(layout.facet_size()[1]));
    }

    /// The bytes of a [`Workspace`].
    pub fn bytes(&self, double: bool) -> usize {
        let brick = if double { size_of::<Brick<f64>>() } else { size_of::<Brick<f32>>() };
        let others =
            [self.halfway * brick, self.coarse_bytes, 2 * self.warped_bytes, self.node_bytes];
        self.side_bytes(double) + others.into_iter().map(mapped_bytes).sum::<usize>()
    }

    /// The bytes of a [`Side`].
    pub fn side_bytes(&self, double: bool) -> usize {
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
    pub halfway: Buffer<Brick<T>>,
    /// In the caller's precision, which need not be `T`: see [`view`].
    pub coarse: Option<Buffer<u8>>,
    pub warped: [Option<Buffer<u8>>; 2],
    pub nodes: Option<Buffer<u8>>,
}

impl<T: Real> Workspace<T> {
    pub fn new(capacity: &Capacity) -> Result<Self> {
        let in_bytes = |bytes: usize| (bytes > 0).then(|| Buffer::new(bytes)).transpose();
        Ok(Self {
            side: Side::new(capacity)?,
            halfway: Buffer::new(capacity.halfway)?,
            coarse: in_bytes(capacity.coarse_bytes)?,
            warped: [in_bytes(capacity.warped_bytes)?, in_bytes(capacity.warped_bytes)?],
            nodes: in_bytes(capacity.node_bytes)?,
        })
    }
}

/// The first `len` elements of a buffer of the caller's precision; none if there is no buffer.
pub(super) fn view<E: Pod>(buffer: &mut Option<Buffer<u8>>, len: usize) -> &mut [E] {
    let bytes = buffer.as_mut().map(|buffer| &mut buffer.as_mut_slice()[..len * size_of::<E>()]);
    bytes.map_or(&mut [], cast_slice_mut)
}

pub(crate) type AnyWorkspace = Either<Workspace<f32>, Workspace<f64>>;

//! The memory that a call works in, and how much of it an index calls for.

use crate::base::either::Either;
use crate::base::error::Result;
use crate::base::limits::FEW_THREADS;
use crate::base::memory::{Buffer, mapped_bytes};
use crate::base::real::Real;
use crate::index::{Brick, CUTTER_BYTES, Layer, Occupancy, Store};
use crate::layout::{BRICK, Layout};
use crate::transform::row_strips;

/// What a workspace must hold: the most that any facet needs.
#[derive(Debug, Clone)]
pub(crate) struct Capacity {
    /// Bricks, for each slot of the store.
    pub slots: Vec<usize>,
    /// Occupied columns of bricks in a layer.
    pub columns: usize,
}

impl Capacity {
    pub fn new(layout: &Layout) -> Self {
        Self { slots: vec![0; layout.w_width()], columns: 0 }
    }

    pub fn include(&mut self, layers: &[(usize, Occupancy)]) {
        let count = self.slots.len();
        for (layer, occupancy) in layers {
            self.slots[layer % count] = self.slots[layer % count].max(occupancy.bricks);
            self.columns = self.columns.max(occupancy.columns.len());
        }
    }

    /// The bytes of a [`Workspace`].
    pub fn bytes(&self, layout: &Layout, double: bool) -> usize {
        let brick = if double { size_of::<Brick<f64>>() } else { size_of::<Brick<f32>>() };
        self.side_bytes(layout, double) + mapped_bytes(self.halfway_bricks(layout) * brick)
    }

    /// The bytes of a [`Side`].
    pub fn side_bytes(&self, layout: &Layout, double: bool) -> usize {
        let layer_bytes = if double { Layer::<f64>::bytes } else { Layer::<f32>::bytes };
        let layers = self.slots.iter().map(|&bricks| layer_bytes(layout.brick_count(), bricks));
        layers.chain([facet_pixels(layout) * if double { 8 } else { 4 }]).map(mapped_bytes).sum()
    }

    fn halfway_bricks(&self, layout: &Layout) -> usize {
        self.columns * row_strips(layout.facet_size()[1])
    }
}

fn facet_pixels(layout: &Layout) -> usize {
    layout.facet_size().iter().product()
}

/// The bytes of one thread's strips, cubes, batch and stack.
fn thread_bytes(layout: &Layout, double: bool) -> usize {
    let complex = if double { 16 } else { 8 };
    let strips = 2 * BRICK * layout.grid[0].max(layout.grid[1]);
    (strips + 4 * 32 * 32 * layout.w_width()) * complex + (128 << 10)
}

/// The bytes that are set aside for threads, out of `max_bytes`.
///
/// This must not depend on the pool, or the result's bits could.
pub(crate) fn thread_allowance(layout: &Layout, double: bool, max_bytes: f64) -> usize {
    let each = thread_bytes(layout, double);
    ((0.05 * max_bytes) as usize).clamp(FEW_THREADS * each, 128 * (each + CUTTER_BYTES))
}

/// How many threads fit in `bytes`, if they also make indexes of `index_bytes`. An index's scratch
/// already counts that work for the first few.
pub(crate) fn threads_within(
    layout: &Layout,
    double: bool,
    index_bytes: usize,
    bytes: f64,
) -> usize {
    const MOST_THAT_A_HEAP_KEEPS: usize = 32 << 20;
    let each = thread_bytes(layout, double);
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
    pub fn new(layout: &Layout, capacity: &Capacity) -> Result<Self> {
        Ok(Self { store: Store::new(&capacity.slots)?, pixels: Buffer::new(facet_pixels(layout))? })
    }
}

/// What every call needs. It serves each facet in turn.
pub(crate) struct Workspace<T> {
    pub side: Side<T>,
    pub halfway: Buffer<Brick<T>>,
}

impl<T: Real> Workspace<T> {
    pub fn new(layout: &Layout, capacity: &Capacity) -> Result<Self> {
        let halfway = Buffer::new(capacity.halfway_bricks(layout))?;
        Ok(Self { side: Side::new(layout, capacity)?, halfway })
    }
}

pub(crate) type AnyWorkspace = Either<Workspace<f32>, Workspace<f64>>;

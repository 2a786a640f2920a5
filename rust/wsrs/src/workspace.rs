//! The memory that a call works in, and how much of it an index calls for.

use crate::error::Result;
use crate::index::{CUTTER_BYTES, Occupancy};
use crate::layout::{BLOCK, Layout};
use crate::lockstep::Lockstep;
use crate::memory::{Arena, Buffer, mapped_bytes};
use crate::real::Real;
use crate::store::{Cells, Layer, Store};
use crate::strips::row_strips;

/// The threads that every plan has room for.
pub(crate) const FEW_THREADS: usize = 4;

/// The largest demands of any facet.
#[derive(Debug, Clone)]
pub(crate) struct Needs {
    /// Blocks, for each slot of the ring of layers.
    pub capacities: Vec<usize>,
    /// Occupied columns of blocks in a layer.
    pub columns: usize,
}

impl Needs {
    pub fn new(layout: &Layout) -> Self {
        Self { capacities: vec![0; layout.w_width()], columns: 0 }
    }

    pub fn include(&mut self, layers: &[(usize, Occupancy)]) {
        let slots = self.capacities.len();
        for (layer, occupancy) in layers {
            self.capacities[layer % slots] = self.capacities[layer % slots].max(occupancy.blocks);
            self.columns = self.columns.max(occupancy.columns.len());
        }
    }

    /// The bytes of a workspace with one side.
    pub fn bytes(&self, layout: &Layout, double: bool) -> usize {
        let block = if double { size_of::<Cells<f64>>() } else { size_of::<Cells<f32>>() };
        let halfway = self.columns * row_strips(layout.facet_size()[1]) * block;
        side_parts(layout, &self.capacities, double).chain([halfway]).map(mapped_bytes).sum()
    }
}

/// The bytes of each layer of a [`Side`] whose ring has these capacities, and of its pixels.
pub(crate) fn side_parts(
    layout: &Layout,
    capacities: &[usize],
    double: bool,
) -> impl Iterator<Item = usize> {
    let layer_bytes = if double { Layer::<f64>::bytes } else { Layer::<f32>::bytes };
    let layers = capacities.iter().map(move |&blocks| layer_bytes(layout.block_count(), blocks));
    layers.chain([facet_pixels(layout) * if double { 8 } else { 4 }])
}

fn facet_pixels(layout: &Layout) -> usize {
    layout.facet_size().iter().product()
}

/// The bytes of one thread's strips, cubes, batch and stack.
fn thread_bytes(layout: &Layout, double: bool) -> usize {
    let complex = if double { 16 } else { 8 };
    let strips = 2 * BLOCK * layout.grid[0].max(layout.grid[1]);
    (strips + 4 * 32 * 32 * layout.w_width()) * complex + (128 << 10)
}

/// The bytes that are set aside for threads, out of `max_bytes`.
///
/// This must not depend on the pool, or the result's bits could.
pub(crate) fn thread_allowance(layout: &Layout, double: bool, max_bytes: f64) -> usize {
    allowance(thread_bytes(layout, double), CUTTER_BYTES, max_bytes)
}

/// The same, for threads that need `each`, and `further` more beyond the first few.
pub(crate) fn allowance(each: usize, further: usize, max_bytes: f64) -> usize {
    ((0.05 * max_bytes) as usize).clamp(FEW_THREADS * each, 128 * (each + further))
}

/// How many threads fit in `bytes`, if they each need `more` than usual and also make indexes of
/// `index_bytes`. An index's scratch already counts that work for the first few.
pub(crate) fn threads_within(
    layout: &Layout,
    double: bool,
    (more, index_bytes): (usize, usize),
    bytes: f64,
) -> usize {
    const MOST_THAT_A_HEAP_KEEPS: usize = 32 << 20;
    let each = thread_bytes(layout, double) + more;
    let indexing = CUTTER_BYTES + (2 * index_bytes).min(MOST_THAT_A_HEAP_KEEPS);
    let further = (bytes - (FEW_THREADS * each) as f64) / (each + indexing) as f64;
    FEW_THREADS.saturating_add(further as usize)
}

/// The layers and pixels of one facet, in one direction.
pub(crate) struct Side<T> {
    pub store: Store<T>,
    pub pixels: Buffer<T>,
}

pub(crate) struct Workspace<T> {
    /// One, which serves each facet in turn; or, for facets in lockstep, the model's and the
    /// image's of each.
    pub sides: Vec<Side<T>>,
    /// What all sides but the first are cut from.
    arena: Option<Arena>,
    pub halfway: Buffer<Cells<T>>,
}

impl<T: Real> Workspace<T> {
    pub fn new(layout: &Layout, needs: &Needs) -> Result<Self> {
        let slots = needs.capacities.iter().map(|&blocks| Buffer::new(blocks));
        let store = Store::new(slots.collect::<Result<Vec<_>>>()?);
        let sides = vec![Side { store, pixels: Buffer::new(facet_pixels(layout))? }];
        let halfway = Buffer::new(needs.columns * row_strips(layout.facet_size()[1]))?;
        Ok(Self { sides, arena: None, halfway })
    }

    /// Adds the lockstep's further sides.
    pub fn widen(&mut self, layout: &Layout, lockstep: &Lockstep, mut arena: Arena) {
        for capacities in lockstep.further_sides() {
            let store = Store::new(capacities.iter().map(|&blocks| arena.cut(blocks)));
            self.sides.push(Side { store, pixels: arena.cut(facet_pixels(layout)) });
        }
        self.arena = Some(arena);
    }
}

impl<T> Workspace<T> {
    /// Gives back the arena, if it has one.
    pub fn narrowed(mut self) -> Self {
        self.sides.truncate(1);
        Self { arena: None, ..self }
    }
}

/// A value in whichever precision the arithmetic is done.
pub(crate) enum Either<Single, Double> {
    Single(Single),
    Double(Double),
}

/// Evaluates `$body` with `$inner` bound to the contents of an [`Either`].
macro_rules! in_either {
    ($either:expr, |$inner:ident| $body:expr) => {
        match $either {
            $crate::workspace::Either::Single($inner) => $body,
            $crate::workspace::Either::Double($inner) => $body,
        }
    };
}
pub(crate) use in_either;

pub(crate) type AnyWorkspace = Either<Workspace<f32>, Workspace<f64>>;

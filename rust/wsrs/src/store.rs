//! The live layers, of which only the occupied blocks exist.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use num_complex::Complex;

use crate::error::Result;
use crate::index::Occupancy;
use crate::layout::BLOCK;
use crate::memory::Buffer;
use crate::real::Real;
use crate::simd::prefetch_range;

/// A block's cells, `[u * BLOCK + v]`.
pub(crate) type Cells<T> = [Complex<T>; BLOCK * BLOCK];

pub(crate) struct Layer<T> {
    /// For each block of the grid, its place in `cells` plus one; zero where it has none.
    places: Vec<u32>,
    /// The blocks that have places.
    occupancy: Occupancy,
    /// Until it is written, a block's memory holds anything. That saves a pass to zero it.
    written: Vec<AtomicBool>,
    cells: Buffer<Cells<T>>,
}

impl<T: Real> Layer<T> {
    /// Room for `capacity` of the grid's `blocks`.
    pub fn new(blocks: usize, capacity: usize) -> Result<Self> {
        Ok(Self {
            places: vec![0; if capacity > 0 { blocks } else { 0 }],
            occupancy: Occupancy::default(),
            written: Vec::new(),
            cells: Buffer::new(capacity)?,
        })
    }

    pub fn bytes(blocks: usize, capacity: usize) -> usize {
        if capacity == 0 { 0 } else { 4 * blocks + capacity * (size_of::<Cells<T>>() + 1) }
    }

    /// Forgets the contents, and makes places for these blocks.
    pub fn open(&mut self, occupancy: &Occupancy) {
        self.occupancy.iter().for_each(|block| self.places[block] = 0);
        self.occupancy.clone_from(occupancy);
        occupancy.iter().zip(1..).for_each(|(block, place)| self.places[block] = place);
        self.written.clear();
        self.written.resize_with(occupancy.blocks, AtomicBool::default);
    }

    /// The values of u, in blocks, at which the layer has any block.
    pub fn columns(&self) -> &[u32] {
        &self.occupancy.columns
    }

    #[inline(always)]
    fn place(&self, block: usize) -> Option<usize> {
        (self.places[block] as usize).checked_sub(1)
    }

    #[inline(always)]
    pub fn prefetch(&self, block: usize) {
        if let Some(place) = self.place(block) {
            prefetch_range(self.cells.address(place), 1);
        }
    }

    /// The block, if it has been written.
    ///
    /// # Safety
    /// No thread may write this block while the reference lives.
    #[inline(always)]
    pub unsafe fn block(&self, block: usize) -> Option<&Cells<T>> {
        let place = self.place(block).filter(|&place| self.written[place].load(Relaxed))?;
        // SAFETY: passed on to the caller.
        Some(unsafe { &self.cells.part(place, 1)[0] })
    }

    /// The block, if it has a place, and whether it was written before. The caller must write it.
    ///
    /// # Safety
    /// Nothing else may use this block while the reference lives.
    #[inline(always)]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn block_mut(&self, block: usize) -> Option<(&mut Cells<T>, bool)> {
        let place = self.place(block)?;
        let written = self.written[place].load(Relaxed);
        self.written[place].store(true, Relaxed);
        // SAFETY: passed on to the caller.
        Some((unsafe { &mut self.cells.part_mut(place, 1)[0] }, written))
    }
}

/// A ring of layers: as the slabs advance in w, a new layer takes the memory of a finished one.
pub(crate) struct Store<T> {
    ring: Vec<Layer<T>>,
}

impl<T: Real> Store<T> {
    /// Layer t will lie in slot `t % capacities.len()`, and must fit its capacity in blocks.
    pub fn new(blocks: usize, capacities: &[usize]) -> Result<Self> {
        let ring = capacities.iter().map(|&capacity| Layer::new(blocks, capacity));
        Ok(Self { ring: ring.collect::<Result<_>>()? })
    }

    #[inline(always)]
    pub fn layer(&self, layer: usize) -> &Layer<T> {
        &self.ring[layer % self.ring.len()]
    }

    pub fn open(&mut self, layer: usize, occupancy: &Occupancy) {
        let slot = layer % self.ring.len();
        self.ring[slot].open(occupancy);
    }
}

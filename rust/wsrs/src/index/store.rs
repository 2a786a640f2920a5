//! The live layers, of which only the occupied blocks exist.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use num_complex::Complex;

use super::{Marker, Occupancy};
use crate::base::error::Result;
use crate::base::memory::Buffer;
use crate::base::real::Real;
use crate::base::simd::prefetch_range;
use crate::layout::BLOCK;

/// A block's cells, `[u * BLOCK + v]`.
pub(crate) type Cells<T> = [Complex<T>; BLOCK * BLOCK];

/// Until a block is written, its memory holds anything. That saves a pass to zero it.
const WRITTEN: u32 = 1 << 31;
/// The most blocks in one buffer.
pub(crate) const MAX_PLACES: usize = WRITTEN as usize - 1;

pub(crate) struct Layer<T> {
    /// For each block of the grid, its place in `cells` plus one, and [`WRITTEN`]; or zero.
    /// Empty until the layer has any block.
    places: Vec<AtomicU32>,
    /// The blocks that have places.
    pub occupancy: Occupancy,
    /// Layers may share this, each with places of its own.
    cells: Arc<Buffer<Cells<T>>>,
}

impl<T: Real> Layer<T> {
    pub fn new(cells: Arc<Buffer<Cells<T>>>) -> Self {
        Self { places: Vec::new(), occupancy: Occupancy::default(), cells }
    }

    /// With `capacity` of the grid's `blocks`.
    pub fn bytes(blocks: usize, capacity: usize) -> usize {
        if capacity == 0 { 0 } else { 4 * blocks + capacity * size_of::<Cells<T>>() }
    }

    /// Forgets the contents, and makes places for these of the grid's `blocks`.
    fn open(&mut self, blocks: usize, occupancy: &Occupancy) {
        self.places.resize_with(blocks, AtomicU32::default);
        self.occupancy.for_each(|block| *self.places[block].get_mut() = 0);
        self.occupancy.clone_from(occupancy);
        let mut place = 0;
        occupancy.for_each(|block| {
            place += 1;
            *self.places[block].get_mut() = place;
        });
    }

    /// How many of these blocks have no place yet.
    pub fn missing(&self, occupancy: &Occupancy) -> usize {
        let mut missing = 0;
        occupancy.for_each(|block| {
            missing += usize::from(self.places.is_empty() || self.entry(block) == 0)
        });
        missing
    }

    /// Keeps the contents, and gives these blocks places after the `used` ones.
    pub fn extend(&mut self, occupancy: &Occupancy, marker: &mut Marker, used: &mut usize) {
        self.places.resize_with(marker.blocks(), AtomicU32::default);
        occupancy.for_each(|block| {
            let place = self.places[block].get_mut();
            if *place == 0 {
                *used += 1;
                *place = *used as u32;
            }
        });
        marker.mark_all(&self.occupancy);
        marker.mark_all(occupancy);
        self.occupancy = marker.finish();
    }

    /// The values of u, in blocks, at which the layer has any block.
    pub fn columns(&self) -> &[u32] {
        &self.occupancy.columns
    }

    #[inline(always)]
    fn entry(&self, block: usize) -> u32 {
        self.places[block].load(Relaxed)
    }

    #[inline(always)]
    pub fn prefetch(&self, block: usize) {
        if let Some(place) = place(self.entry(block)) {
            prefetch_range(self.cells.address(place), 1);
        }
    }

    /// The block, if it has been written.
    ///
    /// # Safety
    /// No thread may write this block while the reference lives.
    #[inline(always)]
    pub unsafe fn block(&self, block: usize) -> Option<&Cells<T>> {
        let entry = self.entry(block);
        let place = place(entry).filter(|_| entry & WRITTEN != 0)?;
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
        let entry = self.entry(block);
        let place = place(entry)?;
        self.places[block].store(entry | WRITTEN, Relaxed);
        // SAFETY: passed on to the caller.
        Some((unsafe { &mut self.cells.part_mut(place, 1)[0] }, entry & WRITTEN != 0))
    }
}

#[inline(always)]
fn place(entry: u32) -> Option<usize> {
    ((entry & !WRITTEN) as usize).checked_sub(1)
}

/// A ring of layers: as the slabs advance in w, a new layer takes the memory of a finished one.
/// Layer t lies in slot `t % ring.len()`.
pub(crate) struct Store<T> {
    pub ring: Vec<Layer<T>>,
}

impl<T: Real> Store<T> {
    /// With room for so many blocks in each slot.
    pub fn new(capacities: &[usize]) -> Result<Self> {
        let slot = |&blocks| Ok(Layer::new(Arc::new(Buffer::new(blocks)?)));
        Ok(Self { ring: capacities.iter().map(slot).collect::<Result<_>>()? })
    }

    #[inline(always)]
    pub fn layer(&self, layer: usize) -> &Layer<T> {
        &self.ring[layer % self.ring.len()]
    }

    pub fn open(&mut self, layer: usize, blocks: usize, occupancy: &Occupancy) {
        let slot = layer % self.ring.len();
        self.ring[slot].open(blocks, occupancy);
    }
}

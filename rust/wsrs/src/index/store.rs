//! The live layers, of which only the occupied bricks exist.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use num_complex::Complex;

use super::{Marker, Occupancy};
use crate::base::error::Result;
use crate::base::memory::Buffer;
use crate::base::real::Real;
use crate::base::simd::prefetch_range;
use crate::layout::{BRICK, Layout};

/// A brick's cells, `[u * BRICK + v]`.
pub(crate) type Brick<T> = [Complex<T>; BRICK * BRICK];

/// Until a brick is written, its memory holds anything. That saves a pass to zero it.
const WRITTEN: u32 = 1 << 31;
/// The most bricks in one buffer.
pub(crate) const MAX_PLACES: usize = WRITTEN as usize - 1;

pub(crate) struct Layer<T> {
    /// For each brick of the grid, its place in `cells` plus one, and [`WRITTEN`]; or zero.
    /// Empty until the layer has any brick.
    places: Vec<AtomicU32>,
    /// The bricks that have places.
    pub occupancy: Occupancy,
    /// Layers may share this, each with places of its own.
    cells: Arc<Buffer<Brick<T>>>,
}

impl<T: Real> Layer<T> {
    pub fn new(cells: Arc<Buffer<Brick<T>>>) -> Self {
        Self { places: Vec::new(), occupancy: Occupancy::default(), cells }
    }

    /// With `capacity` of the grid's `bricks`.
    pub fn bytes(bricks: usize, capacity: usize) -> usize {
        if capacity == 0 { 0 } else { 4 * bricks + capacity * size_of::<Brick<T>>() }
    }

    /// Forgets the contents, and makes places for these of the grid's `bricks`.
    fn open(&mut self, bricks: usize, occupancy: &Occupancy) {
        self.occupancy.for_each(|brick| *self.places[brick].get_mut() = 0);
        self.places.reserve_exact(bricks.saturating_sub(self.places.len()));
        self.places.resize_with(bricks, AtomicU32::default);
        self.occupancy.clone_from(occupancy);
        let mut place = 0;
        occupancy.for_each(|brick| {
            place += 1;
            *self.places[brick].get_mut() = place;
        });
    }

    /// How many of these bricks have no place yet.
    pub fn missing(&self, occupancy: &Occupancy) -> usize {
        let mut missing = 0;
        occupancy.for_each(|brick| {
            missing += usize::from(self.places.is_empty() || self.entry(brick) == 0)
        });
        missing
    }

    /// Keeps the contents, and gives these bricks places after the `used` ones.
    pub fn extend(&mut self, occupancy: &Occupancy, marker: &mut Marker, used: &mut usize) {
        self.places.resize_with(marker.bricks(), AtomicU32::default);
        occupancy.for_each(|brick| {
            let place = self.places[brick].get_mut();
            if *place == 0 {
                *used += 1;
                *place = *used as u32;
            }
        });
        marker.mark_all(&self.occupancy);
        marker.mark_all(occupancy);
        self.occupancy = marker.finish();
    }

    /// The values of u, in bricks, at which the layer has any brick.
    pub fn columns(&self) -> &[u32] {
        &self.occupancy.columns
    }

    #[inline(always)]
    fn entry(&self, brick: usize) -> u32 {
        self.places[brick].load(Relaxed)
    }

    #[inline(always)]
    pub fn prefetch(&self, brick: usize) {
        if let Some(place) = place(self.entry(brick)) {
            prefetch_range(self.cells.address(place), 1);
        }
    }

    /// The brick, if it has been written.
    ///
    /// # Safety
    /// No thread may write this brick while the reference lives.
    #[inline(always)]
    pub unsafe fn brick(&self, brick: usize) -> Option<&Brick<T>> {
        let entry = self.entry(brick);
        let place = place(entry).filter(|_| entry & WRITTEN != 0)?;
        // SAFETY: passed on to the caller.
        Some(unsafe { &self.cells.part(place, 1)[0] })
    }

    /// The brick, if it has a place, and whether it was written before. The caller must write it.
    ///
    /// # Safety
    /// Nothing else may use this brick while the reference lives.
    #[inline(always)]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn brick_mut(&self, brick: usize) -> Option<(&mut Brick<T>, bool)> {
        let entry = self.entry(brick);
        let place = place(entry)?;
        self.places[brick].store(entry | WRITTEN, Relaxed);
        // SAFETY: passed on to the caller.
        Some((unsafe { &mut self.cells.part_mut(place, 1)[0] }, entry & WRITTEN != 0))
    }
}

#[inline(always)]
fn place(entry: u32) -> Option<usize> {
    ((entry & !WRITTEN) as usize).checked_sub(1)
}

/// The live layers. As the slabs advance in w, a new layer takes the memory of a finished one.
/// Layer t lies in slot `t % live`.
pub(crate) struct Store<T> {
    pub slots: Vec<Layer<T>>,
    live: usize,
}

impl<T: Real> Store<T> {
    /// With room for so many bricks in each slot.
    pub fn new(capacities: &[usize]) -> Result<Self> {
        let slot = |&bricks| Ok(Layer::new(Arc::new(Buffer::new(bricks)?)));
        Ok(Self { slots: capacities.iter().map(slot).collect::<Result<_>>()?, live: usize::MAX })
    }

    #[inline(always)]
    pub fn layer(&self, layer: usize) -> &Layer<T> {
        &self.slots[layer % self.live]
    }

    /// A store in which every layer gets a slot of its own.
    pub fn growing() -> Self {
        Self { slots: Vec::new(), live: usize::MAX }
    }

    pub fn open(&mut self, layout: &Layout, layer: usize, occupancy: &Occupancy) {
        self.live = layout.w_width();
        self.slots[layer % self.live].open(layout.brick_count(), occupancy);
    }
}

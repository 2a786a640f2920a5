//! A pile holds the occupied bricks of every layer of every facet at once, in one buffer.

use std::sync::Arc;

use super::store::{Brick, Layer, MAX_PLACES, Store};
use super::{Index, Marker, Occupancy};
use crate::base::either::Either;
use crate::base::error::Result;
use crate::base::memory::Buffer;
use crate::base::real::Real;
use crate::layout::Layout;

pub(crate) type AnyPile = Either<Pile<f32>, Pile<f64>>;

pub(crate) struct Pile<T> {
    cells: Arc<Buffer<Brick<T>>>,
    capacity: usize,
    used: usize,
    /// For each facet, a store with a slot for every layer.
    pub stores: Vec<Store<T>>,
}

impl<T: Real> Pile<T> {
    /// Memory is reserved for up to `bytes`, but touched only as bricks are written.
    pub fn new(layout: &Layout, bytes: f64) -> Result<Self> {
        let per_facet = |facet: usize| {
            layout.extent.max[2] / layout.facets[facet].spacing + layout.w_width() as f64
        };
        let every_brick =
            (0..layout.facets.len()).map(per_facet).sum::<f64>() * layout.brick_count() as f64;
        let capacity =
            (every_brick.min(bytes / size_of::<Brick<T>>() as f64) as usize).min(MAX_PLACES);
        let stores = layout.facets.iter().map(|_| Store::growing()).collect();
        Ok(Self { cells: Arc::new(Buffer::new(capacity)?), capacity, used: 0, stores })
    }

    /// The bytes that it would take with these indexes' bricks too, one for each facet.
    pub fn bytes_with(&self, layout: &Layout, indexes: &[Index]) -> f64 {
        let (mut bricks, mut layers) = (self.used, 0);
        for (store, index) in self.stores.iter().zip(indexes) {
            layers += store.slots.iter().filter(|layer| layer.occupancy.bricks > 0).count();
            for (number, occupancy) in &index.layers {
                let present = store.slots.get(*number).filter(|layer| layer.occupancy.bricks > 0);
                bricks += present.map_or(occupancy.bricks, |layer| layer.missing(occupancy));
                layers += usize::from(present.is_none());
            }
        }
        // A layer has four bytes for each brick of the grid, and a little for its occupancy.
        let bytes = bricks * size_of::<Brick<T>>() + layers * layout.brick_count() * 9 / 2;
        if bricks <= self.capacity { bytes as f64 } else { f64::INFINITY }
    }

    pub fn extend(&mut self, layout: &Layout, indexes: &[Index]) {
        let mut marker = Marker::new(layout.bricks());
        for (store, index) in self.stores.iter_mut().zip(indexes) {
            for (number, occupancy) in &index.layers {
                store.slots.resize_with(store.slots.len().max(number + 1), || {
                    Layer::new(self.cells.clone())
                });
                store.slots[*number].extend(occupancy, &mut marker, &mut self.used);
            }
        }
    }

    /// A facet's layers that hold anything.
    pub fn layers(&self, facet: usize) -> Vec<(usize, Occupancy)> {
        let layers = self.stores[facet].slots.iter().map(|layer| &layer.occupancy).enumerate();
        layers
            .filter(|(_, held)| held.bricks > 0)
            .map(|(number, held)| (number, held.clone()))
            .collect()
    }

    pub fn clear(&mut self) {
        self.used = 0;
        self.stores.iter_mut().for_each(|store| store.slots.clear());
    }
}

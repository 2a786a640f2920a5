//! A pile holds the occupied blocks of every layer of every facet at once, in one buffer.

use std::sync::Arc;

use super::store::{Cells, Layer, MAX_PLACES, Store};
use super::{Index, Marker, Occupancy};
use crate::base::either::Either;
use crate::base::error::Result;
use crate::base::memory::Buffer;
use crate::base::real::Real;
use crate::layout::Layout;

pub(crate) type AnyPile = Either<Pile<f32>, Pile<f64>>;

pub(crate) struct Pile<T> {
    cells: Arc<Buffer<Cells<T>>>,
    capacity: usize,
    used: usize,
    /// For each facet, a ring so long that it never wraps.
    pub stores: Vec<Store<T>>,
}

impl<T: Real> Pile<T> {
    /// Memory is reserved for up to `bytes`, but touched only as blocks are written.
    pub fn new(layout: &Layout, bytes: f64) -> Result<Self> {
        let per_facet = |facet: usize| {
            layout.extent.max[2] / layout.facets[facet].spacing + layout.w_width() as f64
        };
        let every_block =
            (0..layout.facets.len()).map(per_facet).sum::<f64>() * layout.block_count() as f64;
        let capacity =
            (every_block.min(bytes / size_of::<Cells<T>>() as f64) as usize).min(MAX_PLACES);
        let stores = layout.facets.iter().map(|_| Store { ring: Vec::new() }).collect();
        Ok(Self { cells: Arc::new(Buffer::new(capacity)?), capacity, used: 0, stores })
    }

    /// The bytes that it would take with these indexes' blocks too, one for each facet.
    pub fn bytes_with(&self, layout: &Layout, indexes: &[Index]) -> f64 {
        let (mut blocks, mut layers) = (self.used, 0);
        for (store, index) in self.stores.iter().zip(indexes) {
            layers += store.ring.iter().filter(|layer| layer.occupancy.blocks > 0).count();
            for (number, occupancy) in &index.layers {
                let present = store.ring.get(*number).filter(|layer| layer.occupancy.blocks > 0);
                blocks += present.map_or(occupancy.blocks, |layer| layer.missing(occupancy));
                layers += usize::from(present.is_none());
            }
        }
        // A layer has four bytes for each block of the grid, and a little for its occupancy.
        let bytes = blocks * size_of::<Cells<T>>() + layers * layout.block_count() * 9 / 2;
        if blocks <= self.capacity { bytes as f64 } else { f64::INFINITY }
    }

    pub fn extend(&mut self, layout: &Layout, indexes: &[Index]) {
        let mut marker = Marker::new(layout.blocks());
        for (store, index) in self.stores.iter_mut().zip(indexes) {
            for (number, occupancy) in &index.layers {
                store.ring.resize_with(store.ring.len().max(number + 1), || {
                    Layer::new(self.cells.clone())
                });
                store.ring[*number].extend(occupancy, &mut marker, &mut self.used);
            }
        }
    }

    /// A facet's layers that hold anything.
    pub fn layers(&self, facet: usize) -> Vec<(usize, Occupancy)> {
        let layers = self.stores[facet].ring.iter().map(|layer| &layer.occupancy).enumerate();
        layers
            .filter(|(_, held)| held.blocks > 0)
            .map(|(number, held)| (number, held.clone()))
            .collect()
    }

    pub fn clear(&mut self) {
        self.used = 0;
        self.stores.iter_mut().for_each(|store| store.ring.clear());
    }
}

//! A pile holds the occupied bricks of every layer of every ring and facet, in one buffer.

use std::sync::Arc;

use super::store::{Brick, Layer, MAX_PLACES, Store};
use super::{Index, Marker, Occupancy};
use crate::base::either::Either;
use crate::base::error::Result;
use crate::base::memory::Buffer;
use crate::base::real::Real;
use crate::layout::{Facet, Layout, Ring};

pub(crate) type AnyPile = Either<Pile<f32>, Pile<f64>>;

pub(crate) struct Pile<T> {
    cells: Arc<Buffer<Brick<T>>>,
    capacity: usize,
    used: usize,
    table_bytes: usize,
    /// The chunks that have been added.
    added: usize,
    /// For each ring and facet, a store with a slot for every layer.
    pub stores: Vec<Vec<Store<T>>>,
}

/// A ring's number and layout, and an index for each of its facets.
pub(crate) type RingIndexes<'a> = (usize, &'a Layout, &'a [Index]);

impl<T: Real> Pile<T> {
    /// Memory is reserved for up to `bytes`, but touched only as bricks are written.
    pub fn new(rings: &[Ring], bytes: f64) -> Result<Self> {
        let every_brick = |Ring { layout, .. }: &Ring| {
            let layers =
                |facet: &Facet| layout.extent.max[2] / facet.spacing + layout.w_width() as f64;
            layout.facets.iter().map(layers).sum::<f64>() * layout.brick_count() as f64
        };
        let bricks = rings.iter().map(every_brick).sum::<f64>();
        let capacity = (bricks.min(bytes / size_of::<Brick<T>>() as f64) as usize).min(MAX_PLACES);
        let stores = |ring: &Ring| ring.layout.facets.iter().map(|_| Store::growing()).collect();
        Ok(Self {
            cells: Arc::new(Buffer::new(capacity)?),
            capacity,
            used: 0,
            table_bytes: 0,
            added: 0,
            stores: rings.iter().map(stores).collect(),
        })
    }

    /// The bytes that it would take with these indexes' bricks too.
    pub fn bytes_with(&self, rings: &[RingIndexes]) -> f64 {
        let (mut bricks, mut tables) = (self.used, self.table_bytes);
        for &(ring, layout, indexes) in rings {
            for (store, index) in self.stores[ring].iter().zip(indexes) {
                for (number, occupancy) in &index.layers {
                    let present =
                        store.slots.get(*number).filter(|layer| layer.occupancy.bricks > 0);
                    bricks += present.map_or(occupancy.bricks, |layer| layer.missing(occupancy));
                    tables += present.map_or(table_bytes(layout), |_| 0);
                }
            }
        }
        let bytes = bricks * size_of::<Brick<T>>() + tables;
        if bricks <= self.capacity { bytes as f64 } else { f64::INFINITY }
    }

    pub fn extend(&mut self, rings: &[RingIndexes]) {
        for &(ring, layout, indexes) in rings {
            let mut marker = Marker::new(layout.bricks());
            for (store, index) in self.stores[ring].iter_mut().zip(indexes) {
                for (number, occupancy) in &index.layers {
                    store.slots.resize_with(store.slots.len().max(number + 1), || {
                        Layer::new(self.cells.clone())
                    });
                    let layer = &mut store.slots[*number];
                    if layer.occupancy.bricks == 0 {
                        self.table_bytes += table_bytes(layout);
                    }
                    layer.extend(occupancy, &mut marker, &mut self.used);
                }
            }
        }
    }

    /// What to add to the next chunk's sums before they are rounded, in units of their last place.
    ///
    /// Equal chunks, as a drift scan gives, would round the same way every time. Steps of the golden
    /// ratio cover −½ to ½ evenly, so that the roundings cancel. A few chunks need none.
    pub fn next_dither(&mut self) -> f64 {
        const PLAIN_CHUNKS: usize = 16;
        const GOLDEN: f64 = 0.618_033_988_749_895;
        self.added += 1;
        if self.added <= PLAIN_CHUNKS { 0.0 } else { (self.added as f64 * GOLDEN).fract() - 0.5 }
    }

    /// A facet's layers that hold anything.
    pub fn layers(&self, ring: usize, facet: usize) -> Vec<(usize, Occupancy)> {
        let layers =
            self.stores[ring][facet].slots.iter().map(|layer| &layer.occupancy).enumerate();
        layers
            .filter(|(_, held)| held.bricks > 0)
            .map(|(number, held)| (number, held.clone()))
            .collect()
    }

    /// The number of such layers, in all rings and facets.
    pub fn layer_count(&self) -> usize {
        let layers = self.stores.iter().flatten().flat_map(|store| &store.slots);
        layers.filter(|layer| layer.occupancy.bricks > 0).count()
    }

    pub fn clear(&mut self) {
        (self.used, self.table_bytes, self.added) = (0, 0, 0);
        self.stores.iter_mut().flatten().for_each(|store| store.slots.clear());
    }
}

/// A layer has four bytes for each brick of the grid, and a little for its occupancy.
fn table_bytes(layout: &Layout) -> usize {
    layout.brick_count() * 9 / 2
}

//! Indexes the samples for a layout, and so learns whether it fits in memory.

use std::sync::Arc;

use super::limit::Limit;
use super::sources::Sources;
use crate::base::error::Result;
use crate::base::memory;
use crate::base::progress::{Monitor, Progress};
use crate::index::Index;
use crate::input::{ImageGeometry, Observation};
use crate::job::{Capacity, fixed_bytes};
use crate::layout::Ring;

/// Scratch space of this size is given back, or the heap would keep it beside every call's memory.
const WORTH_RELEASING: usize = 32 << 20;

/// Rings with their indexes, which fit in memory.
pub(super) struct Indexed {
    pub rings: Vec<Ring>,
    pub double: bool,
    /// For each ring and facet; those that do not fit in memory are made again in each call.
    pub indexes: Vec<Vec<Option<Arc<Index>>>>,
    pub capacity: Capacity,
    pub layers: usize,
    /// Everything but the workspace.
    pub fixed_bytes: usize,
    /// The largest index, if any is made again in each call.
    pub remade_bytes: usize,
}

impl Indexed {
    /// Indexes each facet, and keeps as many of the indexes as fit. The caller's arrays hold
    /// numbers of `real_bytes`.
    pub fn new(
        (given, sources, image): (&Observation, &Sources, &ImageGeometry),
        rings: Vec<Ring>,
        (double, real_bytes): (bool, usize),
        limit: Limit,
        progress: Option<Progress>,
    ) -> Result<Self> {
        let (observation, warp) = (sources.rows(given), sources.warp());
        let always = sources.bytes(given)
            + rings.iter().map(Ring::bytes).sum::<usize>()
            + fixed_bytes(&rings, (image, warp), (double, real_bytes), limit.bytes);
        let mut capacity =
            Capacity::new(&rings, warp, (double, real_bytes)).with_tracks(sources.tracks.as_ref());
        let (mut indexes, mut layers) = (Vec::<Option<Arc<Index>>>::new(), 0);
        let (mut kept, mut largest, mut scratch) = (0, 0, 0);
        let facets: Vec<_> = (rings.iter())
            .flat_map(|ring| ring.layout.facets.iter().map(move |facet| (ring, facet)))
            .collect();
        // One facet at a time: each is shared among the threads, and needs the scratch space.
        for (number, &(ring, facet)) in facets.iter().enumerate() {
            let before_indexing = (always + capacity.bytes()) as f64;
            if before_indexing > limit.bytes {
                return Err(limit.refuse(before_indexing));
            }
            let monitor = Monitor { progress, fraction: number as f64 / facets.len() as f64 };
            let index = Index::new(ring.samples(observation), &ring.layout, facet, monitor)?;
            capacity.include(ring, &index.layers);
            layers += index.layers.len();
            (kept, largest) = (kept + index.bytes(), largest.max(index.bytes()));
            // Freeing one facet's index and making the next fragments the heap.
            let holes = if facets.len() > 1 { (index.scratch_bytes + largest) / 2 } else { 0 };
            scratch = scratch.max(index.scratch_bytes + holes);
            indexes.push(Some(Arc::new(index)));
            let essential = always + capacity.bytes() + scratch + largest;
            if essential as f64 > limit.bytes {
                drop(indexes);
                memory::release_unused();
                return Err(limit.refuse(essential as f64));
            }
            for index in indexes.iter_mut().rev() {
                if facets.len() > 1
                    && (essential + kept) as f64 > limit.bytes
                    && let Some(bytes) = index.take().map(|index| index.bytes())
                {
                    kept -= bytes;
                    memory::release_unused();
                }
            }
        }
        if scratch > WORTH_RELEASING {
            memory::release_unused();
        }
        let remade_bytes = if indexes.iter().any(Option::is_none) { largest } else { 0 };
        let fixed_bytes = always + kept + scratch + remade_bytes;
        let of_ring = |ring: &Ring| indexes.drain(..ring.layout.facets.len()).collect();
        let indexes = rings.iter().map(of_ring).collect();
        Ok(Self { rings, double, indexes, capacity, layers, fixed_bytes, remade_bytes })
    }

    pub fn bytes(&self) -> usize {
        self.fixed_bytes + self.capacity.bytes()
    }
}

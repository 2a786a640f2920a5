//! Indexes the samples for a layout, and so learns whether it fits in memory.

use std::sync::Arc;

use super::limit::Limit;
use crate::base::error::Result;
use crate::base::memory;
use crate::base::progress::{Monitor, Progress};
use crate::index::Index;
use crate::input::Observation;
use crate::job::{Capacity, thread_allowance};
use crate::layout::Layout;
use crate::planner::Quality;

/// A layout with its indexes, which fit in memory.
pub(super) struct Indexed {
    pub layout: Layout,
    pub double: bool,
    pub quality: Quality,
    /// For each facet; those that do not fit in memory are made again in each call.
    pub indexes: Vec<Option<Arc<Index>>>,
    pub capacity: Capacity,
    pub layers: usize,
    /// Everything but the workspace.
    pub fixed_bytes: usize,
    /// The largest index, if any is made again in each call.
    pub remade_bytes: usize,
}

impl Indexed {
    /// Indexes each facet, and keeps as many of the indexes as fit.
    pub fn new(
        observation: &Observation,
        layout: Layout,
        (double, quality): (bool, Quality),
        limit: Limit,
        progress: Option<Progress>,
    ) -> Result<Self> {
        let always = observation.bytes() + thread_allowance(&layout, double, limit.bytes);
        let mut capacity = Capacity::new(&layout);
        let (mut indexes, mut layers) = (Vec::<Option<Arc<Index>>>::new(), 0);
        let (mut kept, mut largest, mut scratch) = (0, 0, 0);
        for (number, facet) in layout.facets.iter().enumerate() {
            let before_indexing = (always + capacity.bytes(&layout, double)) as f64;
            if before_indexing > limit.bytes {
                return Err(limit.refuse(before_indexing));
            }
            let monitor =
                Monitor { progress, fraction: number as f64 / layout.facets.len() as f64 };
            let index = Index::new(observation, &layout, facet, monitor)?;
            capacity.include(&index.layers);
            layers += index.layers.len();
            (kept, largest) = (kept + index.bytes(), largest.max(index.bytes()));
            // Freeing one facet's index and making the next fragments the heap.
            let holes =
                if layout.facets.len() > 1 { (index.scratch_bytes + largest) / 2 } else { 0 };
            scratch = scratch.max(index.scratch_bytes + holes);
            indexes.push(Some(Arc::new(index)));
            let essential = always + capacity.bytes(&layout, double) + scratch + largest;
            if essential as f64 > limit.bytes {
                drop(indexes);
                memory::release_unused();
                return Err(limit.refuse(essential as f64));
            }
            for index in indexes.iter_mut().rev() {
                if layout.facets.len() > 1
                    && (essential + kept) as f64 > limit.bytes
                    && let Some(bytes) = index.take().map(|index| index.bytes())
                {
                    kept -= bytes;
                    memory::release_unused();
                }
            }
        }
        let remade_bytes = if indexes.iter().any(Option::is_none) { largest } else { 0 };
        let fixed_bytes = always + kept + scratch + remade_bytes;
        Ok(Self { layout, double, quality, indexes, capacity, layers, fixed_bytes, remade_bytes })
    }

    pub fn bytes(&self) -> usize {
        self.fixed_bytes + self.capacity.bytes(&self.layout, self.double)
    }
}

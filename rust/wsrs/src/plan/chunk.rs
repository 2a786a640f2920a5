//! Some of a stream's samples: split among its rings, indexed, and gridded into a pile or from it.

use num_complex::Complex;

use crate::base::error::{Error, Result};
use crate::base::progress::Monitor;
use crate::base::real::{Float, Real};
use crate::gridding::{Averager, Gridder, Scratch, clear};
use crate::index::{Index, Pile, RingIndexes, Store};
use crate::input::{Observation, Weights};
use crate::job::Compiled;
use crate::layout::{Averaging, Ring};

/// Samples, indexed for one stream.
pub struct Chunk {
    pub(super) observation: Observation,
    pub(super) tracks: Option<Averaging>,
    pub(super) parts: Vec<Part>,
}

/// A chunk's rows in one of the stream's rings.
pub(super) struct Part {
    pub number: usize,
    pub ring: Ring,
    /// One for each facet.
    pub indexes: Vec<Index>,
}

impl Chunk {
    /// As [`Plan::gridded_samples`](crate::Plan::gridded_samples).
    pub fn gridded_samples(&self) -> usize {
        self.parts.iter().map(|part| part.ring.layout.extent.samples).sum()
    }

    /// With its nodes' visibilities, for a caller whose numbers have `real_bytes`.
    pub(super) fn bytes(&self, real_bytes: usize) -> f64 {
        let of_part =
            |part: &Part| part.ring.bytes() + part.indexes.iter().map(Index::bytes).sum::<usize>();
        let parts: usize = self.parts.iter().map(of_part).sum();
        let tracks = self.tracks.as_ref().map_or(0, Averaging::bytes);
        (self.observation.bytes() + tracks + parts + 2 * real_bytes * self.most_nodes()) as f64
    }

    pub(super) fn most_nodes(&self) -> usize {
        let of_tracks = self.tracks.iter().map(|tracks| tracks.nodes.samples());
        self.parts.iter().map(|part| part.ring.nodes()).chain(of_tracks).max().unwrap_or(0)
    }

    /// The rows that the rings share out.
    pub(super) fn rows(&self) -> &Observation {
        self.tracks.as_ref().map_or(&self.observation, |tracks| &tracks.nodes)
    }

    pub(super) fn indexes(&self) -> Vec<RingIndexes<'_>> {
        self.parts.iter().map(|part| (part.number, &part.ring.layout, &part.indexes[..])).collect()
    }

    /// Adds the weighted visibilities to the pile. `nodes` is scratch space.
    pub(super) fn grid<W: Real, T: Float>(
        &self,
        pile: &mut Pile<W>,
        (vis, weights): (&[&[Complex<T>]], &[Weights<T>]),
        nodes: &mut [Complex<T>],
        monitor: Monitor,
    ) -> Result<()> {
        let Some(tracks) = &self.tracks else {
            return self.grid_rings(pile, (vis, weights), nodes, monitor);
        };
        (Compiled::<W, T>::get().average)(&self.averager(tracks, monitor), vis, weights, nodes)?;
        let (nodes, weights) = tracks.to_grid(nodes);
        self.grid_rings(pile, (&nodes, &weights), &mut [], monitor)
    }

    fn grid_rings<W: Real, T: Float>(
        &self,
        pile: &mut Pile<W>,
        (vis, weights): (&[&[Complex<T>]], &[Weights<T>]),
        nodes: &mut [Complex<T>],
        monitor: Monitor,
    ) -> Result<()> {
        let (compiled, dither) = (Compiled::<W, T>::get(), pile.next_dither());
        for part in &self.parts {
            let mut grid = |vis: &[&[Complex<T>]], weights: &[Weights<T>]| {
                self.sweep(part, (pile, dither), monitor, |gridder, store, _| {
                    (compiled.grid)(gridder, vis, weights, store)
                })
            };
            let Some(averaging) = part.ring.averaging() else {
                grid(vis, weights)?;
                continue;
            };
            (compiled.average)(&self.averager(averaging, monitor), vis, weights, nodes)?;
            let (nodes, weights) = averaging.to_grid(nodes);
            grid(&nodes, &weights)?;
        }
        Ok(())
    }

    /// The adjoint of [`Self::grid`], without weights.
    pub(super) fn degrid<W: Real, T: Float>(
        &self,
        pile: &mut Pile<W>,
        vis: &mut [&mut [Complex<T>]],
        nodes: &mut [Complex<T>],
        monitor: Monitor,
    ) -> Result<()> {
        let Some(tracks) = &self.tracks else {
            return self.degrid_rings(pile, vis, nodes, monitor);
        };
        self.degrid_rings(pile, &mut tracks.nodes.cut(nodes), &mut [], monitor)?;
        (Compiled::<W, T>::get().expand)(&self.averager(tracks, monitor), nodes, vis, true)
    }

    fn degrid_rings<W: Real, T: Float>(
        &self,
        pile: &mut Pile<W>,
        vis: &mut [&mut [Complex<T>]],
        nodes: &mut [Complex<T>],
        monitor: Monitor,
    ) -> Result<()> {
        let compiled = Compiled::<W, T>::get();
        // A ring's first facet writes its predictions, and the others add to them.
        let writes = |part: &Part| part.ring.layout.facets[0].surface.has_sky();
        if self.rows().has_gaps() || !self.parts.iter().all(writes) {
            clear(vis, monitor)?;
            clear(&mut [&mut *nodes], monitor)?;
        }
        for part in &self.parts {
            let mut degrid = |vis: &mut [&mut [Complex<T>]]| {
                self.sweep(part, (pile, 0.0), monitor, |gridder, store, facet| {
                    (compiled.degrid)(gridder, store, vis, facet > 0)
                })
            };
            let Some(averaging) = part.ring.averaging() else {
                degrid(vis)?;
                continue;
            };
            degrid(&mut averaging.nodes.cut(nodes))?;
            (compiled.expand)(&self.averager(averaging, monitor), nodes, vis, false)?;
        }
        Ok(())
    }

    fn averager<'a>(&'a self, averaging: &'a Averaging, monitor: Monitor<'a>) -> Averager<'a> {
        Averager {
            observation: &self.observation,
            averaging,
            level: self.parts[0].ring.layout.level,
            monitor,
        }
    }

    /// Visits every slab of a part, with its facet's store and number.
    fn sweep<W: Real>(
        &self,
        Part { number, ring, indexes }: &Part,
        (pile, dither): (&mut Pile<W>, f64),
        monitor: Monitor,
        mut visit: impl FnMut(&Gridder<W>, &mut Store<W>, usize) -> Result<()>,
    ) -> Result<()> {
        let unreserved = Error::OutOfOrder { attempted: "use a chunk that is not reserved" };
        let ((observation, _), layout) = (ring.samples(self.rows()), &ring.layout);
        let (scratch, Some(stores)) = (&Scratch::new(layout), pile.stores.get_mut(*number)) else {
            return Err(unreserved);
        };
        for (facet, (index, store)) in indexes.iter().zip(stores).enumerate() {
            let is_reserved = |(number, occupancy): &(usize, _)| {
                store.slots.get(*number).is_some_and(|layer| layer.missing(occupancy) == 0)
            };
            if !index.layers.iter().all(is_reserved) {
                return Err(unreserved);
            }
            let projection =
                layout.projection(&layout.facets[facet]).about(observation.phase_centre);
            for slab in &index.slabs {
                let gridder = Gridder {
                    observation,
                    layout,
                    projection,
                    index,
                    slab,
                    scratch,
                    monitor,
                    dither,
                };
                visit(&gridder, store, facet)?;
            }
        }
        Ok(())
    }
}

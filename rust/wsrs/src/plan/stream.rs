//! Chunks of samples that share their transforms, for data larger than memory.
//!
//! A plan sweeps through w and needs all its samples at once. A stream instead keeps every layer's
//! occupied bricks in a pile, so chunks can be gridded into it, or degridded from it, in any order.

use std::marker::PhantomData;
use std::sync::{Arc, Mutex};

use num_complex::Complex;

use super::driver::drive;
use crate::base::either::{Either, in_either};
use crate::base::error::{Error, Result};
use crate::base::progress::{Monitor, Progress};
use crate::base::real::{Float, Real};
use crate::gridding::{Gridder, Scratch, clear};
use crate::index::{AnyPile, Index, Pile, Store};
use crate::input::{
    Block, Observation, Weights, check_broken_rows, check_visibilities, check_weights, explain,
    find_bad_value,
};
use crate::job::{Call, Capacity, Compiled, Job, Setup, thread_allowance, thread_bytes};
use crate::layout::{Layout, Ring};
use crate::planner::{INDEX_FRACTION, MOST_CHUNKS};

/// Made by [`PlanBuilder::stream`](crate::PlanBuilder::stream).
pub struct Stream<T> {
    layout: Layout,
    double: bool,
    max_bytes: f64,
    /// One for each plane. A job on one shares it, and the stream waits for that job to end.
    piles: Vec<Arc<AnyPile>>,
    /// The chunks that have places in the piles.
    chunks: usize,
    precision: PhantomData<T>,
}

/// Samples, indexed for one stream.
pub struct Chunk {
    observation: Observation,
    layout: Layout,
    indexes: Vec<Index>,
}

impl<T: Float> Stream<T> {
    pub(crate) fn new(layout: Layout, double: bool, planes: usize, max_bytes: f64) -> Result<Self> {
        let bytes = max_bytes / planes as f64;
        let pile = |_| match double {
            true => Pile::new(&layout, bytes).map(Either::Double),
            false => Pile::new(&layout, bytes).map(Either::Single),
        };
        let piles = (0..planes).map(|plane| pile(plane).map(Arc::new)).collect::<Result<_>>()?;
        Ok(Self { layout, double, max_bytes, piles, chunks: 0, precision: PhantomData })
    }

    /// Indexes samples, unless they reach too far in w or their index is too large for the stream.
    pub fn chunk(&self, blocks: &[Block], progress: Option<Progress>) -> Result<Option<Chunk>> {
        let observation = Observation::new(blocks, Monitor::at_start(progress))?;
        if observation.extent.max[2] > self.layout.extent.max[2] {
            return Ok(None);
        }
        let layout = self.layout.with_extent(observation.extent)?;
        let mut chunk = Chunk { observation, layout, indexes: Vec::new() };
        for facet in &self.layout.facets {
            let monitor = Monitor { progress, fraction: 0.0 };
            chunk.indexes.push(Index::new(
                (&chunk.observation, None),
                &chunk.layout,
                facet,
                monitor,
            )?);
            if chunk.bytes() > 2.0 * INDEX_FRACTION * self.max_bytes {
                return Ok(None);
            }
        }
        Ok(Some(chunk))
    }

    /// Gives the chunk's bricks places in the piles, if there is room for them all.
    pub fn reserve(&mut self, chunk: &Chunk) -> Result<bool> {
        let (layout, Some(pile)) = (&self.layout, self.piles.first()) else { return Ok(true) };
        let piled = self.piles.len() as f64
            * in_either!(&**pile, |pile| pile.bytes_with(layout, &chunk.indexes));
        let rings = [Ring::whole(layout.clone())];
        let mut capacity = Capacity::new(&rings, size_of::<T>());
        let extent = chunk.observation.extent.join(layout.extent);
        capacity.include_columns(layout, layout.columns_in_reach(&extent));
        let working = capacity.bytes(self.double)
            + thread_allowance(thread_bytes(&rings, &layout.geometry, self.double), self.max_bytes);
        let indexing = (INDEX_FRACTION * self.max_bytes).max(2.0 * chunk.bytes());
        if self.chunks == MOST_CHUNKS || piled + working as f64 + indexing > self.max_bytes {
            return Ok(false);
        }
        for pile in &mut self.piles {
            in_either!(exclusive(pile)?, |pile| pile.extend(layout, &chunk.indexes));
        }
        self.chunks += 1;
        Ok(true)
    }

    /// Empties the piles, and keeps their memory.
    pub fn clear(&mut self) -> Result<()> {
        self.chunks = 0;
        self.piles
            .iter_mut()
            .try_for_each(|pile| exclusive(pile).map(|pile| in_either!(pile, |pile| pile.clear())))
    }

    /// Adds a reserved chunk's weighted visibilities to a plane's pile.
    pub fn grid(
        &mut self,
        plane: usize,
        chunk: &Chunk,
        vis: &[&[Complex<T>]],
        weights: &[Weights<T>],
        progress: Option<Progress>,
    ) -> Result<()> {
        fn grid<W: Real, T: Float>(
            pile: &mut Pile<W>,
            chunk: &Chunk,
            vis: &[&[Complex<T>]],
            weights: &[Weights<T>],
            progress: Option<Progress>,
        ) -> Result<()> {
            chunk.sweep(pile, progress, |gridder, store, _| {
                (Compiled::get().grid)(gridder, vis, weights, store)
            })
        }
        check_visibilities(&chunk.observation, vis.iter().map(|vis| vis.len()))?;
        check_weights(&chunk.observation, weights)?;
        check_broken_rows(&chunk.observation, Some(weights))?;
        let result =
            in_either!(self.pile(plane)?, |pile| grid(pile, chunk, vis, weights, progress));
        explain(result, || find_bad_value(&chunk.observation, Some(vis), weights))
    }

    /// Predicts a chunk that was reserved before the plane's model was set.
    pub fn degrid(
        &mut self,
        plane: usize,
        chunk: &Chunk,
        vis: &mut [&mut [Complex<T>]],
        progress: Option<Progress>,
    ) -> Result<()> {
        fn degrid<W: Real, T: Float>(
            pile: &mut Pile<W>,
            chunk: &Chunk,
            vis: &mut [&mut [Complex<T>]],
            progress: Option<Progress>,
        ) -> Result<()> {
            chunk.sweep(pile, progress, |gridder, store, facet| {
                (Compiled::get().degrid)(gridder, store, vis, facet > 0)
            })
        }
        check_visibilities(&chunk.observation, vis.iter().map(|vis| vis.len()))?;
        check_broken_rows::<T>(&chunk.observation, None)?;
        if chunk.observation.has_gaps() || !self.layout.facets[0].surface.has_sky() {
            clear(vis, Monitor { progress, fraction: 0.0 })?;
        }
        in_either!(self.pile(plane)?, |pile| degrid(pile, chunk, vis, progress))
    }

    /// The stages that turn a plane's pile into its dirty image.
    pub fn image_job(&mut self, plane: usize) -> Result<Job<T>> {
        self.job(plane, Call::Dirty)
    }

    /// The stages that fill a plane's reserved bricks from its model.
    pub fn model_job(&mut self, plane: usize) -> Result<Job<T>> {
        self.job(plane, Call::Predict)
    }

    /// Does [`Self::image_job`] with rustfft.
    pub fn image(
        &mut self,
        plane: usize,
        image: &mut [T],
        progress: Option<Progress>,
    ) -> Result<()> {
        drive(self.image_job(plane)?, progress, |job, _| job.correct_image(image, progress))
            .map(drop)
    }

    /// Does [`Self::model_job`] with rustfft.
    pub fn set_model(
        &mut self,
        plane: usize,
        image: &[T],
        progress: Option<Progress>,
    ) -> Result<()> {
        drive(self.model_job(plane)?, progress, |job, _| job.correct_model(image, progress))
            .map(drop)
    }

    /// The layers in a pile, summed over facets.
    pub fn layers(&self) -> usize {
        let of_facet = |pile: &AnyPile, facet| in_either!(pile, |pile| pile.layers(facet).len());
        self.piles.first().map_or(0, |pile| {
            (0..self.layout.facets.len()).map(|facet| of_facet(pile, facet)).sum()
        })
    }

    fn pile(&mut self, plane: usize) -> Result<&mut AnyPile> {
        let remedy = "it must be less than the planes forecast";
        exclusive(self.piles.get_mut(plane).ok_or(Error::invalid("plane", plane as f64, remedy))?)
    }

    fn job(&mut self, plane: usize, call: Call) -> Result<Job<T>> {
        let (layout, mut indexes) = (self.layout.clone(), Vec::new());
        let rings = vec![Ring::whole(layout.clone())];
        let mut capacity = Capacity::new(&rings, size_of::<T>());
        for facet in 0..layout.facets.len() {
            let index =
                Index::without_samples(in_either!(self.pile(plane)?, |pile| pile.layers(facet)))?;
            capacity.include(&layout, &index.layers);
            indexes.push(Some(Arc::new(index)));
        }
        capacity.slots.fill(0);
        let observation = Observation::new(&[], Monitor::at_start(None))?;
        let (double, spare) = (self.double, Mutex::new(None));
        let setup = Setup {
            observation,
            geometry: layout.geometry,
            rings,
            double,
            indexes: vec![indexes],
            capacity,
            spare,
        };
        Job::new(Arc::new(setup), call, Some(self.piles[plane].clone()))
    }
}

fn exclusive(pile: &mut Arc<AnyPile>) -> Result<&mut AnyPile> {
    Arc::get_mut(pile)
        .ok_or(Error::OutOfOrder { attempted: "use a stream whose job has not ended" })
}

impl Chunk {
    fn bytes(&self) -> f64 {
        (self.observation.bytes() + self.indexes.iter().map(Index::bytes).sum::<usize>()) as f64
    }

    /// Visits every slab, with its facet's store and number.
    fn sweep<W: Real>(
        &self,
        pile: &mut Pile<W>,
        progress: Option<Progress>,
        mut visit: impl FnMut(&Gridder<W>, &mut Store<W>, usize) -> Result<()>,
    ) -> Result<()> {
        let (observation, layout) = (&self.observation, &self.layout);
        let (scratch, monitor) = (&Scratch::new(layout), Monitor { progress, fraction: 0.0 });
        for (facet, (index, store)) in self.indexes.iter().zip(&mut pile.stores).enumerate() {
            let is_reserved = |(number, occupancy): &(usize, _)| {
                store.slots.get(*number).is_some_and(|layer| layer.missing(occupancy) == 0)
            };
            if !index.layers.iter().all(is_reserved) {
                return Err(Error::OutOfOrder { attempted: "use a chunk that is not reserved" });
            }
            let projection = layout.projection(&layout.facets[facet]);
            for slab in &index.slabs {
                visit(
                    &Gridder { observation, layout, projection, index, slab, scratch, monitor },
                    store,
                    facet,
                )?;
            }
        }
        Ok(())
    }
}

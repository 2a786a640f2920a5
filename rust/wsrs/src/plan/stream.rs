//! Chunks of samples that share their transforms, for data larger than memory.
//!
//! A plan sweeps through w and needs all its samples at once. A stream instead keeps every layer's
//! occupied bricks in a pile, so chunks can be gridded into it, or degridded from it, in any order.

use std::sync::{Arc, Mutex};

use num_complex::Complex;

use super::chunk::{Chunk, Part};
use super::driver::drive;
use super::sources::Sources;
use crate::base::either::{Either, in_either};
use crate::base::error::{Error, Result};
use crate::base::progress::{Monitor, Progress};
use crate::base::real::Float;
use crate::index::{AnyPile, Index, Pile};
use crate::input::{
    Block, Extent, ImageGeometry, Observation, Parameters, Weights, check_broken_rows,
    check_visibilities, check_weights, explain, find_bad_value,
};
use crate::job::{Call, Capacity, Job, Setup, fixed_bytes};
use crate::layout::{Averaging, Ladder, Ring, Tolerances, Tracks, Warp, gridded};
use crate::planner::{INDEX_FRACTION, MOST_CHUNKS, MOST_KEPT};

/// Made by [`PlanBuilder::stream`](crate::PlanBuilder::stream).
pub struct Stream<T> {
    geometry: ImageGeometry,
    warp: Option<Warp>,
    parameters: Parameters,
    seconds: f64,
    /// From the outermost, without rows. Each takes those up to the |w| of its layout's extent.
    rings: Vec<Ring>,
    double: bool,
    max_bytes: f64,
    /// One for each plane. A job on one shares it, and the stream waits for that job to end.
    piles: Vec<Arc<AnyPile>>,
    /// The chunks that have places in the piles, and how far they reach in each ring.
    chunks: usize,
    extents: Vec<Extent>,
    /// Room for the nodes of a chunk's tracks, or of one of its rings.
    nodes: Vec<Complex<T>>,
}

impl<T: Float> Stream<T> {
    pub(super) fn new(
        (geometry, parameters, seconds): (ImageGeometry, Parameters, f64),
        (warp, rings): (Option<Warp>, Vec<Ring>),
        double: bool,
        planes: usize,
        max_bytes: f64,
    ) -> Result<Self> {
        let bytes = max_bytes / planes as f64;
        let pile = |_| match double {
            true => Pile::new(&rings, bytes).map(Either::Double),
            false => Pile::new(&rings, bytes).map(Either::Single),
        };
        let piles = (0..planes).map(|plane| pile(plane).map(Arc::new)).collect::<Result<_>>()?;
        let (extents, nodes) = (rings.iter().map(|ring| ring.layout.extent).collect(), Vec::new());
        Ok(Self {
            geometry,
            warp,
            parameters,
            seconds,
            rings,
            double,
            max_bytes,
            piles,
            chunks: 0,
            extents,
            nodes,
        })
    }

    /// The parameters that were chosen.
    pub fn parameters(&self) -> Parameters {
        self.parameters
    }

    /// The cost model's time for all the forecast samples, in one direction and on one core.
    pub fn estimated_seconds(&self) -> f64 {
        self.seconds
    }

    /// Indexes samples, unless they reach too far or their index is too large for the stream.
    pub fn chunk(&self, blocks: &[Block], progress: Option<Progress>) -> Result<Option<Chunk>> {
        let monitor = Monitor::at_start(progress);
        let given = Observation::new(blocks, monitor)?;
        // Nodes may reach a little further than their rows, which will do in their place.
        let mut tracks = self.average(&given, monitor)?;
        let (sources, rings) = loop {
            let mut sources = Sources { tracks: tracks.take(), flat: None };
            if let Some(warp) = &self.warp {
                sources.flat =
                    Some((sources.rows(&given).turned(warp.frame, monitor)?, warp.clone()));
            }
            match self.split(sources.rows(&given), monitor)? {
                Some(rings) => break (sources, rings),
                None if sources.tracks.is_none() => return Ok(None),
                None => {}
            }
        };
        let (observation, tracks, _) = sources.settle(given);
        let mut chunk = Chunk { observation, tracks, parts: Vec::new() };
        for (place, (number, ring)) in rings.into_iter().enumerate() {
            chunk.parts.push(Part { number, ring, indexes: Vec::new() });
            for facet in &self.rings[number].layout.facets {
                let ring = &chunk.parts[place].ring;
                let index = Index::new(ring.samples(chunk.rows()), &ring.layout, facet, monitor)?;
                chunk.parts[place].indexes.push(index);
                if chunk.bytes(size_of::<T>()) > 2.0 * INDEX_FRACTION * self.max_bytes {
                    return Ok(None);
                }
            }
        }
        Ok(Some(chunk))
    }

    /// A chunk's tracks, if the stream has room in its error for them and they gain.
    fn average(&self, given: &Observation, monitor: Monitor) -> Result<Option<Averaging>> {
        let Some(chosen) = self.parameters.rings().filter(|chosen| chosen.tracks) else {
            return Ok(None);
        };
        let found = Tracks::new(given, &self.geometry, Tolerances::new(chosen.tolerance));
        let tracks = found.average(self.rings[0].layout.level, monitor)?;
        let gains = (tracks.nodes.extent.samples as f64) < MOST_KEPT * given.extent.samples as f64;
        Ok(gains.then_some(tracks))
    }

    /// The rings that have any of these rows, with their numbers; `None` if some row fits none.
    fn split(&self, given: &Observation, monitor: Monitor) -> Result<Option<Vec<(usize, Ring)>>> {
        let w_limits = Vec::from_iter(self.rings.iter().map(|ring| ring.layout.extent.max[2]));
        if given.extent.max[2] > w_limits[0]
            || self.warp.as_ref().is_some_and(|warp| !warp.fits(given))
        {
            return Ok(None);
        }
        let Some(chosen) = self.parameters.rings() else {
            let layout = self.rings[0].layout.with_extent(given.extent)?;
            return Ok(Some(vec![(0, Ring::whole(layout))]));
        };
        let ladder = Ladder { pixels: self.rings.iter().map(|ring| ring.coarse.clone()).collect() };
        let selections =
            ladder.split_within(given, &w_limits, self.rings[0].layout.level, monitor)?;
        // Nodes span the whole band, whatever is flagged.
        if selections[0].extent.max[2] > w_limits[0] {
            return Ok(None);
        }
        let mut rings = Vec::new();
        for (number, (selection, ring)) in selections.into_iter().zip(chosen.list()).enumerate() {
            if selection.extent.samples > 0 {
                let (rows, tolerance) = ((given, selection), chosen.for_channels(&ring));
                let image = gridded(&self.geometry, self.warp.as_ref());
                let ring = self.rings[number].with_rows(rows, image, tolerance, monitor)?;
                rings.push((number, ring));
            }
        }
        Ok(Some(rings))
    }

    /// Gives the chunk's bricks places in the piles, if there is room for them all.
    pub fn reserve(&mut self, chunk: &Chunk) -> Result<bool> {
        let (indexes, Some(pile)) = (chunk.indexes(), self.piles.first()) else { return Ok(true) };
        let piled = self.piles.len() as f64 * in_either!(&**pile, |pile| pile.bytes_with(&indexes));
        let mut extents = self.extents.clone();
        for &(number, layout, _) in &indexes {
            extents[number] = extents[number].join(layout.extent);
        }
        let (warp, precision) = (self.warp.as_ref(), (self.double, size_of::<T>()));
        let mut capacity = Capacity::new(&self.rings, warp, precision);
        for (ring, extent) in self.rings.iter().zip(&extents) {
            capacity.include_columns(ring, ring.layout.columns_in_reach(extent));
        }
        let working = capacity.bytes()
            + fixed_bytes(&self.rings, (&self.geometry, warp), precision, self.max_bytes);
        let indexing = (INDEX_FRACTION * self.max_bytes)
            .max(2.0 * chunk.bytes(size_of::<T>()))
            .max(chunk.bytes(0) + size_of_val(&self.nodes[..]) as f64);
        if self.chunks == MOST_CHUNKS || piled + working as f64 + indexing > self.max_bytes {
            return Ok(false);
        }
        for pile in &mut self.piles {
            in_either!(exclusive(pile)?, |pile| pile.extend(&indexes));
        }
        (self.chunks, self.extents) = (self.chunks + 1, extents);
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
        check_visibilities(&chunk.observation, vis.iter().map(|vis| vis.len()))?;
        check_weights(&chunk.observation, weights)?;
        check_broken_rows(&chunk.observation, Some(weights))?;
        let (nodes, monitor) = (room_for(&mut self.nodes, chunk), Monitor::at_start(progress));
        let pile = pile_of(&mut self.piles, plane)?;
        let result = in_either!(pile, |pile| chunk.grid(pile, (vis, weights), nodes, monitor));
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
        check_visibilities(&chunk.observation, vis.iter().map(|vis| vis.len()))?;
        check_broken_rows::<T>(&chunk.observation, None)?;
        let (nodes, monitor) = (room_for(&mut self.nodes, chunk), Monitor::at_start(progress));
        in_either!(pile_of(&mut self.piles, plane)?, |pile| chunk.degrid(pile, vis, nodes, monitor))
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

    /// The layers in a pile, summed over rings and facets.
    pub fn layers(&self) -> usize {
        self.piles.first().map_or(0, |pile| in_either!(&**pile, |pile| pile.layer_count()))
    }

    fn job(&mut self, plane: usize, call: Call) -> Result<Job<T>> {
        let rings: Vec<_> = self.rings.iter().map(Ring::without_rows).collect();
        let (pile, mut indexes) = (&*pile_of(&mut self.piles, plane)?, Vec::new());
        let mut capacity = Capacity::new(&rings, self.warp.as_ref(), (self.double, size_of::<T>()));
        for (number, ring) in rings.iter().enumerate() {
            let index = |facet| {
                let layers = in_either!(pile, |pile| pile.layers(number, facet));
                capacity.include(ring, &layers);
                Ok(Some(Arc::new(Index::without_samples(layers)?)))
            };
            indexes.push((0..ring.layout.facets.len()).map(index).collect::<Result<_>>()?);
        }
        capacity.slots.fill(0);
        let observation = Observation::new(&[], Monitor::at_start(None))?;
        let (geometry, double, spare) = (self.geometry, self.double, Mutex::new(None));
        let warp = self.warp.clone();
        let setup = Setup {
            observation,
            geometry,
            tracks: None,
            warp,
            rings,
            double,
            indexes,
            capacity,
            spare,
        };
        Job::new(Arc::new(setup), call, Some(self.piles[plane].clone()))
    }
}

fn room_for<'a, T: Float>(nodes: &'a mut Vec<Complex<T>>, chunk: &Chunk) -> &'a mut [Complex<T>] {
    if nodes.len() < chunk.most_nodes() {
        *nodes = Vec::new(); // before the larger one is made
        *nodes = vec![Complex::default(); chunk.most_nodes()];
    }
    &mut nodes[..chunk.most_nodes()]
}

fn pile_of(piles: &mut [Arc<AnyPile>], plane: usize) -> Result<&mut AnyPile> {
    let remedy = "it must be less than the planes forecast";
    exclusive(piles.get_mut(plane).ok_or(Error::invalid("plane", plane as f64, remedy))?)
}

fn exclusive(pile: &mut Arc<AnyPile>) -> Result<&mut AnyPile> {
    Arc::get_mut(pile)
        .ok_or(Error::OutOfOrder { attempted: "use a stream whose job has not ended" })
}

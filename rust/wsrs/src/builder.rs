//! Makes a plan: checks the request, chooses parameters, and indexes the samples.

use std::marker::PhantomData;
use std::sync::Arc;

use crate::choose::{Budget, Chooser, Quality, Survey, epsilon_range};
use crate::error::{Error, MAX_MEMORY, Result};
use crate::facet::Surface;
use crate::geometry::ImageGeometry;
use crate::index::Index;
use crate::layout::Layout;
use crate::memory::{self, SURELY_AVAILABLE};
use crate::observation::{Block, Extent, Observation};
use crate::parameters::Parameters;
use crate::plan::Plan;
use crate::progress::{Monitor, Progress};
use crate::real::Float;
use crate::simd::Level;
use crate::stream::{Forecast, Stream};
use crate::workspace::{Needs, thread_allowance};

/// More layers than this, for the whole image at a crop of ¼, mean that units were mistaken.
const PLAUSIBLE_LAYERS: usize = 20_000;

/// Collects what a [`Plan`] is made from; see [`Plan::builder`].
#[derive(Clone)]
#[must_use]
pub struct PlanBuilder<'a, T> {
    geometry: ImageGeometry,
    blocks: Vec<Block<'a>>,
    epsilon: f64,
    parameters: Option<Parameters>,
    max_memory: Option<usize>,
    progress: Option<Progress<'a>>,
    precision: PhantomData<T>,
}

/// A layout with its indexes, before it is known to fit.
pub(crate) struct Draft {
    pub layout: Layout,
    pub double: bool,
    pub quality: Quality,
    /// For each facet; those that do not fit in memory are made again in each call.
    pub indexes: Vec<Option<Arc<Index>>>,
    pub needs: Needs,
    pub layers: usize,
    /// Everything but the workspace.
    pub fixed_bytes: usize,
    /// The largest index, if any is made again in each call.
    pub remade_bytes: usize,
}

impl Draft {
    pub fn bytes(&self) -> usize {
        self.fixed_bytes + self.needs.bytes(&self.layout, self.double)
    }
}

/// The memory that a plan may use.
#[derive(Clone, Copy)]
struct Limit {
    bytes: f64,
    source: &'static str,
}

impl Limit {
    fn refuse(self, needed: f64) -> Error {
        Error::Memory { needed, limit: self.bytes, source_of_limit: self.source }
    }
}

impl<'a, T: Float> PlanBuilder<'a, T> {
    pub(crate) fn new(geometry: ImageGeometry) -> Self {
        Self {
            geometry,
            blocks: Vec::new(),
            epsilon: 1e-5,
            parameters: None,
            max_memory: None,
            progress: None,
            precision: PhantomData,
        }
    }

    /// Adds a block of rows. All blocks share each layer's transform.
    pub fn block(mut self, block: Block<'a>) -> Self {
        self.blocks.push(block);
        self
    }

    /// The largest relative L2 error against the exact sum: from 1e-1 down to 1e-6 for `f32`, or
    /// to 1e-13 for `f64`. The default is 1e-5.
    pub fn epsilon(self, epsilon: f64) -> Self {
        Self { epsilon, ..self }
    }

    /// Uses exactly these parameters, whatever error they give, rather than choosing them.
    pub fn parameters(self, parameters: Parameters) -> Self {
        Self { parameters: Some(parameters), ..self }
    }

    /// Keeps the plan and a call on it within this many bytes, the caller's arrays aside. That can
    /// cost speed, never accuracy. The default is the memory available.
    ///
    /// It holds for a pool of up to [`Plan::most_threads`]. It does not count what
    /// [`Plan::normal`] holds besides, which is at most one array of visibilities.
    pub fn max_memory(self, bytes: usize) -> Self {
        Self { max_memory: Some(bytes), ..self }
    }

    /// Reports on [`build`](Self::build), and can cancel it.
    pub fn progress(self, progress: Progress<'a>) -> Self {
        Self { progress: Some(progress), ..self }
    }

    /// Makes the plan, on the current rayon pool. It keeps its own copy of the coordinates.
    ///
    /// # Errors
    /// If an argument is out of range, if the work would not fit in memory or needs an absurd
    /// number of layers, or if it is cancelled. A non-finite `uvw` is refused only by a call in
    /// which its samples count.
    pub fn build(self) -> Result<Plan<T>> {
        let (observation, budget, level, limit) = self.check()?;
        let draft = match self.parameters {
            Some(parameters) => self.as_given(&observation, parameters, budget, level, limit)?,
            None => self.as_chosen(&observation, budget, level, limit)?,
        };
        if self.max_memory.is_some() {
            memory::release_unused();
        }
        Ok(Plan::new(observation, draft, limit.bytes))
    }

    /// Makes a stream for chunks like the blocks given, which are only a sample of them.
    #[doc(hidden)]
    pub fn stream(self, forecast: Forecast) -> Result<Stream<T>> {
        let (observation, budget, level, mut limit) = self.check()?;
        if self.max_memory.is_none() {
            limit.bytes *= 0.5; // the rest is for the chunks
        }
        check_plausible(&self.geometry, &observation.extent)?;
        let mut survey = Survey::new(&observation).scaled_to(forecast.samples);
        survey.extent.w_min = 0.0;
        survey.extent.max[2] *= forecast.headroom;
        let chooser = Chooser { forecast: Some(forecast), ..self.chooser(&survey, budget, level) };
        let choice = chooser.choose(limit.bytes).ok_or_else(|| self.unreachable())?;
        let layout = Layout::new(self.geometry, choice.parameters, survey.extent, level)?;
        Stream::new(layout, choice.double, forecast.planes, limit.bytes)
    }

    /// All the parameters that [`build`](Self::build) chooses among, with their estimated seconds
    /// on one core.
    #[doc(hidden)]
    pub fn alternatives(self) -> Result<Vec<(Parameters, f64)>> {
        let (observation, budget, level, _) = self.check()?;
        let all = self.chooser(&Survey::new(&observation), budget, level).alternatives();
        Ok(all.iter().map(|choice| (choice.parameters, 1e-9 * choice.time)).collect())
    }

    fn check(&self) -> Result<(Observation, Budget, Level, Limit)> {
        let [min, max] = epsilon_range(T::DOUBLE);
        if !(min..=max).contains(&self.epsilon) {
            return Err(Error::Epsilon { epsilon: self.epsilon, min, max });
        }
        self.geometry.check()?;
        let (level, limit) = (Level::from_environment()?, self.limit()?);
        let observation = Observation::new(&self.blocks, Monitor::at_start(self.progress))?;
        let budget = Budget::new(
            self.epsilon,
            T::DOUBLE,
            observation.extent.samples,
            self.geometry.pixels(),
        );
        Ok((observation, budget, level, limit))
    }

    fn chooser<'s>(&self, survey: &'s Survey, budget: Budget, level: Level) -> Chooser<'s> {
        Chooser {
            geometry: self.geometry,
            survey,
            budget,
            double_data: T::DOUBLE,
            level,
            forecast: None,
        }
    }

    fn unreachable(&self) -> Error {
        Error::invalid("epsilon", self.epsilon, "no kernel reaches it here; raise it")
    }

    fn limit(&self) -> Result<Limit> {
        let image = self.geometry.nx as f64 * self.geometry.ny as f64 * size_of::<T>() as f64;
        let available = memory::available_memory().max(SURELY_AVAILABLE);
        let source = "available; check the image's size, nx and ny, and the number of samples";
        let system = Limit { bytes: available, source };
        if image > available {
            return Err(system.refuse(image));
        }
        Ok(match self.max_memory {
            Some(bytes) if (bytes as f64) < available - image => {
                Limit { bytes: bytes as f64, source: MAX_MEMORY }
            }
            _ => Limit { bytes: available - image, ..system },
        })
    }

    fn as_chosen(
        &self,
        observation: &Observation,
        budget: Budget,
        level: Level,
        limit: Limit,
    ) -> Result<Draft> {
        check_plausible(&self.geometry, &observation.extent)?;
        let survey = Survey::new(observation);
        let chooser = self.chooser(&survey, budget, level);
        // Memory is only estimated until the samples are indexed, so the aim may need lowering.
        let mut aim = limit.bytes;
        loop {
            let choice = chooser.choose(aim).ok_or_else(|| self.unreachable())?;
            if choice.bytes > 4.0 * limit.bytes {
                return Err(limit.refuse(choice.bytes));
            }
            let layout = Layout::new(self.geometry, choice.parameters, observation.extent, level)?;
            match self.draft(observation, layout, (choice.double, choice.quality), limit) {
                Err(Error::Memory { needed, .. }) if choice.bytes <= aim => {
                    aim = choice.bytes * (limit.bytes / needed).min(1.0) * 0.9;
                }
                result => return result,
            }
        }
    }

    fn as_given(
        &self,
        observation: &Observation,
        mut parameters: Parameters,
        budget: Budget,
        level: Level,
        limit: Limit,
    ) -> Result<Draft> {
        loop {
            let layout = Layout::new(self.geometry, parameters, observation.extent, level)?;
            let quality = Quality::of(&layout);
            // Single precision will do if its rounding is lost in the error that is accepted.
            let accepted = Budget { error: budget.error.max(2.0 * quality.misfit), ..budget };
            let double = T::DOUBLE || !accepted.allows(quality, false);
            let size = layout.facet_size();
            match self.draft(observation, layout, (double, quality), limit) {
                // The same kernels serve smaller facets.
                Err(Error::Memory { .. })
                    if size[0].max(size[1]) > 64 && parameters.facets.iter().all(|&n| n < 32) =>
                {
                    let longer = usize::from(size[1] >= size[0]);
                    parameters.facets[longer] += parameters.facets[longer].div_ceil(2);
                }
                result => return result,
            }
        }
    }

    fn draft(
        &self,
        observation: &Observation,
        layout: Layout,
        (double, quality): (bool, Quality),
        limit: Limit,
    ) -> Result<Draft> {
        let always = observation.bytes() + thread_allowance(&layout, double, limit.bytes);
        let mut needs = Needs::new(&layout);
        let (mut indexes, mut layers) = (Vec::<Option<Arc<Index>>>::new(), 0);
        let (mut kept, mut largest, mut scratch) = (0, 0, 0);
        for (number, facet) in layout.facets.iter().enumerate() {
            let before_indexing = (always + needs.bytes(&layout, double)) as f64;
            if before_indexing > limit.bytes {
                return Err(limit.refuse(before_indexing));
            }
            let monitor = Monitor {
                progress: self.progress,
                fraction: number as f64 / layout.facets.len() as f64,
            };
            let index = Index::new(observation, &layout, facet, monitor)?;
            needs.include(&index.layers);
            layers += index.layers.len();
            (kept, largest) = (kept + index.bytes(), largest.max(index.bytes()));
            // Indexes that come and go leave holes in the heap.
            let holes =
                if layout.facets.len() > 1 { (index.scratch_bytes + largest) / 2 } else { 0 };
            scratch = scratch.max(index.scratch_bytes + holes);
            indexes.push(Some(Arc::new(index)));
            let essential = always + needs.bytes(&layout, double) + scratch + largest;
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
        Ok(Draft { layout, double, quality, indexes, needs, layers, fixed_bytes, remade_bytes })
    }
}

pub(crate) fn check_plausible(geometry: &ImageGeometry, extent: &Extent) -> Result<()> {
    let whole = &Surface::cut(geometry, [1, 1], true)[0];
    let layers = 2.0 * whole.depth() * extent.w_span();
    if whole.has_sky() && layers > PLAUSIBLE_LAYERS as f64 {
        return Err(Error::TooManyLayers { layers, limit: PLAUSIBLE_LAYERS, w_max: extent.max[2] });
    }
    Ok(())
}

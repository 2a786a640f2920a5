//! Makes a plan: checks the request, chooses parameters, and indexes the samples.

mod given;
mod rivals;
mod stream;

use std::marker::PhantomData;

use super::Plan;
use super::indexed::Indexed;
use super::limit::Limit;
use super::sources::Sources;
use crate::base::error::{Error, Result};
use crate::base::memory;
use crate::base::progress::{Monitor, Progress};
use crate::base::real::Float;
use crate::base::simd::Level;
use crate::base::threads::check_current_pool;
use crate::input::{Block, Extent, ImageGeometry, Observation, Parameters};
use crate::layout::{Ring, Surface};
use crate::planner::{Budget, Choice, Interpolations, Planner, Survey, epsilon_range, shortcut};

/// More layers than this, for the whole image at a crop of ¼, mean that units were mistaken.
const PLAUSIBLE_LAYERS: usize = 20_000;
/// Rings that do not fit in memory are chosen afresh this often, before the plain method is used.
const TRIES_WITH_RINGS: usize = 3;

/// What the builder settles on.
pub(super) struct Made {
    pub sources: Sources,
    pub indexed: Indexed,
    pub parameters: Parameters,
    pub error_bound: f64,
}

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
    phase_centre: [f64; 3],
    precision: PhantomData<T>,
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
            phase_centre: [0.0; 3],
            precision: PhantomData,
        }
    }

    /// Adds a block of rows. All blocks share each layer's transform.
    pub fn block(mut self, block: Block<'a>) -> Self {
        self.blocks.push(block);
        self
    }

    /// The largest RMS error of an image as a fraction of Σ |weights · V|, and of a prediction as a
    /// fraction of Σ |image|. Unless the exact sum nearly cancels, the relative L2 error is within it
    /// too. From 1e-1 down to 1e-6 for `f32`, or to 1e-13 for `f64`. The default is 1e-5.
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

    /// For the imager alone: a plan's visibilities have zero phase at this l, m and n − 1. About
    /// the middle of a small image, their channels and dumps average well. Streams ignore it.
    #[doc(hidden)]
    pub fn rephased_to(self, phase_centre: [f64; 3]) -> Self {
        Self { phase_centre, ..self }
    }

    /// Reports on [`build`](Self::build), and can cancel it.
    pub fn progress(self, progress: Progress<'a>) -> Self {
        Self { progress: Some(progress), ..self }
    }

    /// Makes the plan, on the current rayon pool. It keeps its own copy of the coordinates.
    ///
    /// # Errors
    /// If an argument is out of range, if the work would not fit in memory or needs an absurd
    /// number of layers, if the global pool's threads cannot start, or if it is cancelled. A
    /// non-finite `uvw` is refused only by a call in which its samples count.
    pub fn build(self) -> Result<Plan<T>> {
        let (observation, budget, level, limit) = self.check()?;
        let made = match self.parameters {
            Some(parameters) => self.as_given(&observation, parameters, budget, level, limit)?,
            None => self.as_chosen(&observation, budget, level, limit)?,
        };
        if self.max_memory.is_some() {
            memory::release_unused();
        }
        Ok(Plan::new((observation, self.geometry), made, limit.bytes))
    }

    fn check(&self) -> Result<(Observation, Budget, Level, Limit)> {
        let [min, max] = epsilon_range(T::DOUBLE);
        if !(min..=max).contains(&self.epsilon) {
            return Err(Error::Epsilon { epsilon: self.epsilon, min, max });
        }
        self.geometry.check()?;
        check_current_pool()?;
        let image = self.geometry.nx as f64 * self.geometry.ny as f64 * size_of::<T>() as f64;
        let (level, monitor) = (Level::from_environment()?, Monitor::at_start(self.progress));
        // Asking the system about its memory takes as long as copying thousands of rows.
        let (limit, observation) = rayon::join(
            || Limit::new(self.max_memory, image, self.blocks.iter().map(Block::samples).sum()),
            || Observation::new(&self.blocks, monitor),
        );
        let (limit, observation) =
            (limit?, Observation { phase_centre: self.phase_centre, ..observation? });
        let budget = Budget::new(
            self.epsilon,
            T::DOUBLE,
            observation.extent.samples,
            self.geometry.pixels(),
        );
        Ok((observation, budget, level, limit))
    }

    fn planner<'s>(&self, survey: &'s Survey, budget: Budget, level: Level) -> Planner<'s> {
        Planner {
            geometry: self.geometry,
            survey,
            budget,
            double_data: T::DOUBLE,
            double: None,
            interpolations: Interpolations::new(T::DOUBLE),
            level,
            piling: None,
        }
    }

    fn unreachable(&self) -> Error {
        Error::invalid("epsilon", self.epsilon, "no kernel reaches it here; raise it")
    }

    fn as_chosen(
        &self,
        observation: &Observation,
        budget: Budget,
        level: Level,
        limit: Limit,
    ) -> Result<Made> {
        check_plausible(&self.geometry, &observation.extent)?;
        let survey = Survey::new(observation);
        let planner = self.planner(&survey, budget, level);
        let choose = |aim| match planner.choose(aim).ok_or_else(|| self.unreachable())? {
            choice if choice.bytes > 4.0 * limit.bytes => Err(limit.refuse(choice.bytes)),
            choice => Ok(choice),
        };
        let make = |Choice { parameters, double, error, .. }, sources: Sources| {
            let rings = self.lay_out((observation, &sources), parameters, level)?;
            let indexed = self.index((observation, &sources), rings, double, limit)?;
            Ok(Made { sources, indexed, parameters, error_bound: error })
        };
        // Memory is only estimated until the samples are indexed, so the aim may need lowering.
        let lowered =
            |choice: &Choice, needed: f64| choice.bytes * (limit.bytes / needed).min(1.0) * 0.9;
        let mut plain = choose(limit.bytes)?;
        let monitor = Monitor::at_start(self.progress);
        let mut aim = limit.bytes;
        for _ in 0..TRIES_WITH_RINGS {
            let found = shortcut(&planner, plain, observation, (aim, monitor))?;
            let Some(found) = found else { break };
            let choice = found.choice;
            match make(choice, Sources::of(found)) {
                Err(Error::Memory { needed, .. }) => aim = lowered(&choice, needed),
                // The plain method may still be within the limit on channels.
                Err(Error::Invalid { .. }) => break,
                result => return result,
            }
        }
        let mut aim = limit.bytes;
        loop {
            match make(plain, Sources::default()) {
                Err(Error::Memory { needed, .. }) if plain.bytes <= aim => {
                    aim = lowered(&plain, needed)
                }
                result => return result,
            }
            plain = choose(aim)?;
        }
    }

    fn lay_out(
        &self,
        (given, sources): (&Observation, &Sources),
        parameters: Parameters,
        level: Level,
    ) -> Result<Vec<Ring>> {
        let (observation, image) = (sources.rows(given), *sources.pixels(&self.geometry));
        Ring::lay_out(observation, image, parameters, level, Monitor::at_start(self.progress))
    }

    fn index(
        &self,
        (given, sources): (&Observation, &Sources),
        rings: Vec<Ring>,
        double: bool,
        limit: Limit,
    ) -> Result<Indexed> {
        let precision = (double, size_of::<T>());
        Indexed::new((given, sources, &self.geometry), rings, precision, limit, self.progress)
    }
}

fn check_plausible(geometry: &ImageGeometry, extent: &Extent) -> Result<()> {
    let whole = &Surface::cut(geometry, [1, 1], true)[0];
    let layers = 2.0 * whole.depth() * extent.w_span();
    if whole.has_sky() && layers > PLAUSIBLE_LAYERS as f64 {
        return Err(Error::TooManyLayers { layers, limit: PLAUSIBLE_LAYERS, w_max: extent.max[2] });
    }
    Ok(())
}

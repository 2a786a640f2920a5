//! The stages that a job does by itself, given the caller's arrays.

use std::sync::Arc;

use num_complex::Complex;

use super::{Engine, Job, Stage};
use crate::compiled::{Stages, Working};
use crate::data::{Weights, check_visibilities, check_weights, clear, explain, find_culprit};
use crate::error::{Error, Result, check_length};
use crate::gridding::{Gridder, Regridder, Tools};
use crate::index::Index;
use crate::memory;
use crate::plan::Core;
use crate::progress::{Monitor, Progress};
use crate::real::{Float, Real};
use crate::schedule::{Direction, Step};
use crate::workspace::in_either;

/// A stage that has been checked to be due.
struct Turn<'a> {
    core: Arc<Core>,
    facet: usize,
    index: Option<Arc<Index>>,
    step: Step,
    monitor: Monitor<'a>,
}

impl Turn<'_> {
    /// `None` in the one step of gridding that has no slab.
    fn gridder<'a, W: Real>(&'a self, tools: &'a Tools<W>) -> Option<Gridder<'a, W>> {
        let (Step::Slab { slab }, Some(index)) = (self.step, &self.index) else { return None };
        let (observation, layout) = (&self.core.observation, &self.core.draft.layout);
        let projection = layout.projection(&layout.facets[self.facet]);
        Some(Gridder {
            observation,
            layout,
            projection,
            index,
            slab: &index.slabs[slab],
            tools,
            monitor: self.monitor,
        })
    }

    /// `None` unless the slab is taken in parcels.
    fn regridder<'a, W: Real>(&'a self, tools: &'a Tools<W>) -> Option<Regridder<'a, W>> {
        let (Step::Slab { slab }, Some(lockstep)) = (self.step, &self.core.lockstep) else {
            return None;
        };
        lockstep.takes_parcels(&lockstep.lead().index.slabs[slab]).then(|| Regridder {
            observation: &self.core.observation,
            band: lockstep.band(&self.core.draft.layout, slab),
            tools,
            monitor: self.monitor,
        })
    }
}

impl<W: Working> Engine<W> {
    fn stages<D: Float>(&self) -> Stages<W, D> {
        W::stages()
    }
}

impl<T: Float> Job<T> {
    /// Does [`Stage::Index`].
    ///
    /// # Errors
    /// Every stage fails if it is not the one that is due, if an array has the wrong length or a
    /// non-finite value that counts, or if it is cancelled. The job can then only be dropped.
    pub fn index(&mut self, progress: Option<Progress>) -> Result<()> {
        self.take_turn(Stage::Index, "index", progress, |job, turn| {
            let (observation, layout) = (&turn.core.observation, &turn.core.draft.layout);
            job.index =
                Some(Arc::new(Index::new(observation, layout, &job.screen.facet, turn.monitor)?));
            memory::release_unused();
            job.plan_facet();
            Ok(())
        })
    }

    /// Does [`Stage::CorrectModel`]: takes in the image to predict from.
    pub fn correct_model(&mut self, image: &[T], progress: Option<Progress>) -> Result<()> {
        self.take_turn(Stage::CorrectModel, "correct the model", progress, |job, turn| {
            let (layout, side) = (&turn.core.draft.layout, job.model_side());
            check_length("image", image.len(), layout.geometry.pixels())?;
            let Some(engine) = &mut job.engine else { return Ok(()) };
            in_either!(engine, |engine| {
                let stages = engine.stages();
                let model = engine.workspace.sides[side].pixels.as_mut_slice();
                (stages.correct_model)(
                    &job.correction,
                    layout,
                    &job.screen,
                    image,
                    model,
                    turn.monitor,
                )
            })
        })
    }

    /// Does [`Stage::Grid`], with the visibilities and weights of each block.
    pub fn grid(
        &mut self,
        vis: &[&[Complex<T>]],
        weights: &[Weights<T>],
        progress: Option<Progress>,
    ) -> Result<()> {
        self.take_turn(Stage::Grid, "grid", progress, |job, turn| {
            let observation = &turn.core.observation;
            check_visibilities(observation, vis.iter().map(|vis| vis.len()))?;
            check_weights(observation, weights)?;
            let Some(engine) = &mut job.engine else { return Ok(()) };
            let result = in_either!(engine, |engine| {
                let (stages, store) = (engine.stages(), &mut engine.workspace.sides[0].store);
                turn.gridder(&engine.tools)
                    .map_or(Ok(()), |gridder| (stages.grid)(&gridder, vis, weights, store))
            });
            explain(result, || find_culprit(observation, Some(vis), weights))
        })
    }

    /// Does [`Stage::Degrid`], into the visibilities of each block.
    pub fn degrid(
        &mut self,
        vis: &mut [&mut [Complex<T>]],
        progress: Option<Progress>,
    ) -> Result<()> {
        self.take_turn(Stage::Degrid, "degrid", progress, |job, turn| {
            check_visibilities(&turn.core.observation, vis.iter().map(|vis| vis.len()))?;
            let Some(engine) = &mut job.engine else { return Ok(()) };
            in_either!(engine, |engine| match turn.gridder(&engine.tools) {
                Some(gridder) => (engine.stages().degrid)(
                    &gridder,
                    &mut engine.workspace.sides[0].store,
                    vis,
                    turn.facet > 0
                ),
                None => clear(vis, turn.monitor),
            })
        })
    }

    /// Does [`Stage::Regrid`], with the weights of each block.
    pub fn regrid(&mut self, weights: &[Weights<T>], progress: Option<Progress>) -> Result<()> {
        self.take_turn(Stage::Regrid, "regrid", progress, |job, turn| {
            let observation = &turn.core.observation;
            check_weights(observation, weights)?;
            let Some(engine) = &mut job.engine else { return Ok(()) };
            let result = in_either!(engine, |engine| {
                let (stages, Engine { workspace, tools }) = (engine.stages(), engine);
                match (turn.regridder(tools), &mut workspace.sides[..]) {
                    (Some(regridder), sides) => (stages.regrid_parcels)(&regridder, weights, sides),
                    (None, [model, image]) => turn.gridder(tools).map_or(Ok(()), |gridder| {
                        (stages.regrid)(&gridder, &mut model.store, weights, &mut image.store)
                    }),
                    (None, _) => unreachable!("several facets always take parcels"),
                }
            });
            explain(result, || find_culprit(observation, None, weights))
        })
    }

    /// Does [`Stage::CorrectImage`]: writes a finished part of the dirty image.
    pub fn correct_image(&mut self, image: &mut [T], progress: Option<Progress>) -> Result<()> {
        self.take_turn(Stage::CorrectImage, "correct the image", progress, |job, turn| {
            let (layout, side) = (&turn.core.draft.layout, job.image_side());
            check_length("image", image.len(), layout.geometry.pixels())?;
            let has_layers = turn.index.as_ref().is_some_and(|index| !index.layers.is_empty());
            let name = if job.direction == Direction::Normal { "image" } else { "vis" };
            let Some(engine) = &mut job.engine else { return Ok(()) };
            let result = in_either!(engine, |engine| {
                let stages = engine.stages();
                let sum =
                    has_layers.then_some(&*engine.workspace.sides[side].pixels.as_mut_slice());
                (stages.correct_image)(
                    &job.correction,
                    layout,
                    &job.screen,
                    sum,
                    image,
                    turn.monitor,
                )
            });
            explain(result, || Error::Overflow { name })
        })
    }

    fn take_turn(
        &mut self,
        stage: Stage,
        attempted: &'static str,
        progress: Option<Progress>,
        work: impl FnOnce(&mut Self, &Turn) -> Result<()>,
    ) -> Result<()> {
        let step = self
            .due
            .filter(|_| self.stage() == Some(stage))
            .ok_or(Error::OutOfOrder { attempted })?;
        let monitor = Monitor { progress, fraction: self.fraction_done() };
        let turn = Turn {
            core: self.core.clone(),
            facet: self.facet,
            index: self.index.clone(),
            step,
            monitor,
        };
        let result = monitor.check().and_then(|()| work(self, &turn));
        // A failed stage may be half done, so leave due a step that nothing can do.
        self.due = result.is_err().then_some(Step::Open { layer: 0 });
        result
    }
}

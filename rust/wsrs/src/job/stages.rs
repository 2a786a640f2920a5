//! The stages that a job does by itself, given the caller's arrays.

use std::sync::Arc;

use num_complex::Complex;

use super::buffers::{AnyBuffers, Buffers};
use super::compiled::Compiled;
use super::schedule::{Call, Direction, Step, Sweep};
use super::{Job, Setup, Stage};
use crate::base::either::in_either;
use crate::base::error::{Error, Result, check_length};
use crate::base::memory::{self, Buffer};
use crate::base::progress::{Monitor, Progress};
use crate::base::real::{Float, Real};
use crate::gridding::{Gridder, Scratch, clear};
use crate::index::Index;
use crate::input::{Weights, check_visibilities, check_weights, explain, find_bad_value};
use crate::transform::{Correction, Screen};

impl<T: Float> Job<T> {
    /// Does [`Stage::Index`].
    ///
    /// # Errors
    /// Every stage fails if it is not the one that is due, if an array has the wrong length or a
    /// non-finite value that counts, or if it is cancelled. The job can then only be dropped.
    pub fn index(&mut self, progress: Option<Progress>) -> Result<()> {
        let index = self.do_stage(Stage::Index, "index", progress, |due, _, _| {
            Index::new(&due.setup.observation, &due.setup.layout, &due.screen.facet, due.monitor)
        })?;
        self.index = Some(Arc::new(index));
        memory::release_unused();
        self.list_steps();
        Ok(())
    }

    /// Does [`Stage::CorrectModel`]: takes in the image to predict from.
    pub fn correct_model(&mut self, image: &[T], progress: Option<Progress>) -> Result<()> {
        self.do_stage(Stage::CorrectModel, "correct the model", progress, |due, buffers, _| {
            check_length("image", image.len(), due.setup.layout.geometry.pixels())?;
            in_either!(buffers, |buffers| due.correct_model(buffers, image))
        })
    }

    /// Does [`Stage::Grid`], with the visibilities and weights of each block.
    pub fn grid(
        &mut self,
        vis: &[&[Complex<T>]],
        weights: &[Weights<T>],
        progress: Option<Progress>,
    ) -> Result<()> {
        self.do_stage(Stage::Grid, "grid", progress, |due, buffers, _| {
            let observation = &due.setup.observation;
            check_visibilities(observation, vis.iter().map(|vis| vis.len()))?;
            check_weights(observation, weights)?;
            let result = in_either!(buffers, |buffers| due.grid(buffers, vis, weights));
            explain(result, || find_bad_value(observation, Some(vis), weights))
        })
    }

    /// Does [`Stage::Degrid`], into the visibilities of each block.
    pub fn degrid(
        &mut self,
        vis: &mut [&mut [Complex<T>]],
        progress: Option<Progress>,
    ) -> Result<()> {
        self.do_stage(Stage::Degrid, "degrid", progress, |due, buffers, _| {
            check_visibilities(&due.setup.observation, vis.iter().map(|vis| vis.len()))?;
            in_either!(buffers, |buffers| due.degrid(buffers, vis))
        })
    }

    /// Does [`Stage::Regrid`], with the weights of each block.
    pub fn regrid(&mut self, weights: &[Weights<T>], progress: Option<Progress>) -> Result<()> {
        self.do_stage(Stage::Regrid, "regrid", progress, |due, buffers, held| {
            let observation = &due.setup.observation;
            check_weights(observation, weights)?;
            let held = held.iter_mut().map(Buffer::as_mut_slice);
            let result = in_either!(buffers, |buffers| match due.sweep.direction {
                Direction::FromImage => due.degrid(buffers, &mut Vec::from_iter(held)),
                Direction::ToImage => {
                    due.grid(buffers, &Vec::from_iter(held.map(|vis| &*vis)), weights)
                }
                Direction::Both => due.regrid(buffers, weights),
            });
            explain(result, || find_bad_value(observation, None, weights))
        })
    }

    /// Does [`Stage::CorrectImage`]: writes a finished part of the dirty image.
    pub fn correct_image(&mut self, image: &mut [T], progress: Option<Progress>) -> Result<()> {
        let name = if self.call == Call::Dirty { "vis" } else { "image" };
        self.do_stage(Stage::CorrectImage, "correct the image", progress, |due, buffers, _| {
            check_length("image", image.len(), due.setup.layout.geometry.pixels())?;
            let result = in_either!(buffers, |buffers| due.correct_image(buffers, image));
            explain(result, || Error::Overflow { name })
        })
    }

    /// Does `work` with the job's buffers and held predictions, if `stage` is the one that is due.
    fn do_stage<R>(
        &mut self,
        stage: Stage,
        attempted: &'static str,
        progress: Option<Progress>,
        work: impl FnOnce(&DueStep, &mut AnyBuffers, &mut [Buffer<Complex<T>>]) -> Result<R>,
    ) -> Result<R> {
        let step = self.due.filter(|_| self.stage() == Some(stage));
        let due = DueStep {
            setup: &self.setup,
            sweep: self.sweep(),
            step: step.ok_or(Error::OutOfOrder { attempted })?,
            screen: &self.screen,
            correction: &self.correction,
            index: self.index.as_deref(),
            monitor: Monitor { progress, fraction: self.fraction_done() },
        };
        let buffers = self.buffers.as_mut().expect("the job has not been dropped");
        let result = due.monitor.check().and_then(|()| work(&due, buffers, &mut self.held));
        self.has_failed = result.is_err();
        self.due = step.filter(|_| self.has_failed);
        result
    }
}

/// A step, and all that it reads. Its arithmetic is in `W`, on the caller's arrays of `D`.
struct DueStep<'a> {
    setup: &'a Setup,
    sweep: Sweep,
    step: Step,
    screen: &'a Screen,
    correction: &'a Correction,
    index: Option<&'a Index>,
    monitor: Monitor<'a>,
}

impl DueStep<'_> {
    fn correct_model<W: Real, D: Float>(
        &self,
        buffers: &mut Buffers<W>,
        image: &[D],
    ) -> Result<()> {
        let (layout, model) = (&self.setup.layout, buffers.workspace.side.pixels.as_mut_slice());
        let correct = Compiled::get().correct_model;
        correct(self.correction, layout, self.screen, image, model, self.monitor)
    }

    fn grid<W: Real, D: Float>(
        &self,
        Buffers { workspace, scratch, .. }: &mut Buffers<W>,
        vis: &[&[Complex<D>]],
        weights: &[Weights<D>],
    ) -> Result<()> {
        (Compiled::get().grid)(&self.gridder(scratch), vis, weights, &mut workspace.side.store)
    }

    fn degrid<W: Real, D: Float>(
        &self,
        Buffers { workspace, scratch, .. }: &mut Buffers<W>,
        vis: &mut [&mut [Complex<D>]],
    ) -> Result<()> {
        if self.step == Step::ClearVisibilities {
            return clear(vis, self.monitor);
        }
        let add = self.sweep.facet > 0;
        (Compiled::get().degrid)(&self.gridder(scratch), &mut workspace.side.store, vis, add)
    }

    fn regrid<W: Real, D: Float>(
        &self,
        Buffers { workspace, second_side, scratch }: &mut Buffers<W>,
        weights: &[Weights<D>],
    ) -> Result<()> {
        let image = &mut second_side.as_mut().expect("a fused call has two sides").store;
        (Compiled::get().regrid)(&self.gridder(scratch), &mut workspace.side.store, weights, image)
    }

    fn correct_image<W: Real, D: Float>(
        &self,
        buffers: &mut Buffers<W>,
        image: &mut [D],
    ) -> Result<()> {
        let has_layers = self.index.is_some_and(|index| !index.layers.is_empty());
        let sum = has_layers.then_some(&*buffers.image_side_mut().pixels.as_mut_slice());
        let correct = Compiled::get().correct_image;
        correct(self.correction, &self.setup.layout, self.screen, sum, image, self.monitor)
    }

    fn gridder<'a, W: Real>(&'a self, scratch: &'a Scratch<W>) -> Gridder<'a, W> {
        let (Step::Slab { slab }, Some(index)) = (self.step, self.index) else {
            unreachable!("only a slab of an index is gridded");
        };
        let (Setup { observation, layout, .. }, monitor) = (self.setup, self.monitor);
        let (projection, slab) = (layout.projection(&self.screen.facet), &index.slabs[slab]);
        Gridder { observation, layout, projection, index, slab, scratch, monitor }
    }
}

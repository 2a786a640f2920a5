//! The stages that a job does by itself, given the caller's arrays.

use std::sync::Arc;

use bytemuck::cast_slice_mut;
use num_complex::Complex;

use super::buffers::AnyBuffers;
use super::due::DueStep;
use super::schedule::{Call, Direction};
use super::{Job, Stage};
use crate::base::either::in_either;
use crate::base::error::{Error, Result, check_length};
use crate::base::memory;
use crate::base::progress::{Monitor, Progress};
use crate::base::real::Float;
use crate::index::Index;
use crate::input::{Weights, check_visibilities, check_weights, explain, find_bad_value};

impl<T: Float> Job<T> {
    /// Does [`Stage::Index`].
    ///
    /// # Errors
    /// Every stage fails if it is not the one that is due, if an array has the wrong length or a
    /// non-finite value that counts, or if it is cancelled. The job can then only be dropped.
    pub fn index(&mut self, progress: Option<Progress>) -> Result<()> {
        let index = self.do_stage(Stage::Index, "index", progress, |due, _, _| {
            Index::new(
                due.ring.samples(due.setup.rows()),
                &due.ring.layout,
                &due.screen.facet,
                due.monitor,
            )
        })?;
        self.index = Some(Arc::new(index));
        memory::release_unused();
        self.list_steps();
        Ok(())
    }

    /// Does [`Stage::CorrectModel`]: takes in the image to predict from.
    pub fn correct_model(&mut self, image: &[T], progress: Option<Progress>) -> Result<()> {
        self.lit = self.do_stage(
            Stage::CorrectModel,
            "correct the model",
            progress,
            |due, buffers, _| {
                check_length("image", image.len(), due.setup.geometry.pixels())?;
                in_either!(buffers, |buffers| due.correct_model(buffers, image))
            },
        )?;
        Ok(())
    }

    /// Does [`Stage::Grid`], with the visibilities and weights of each block.
    pub fn grid(
        &mut self,
        vis: &[&[Complex<T>]],
        weights: &[Weights<T>],
        progress: Option<Progress>,
    ) -> Result<()> {
        self.do_stage(Stage::Grid, "grid", progress, |due, buffers, held| {
            let observation = &due.setup.observation;
            check_visibilities(observation, vis.iter().map(|vis| vis.len()))?;
            check_weights(observation, weights)?;
            let result = in_either!(buffers, |buffers| match &due.setup.tracks {
                Some(tracks) => due.grid_tracks(buffers, (tracks, held), Some(vis), weights),
                None => due.grid(buffers, vis, weights),
            });
            explain(result, || find_bad_value(observation, Some(vis), weights))
        })
    }

    /// Does [`Stage::Degrid`], into the visibilities of each block.
    pub fn degrid(
        &mut self,
        vis: &mut [&mut [Complex<T>]],
        progress: Option<Progress>,
    ) -> Result<()> {
        self.do_stage(Stage::Degrid, "degrid", progress, |due, buffers, held| {
            check_visibilities(&due.setup.observation, vis.iter().map(|vis| vis.len()))?;
            in_either!(buffers, |buffers| match &due.setup.tracks {
                Some(tracks) => due.degrid_tracks(buffers, (tracks, held), vis),
                None => due.degrid(buffers, vis),
            })
        })
    }

    /// Does [`Stage::Regrid`], with the weights of each block.
    pub fn regrid(&mut self, weights: &[Weights<T>], progress: Option<Progress>) -> Result<()> {
        self.do_stage(Stage::Regrid, "regrid", progress, |due, buffers, held| {
            let observation = &due.setup.observation;
            check_weights(observation, weights)?;
            let (rows, tracks) = (due.setup.rows(), due.setup.tracks.as_ref());
            let result = in_either!(buffers, |buffers| match (due.sweep.direction, tracks) {
                (Direction::FromImage, _) => due.degrid(buffers, &mut rows.cut(held)),
                (Direction::ToImage, Some(tracks)) =>
                    due.grid_tracks(buffers, (tracks, held), None, weights),
                (Direction::ToImage, None) => due.grid_predicted(buffers, &rows.cut(held), weights),
                (Direction::Both, _) => due.regrid(buffers, weights),
            });
            explain(result, || find_bad_value(observation, None, weights))
        })
    }

    /// Does [`Stage::CorrectImage`]: writes a finished part of the dirty image.
    pub fn correct_image(&mut self, image: &mut [T], progress: Option<Progress>) -> Result<()> {
        let name = if self.call == Call::Dirty { "vis" } else { "image" };
        self.do_stage(Stage::CorrectImage, "correct the image", progress, |due, buffers, _| {
            check_length("image", image.len(), due.setup.geometry.pixels())?;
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
        work: impl FnOnce(&DueStep, &mut AnyBuffers, &mut [Complex<T>]) -> Result<R>,
    ) -> Result<R> {
        let step = self.due.filter(|_| self.stage() == Some(stage));
        let due = DueStep {
            setup: &self.setup,
            ring: &self.setup.rings[self.sweep().ring],
            sweep: self.sweep(),
            step: step.ok_or(Error::OutOfOrder { attempted })?,
            screen: &self.screen,
            correction: &self.correction,
            index: self.index.as_deref(),
            monitor: Monitor { progress, fraction: self.fraction_done() },
        };
        let buffers = self.buffers.as_mut().expect("the job has not been dropped");
        let held =
            self.held.as_mut().map_or(&mut [][..], |held| cast_slice_mut(held.as_mut_slice()));
        let result = due.monitor.check().and_then(|()| work(&due, buffers, held));
        self.has_failed = result.is_err();
        self.due = step.filter(|_| self.has_failed);
        result
    }
}

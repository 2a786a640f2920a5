//! Does one step, on whichever of the caller's arrays and the ring's own it concerns.

use num_complex::Complex;

use super::Setup;
use super::buffers::Buffers;
use super::compiled::Compiled;
use super::schedule::{Step, Sweep};
use super::workspace::view;
use crate::base::error::{Error, Result};
use crate::base::memory::Buffer;
use crate::base::progress::Monitor;
use crate::base::real::{Float, Real};
use crate::gridding::{Averager, Gridder, Scratch, clear};
use crate::index::Index;
use crate::input::{Weights, explain, find_bad_pixel};
use crate::layout::{Averaging, Coarse, Ring};
use crate::transform::{Correction, Resampler, Screen, Warper};

/// A step, and all that it reads. Its arithmetic is in `W`, on the caller's arrays of `D`.
pub(super) struct DueStep<'a> {
    pub setup: &'a Setup,
    pub ring: &'a Ring,
    pub sweep: Sweep,
    pub step: Step,
    pub screen: &'a Screen,
    pub correction: &'a Correction,
    pub index: Option<&'a Index>,
    pub monitor: Monitor<'a>,
}

impl DueStep<'_> {
    pub fn correct_model<W: Real, D: Float>(
        &self,
        Buffers { workspace, .. }: &mut Buffers<W>,
        image: &[D],
    ) -> Result<()> {
        let (layout, model) = (&self.ring.layout, workspace.side.pixels.as_mut_slice());
        let bad_pixel = || find_bad_pixel(&self.setup.geometry, image);
        let Some(warp) = &self.setup.warp else {
            return self.read_pixels(image, &mut workspace.coarse, model, bad_pixel);
        };
        let [warped, between] = workspace.warped.each_mut().map(|b| view(b, warp.most_pixels()));
        if self.step == Step::Warp {
            let (warper, apply) = (Warper::new(warp, layout.level)?, Compiled::<D, D>::get().warp);
            return explain(apply(&warper, image, [between, warped], self.monitor), bad_pixel);
        }
        self.read_pixels(&warped[..warp.geometry.pixels()], &mut workspace.coarse, model, bad_pixel)
    }

    /// From the pixels that all the rings share.
    fn read_pixels<W: Real, D: Float>(
        &self,
        shared: &[D],
        coarse_pixels: &mut Option<Buffer<u8>>,
        model: &mut [W],
        bad_pixel: impl FnOnce() -> Error,
    ) -> Result<()> {
        let (layout, correct) = (&self.ring.layout, Compiled::get().correct_model);
        let Some(coarse) = &self.ring.coarse else {
            return correct(self.correction, layout, self.screen, shared, model, self.monitor);
        };
        let pixels = view(coarse_pixels, coarse.geometry.pixels());
        if self.step == Step::Coarsen {
            return explain(self.resample(coarse, shared, pixels), bad_pixel);
        }
        correct(self.correction, layout, self.screen, pixels, model, self.monitor)
    }

    pub fn grid<W: Real, D: Float>(
        &self,
        Buffers { workspace, scratch, .. }: &mut Buffers<W>,
        vis: &[&[Complex<D>]],
        weights: &[Weights<D>],
    ) -> Result<()> {
        let (compiled, store) = (Compiled::get(), &mut workspace.side.store);
        let Some(averaging) = self.ring.averaging() else {
            return (compiled.grid)(&self.gridder(scratch), vis, weights, store);
        };
        let nodes = self.nodes(&mut workspace.nodes);
        if self.step == Step::Average {
            return (compiled.average)(&self.averager(averaging), vis, weights, nodes);
        }
        let nodes: Vec<_> = averaging.nodes.cut(nodes).into_iter().map(|nodes| &*nodes).collect();
        (compiled.grid)(&self.gridder(scratch), &nodes, &vec![Weights::unit(); nodes.len()], store)
    }

    /// As [`Self::grid`], for what `normal` has predicted into `held` or into the ring's nodes.
    pub fn grid_predicted<W: Real, D: Float>(
        &self,
        buffers: &mut Buffers<W>,
        held: &[&mut [Complex<D>]],
        weights: &[Weights<D>],
    ) -> Result<()> {
        if let (Some(averaging), Step::Average) = (self.ring.averaging(), self.step) {
            let nodes = self.nodes(&mut buffers.workspace.nodes);
            return (Compiled::<W, D>::get().reweigh)(&self.averager(averaging), weights, nodes);
        }
        self.grid(buffers, &Vec::from_iter(held.iter().map(|vis| &**vis)), weights)
    }

    pub fn degrid<W: Real, D: Float>(
        &self,
        Buffers { workspace, scratch, .. }: &mut Buffers<W>,
        vis: &mut [&mut [Complex<D>]],
    ) -> Result<()> {
        let (compiled, store) = (Compiled::get(), &mut workspace.side.store);
        let (nodes, add) = (self.nodes(&mut workspace.nodes), self.sweep.facet > 0);
        match (self.step, self.ring.averaging()) {
            (Step::ClearVisibilities, _) => clear(vis, self.monitor),
            (Step::ClearNodes, _) => clear(&mut [nodes], self.monitor),
            (Step::Expand, Some(averaging)) => {
                (compiled.expand)(&self.averager(averaging), nodes, vis)
            }
            (_, Some(averaging)) => (compiled.degrid)(
                &self.gridder(scratch),
                store,
                &mut averaging.nodes.cut(nodes),
                add,
            ),
            (_, None) => (compiled.degrid)(&self.gridder(scratch), store, vis, add),
        }
    }

    pub fn regrid<W: Real, D: Float>(
        &self,
        Buffers { workspace, second_side, scratch }: &mut Buffers<W>,
        weights: &[Weights<D>],
    ) -> Result<()> {
        let image = &mut second_side.as_mut().expect("a fused call has two sides").store;
        (Compiled::get().regrid)(&self.gridder(scratch), &mut workspace.side.store, weights, image)
    }

    pub fn correct_image<W: Real, D: Float>(
        &self,
        Buffers { workspace, second_side, .. }: &mut Buffers<W>,
        image: &mut [D],
    ) -> Result<()> {
        let has_layers = self.index.is_some_and(|index| !index.layers.is_empty());
        let side = second_side.as_mut().unwrap_or(&mut workspace.side);
        let sum = has_layers.then_some(&*side.pixels.as_mut_slice());
        let image = match &self.setup.warp {
            None => image,
            Some(warp) => {
                // The first holds the warped model, until the last ring has predicted it.
                let [between, warped] =
                    workspace.warped.each_mut().map(|b| view(b, warp.most_pixels()));
                if self.step == Step::Unwarp {
                    let warper = Warper::new(warp, self.ring.layout.level)?;
                    return (Compiled::<D, D>::get().unwarp)(
                        &warper,
                        [warped, between, image],
                        self.monitor,
                    );
                }
                &mut warped[..warp.geometry.pixels()]
            }
        };
        let pixels = match &self.ring.coarse {
            None => image,
            Some(coarse) => {
                let pixels = view(&mut workspace.coarse, coarse.geometry.pixels());
                if self.step == Step::Refine {
                    return self.resample(coarse, pixels, image);
                }
                pixels
            }
        };
        let correct = Compiled::get().correct_image;
        correct(self.correction, &self.ring.layout, self.screen, sum, pixels, self.monitor)
    }

    /// The first ring writes the image, and the others add to it.
    fn resample<D: Float>(&self, coarse: &Coarse, from: &[D], to: &mut [D]) -> Result<()> {
        let refines = self.step == Step::Refine;
        let resampler =
            Resampler::new(coarse, self.setup.gridded(), refines, self.ring.layout.level);
        let add = refines && self.sweep.ring > 0;
        (Compiled::<D, D>::get().resample)(&resampler, from, to, add, self.monitor)
    }

    fn nodes<'a, D: Float>(&self, buffer: &'a mut Option<Buffer<u8>>) -> &'a mut [Complex<D>] {
        view(buffer, self.ring.nodes())
    }

    fn averager<'a>(&'a self, averaging: &'a Averaging) -> Averager<'a> {
        let (observation, level) = (&self.setup.observation, self.ring.layout.level);
        Averager { observation, averaging, level, monitor: self.monitor }
    }

    fn gridder<'a, W: Real>(&'a self, scratch: &'a Scratch<W>) -> Gridder<'a, W> {
        let (Step::Slab { slab }, Some(index)) = (self.step, self.index) else {
            unreachable!("only a slab of an index is gridded");
        };
        let (observation, _) = self.ring.samples(&self.setup.observation);
        let (layout, monitor) = (&self.ring.layout, self.monitor);
        let projection = layout.projection(&self.screen.facet).about(observation.phase_centre());
        let slab = &index.slabs[slab];
        Gridder { observation, layout, projection, index, slab, scratch, monitor }
    }
}

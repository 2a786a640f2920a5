//! Does one step, on whichever of the caller's arrays and the ring's own it concerns.

use bytemuck::{cast_slice, cast_slice_mut};
use num_complex::Complex;

use super::Setup;
use super::buffers::Buffers;
use super::compiled::Compiled;
use super::schedule::{Step, Sweep};
use super::workspace::{Places, Workspace, view};
use crate::base::error::Result;
use crate::base::memory::Buffer;
use crate::base::progress::Monitor;
use crate::base::real::{Float, Real};
use crate::gridding::{Averager, Gridder, Scratch, clear};
use crate::index::{Brick, Index};
use crate::input::{Weights, explain, find_bad_pixel};
use crate::layout::{Averaging, Coarse, Ring, Warp};
use crate::transform::{Correction, Lit, Resampler, Screen, Warper};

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
    /// The last of its steps finds the rows that are lit.
    pub fn correct_model<W: Real, D: Float>(
        &self,
        Buffers { workspace, .. }: &mut Buffers<W>,
        image: &[D],
    ) -> Result<Lit> {
        let Workspace { side, passing, warped, .. } = workspace;
        let (layout, compiled) = (&self.ring.layout, Compiled::<W, D>::get());
        let bad_pixel = || find_bad_pixel(&self.setup.geometry, image);
        let mut pixels = image;
        if let (Some(warp), Some([warped, _])) = (&self.setup.warp, warped) {
            if self.step == Step::Warp {
                let (warper, images) =
                    (Warper::new(warp, layout.level)?, warp_images(warp, passing, warped));
                return explain((compiled.warp)(&warper, image, images, self.monitor), bad_pixel)
                    .map(|()| Lit::default());
            }
            pixels = cast_slice(warped.as_mut_slice());
        }
        if let Some(coarse) = &self.ring.coarse {
            let coarse_pixels = view(passing, self.places::<D>().coarse);
            if self.step == Step::Coarsen {
                return explain(self.resample(coarse, pixels, coarse_pixels), bad_pixel)
                    .map(|()| Lit::default());
            }
            pixels = coarse_pixels;
        }
        let model = side.pixels.as_mut_slice();
        (compiled.correct_model)(self.correction, layout, self.screen, pixels, model, self.monitor)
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
        let nodes = self.nodes(&mut workspace.passing);
        if self.step == Step::Average {
            return (compiled.average)(&self.averager(averaging), vis, weights, nodes);
        }
        let (nodes, weights) = averaging.to_grid(nodes);
        (compiled.grid)(&self.gridder(scratch), &nodes, &weights, store)
    }

    /// As [`Self::grid`], through the `nodes` of averaged tracks. Without `vis` they are predictions.
    pub fn grid_tracks<W: Real, D: Float>(
        &self,
        buffers: &mut Buffers<W>,
        (tracks, nodes): (&Averaging, &mut [Complex<D>]),
        vis: Option<&[&[Complex<D>]]>,
        weights: &[Weights<D>],
    ) -> Result<()> {
        let (compiled, averager) = (Compiled::<W, D>::get(), self.averager(tracks));
        match (self.step, vis) {
            (Step::AverageTracks, Some(vis)) => (compiled.average)(&averager, vis, weights, nodes),
            (Step::AverageTracks, None) => (compiled.reweigh)(&averager, weights, nodes),
            _ => {
                let (nodes, weights) = tracks.to_grid(nodes);
                self.grid(buffers, &nodes, &weights)
            }
        }
    }

    /// The adjoint of [`Self::grid_tracks`].
    pub fn degrid_tracks<W: Real, D: Float>(
        &self,
        buffers: &mut Buffers<W>,
        (tracks, nodes): (&Averaging, &mut [Complex<D>]),
        vis: &mut [&mut [Complex<D>]],
    ) -> Result<()> {
        match self.step {
            Step::ExpandTracks => {
                (Compiled::<W, D>::get().expand)(&self.averager(tracks), nodes, vis, true)
            }
            _ => self.degrid(buffers, &mut tracks.nodes.cut(nodes)),
        }
    }

    /// As [`Self::grid`], for what `normal` has predicted into `held` or into the ring's nodes.
    pub fn grid_predicted<W: Real, D: Float>(
        &self,
        buffers: &mut Buffers<W>,
        held: &[&mut [Complex<D>]],
        weights: &[Weights<D>],
    ) -> Result<()> {
        if let (Some(averaging), Step::Average) = (self.ring.averaging(), self.step) {
            let nodes = self.nodes(&mut buffers.workspace.passing);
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
        let (nodes, add) = (self.nodes(&mut workspace.passing), self.sweep.facet > 0);
        match (self.step, self.ring.averaging()) {
            (Step::ClearVisibilities, _) => clear(vis, self.monitor),
            (Step::ClearNodes, _) => clear(&mut [nodes], self.monitor),
            (Step::Expand, Some(averaging)) => {
                (compiled.expand)(&self.averager(averaging), nodes, vis, false)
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
        let Workspace { side, passing, warped, .. } = workspace;
        let (layout, compiled) = (&self.ring.layout, Compiled::<W, D>::get());
        let mut pixels = image;
        if let (Some(warp), Some([_, warped])) = (&self.setup.warp, warped) {
            if self.step == Step::Unwarp {
                let (warper, images) =
                    (Warper::new(warp, layout.level)?, warp_images(warp, passing, warped));
                return (compiled.unwarp)(&warper, images, pixels, self.monitor);
            }
            pixels = cast_slice_mut(warped.as_mut_slice());
        }
        if let Some(coarse) = &self.ring.coarse {
            let coarse_pixels = view(passing, self.places::<D>().coarse);
            if self.step == Step::Refine {
                return self.resample(coarse, coarse_pixels, pixels);
            }
            pixels = coarse_pixels;
        }
        let has_layers = self.index.is_some_and(|index| !index.layers.is_empty());
        let sum =
            has_layers.then_some(&*second_side.as_mut().unwrap_or(side).pixels.as_mut_slice());
        (compiled.correct_image)(self.correction, layout, self.screen, sum, pixels, self.monitor)
    }

    /// The first ring writes the image, and the others add to it.
    fn resample<D: Float>(&self, coarse: &Coarse, from: &[D], to: &mut [D]) -> Result<()> {
        let refines = self.step == Step::Refine;
        let resampler =
            Resampler::new(coarse, self.setup.gridded(), refines, self.ring.layout.level);
        let add = refines && self.sweep.ring > 0;
        (Compiled::<D, D>::get().resample)(&resampler, from, to, add, self.monitor)
    }

    fn places<D>(&self) -> Places {
        Places::of(self.ring, size_of::<D>())
    }

    fn nodes<'a, W: Real, D: Float>(
        &self,
        passing: &'a mut Buffer<Brick<W>>,
    ) -> &'a mut [Complex<D>] {
        view(passing, self.places::<D>().nodes)
    }

    fn averager<'a>(&'a self, averaging: &'a Averaging) -> Averager<'a> {
        let (observation, level) = (&self.setup.observation, self.ring.layout.level);
        Averager { observation, averaging, level, monitor: self.monitor }
    }

    fn gridder<'a, W: Real>(&'a self, scratch: &'a Scratch<W>) -> Gridder<'a, W> {
        let (Step::Slab { slab }, Some(index)) = (self.step, self.index) else {
            unreachable!("only a slab of an index is gridded");
        };
        let (observation, _) = self.ring.samples(self.setup.rows());
        let (layout, monitor) = (&self.ring.layout, self.monitor);
        let projection = layout.projection(&self.screen.facet).about(observation.phase_centre);
        let slab = &index.slabs[slab];
        Gridder { observation, layout, projection, index, slab, scratch, monitor, dither: 0.0 }
    }
}

/// The pixels between a warp's two passes, and the warped ones.
fn warp_images<'a, W: Real, D: Float>(
    warp: &Warp,
    passing: &'a mut Buffer<Brick<W>>,
    warped: &'a mut Buffer<u8>,
) -> [&'a mut [D]; 2] {
    [
        view(passing, 0..size_of::<D>() * warp.pixels_between()),
        cast_slice_mut(warped.as_mut_slice()),
    ]
}

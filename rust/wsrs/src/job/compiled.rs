//! The heavy generic code, compiled once, here.
//!
//! A generic function is compiled by the crate that uses it, with that crate's settings. Reaching
//! these through statics spares every user minutes of building, and lets a debug build of their
//! program use an optimised build of this crate.

use std::any::Any;

use num_complex::Complex;

use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::real::{Float, Real};
use crate::gridding::{Averager, Gridder};
use crate::index::Store;
use crate::input::Weights;
use crate::layout::Layout;
use crate::transform::{Correction, Cursor, Lit, Pass, Queue, Resampler, Screen, Warper};

/// For arithmetic in `W` on the caller's arrays of `D`.
#[allow(clippy::type_complexity)]
pub(crate) struct Compiled<W, D> {
    pub grid: fn(&Gridder<W>, &[&[Complex<D>]], &[Weights<D>], &mut Store<W>) -> Result<()>,
    pub degrid: fn(&Gridder<W>, &mut Store<W>, &mut [&mut [Complex<D>]], bool) -> Result<()>,
    pub regrid: fn(&Gridder<W>, &mut Store<W>, &[Weights<D>], &mut Store<W>) -> Result<()>,
    pub exchange: fn(&Queue, &Pass<W>, &mut Cursor, &mut [Complex<W>], &[Complex<W>]) -> bool,
    pub correct_model: fn(&Correction, &Layout, &Screen, &[D], &mut [W], Monitor) -> Result<Lit>,
    pub correct_image:
        fn(&Correction, &Layout, &Screen, Option<&[W]>, &mut [D], Monitor) -> Result<()>,
    // The interpolations work in the caller's precision.
    pub average: fn(&Averager, &[&[Complex<D>]], &[Weights<D>], &mut [Complex<D>]) -> Result<()>,
    pub expand: fn(&Averager, &mut [Complex<D>], &mut [&mut [Complex<D>]], bool) -> Result<()>,
    pub reweigh: fn(&Averager, &[Weights<D>], &mut [Complex<D>]) -> Result<()>,
    pub resample: fn(&Resampler<D>, &[D], &mut [D], bool, Monitor) -> Result<()>,
    pub warp: fn(&Warper<D>, &[D], [&mut [D]; 2], Monitor) -> Result<()>,
    pub unwarp: fn(&Warper<D>, [&mut [D]; 2], &mut [D], Monitor) -> Result<()>,
}

static SINGLE: Compiled<f32, f32> = Compiled::instantiate();
static DOUBLE_ON_SINGLE: Compiled<f64, f32> = Compiled::instantiate();
static DOUBLE: Compiled<f64, f64> = Compiled::instantiate();

impl<W: Real, D: Float> Compiled<W, D> {
    pub fn get() -> &'static Self {
        let all: [&dyn Any; 3] = [&SINGLE, &DOUBLE_ON_SINGLE, &DOUBLE];
        let found = all.into_iter().find_map(|compiled| compiled.downcast_ref());
        found.expect("arithmetic is never less precise than the data")
    }

    const fn instantiate() -> Self {
        Self {
            grid: |gridder, vis, weights, store| gridder.grid(vis, weights, store),
            degrid: |gridder, model, vis, add| gridder.degrid(model, vis, add),
            regrid: |gridder, model, weights, store| gridder.regrid(model, weights, store),
            exchange: Queue::exchange,
            correct_model: Correction::correct_model,
            correct_image: Correction::correct_image,
            average: |averager, vis, weights, nodes| averager.average(vis, weights, nodes),
            expand: |averager, nodes, vis, clears| averager.expand(nodes, vis, clears),
            reweigh: |averager, weights, nodes| averager.reweigh(weights, nodes),
            resample: Resampler::apply,
            warp: |warper, image, others, monitor| warper.warp(image, others, monitor),
            unwarp: |warper, others, image, monitor| warper.unwarp(others, image, monitor),
        }
    }
}

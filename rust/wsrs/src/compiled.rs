//! The heavy generic code, compiled once, here.
//!
//! A generic function is compiled by the crate that uses it, with that crate's settings. Reaching
//! these through pointers spares every user minutes of building, and lets a debug build of their
//! program use an optimised build of this crate.

use std::sync::Arc;

use num_complex::Complex;
use rustfft::{Fft, FftDirection, FftPlanner};

use crate::correction::Correction;
use crate::data::Weights;
use crate::error::Result;
use crate::gridding::{Gridder, Regridder};
use crate::job::{Cursor, Queue};
use crate::layout::Layout;
use crate::progress::Monitor;
use crate::real::Float;
use crate::screen::Screen;
use crate::store::Store;
use crate::strips::Pass;
use crate::workspace::Side;

/// For arithmetic in `W` on the caller's arrays of `D`.
#[allow(clippy::type_complexity)]
pub(crate) struct Stages<W, D> {
    pub grid: fn(&Gridder<W>, &[&[Complex<D>]], &[Weights<D>], &mut Store<W>) -> Result<()>,
    pub degrid: fn(&Gridder<W>, &mut Store<W>, &mut [&mut [Complex<D>]], bool) -> Result<()>,
    pub regrid: fn(&Gridder<W>, &mut Store<W>, &[Weights<D>], &mut Store<W>) -> Result<()>,
    pub regrid_parcels: fn(&Regridder<W>, &[Weights<D>], &mut [Side<W>]) -> Result<()>,
    pub correct_model: fn(&Correction, &Layout, &Screen, &[D], &mut [W], Monitor) -> Result<()>,
    pub correct_image:
        fn(&Correction, &Layout, &Screen, Option<&[W]>, &mut [D], Monitor) -> Result<()>,
}

/// For arithmetic in `W`.
#[allow(clippy::type_complexity)]
pub(crate) struct Transforms<W: Float> {
    pub exchange: fn(&Queue, &Pass<W>, &mut Cursor, &mut [Complex<W>], &[Complex<W>]) -> bool,
    pub plan_fft: fn(usize, FftDirection) -> Arc<dyn Fft<W>>,
}

/// Implemented only for `f32` and `f64`. Users cannot name it.
#[doc(hidden)]
#[allow(private_interfaces)]
pub trait Compiled: Sized {
    fn in_single() -> Stages<f32, Self>;
    fn in_double() -> Stages<f64, Self>;
    fn transforms() -> Transforms<Self>
    where
        Self: Float;
}

#[allow(private_interfaces)]
impl Compiled for f32 {
    #[inline(never)]
    fn in_single() -> Stages<f32, Self> {
        stages()
    }
    #[inline(never)]
    fn in_double() -> Stages<f64, Self> {
        stages()
    }
    #[inline(never)]
    fn transforms() -> Transforms<Self> {
        transforms()
    }
}

#[allow(private_interfaces)]
impl Compiled for f64 {
    fn in_single() -> Stages<f32, Self> {
        unreachable!("arithmetic is never less precise than the data")
    }
    #[inline(never)]
    fn in_double() -> Stages<f64, Self> {
        stages()
    }
    #[inline(never)]
    fn transforms() -> Transforms<Self> {
        transforms()
    }
}

/// A precision that arithmetic is done in.
pub(crate) trait Working: Float {
    fn stages<D: Float>() -> Stages<Self, D>;
}

impl Working for f32 {
    fn stages<D: Float>() -> Stages<Self, D> {
        D::in_single()
    }
}

impl Working for f64 {
    fn stages<D: Float>() -> Stages<Self, D> {
        D::in_double()
    }
}

fn stages<W: Float, D: Float>() -> Stages<W, D> {
    Stages {
        grid: |gridder, vis, weights, store| gridder.grid(vis, weights, store),
        degrid: |gridder, model, vis, add| gridder.degrid(model, vis, add),
        regrid: |gridder, model, weights, store| gridder.regrid(model, weights, store),
        regrid_parcels: |regridder, weights, sides| regridder.regrid(weights, sides),
        correct_model: Correction::begin,
        correct_image: Correction::finish,
    }
}

fn transforms<W: Float>() -> Transforms<W> {
    Transforms {
        exchange: Queue::exchange,
        plan_fft: |length, direction| FftPlanner::new().plan_fft(length, direction),
    }
}

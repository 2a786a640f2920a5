//! Floor 5: between samples and layers. Three-dimensional gridding and degridding of a slab.
//!
//! A full tile is halved again and again, and the halves are summed in that same tree. So threads
//! can share it, the bits do not depend on how they do, and rounding grows only with the depth.
//! Where many samples share their u and v, a leaf of the tree has a compensated sum.

mod average;
mod batch;
mod cube;
mod in_time;
mod output;
mod rows;
mod segment;
mod sheet;
mod span;
mod sums;
mod taps;
mod worker;

use std::ops::Range;

use bytemuck::Zeroable;
use num_complex::Complex;
use rayon::prelude::*;

pub(crate) use self::average::Averager;
use self::cube::{Cube, Stack};
use self::output::Output;
pub(crate) use self::output::clear;
use self::span::Payload;
use self::taps::Tables;
use self::worker::{Sink, Worker};
use crate::base::error::{Error, Result};
use crate::base::pool::Pool;
use crate::base::progress::Monitor;
use crate::base::real::{Float, Real};
use crate::base::simd::with_simd;
use crate::index::{Index, Slab, Store, Tile};
use crate::input::{Observation, Weights};
use crate::layout::{Layout, Projection};

/// A tile's runs are halved until they hold about this many samples.
const LEAF: usize = 4096;
/// The tiles that a thread predicts at a time.
const TILES_PREDICTED: usize = 4;
/// The progress callback is heard at least once in this many samples.
const BETWEEN_REPORTS: usize = 16 * LEAF;

/// The kernel tables and the scratch space of one call.
pub(crate) struct Scratch<T> {
    tables: Tables<T>,
    workers: Pool<Box<Worker<T>>>,
    cubes: Pool<Cube>,
}

impl<T: Real> Scratch<T> {
    pub fn new(layout: &Layout) -> Self {
        Self { tables: Tables::new(layout), workers: Pool::new(), cubes: Pool::new() }
    }

    /// Makes it ready for another ring.
    pub fn suit(&mut self, layout: &Layout) {
        self.tables = Tables::new(layout);
        self.workers.clear();
        self.cubes.clear();
    }

    fn worker(&self) -> Box<Worker<T>> {
        self.workers.take(|| Box::new(Worker::zeroed()))
    }

    fn cube(&self, layout: &Layout) -> Cube {
        self.cubes.take(|| Cube::new::<T>(layout, self.tables.vectors))
    }
}

/// Grids or degrids one slab. A non-finite value gives [`Error::Overflow`], whatever its cause.
pub(crate) struct Gridder<'a, T> {
    pub observation: &'a Observation,
    pub layout: &'a Layout,
    pub projection: Projection,
    pub index: &'a Index,
    pub slab: &'a Slab,
    pub scratch: &'a Scratch<T>,
    pub monitor: Monitor<'a>,
    /// For a store that takes many chunks; see [`Pile::next_dither`](crate::index::Pile::next_dither).
    pub dither: f64,
}

impl<T: Real> Gridder<'_, T> {
    /// Algorithm 5, steps 2 and 3a: adds the slab's weighted visibilities to the store.
    pub fn grid<D: Float>(
        &self,
        vis: &[&[Complex<D>]],
        weights: &[Weights<D>],
        store: &mut Store<T>,
    ) -> Result<()> {
        self.fill_store(store, |tile| {
            self.sum(tile, tile.runs.clone(), Payload::Visibilities(vis, weights), None)
        })
    }

    /// Adds to `store` what is degridded from `model`, weighted, without keeping visibilities.
    pub fn regrid<D: Float>(
        &self,
        model: &mut Store<T>,
        weights: &[Weights<D>],
        store: &mut Store<T>,
    ) -> Result<()> {
        let model = &*model;
        self.fill_store(store, |tile| {
            // SAFETY: `model` is borrowed exclusively, and only read.
            let source = unsafe { self.read(tile, model) };
            let sum = self.sum(tile, tile.runs.clone(), Payload::Weights(weights), Some(&source));
            self.scratch.cubes.give(source);
            sum
        })
    }

    /// Algorithm 6, steps 4 and 5: writes the slab's predictions, or adds them to what is there.
    pub fn degrid<D: Float>(
        &self,
        model: &mut Store<T>,
        vis: &mut [&mut [Complex<D>]],
        add: bool,
    ) -> Result<()> {
        let outputs: Vec<_> = vis.iter_mut().map(|vis| Output::new(vis)).collect();
        let model = &*model;
        self.slab.tiles.par_chunks(TILES_PREDICTED).with_max_len(16).try_for_each(|tiles| {
            self.monitor.check()?;
            tiles.iter().try_for_each(|tile| {
                // SAFETY: `model` is borrowed exclusively, and only read.
                let source = unsafe { self.read(tile, model) };
                let result = self.predict(tile, tile.runs.clone(), &source, &outputs, add);
                self.scratch.cubes.give(source);
                result
            })
        })
    }

    fn stack<'a>(&'a self, store: &'a Store<T>) -> Stack<'a, T> {
        Stack { store, first_layer: self.slab.first_layer, layout: self.layout }
    }

    /// # Safety
    /// No thread may be writing the store.
    unsafe fn read(&self, tile: &Tile, store: &Store<T>) -> Cube {
        let mut cube = self.scratch.cube(self.layout);
        // SAFETY: passed on to the caller.
        unsafe {
            with_simd!(self.layout.level, |simd| cube.read_from(simd, tile, self.stack(store)))
        };
        cube
    }

    fn fill_store(
        &self,
        store: &mut Store<T>,
        sum: impl Fn(&Tile) -> Result<Cube> + Sync,
    ) -> Result<()> {
        let store = &*store;
        self.slab.tasks.run(|tiles| {
            self.monitor.check()?;
            for tile in &self.slab.tiles[tiles] {
                let cube = sum(tile)?;
                // SAFETY: the store is borrowed exclusively, and tasks that run at once have no
                // brick in common.
                unsafe { self.write(&cube, tile, store) };
                self.scratch.cubes.give(cube);
            }
            Ok(())
        })
    }

    /// # Safety
    /// As for [`Cube::add_to`].
    unsafe fn write(&self, cube: &Cube, tile: &Tile, store: &Store<T>) {
        // SAFETY: passed on to the caller.
        unsafe {
            with_simd!(self.layout.level, |simd| cube.add_to(
                simd,
                tile,
                self.stack(store),
                self.dither
            ))
        }
    }

    /// The two halves of `runs`, unless they are few enough to be a leaf.
    fn halves(&self, tile: &Tile, runs: &Range<usize>) -> Result<Option<[Range<usize>; 2]>> {
        let samples = tile.samples as f64 * runs.len() as f64 / tile.runs.len() as f64;
        if samples > BETWEEN_REPORTS as f64 {
            self.monitor.check()?;
        }
        let middle = runs.start + runs.len() / 2;
        Ok((samples > LEAF as f64).then_some([runs.start..middle, middle..runs.end]))
    }

    fn sum<D: Float>(
        &self,
        tile: &Tile,
        mut runs: Range<usize>,
        payload: Payload<D>,
        source: Option<&Cube>,
    ) -> Result<Cube> {
        if let Some([left, right]) = self.halves(tile, &runs)? {
            let half = |runs| self.sum(tile, runs, payload, source);
            let (left, right) = rayon::join(|| half(left), || half(right));
            return Ok(self.merge(tile, left?, right?));
        }
        let mut sink = Sink { cube: self.empty_cube(tile), total: None, is_empty: true };
        let mut worker = self.scratch.worker();
        while !runs.is_empty() {
            runs.start += self.fill(&mut worker, &runs, payload);
            if sink.total.is_none() && with_simd!(self.layout.level, |_simd| worker.has_repeats()) {
                sink.total = Some(self.empty_cube(tile));
            }
            if !self.grid_batch(&mut worker, source, &mut sink) {
                return Err(Error::Overflow { name: "vis" });
            }
        }
        self.scratch.workers.give(worker);
        Ok(match sink.total {
            Some(total) => self.merge(tile, total, sink.cube),
            None => sink.cube,
        })
    }

    fn empty_cube(&self, tile: &Tile) -> Cube {
        let mut cube = self.scratch.cube(self.layout);
        with_simd!(self.layout.level, |simd| cube.clear::<T, _>(simd, tile.reach));
        cube
    }

    fn merge(&self, tile: &Tile, mut left: Cube, right: Cube) -> Cube {
        with_simd!(self.layout.level, |simd| left.add::<T, _>(simd, &right, tile.reach));
        self.scratch.cubes.give(right);
        left
    }

    fn predict<D: Float>(
        &self,
        tile: &Tile,
        mut runs: Range<usize>,
        source: &Cube,
        outputs: &[Output<D>],
        add: bool,
    ) -> Result<()> {
        if let Some([left, right]) = self.halves(tile, &runs)? {
            let half = |runs| self.predict(tile, runs, source, outputs, add);
            let (left, right) = rayon::join(|| half(left), || half(right));
            return left.and(right);
        }
        let mut worker = self.scratch.worker();
        while !runs.is_empty() {
            let taken = self.fill(&mut worker, &runs, Payload::Destination(outputs));
            if !self.degrid_batch(&mut worker, source) {
                return Err(Error::Overflow { name: "image" });
            }
            let done = &self.index.runs()[runs.start..][..taken];
            // SAFETY: a sample belongs to one run, and a run to one leaf.
            unsafe {
                with_simd!(self.layout.level, |_simd| worker.batch.deliver(
                    self.observation,
                    done,
                    outputs,
                    add
                ))
            };
            runs.start += taken;
        }
        self.scratch.workers.give(worker);
        Ok(())
    }

    fn fill<D: Float>(
        &self,
        worker: &mut Worker<T>,
        runs: &Range<usize>,
        payload: Payload<D>,
    ) -> usize {
        let runs = (&self.index.runs()[runs.start..], runs.len());
        with_simd!(self.layout.level, |simd| worker.batch.fill(
            simd,
            self.observation,
            &self.projection,
            runs,
            payload
        ))
    }

    /// Whether the batch was finite.
    fn grid_batch(&self, worker: &mut Worker<T>, source: Option<&Cube>, sink: &mut Sink) -> bool {
        with_simd!(self.layout.level, |simd| {
            worker.batch.shift_phase(simd, 1.0);
            worker.grid(simd, &self.scratch.tables, self.layout.uv_width(), source, sink);
            worker.batch.is_finite()
        })
    }

    /// Whether the batch was finite.
    fn degrid_batch(&self, worker: &mut Worker<T>, source: &Cube) -> bool {
        with_simd!(self.layout.level, |simd| {
            worker.degrid(simd, &self.scratch.tables, self.layout.uv_width(), source);
            worker.batch.shift_phase(simd, -1.0);
            worker.batch.is_finite()
        })
    }
}

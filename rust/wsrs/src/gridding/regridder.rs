//! Degrids a band from all facets and grids it back into them, a parcel at a time.
//!
//! As in a slab, a tile that overfills a parcel is halved, and the halves are summed in that tree.

use std::ops::Range;

use rayon::prelude::*;

use super::cube::{Cube, Stack};
use super::parcel::{PADDING, Parcel, Samples, capacity};
use super::sorter::Sorter;
use super::view::{Bin, View};
use super::{BETWEEN_REPORTS, Tools};
use crate::data::Weights;
use crate::error::{Error, Result};
use crate::index::Tile;
use crate::layout::Layout;
use crate::lockstep::{Band, cells_of};
use crate::observation::Observation;
use crate::progress::Monitor;
use crate::real::{Float, Real};
use crate::simd::with_simd;
use crate::workspace::Side;

/// About how much scratch space a thread needs, if the lead's `fullest` tile has so many samples.
pub(crate) fn regridder_bytes(
    layout: &Layout,
    double: bool,
    facets: usize,
    fullest: usize,
) -> usize {
    /// A thread that waits for one parcel's facets may begin another.
    const PARCELS: usize = 2;
    /// The bins in which one facet typically finds one of the lead's tiles.
    const BINS: usize = 8;
    let (real, capacity) = (if double { 8 } else { 4 }, capacity(facets.max(1)));
    let per_sample = 32 + 4 * real + facets * (3 + 7 * real);
    let halvings = (fullest / capacity).checked_ilog2().map_or(0, |levels| levels as usize + 2);
    let planes = (2 * real * layout.w_width()).div_ceil(layout.level.vector_bytes());
    (PARCELS * per_sample + 5 + 3 * real) * (capacity + PADDING)
        + halvings * facets * BINS * Cube::bytes(layout, planes)
}

/// A non-finite value gives [`Error::Overflow`], whatever its cause.
pub(crate) struct Regridder<'a, T> {
    pub observation: &'a Observation,
    pub band: Band<'a>,
    pub tools: &'a Tools<T>,
    pub monitor: Monitor<'a>,
}

/// What some of a tile's samples add to one bin of one facet.
struct Sum {
    rank: usize,
    bin: Bin,
    cube: Cube,
}

/// What the parcels of some tiles have in common.
#[derive(Clone, Copy)]
struct Task<'a, T, D> {
    weights: &'a [Weights<'a, D>],
    /// Model and image, for each facet.
    sides: &'a [Side<T>],
    /// The lead's cells that the tiles span.
    cells: [[i64; 2]; 2],
}

impl<T: Real> Regridder<'_, T> {
    /// Adds to each facet's image what all their models predict, weighted.
    pub fn regrid<D: Float>(&self, weights: &[Weights<D>], sides: &mut [Side<T>]) -> Result<()> {
        let sides = &*sides;
        for round in self.band.rounds(self.capacity()) {
            round.into_par_iter().with_max_len(1).try_for_each(|share| {
                // SAFETY: the sides are borrowed exclusively, and a round's shares have no block
                // in common.
                unsafe { self.regrid_share(&self.band.slab.tiles[share], weights, sides) }
            })?;
        }
        Ok(())
    }

    fn capacity(&self) -> usize {
        capacity(self.band.bearings.len())
    }

    /// # Safety
    /// No other thread may write the models, or use the images' blocks that these tiles reach.
    unsafe fn regrid_share<D: Float>(
        &self,
        mut tiles: &[Tile],
        weights: &[Weights<D>],
        sides: &[Side<T>],
    ) -> Result<()> {
        let write = |Sum { rank, bin, cube }| {
            let stack = self.stack(&sides[2 * rank + 1], &bin);
            // SAFETY: passed on to the caller.
            unsafe {
                with_simd!(self.band.layout.level, |simd| cube.add_to(simd, &bin.tile, stack))
            };
            self.tools.cubes.give(cube);
        };
        while let Some(first) = tiles.first() {
            self.monitor.check()?;
            let mut samples = 0;
            let fits = |tile: &&Tile| {
                samples += tile.samples;
                samples <= self.capacity()
            };
            let count = tiles.iter().take_while(fits).count();
            let (taken, rest) = tiles.split_at(count.max(1));
            let task = Task { weights, sides, cells: cells_of(taken) };
            let runs = first.runs.start..taken[taken.len() - 1].runs.end;
            match count {
                0 => self.sum(task, runs, first.samples)?.into_iter().for_each(write),
                _ => drop(self.regrid_parcel(task, runs, &|sum| {
                    write(sum);
                    None
                })?),
            }
            tiles = rest;
        }
        Ok(())
    }

    /// The sums of runs that hold this many `samples`, by facet and then by bin.
    fn sum<D: Float>(
        &self,
        task: Task<T, D>,
        runs: Range<usize>,
        samples: usize,
    ) -> Result<Vec<Sum>> {
        if samples <= self.capacity() {
            return self.regrid_parcel(task, runs, &Some);
        }
        if samples * self.band.bearings.len() > BETWEEN_REPORTS {
            self.monitor.check()?;
        }
        let middle = runs.start + runs.len() / 2;
        let before = self.band.index.runs()[runs.start..middle].iter().map(|run| run.len()).sum();
        let (left, right) = rayon::join(
            || self.sum(task, runs.start..middle, before),
            || self.sum(task, middle..runs.end, samples - before),
        );
        Ok(self.merge(left?, right?))
    }

    fn merge(&self, mut sums: Vec<Sum>, others: Vec<Sum>) -> Vec<Sum> {
        let key = |sum: &Sum| (sum.rank, sum.bin.number);
        for other in others {
            match sums.binary_search_by_key(&key(&other), key) {
                Ok(place) => {
                    let (Sum { bin, cube, .. }, reach) = (&mut sums[place], other.bin.tile.reach);
                    with_simd!(self.band.layout.level, |simd| {
                        cube.clear::<T, _>(simd, reach & !bin.tile.reach);
                        cube.add::<T, _>(simd, &other.cube, reach);
                    });
                    bin.tile.reach |= reach;
                    self.tools.cubes.give(other.cube);
                }
                Err(place) => sums.insert(place, other),
            }
        }
        sums
    }

    /// Gives the bins' cubes to `deliver`, and returns what it hands back, by facet and then by bin.
    /// Idle threads take over facets, since those have layers of their own.
    fn regrid_parcel<D: Float>(
        &self,
        task: Task<T, D>,
        runs: Range<usize>,
        deliver: &(dyn Fn(Sum) -> Option<Sum> + Sync),
    ) -> Result<Vec<Sum>> {
        let Band { layout, index, bearings, .. } = &self.band;
        let mut parcel = self.tools.parcels.take(|| Parcel::new(bearings.len()));
        let runs = (&index.runs()[runs.start..], runs.len());
        with_simd!(layout.level, |_simd| parcel.samples.fill(self.observation, runs, task.weights));
        let Parcel { samples, views } = &mut parcel;
        views.par_iter_mut().with_max_len(1).enumerate().for_each(|(rank, view)| {
            self.degrid(samples, view, rank, task.cells, &task.sides[2 * rank]);
        });
        if !with_simd!(layout.level, |simd| parcel.weigh(simd)) {
            return Err(Error::Overflow { name: "image" });
        }
        let Parcel { samples, views } = &mut parcel;
        let views = views.par_iter_mut().with_max_len(1).enumerate();
        let sums: Vec<Vec<Sum>> =
            views.map(|(rank, view)| self.grid(samples, view, rank, deliver)).collect();
        self.tools.parcels.give(parcel);
        Ok(sums.into_iter().flatten().collect())
    }

    /// Makes a facet's view, and predicts its values.
    fn degrid(
        &self,
        samples: &Samples<T>,
        view: &mut View<T>,
        rank: usize,
        cells: [[i64; 2]; 2],
        model: &Side<T>,
    ) {
        let (layout, bearing, tools) = (self.band.layout, &self.band.bearings[rank], self.tools);
        let (frame, width) = (bearing.frame(layout, cells), layout.uv_width());
        let mut sorter = tools.sorters.take(|| Sorter::new(self.capacity() + PADDING));
        let target = (bearing.projection, frame.clone());
        with_simd!(layout.level, |simd| sorter.locate(simd, samples, target, &mut view.rotations));
        with_simd!(layout.level, |_simd| sorter.sort(samples.len, &frame, width, view));
        tools.sorters.give(sorter);
        let (mut worker, mut source) = (tools.worker(), tools.cube(layout));
        let mut walk = view.walk(&tools.tables, &mut worker.taps, width);
        for (number, bin) in walk.bins.iter().enumerate() {
            let stack = self.stack(model, bin);
            // SAFETY: `regrid` borrows the models exclusively, and only reads them.
            unsafe { with_simd!(layout.level, |simd| source.read_from(simd, &bin.tile, stack)) };
            with_simd!(layout.level, |simd| walk.degrid(simd, number, &source));
        }
        tools.cubes.give(source);
        tools.workers.give(worker);
    }

    fn grid(
        &self,
        samples: &Samples<T>,
        view: &mut View<T>,
        rank: usize,
        deliver: &dyn Fn(Sum) -> Option<Sum>,
    ) -> Vec<Sum> {
        let (layout, tools) = (self.band.layout, self.tools);
        with_simd!(layout.level, |simd| view.set_from(simd, &samples.vis[..samples.len]));
        let (mut worker, mut sums) = (tools.worker(), Vec::new());
        let mut walk = view.walk(&tools.tables, &mut worker.taps, layout.uv_width());
        for (number, bin) in walk.bins.iter().enumerate() {
            let mut cube = tools.cube(layout);
            with_simd!(layout.level, |simd| {
                cube.clear::<T, _>(simd, bin.tile.reach);
                walk.grid(simd, number, &mut cube);
            });
            sums.extend(deliver(Sum { rank, bin: bin.clone(), cube }));
        }
        tools.workers.give(worker);
        sums
    }

    fn stack<'a>(&'a self, side: &'a Side<T>, bin: &Bin) -> Stack<'a, T> {
        Stack { store: &side.store, first_layer: bin.first_layer, layout: self.band.layout }
    }
}

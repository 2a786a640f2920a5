//! Cuts a slab into tasks that threads can grid without locks, and with the same bits on any number.
//!
//! Tasks that write in the same area of the grid have a fixed order, and each waits for those before
//! it. They are first coloured, as a chessboard is, so that no long chain of them forms.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use rayon::prelude::*;

use super::runs::PATCH;
use super::tile::Tile;
use crate::base::error::{Error, Result};
use crate::layout::{BRICK, TILE};

/// A grid of up to so many bricks has areas the size of a tile, and a larger one of a patch.
const SMALL_GRID: usize = 1 << 16;

/// What one thread takes at a time.
pub(crate) struct Task {
    /// Among the slab's.
    pub tiles: Range<usize>,
    /// How many tasks must end before it starts.
    awaited: u32,
    /// Its part of [`Tasks::followers`].
    followers: Range<u32>,
}

/// Each comes after those that it waits for. The first colour waits for none, and all others do.
pub(crate) struct Tasks {
    pub list: Vec<Task>,
    followers: Vec<u32>,
}

impl Tasks {
    /// The numbers of the tasks that wait for this one.
    fn after(&self, task: &Task) -> &[u32] {
        &self.followers[task.followers.start as usize..task.followers.end as usize]
    }

    /// Does every task, on the current pool, until one fails.
    pub fn run(&self, work: impl Fn(Range<usize>) -> Result<()> + Sync) -> Result<()> {
        let awaited = self.list.iter().map(|task| AtomicU32::new(task.awaited)).collect();
        let underway = Underway { tasks: self, awaited, work, failure: OnceLock::new() };
        let first = self.list.partition_point(|task| task.awaited == 0);
        rayon::scope(|scope| {
            (0..first).into_par_iter().with_max_len(1).for_each(|task| underway.start(scope, task));
        });
        underway.failure.into_inner().map_or(Ok(()), Err)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.list[..]) + size_of_val(&self.followers[..])
    }
}

/// One call's way through the tasks.
struct Underway<'a, F> {
    tasks: &'a Tasks,
    awaited: Vec<AtomicU32>,
    work: F,
    failure: OnceLock<Error>,
}

impl<F: Fn(Range<usize>) -> Result<()> + Sync> Underway<'_, F> {
    fn start<'s>(&'s self, scope: &rayon::Scope<'s>, number: usize) {
        let task = &self.tasks.list[number];
        if self.failure.get().is_some() {
            return;
        }
        if let Err(error) = (self.work)(task.tiles.clone()) {
            return drop(self.failure.set(error));
        }
        for &next in self.tasks.after(task) {
            if self.awaited[next as usize].fetch_sub(1, Ordering::AcqRel) == 1 {
                scope.spawn(move |scope| self.start(scope, next as usize));
            }
        }
    }
}

/// Makes [`Tasks`]. It can be used again, at a cost that follows the tiles.
pub(super) struct Scheduler {
    bricks: [usize; 2],
    /// An area has two to this power of bricks along its side.
    shift: u32,
    /// For each area, a bit for each colour that writes in it; or its last writer's number, plus one.
    marks: Vec<u64>,
}

impl Scheduler {
    pub fn new(bricks: [usize; 2]) -> Self {
        let side = if bricks[0] * bricks[1] <= SMALL_GRID { TILE } else { PATCH * TILE } / BRICK;
        let marks = vec![0; bricks[0].div_ceil(side) * bricks[1].div_ceil(side)];
        Self { bricks, shift: side.ilog2(), marks }
    }

    /// A `folded` slab also writes the mirror images of its bricks.
    pub fn tasks(&mut self, tiles: &[Tile], folded: bool) -> Tasks {
        let (mut areas, mut coloured) = (Vec::new(), Vec::new());
        for task in cut(tiles, BRICK << self.shift == TILE) {
            let start = areas.len();
            self.list_areas(&tiles[task.clone()], folded, &mut areas);
            let busy = areas[start..].iter().fold(0, |busy, &area| busy | self.marks[area]);
            let colour = busy.trailing_ones().min(u64::BITS - 1);
            areas[start..].iter().for_each(|&area| self.marks[area] |= 1 << colour);
            coloured.push((colour, task, start..areas.len()));
        }
        areas.iter().for_each(|&area| self.marks[area] = 0);
        coloured.sort_by_key(|(colour, ..)| *colour);

        let (mut list, mut waits) = (Vec::with_capacity(coloured.len()), Vec::new());
        for (number, (_, tiles, own)) in (0u32..).zip(coloured) {
            let start = waits.len();
            for &area in &areas[own] {
                let last = std::mem::replace(&mut self.marks[area], u64::from(number) + 1) as u32;
                if (1..=number).contains(&last) && !waits[start..].contains(&(last - 1, number)) {
                    waits.push((last - 1, number));
                }
            }
            list.push(Task { tiles, awaited: (waits.len() - start) as u32, followers: 0..0 });
        }
        areas.iter().for_each(|&area| self.marks[area] = 0);
        waits.sort_unstable();
        let mut start = 0;
        for waits in waits.chunk_by(|a, b| a.0 == b.0) {
            list[waits[0].0 as usize].followers = start..start + waits.len() as u32;
            start += waits.len() as u32;
        }
        Tasks { list, followers: waits.iter().map(|wait| wait.1).collect() }
    }

    /// An area may be listed more than once.
    fn list_areas(&self, tiles: &[Tile], folded: bool, areas: &mut Vec<usize>) {
        let (bricks, start) = (self.bricks, areas.len());
        let along_v = bricks[1].div_ceil(1 << self.shift);
        // Where a grid has whole tiles, the four bricks of each lie in one area, as do their images.
        let has_whole_tiles = bricks.iter().all(|count| count.is_multiple_of(TILE / BRICK));
        for tile in tiles {
            let reach = if has_whole_tiles { corners(tile.reach) } else { tile.reach };
            for (_, [u, v]) in (Tile { reach, ..tile.clone() }).bricks(bricks) {
                let mut list = |u: usize, v: usize| {
                    let area = (u >> self.shift) * along_v + (v >> self.shift);
                    if !areas[start..].iter().rev().take(8).any(|&listed| listed == area) {
                        areas.push(area);
                    }
                };
                list(u, v);
                if folded {
                    list(bricks[0] - 1 - u, bricks[1] - 1 - v);
                }
            }
        }
    }
}

/// The first brick of each tile that a reach touches.
fn corners(reach: u16) -> u16 {
    let pairs = reach | reach >> 1;
    (pairs | pairs >> 4) & 0x0505
}

/// Whole patches that lie side by side along v, and so in memory. They go together only where they
/// hold little, and where threads still have plenty. If it `may_split`, a patch that holds much
/// of the slab goes a tile at a time.
fn cut(tiles: &[Tile], may_split: bool) -> Vec<Range<usize>> {
    const MOST_TILES: usize = 64;
    const MOST_PATCHES: u32 = 16;
    const MOST_SAMPLES: usize = 8192;
    const ENOUGH_TASKS: usize = 512;
    const LARGEST_SHARE: usize = 32;
    let samples_in = |tiles: &[Tile]| tiles.iter().map(|tile| tile.samples).sum::<usize>();
    let all = samples_in(tiles);
    let most_samples = (all / ENOUGH_TASKS).min(MOST_SAMPLES);
    let (mut tasks, mut held): (Vec<Range<usize>>, _) = (Vec::new(), 0);
    for patch in tiles.chunk_by(|a, b| a.patch() == b.patch()) {
        let (samples, [u, v]) = (samples_in(patch), patch[0].patch());
        let can_join = |task: &Range<usize>| {
            tiles[task.end - 1].patch() == [u, v.wrapping_sub(1)]
                && v - tiles[task.start].patch()[1] < MOST_PATCHES
                && task.len() + patch.len() <= MOST_TILES
                && held + samples <= most_samples
        };
        match tasks.last_mut() {
            Some(task) if can_join(task) => {
                task.end += patch.len();
                held += samples;
            }
            last => {
                let start = last.map_or(0, |task| task.end);
                let step = if may_split && samples > all / LARGEST_SHARE { 1 } else { patch.len() };
                tasks.extend(
                    (start..start + patch.len()).step_by(step).map(|first| first..first + step),
                );
                held = samples;
            }
        }
    }
    tasks
}

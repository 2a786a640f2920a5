//! A slab holds the samples that share a first layer, in tiles that threads can grid without locks.

use std::collections::HashMap;
use std::ops::Range;

use super::occupancy::{Marker, Occupancy};
use super::runs::PATCH;
use crate::layout::{BRICK, Layout, TILE, fold};

#[derive(Debug, Clone)]
pub(crate) struct Tile {
    /// Its place along u and v, in tiles.
    pub place: [u32; 2],
    /// The bricks that its samples' taps reach: bit 4 i + j for brick (i, j) from its corner.
    pub reach: u16,
    pub samples: usize,
    pub runs: Range<usize>,
}

impl Tile {
    /// The place of its patch.
    fn patch(&self) -> [u32; 2] {
        self.place.map(|place| place / PATCH as u32)
    }

    /// Each brick in reach: its place from the tile's corner, and its place on the wrapped grid.
    #[inline(always)]
    pub fn bricks(&self, bricks: [usize; 2]) -> impl Iterator<Item = ([usize; 2], [usize; 2])> {
        let corner = self.place.map(|tile| tile as usize * (TILE / BRICK));
        reached(self.reach).map(move |local| {
            let wrap = |axis: usize| {
                let brick = corner[axis] + local[axis];
                if brick < bricks[axis] { brick } else { brick % bricks[axis] }
            };
            (local, [wrap(0), wrap(1)])
        })
    }
}

/// The bricks in a reach, from the tile's corner.
#[inline(always)]
pub(crate) fn reached(mut reach: u16) -> impl Iterator<Item = [usize; 2]> {
    std::iter::from_fn(move || {
        let bit = (reach != 0).then(|| reach.trailing_zeros() as usize)?;
        reach &= reach - 1;
        Some([bit / 4, bit % 4])
    })
}

/// The number of a brick, or of its mirror image.
#[inline(always)]
pub(crate) fn brick_number([u, v]: [usize; 2], bricks: [usize; 2], mirrored: bool) -> usize {
    let number = u * bricks[1] + v;
    if mirrored { bricks[0] * bricks[1] - 1 - number } else { number }
}

/// Cuts a slab's tiles into what one thread takes at a time: whole patches that lie side by side
/// along v, and so in memory. Only a task of one patch has more than `most_samples`.
fn tasks(tiles: &[Tile], most_samples: usize) -> Vec<Range<usize>> {
    const MOST_TILES: usize = 64;
    const MOST_PATCHES: u32 = 16;
    let (mut tasks, mut held): (Vec<Range<usize>>, _) = (Vec::new(), 0);
    for patch in tiles.chunk_by(|a, b| a.patch() == b.patch()) {
        let samples: usize = patch.iter().map(|tile| tile.samples).sum();
        let [u, v] = patch[0].patch();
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
                tasks.push(start..start + patch.len());
                held = samples;
            }
        }
    }
    tasks
}

pub(crate) struct Slab {
    /// The layer of the first tap in w. Below zero, taps are folded.
    pub first_layer: i32,
    pub tiles: Vec<Tile>,
    /// Tasks, as ranges of `tiles`. Those of one round have no brick in common, mirrored or not,
    /// so they may be gridded at once; the fixed order of rounds makes the sums repeatable.
    pub rounds: Vec<Vec<Range<usize>>>,
}

impl Slab {
    pub fn new(first_layer: i32, tiles: Vec<Tile>, layout: &Layout) -> Self {
        const AREA: usize = PATCH * TILE / BRICK;
        // Patches go together only where they hold little, and where threads still have plenty.
        const MOST_SAMPLES: usize = 8192;
        const ENOUGH_TASKS: usize = 512;
        let bricks = layout.bricks();
        // The rounds that write in each patch-sized area of the grid.
        let mut taken: HashMap<[usize; 2], u128> = HashMap::new();
        let mut rounds: Vec<Vec<Range<usize>>> = Vec::new();
        let mut areas = Vec::new();
        let samples: usize = tiles.iter().map(|tile| tile.samples).sum();
        for task in tasks(&tiles, (samples / ENOUGH_TASKS).min(MOST_SAMPLES)) {
            areas.clear();
            for (_, [u, v]) in tiles[task.clone()].iter().flat_map(|tile| tile.bricks(bricks)) {
                let mirror = (first_layer < 0).then_some([bricks[0] - 1 - u, bricks[1] - 1 - v]);
                for area in [[u, v]].into_iter().chain(mirror).map(|brick| brick.map(|b| b / AREA))
                {
                    if !areas.contains(&area) {
                        areas.push(area);
                    }
                }
            }
            let busy = areas.iter().fold(0, |busy, area| busy | taken.get(area).unwrap_or(&0));
            let round = busy.trailing_ones() as usize;
            areas.iter().for_each(|&area| *taken.entry(area).or_default() |= 1 << round);
            rounds.resize(rounds.len().max(round + 1), Vec::new());
            rounds[round].push(task);
        }
        Self { first_layer, tiles, rounds }
    }

    /// The stored layers that its samples reach.
    pub fn layers(&self, width: usize) -> Range<usize> {
        let top = fold(self.first_layer).max(fold(self.first_layer + width as i32 - 1));
        self.first_layer.max(0) as usize..top + 1
    }

    /// The bricks that its samples reach, or their mirror images.
    pub fn occupancy(&self, marker: &mut Marker, bricks: [usize; 2], mirrored: bool) -> Occupancy {
        for (_, brick) in self.tiles.iter().flat_map(|tile| tile.bricks(bricks)) {
            marker.mark(brick_number(brick, bricks, mirrored));
        }
        marker.finish()
    }
}

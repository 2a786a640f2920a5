//! A slab holds the samples that share a first layer, in tiles that threads can grid without locks.

use std::collections::HashMap;
use std::ops::Range;

use super::occupancy::{Marker, Occupancy};
use super::runs::PATCH;
use crate::layout::{BLOCK, Layout, TILE, fold};

#[derive(Debug, Clone)]
pub(crate) struct Tile {
    /// Its place along u and v, in tiles.
    pub place: [u32; 2],
    /// The blocks that its samples' taps reach: bit 4 i + j for block (i, j) from its corner.
    pub reach: u16,
    pub samples: usize,
    pub runs: Range<usize>,
}

impl Tile {
    /// The place of its patch.
    fn patch(&self) -> [u32; 2] {
        self.place.map(|place| place / PATCH as u32)
    }

    /// Each block in reach: its place from the tile's corner, and its place on the wrapped grid.
    #[inline(always)]
    pub fn blocks(&self, blocks: [usize; 2]) -> impl Iterator<Item = ([usize; 2], [usize; 2])> {
        let corner = self.place.map(|tile| tile as usize * (TILE / BLOCK));
        reached(self.reach).map(move |local| {
            let wrap = |axis: usize| {
                let block = corner[axis] + local[axis];
                if block < blocks[axis] { block } else { block % blocks[axis] }
            };
            (local, [wrap(0), wrap(1)])
        })
    }
}

/// The blocks in a reach, from the tile's corner.
#[inline(always)]
pub(crate) fn reached(mut reach: u16) -> impl Iterator<Item = [usize; 2]> {
    std::iter::from_fn(move || {
        let bit = (reach != 0).then(|| reach.trailing_zeros() as usize)?;
        reach &= reach - 1;
        Some([bit / 4, bit % 4])
    })
}

/// The number of a block, or of its mirror image.
#[inline(always)]
pub(crate) fn block_number([u, v]: [usize; 2], blocks: [usize; 2], mirrored: bool) -> usize {
    let number = u * blocks[1] + v;
    if mirrored { blocks[0] * blocks[1] - 1 - number } else { number }
}

/// Cuts a slab's tiles into what one thread takes at a time: whole patches that lie side by side
/// along v, and so in memory. Only a share of one patch has more than `most_samples`.
fn shares(tiles: &[Tile], most_samples: usize) -> Vec<Range<usize>> {
    const MOST_TILES: usize = 64;
    const MOST_PATCHES: u32 = 16;
    let (mut shares, mut held): (Vec<Range<usize>>, _) = (Vec::new(), 0);
    for patch in tiles.chunk_by(|a, b| a.patch() == b.patch()) {
        let samples: usize = patch.iter().map(|tile| tile.samples).sum();
        let [u, v] = patch[0].patch();
        let can_join = |share: &Range<usize>| {
            tiles[share.end - 1].patch() == [u, v.wrapping_sub(1)]
                && v - tiles[share.start].patch()[1] < MOST_PATCHES
                && share.len() + patch.len() <= MOST_TILES
                && held + samples <= most_samples
        };
        match shares.last_mut() {
            Some(share) if can_join(share) => {
                share.end += patch.len();
                held += samples;
            }
            last => {
                let start = last.map_or(0, |share| share.end);
                shares.push(start..start + patch.len());
                held = samples;
            }
        }
    }
    shares
}

pub(crate) struct Slab {
    /// The layer of the first tap in w. Below zero, taps are folded.
    pub first_layer: i32,
    pub tiles: Vec<Tile>,
    /// Shares, as ranges of `tiles`. Those of one round have no block in common, mirrored or not,
    /// so they may be gridded at once; the fixed order of rounds makes the sums repeatable.
    pub rounds: Vec<Vec<Range<usize>>>,
}

impl Slab {
    pub fn new(first_layer: i32, tiles: Vec<Tile>, layout: &Layout) -> Self {
        const AREA: usize = PATCH * TILE / BLOCK;
        // Patches go together only where they hold little, and where threads still have plenty.
        const MOST_SAMPLES: usize = 8192;
        const ENOUGH_SHARES: usize = 512;
        let blocks = layout.blocks();
        // The rounds that write in each patch-sized area of the grid.
        let mut taken: HashMap<[usize; 2], u128> = HashMap::new();
        let mut rounds: Vec<Vec<Range<usize>>> = Vec::new();
        let mut areas = Vec::new();
        let samples: usize = tiles.iter().map(|tile| tile.samples).sum();
        for share in shares(&tiles, (samples / ENOUGH_SHARES).min(MOST_SAMPLES)) {
            areas.clear();
            for (_, [u, v]) in tiles[share.clone()].iter().flat_map(|tile| tile.blocks(blocks)) {
                let mirror = (first_layer < 0).then_some([blocks[0] - 1 - u, blocks[1] - 1 - v]);
                for area in [[u, v]].into_iter().chain(mirror).map(|block| block.map(|b| b / AREA))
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
            rounds[round].push(share);
        }
        Self { first_layer, tiles, rounds }
    }

    /// The stored layers that its samples reach.
    pub fn layers(&self, width: usize) -> Range<usize> {
        let top = fold(self.first_layer).max(fold(self.first_layer + width as i32 - 1));
        self.first_layer.max(0) as usize..top + 1
    }

    /// The blocks that its samples reach, or their mirror images.
    pub fn occupancy(&self, marker: &mut Marker, blocks: [usize; 2], mirrored: bool) -> Occupancy {
        for (_, block) in self.tiles.iter().flat_map(|tile| tile.blocks(blocks)) {
            marker.mark(block_number(block, blocks, mirrored));
        }
        marker.finish()
    }
}

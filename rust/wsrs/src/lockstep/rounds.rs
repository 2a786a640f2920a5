//! Shares out a band's tiles so that threads need no locks in any facet.

use std::ops::Range;

use super::band::{Band, Stretch, cells_of};
use crate::index::{PATCH, Tile, shares};
use crate::layout::{BLOCK, TILE};

impl Band<'_> {
    /// Shares, as ranges of the slab's tiles. Those of one round have no block in common in any
    /// facet, mirrored or not. Larger shares cut fewer of the other facets' tiles in two.
    pub fn rounds(&self, most_samples: usize) -> Vec<Vec<Range<usize>>> {
        const SIDE: usize = PATCH * TILE;
        let grid = self.layout.grid;
        let patches = |cells: [[i64; 2]; 2]| {
            let [along_u, along_v] =
                [0, 1].map(|axis| Stretch::covering(cells[axis], grid[axis], SIDE));
            let row = move |u| along_v.places().map(move |v| u * grid[1].div_ceil(SIDE) + v);
            along_u.places().flat_map(row)
        };
        let reach = [0, 1].map(|axis| self.reach(axis));
        let is_folded = self.bearings.iter().any(|bearing| bearing.first_layers.start < 0);
        // For each of the lead's patches, the round of its share, counted from 1.
        let mut round_of = vec![0_u32; grid[0].div_ceil(SIDE) * grid[1].div_ceil(SIDE)];
        let (mut rounds, mut busy): (Vec<Vec<_>>, _) = (Vec::new(), Vec::new());
        for share in shares(&self.slab.tiles, most_samples) {
            let tiles = &self.slab.tiles[share.clone()];
            let cells = cells_of(tiles);
            let around = [0, 1].map(|axis| reach[axis].around(cells[axis]));
            let opposite = is_folded.then(|| [0, 1].map(|axis| reach[axis].opposite(cells[axis])));
            busy.clear();
            busy.resize(rounds.len() + 2, false);
            for patch in [around].into_iter().chain(opposite).flat_map(patches) {
                busy[round_of[patch] as usize] = true;
            }
            let round = busy[1..].iter().take_while(|&&busy| busy).count();
            for [u, v] in tiles.iter().map(Tile::patch) {
                round_of[u as usize * grid[1].div_ceil(SIDE) + v as usize] = round as u32 + 1;
            }
            rounds.resize(rounds.len().max(round + 1), Vec::new());
            rounds[round].push(share);
        }
        rounds
    }

    fn reach(&self, axis: usize) -> Reach {
        let last_tap = self.layout.uv_width() as i64 - 1;
        let taps = self.bearings.iter().map(|b| [b.drift[axis][0], b.drift[axis][1] + last_tap]);
        taps.fold(Reach { widest: 0, least: 0, most: 0 }, |reach, [least, most]| Reach {
            widest: reach.widest.max(most - least),
            least: reach.least.min(least),
            most: reach.most.max(most),
        })
    }
}

/// Along one axis, how far beyond a sample's cell in the lead its taps can lie: the widest range in
/// any one facet, and the extremes of all.
#[derive(Clone, Copy)]
struct Reach {
    widest: i64,
    least: i64,
    most: i64,
}

impl Reach {
    /// Taps this far apart can share a block.
    const NEAR: i64 = BLOCK as i64 - 1;

    /// The lead's cells whose samples can share a block with those from `low` to `high`.
    fn around(self, [low, high]: [i64; 2]) -> [i64; 2] {
        [low - self.widest - Self::NEAR, high + self.widest + Self::NEAR]
    }

    /// The same, for the mirror image, in which cell k becomes −1 − k.
    fn opposite(self, [low, high]: [i64; 2]) -> [i64; 2] {
        [-1 - high - 2 * self.most - Self::NEAR, -1 - low - 2 * self.least + Self::NEAR]
    }
}

#[cfg(test)]
mod tests;

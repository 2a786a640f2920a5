//! A tile holds the samples whose first taps fall in one square of cells.

use std::ops::Range;

use super::runs::PATCH;
use crate::layout::{BRICK, TILE};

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
    pub(super) fn patch(&self) -> [u32; 2] {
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

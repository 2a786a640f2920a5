//! A slab holds the samples that share a first layer, in tiles.

use std::ops::Range;

use super::occupancy::{Marker, Occupancy};
use super::tasks::{Scheduler, Tasks};
use super::tile::{Tile, brick_number};
use crate::layout::fold;

pub(crate) struct Slab {
    /// The layer of the first tap in w. Below zero, taps are folded.
    pub first_layer: i32,
    pub tiles: Vec<Tile>,
    pub tasks: Tasks,
}

impl Slab {
    pub(super) fn new(first_layer: i32, tiles: Vec<Tile>, scheduler: &mut Scheduler) -> Self {
        Self { first_layer, tasks: scheduler.tasks(&tiles, first_layer < 0), tiles }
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

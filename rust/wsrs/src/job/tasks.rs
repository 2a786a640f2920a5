//! How a stage's work is shared among threads, for simulating more cores than there are.

use super::Job;
use super::schedule::{Direction, Step};
use crate::base::banded::TOGETHER;
use crate::base::real::Float;
use crate::gridding::{LEAF, TILES_PREDICTED};
use crate::index::{Task, Tile};
use crate::transform::{CORRECTED_ROWS, RESAMPLED_GROUPS, WARPED_LINES};

/// Moving a tile between a cube and the store takes about as long as so many samples.
const TILE_IN_SAMPLES: usize = 100;

impl<T: Float> Job<T> {
    /// The rounds of the stage that is due, which follow one another, and each one's tasks. A task
    /// is its work and the part of that which threads cannot share, in some unit of the stage's;
    /// and the tasks of its round that wait for it.
    #[doc(hidden)]
    pub fn tasks(&self) -> Vec<Vec<([usize; 2], Vec<u32>)>> {
        let ring = &self.setup.rings[self.sweep().ring];
        let equal = |count: usize, work: usize| vec![([work; 2], Vec::new()); count];
        let resampled = |rows: usize| vec![equal(rows.div_ceil(TOGETHER * RESAMPLED_GROUPS), 1)];
        match (self.due, &self.index, ring.averaging().or(self.setup.tracks.as_ref())) {
            (Some(Step::Slab { slab }), Some(index), _) => {
                let slab = &index.slabs[slab];
                if self.sweep().direction == Direction::FromImage {
                    return vec![slab.tiles.chunks(TILES_PREDICTED).map(task).collect()];
                }
                let listed = |each: &Task| {
                    (task(&slab.tiles[each.tiles.clone()]).0, slab.tasks.after(each).to_vec())
                };
                vec![slab.tasks.list.iter().map(listed).collect()]
            }
            (
                Some(Step::Average | Step::Expand | Step::AverageTracks | Step::ExpandTracks),
                _,
                Some(averaging),
            ) => {
                vec![equal(averaging.pieces.len(), 1)]
            }
            (Some(Step::CorrectModel | Step::CorrectImage), ..) => {
                vec![equal(self.screen.height().div_ceil(CORRECTED_ROWS), 1)]
            }
            (Some(Step::Coarsen), ..) => resampled(ring.layout.geometry.ny),
            (Some(Step::Refine), ..) => resampled(self.setup.gridded().ny),
            (Some(Step::Warp | Step::Unwarp), ..) => (self.setup.warp.iter())
                .flat_map(|warp| warp.stretches)
                .map(|pass| equal(pass.lines.count.div_ceil(WARPED_LINES), 1))
                .collect(),
            _ => vec![equal(self.transform().map_or(1, |transform| transform.strips), 1)],
        }
    }
}

/// Tiles are taken in turn, but a full one is shared.
fn task(tiles: &[Tile]) -> ([usize; 2], Vec<u32>) {
    (
        [usize::MAX, LEAF]
            .map(|most| tiles.iter().map(|tile| tile.samples.min(most) + TILE_IN_SAMPLES).sum()),
        Vec::new(),
    )
}

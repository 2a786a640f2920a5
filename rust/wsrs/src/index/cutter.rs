//! Cuts rows into runs, and sorts those by layer and tile.
//!
//! It takes 64 rows at a time, so that a vector holds one channel of many rows.

use super::runs::{Keys, MAX_RUN, Run, SortedRuns, TileRuns};
use crate::base::bits::{pack_64, radix_sort};
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::simd::with_simd;
use crate::input::{OwnedBlock, RowSet, SET_ROWS};
use crate::layout::{BRICK, Layout, Projection, TILE};

/// The runs that are sorted together; their number shares a word with the key.
const LIST_BITS: u32 = 16;
/// What a thread needs to cut and sort a full list, and to merge a piece.
pub(crate) const CUTTER_BYTES: usize = 40 << LIST_BITS;
/// The tile of a flagged sample.
const NO_TILE: u32 = u32::MAX;

/// For each row of a set, the run that its latest sample belongs to.
struct Trails {
    tile: [u32; SET_ROWS],
    layer: [i32; SET_ROWS],
    reach: [u32; SET_ROWS],
    len: [u32; SET_ROWS],
}

impl Trails {
    const NONE: Self = Self { tile: [0; _], layer: [0; _], reach: [0; _], len: [0; _] };
}

pub(super) struct Cutter<'a> {
    layout: &'a Layout,
    projection: Projection,
    keys: Keys,
    /// Unsorted runs; and for each its reach, and its key above its place in that list.
    runs: Vec<Run>,
    reach: Vec<u16>,
    order: Vec<u64>,
    spare: Vec<u64>,
}

impl<'a> Cutter<'a> {
    pub fn new(layout: &'a Layout, projection: Projection, keys: Keys) -> Self {
        let (runs, reach, order, spare) = Default::default();
        Self { layout, projection, keys, runs, reach, order, spare }
    }

    pub fn cut(
        &mut self,
        block: &OwnedBlock,
        mut rows: impl ExactSizeIterator<Item = usize>,
        monitor: Monitor,
    ) -> Result<Vec<SortedRuns>> {
        monitor.check()?;
        let mut lists = Vec::new();
        self.reserve(rows.len().min(1 << LIST_BITS));
        let (level, mut set, mut trails) = (self.layout.level, RowSet::EMPTY, [Trails::NONE; 2]);
        while set.refill(block, &mut rows) {
            with_simd!(level, |_simd| self.cut_set(block, &set, &mut trails, &mut lists));
        }
        lists.push(self.sort());
        Ok(lists)
    }

    #[inline(always)]
    fn reserve(&mut self, runs: usize) {
        self.runs.reserve(runs);
        self.reach.reserve(runs);
        self.order.reserve(runs);
    }

    /// Follows all the set's rows together, from channel to channel.
    #[inline(always)]
    fn cut_set(
        &mut self,
        block: &OwnedBlock,
        set: &RowSet,
        trails: &mut [Trails; 2],
        lists: &mut Vec<SortedRuns>,
    ) {
        let (projection, keys, highest) = (self.projection, self.keys, block.span()[1]);
        let last_tap = self.layout.uv_width() as u32 - 1;
        let [mut u, mut v, mut w] = [[0.0; SET_ROWS]; 3];
        for k in 0..SET_ROWS {
            [u[k], v[k], w[k]] = projection.ray(set.uvw(k), highest).position;
        }
        let [before, now] = trails;
        let (mut before, mut now) = (before, now);
        let [mut along_u, mut along_v, mut flags] = [[0; SET_ROWS]; 3];
        for first in (0..block.channels()).step_by(MAX_RUN) {
            let last = block.channels().min(first + MAX_RUN);
            before.tile.fill(NO_TILE);
            for (channel, &scale) in (first..).zip(&block.scales[first..last]) {
                for k in 0..SET_ROWS {
                    along_u[k] = projection.cell(0, u[k] * scale).0;
                    along_v[k] = projection.cell(1, v[k] * scale).0;
                    now.layer[k] = projection.layer(w[k] * scale).0;
                }
                if channel % 8 == 0 && block.has_flags() {
                    for (flags, &row) in flags.iter_mut().zip(&set.rows[..set.count]) {
                        *flags = block.row_flags(row as usize)[channel / 8].into();
                    }
                }
                // By masks, since the compiler would turn choices into branches or slow stores.
                let mut ends = [0; SET_ROWS];
                for k in 0..SET_ROWS {
                    let cell = [along_u[k], along_v[k]];
                    now.tile[k] =
                        keys.tile_number(cell) | (NO_TILE * (flags[k] >> (channel % 8) & 1));
                    let stays = (now.tile[k] == before.tile[k]) & (now.layer[k] == before.layer[k]);
                    let kept = u32::from(stays).wrapping_neg();
                    now.reach[k] = reach_of(cell, last_tap) | (before.reach[k] & kept);
                    now.len[k] = 1 + (before.len[k] & kept);
                    ends[k] = u8::from(!stays & (before.tile[k] != NO_TILE));
                }
                self.end_runs((block, set), before, &ends, channel, lists);
                (before, now) = (now, before);
            }
            let ends = before.tile.map(|tile| u8::from(tile != NO_TILE));
            self.end_runs((block, set), before, &ends, last, lists);
        }
    }

    /// Lists the run of each row for which `ends` is 1, up to the channel before `end`.
    #[inline(always)]
    fn end_runs(
        &mut self,
        (block, set): (&OwnedBlock, &RowSet),
        trails: &Trails,
        ends: &[u8; SET_ROWS],
        end: usize,
        lists: &mut Vec<SortedRuns>,
    ) {
        let mut ending = pack_64(ends) & (u64::MAX >> (SET_ROWS - set.count));
        if ending == 0 {
            return;
        } else if self.runs.len() + SET_ROWS >= 1 << LIST_BITS {
            lists.push(self.sort());
        }
        let (first, count, keys) = (self.runs.len(), ending.count_ones() as usize, self.keys);
        self.reserve(count);
        let room = (self.order.spare_capacity_mut()[..count].iter_mut())
            .zip(&mut self.runs.spare_capacity_mut()[..count])
            .zip(&mut self.reach.spare_capacity_mut()[..count]);
        for (place, ((order, run), reach)) in (first..).zip(room) {
            let k = ending.trailing_zeros() as usize % SET_ROWS;
            let len = trails.len[k] as usize;
            order.write((keys.encode(trails.layer[k], trails.tile[k]) << LIST_BITS) | place as u64);
            run.write(Run::new(set.rows[k] as usize, block.first_channel + end - len, len));
            reach.write(trails.reach[k] as u16);
            ending &= ending - 1;
        }
        // SAFETY: so many more of each have been written.
        unsafe {
            self.order.set_len(first + count);
            self.runs.set_len(first + count);
            self.reach.set_len(first + count);
        }
    }

    fn sort(&mut self) -> SortedRuns {
        radix_sort(&mut self.order, &mut self.spare, LIST_BITS);
        let place = |entry: &u64| (entry & ((1 << LIST_BITS) - 1)) as usize;
        let runs: Vec<Run> = self.order.iter().map(|entry| self.runs[place(entry)]).collect();
        let edges = self.order.windows(2).filter(|pair| (pair[0] ^ pair[1]) >> LIST_BITS != 0);
        let (mut groups, mut start) = (Vec::with_capacity(1 + edges.count()), 0);
        for entries in self.order.chunk_by(|a, b| a >> LIST_BITS == b >> LIST_BITS) {
            let (mut reach, mut samples) = (0, 0);
            for (entry, run) in entries.iter().zip(&runs[start..]) {
                (reach, samples) = (reach | self.reach[place(entry)], samples + run.len() as u32);
            }
            groups.push(TileRuns {
                key_and_reach: entries[0] >> LIST_BITS << u16::BITS | u64::from(reach),
                start: start as u16,
                count: entries.len() as u16,
                samples,
            });
            start += entries.len();
        }
        self.runs.clear();
        self.reach.clear();
        self.order.clear();
        SortedRuns { runs, groups }
    }
}

/// The bricks that taps reach from this cell.
#[inline(always)]
fn reach_of(cell: [u32; 2], last_tap: u32) -> u32 {
    let bricks = |cell: u32| {
        let first = cell % TILE as u32;
        [first / BRICK as u32, (first + last_tap) / BRICK as u32]
    };
    let ([top, bottom], [left, right]) = (bricks(cell[0]), bricks(cell[1]));
    let (rows, columns) =
        ((0x10u32 << (4 * bottom)) - (1 << (4 * top)), (2 << right) - (1 << left));
    rows & (columns * 0x1111)
}

//! Cuts rows into runs, and sorts those by layer and tile.

use bytemuck::Zeroable;

use super::runs::{Keys, MAX_RUN, Run, SortedRuns, TileRuns};
use crate::base::bits::{pack_bits, radix_sort};
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::simd::with_simd;
use crate::input::OwnedBlock;
use crate::layout::{BRICK, Layout, Projection, TILE};

/// The runs that are sorted together; their number shares a word with the key.
const LIST_BITS: u32 = 16;
/// What a thread needs to cut and sort a full list, and to merge a piece.
pub(crate) const CUTTER_BYTES: usize = 40 << LIST_BITS;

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
        rows: impl ExactSizeIterator<Item = usize>,
        monitor: Monitor,
    ) -> Result<Vec<SortedRuns>> {
        monitor.check()?;
        let (mut lists, least) = (Vec::new(), rows.len().min(1 << LIST_BITS));
        self.runs.reserve(least);
        self.reach.reserve(least);
        self.order.reserve(least);
        let level = self.layout.level;
        match block.channels() {
            0 => {}
            1 => with_simd!(level, |_simd| self.take_samples(block, rows, &mut lists)),
            _ => with_simd!(level, |_simd| self.cut_rows(block, rows, &mut lists)),
        }
        lists.push(self.sort());
        Ok(lists)
    }

    /// With one channel each row is a run, and a vector holds many rows.
    #[inline(always)]
    fn take_samples(
        &mut self,
        block: &OwnedBlock,
        rows: impl Iterator<Item = usize>,
        lists: &mut Vec<SortedRuns>,
    ) {
        const AT_ONCE: usize = 64;
        let (projection, keys, scale) = (self.projection, self.keys, block.scales[0]);
        let last_tap = self.layout.uv_width() as u32 - 1;
        let (mut runs, mut uvw) = ([Run::zeroed(); AT_ONCE], [[0.0; AT_ONCE]; 3]);
        let mut rows = rows.filter(|&row| block.row_span(row).is_some());
        loop {
            let mut count = 0;
            for (k, row) in (0..AT_ONCE).zip(&mut rows) {
                [uvw[0][k], uvw[1][k], uvw[2][k]] = block.uvw[row];
                (runs[k], count) = (Run::new(row, block.first_channel, 1), k + 1);
            }
            if count == 0 {
                return;
            } else if self.runs.len() + count >= 1 << LIST_BITS {
                lists.push(self.sort());
            }
            let (mut order, mut reach) = ([0; AT_ONCE], [0; AT_ONCE]);
            let first = self.runs.len();
            for k in 0..AT_ONCE {
                let [u, v, w] = projection.ray([uvw[0][k], uvw[1][k], uvw[2][k]], scale).position;
                let cell = [projection.cell(0, u * scale).0, projection.cell(1, v * scale).0];
                let key = keys.encode(projection.layer(w * scale).0, cell);
                order[k] = (key << LIST_BITS) | (first + k) as u64;
                reach[k] = reach_of(cell, cell, last_tap);
            }
            self.order.extend_from_slice(&order[..count]);
            self.runs.extend_from_slice(&runs[..count]);
            self.reach.extend_from_slice(&reach[..count]);
        }
    }

    #[inline(always)]
    fn cut_rows(
        &mut self,
        block: &OwnedBlock,
        rows: impl Iterator<Item = usize>,
        lists: &mut Vec<SortedRuns>,
    ) {
        // With a spare place before the first, so that each can be compared with the one before.
        let [mut along_u, mut along_v, mut layers] = [[0; 1 + MAX_RUN]; 3];
        let (projection, last_tap) = (self.projection, self.layout.uv_width() as u32 - 1);
        for row in rows.filter(|&row| block.is_finite(row)) {
            let [u, v, w] = projection.ray(block.uvw[row], block.span()[1]).position;
            let locate = |scale: f64| {
                let cell = [projection.cell(0, u * scale).0, projection.cell(1, v * scale).0];
                (cell, projection.layer(w * scale).0)
            };
            for first in (0..block.channels()).step_by(MAX_RUN) {
                if self.runs.len() + MAX_RUN >= 1 << LIST_BITS {
                    lists.push(self.sort());
                }
                let count = MAX_RUN.min(block.channels() - first);
                let (flags, channel) =
                    (flag_bits(block.row_flags(row), first), block.first_channel + first);
                let scales =
                    block.scales[first..first + count.next_multiple_of(8)].as_chunks::<8>().0;
                for (step, scales) in (1..).step_by(8).zip(scales) {
                    let [mut us, mut vs, mut ws] = [[0; 8]; 3];
                    for k in 0..8 {
                        let (cell, layer) = locate(scales[k]);
                        (us[k], vs[k], ws[k]) = (cell[0], cell[1], layer as u32);
                    }
                    along_u[step..][..8].copy_from_slice(&us);
                    along_v[step..][..8].copy_from_slice(&vs);
                    layers[step..][..8].copy_from_slice(&ws);
                }
                let changes = changes([&along_u, &along_v, &layers], count);
                let mut ends = ((changes | (flags ^ (flags << 1))) >> 1
                    & (u128::MAX >> (MAX_RUN - count)))
                    | 1 << (count - 1);
                // A run's first and last samples bound the rest, unless the row goes round the grid.
                let band = block.scales[first + count - 1] - block.scales[first];
                let may_wrap = |slope: f64, cells: usize| {
                    (slope * band).abs() + (TILE + 2) as f64 > cells as f64
                };
                let may_wrap = may_wrap(u, self.layout.grid[0]) || may_wrap(v, self.layout.grid[1]);
                let (cell, mut start) = (|k: usize| [along_u[1 + k], along_v[1 + k]], 0);
                while ends != 0 {
                    let last = ends.trailing_zeros() as usize;
                    if flags >> last & 1 == 0 {
                        let reach = match may_wrap {
                            true => (start..=last)
                                .fold(0, |all, k| all | reach_of(cell(k), cell(k), last_tap)),
                            false => reach_of(cell(start), cell(last), last_tap),
                        };
                        let key = self.keys.encode(layers[1 + start] as i32, cell(start));
                        self.order.push((key << LIST_BITS) | self.runs.len() as u64);
                        self.runs.push(Run::new(row, channel + start, last + 1 - start));
                        self.reach.push(reach);
                    }
                    (ends, start) = (ends & (ends - 1), last + 1);
                }
            }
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

/// A bit for each of the channels from `first` that is flagged.
#[inline(always)]
fn flag_bits(row_flags: &[u8], first: usize) -> u128 {
    let bytes = row_flags.iter().skip(first / 8).take(MAX_RUN / 8);
    bytes.rev().fold(0, |bits, &byte| bits << 8 | u128::from(byte))
}

/// A bit for each sample whose tile or layer is not that of the one before.
#[inline(always)]
fn changes([u, v, w]: [&[u32; 1 + MAX_RUN]; 3], count: usize) -> u128 {
    let steps = count.div_ceil(8).min(MAX_RUN / 8);
    let mut bits = [0; MAX_RUN / 8];
    for step in 0..steps {
        let mut differs = [0; 8];
        for k in 8 * step..8 * step + 8 {
            let tiles = ((u[k] ^ u[k + 1]) | (v[k] ^ v[k + 1])) / TILE as u32;
            let moves = tiles | (w[k] ^ w[k + 1]);
            differs[k % 8] = u8::from(moves != 0);
        }
        bits[step] = pack_bits(differs);
    }
    u128::from_le_bytes(bits)
}

/// The bricks that taps reach, if their first lies between two cells of one tile.
#[inline(always)]
fn reach_of(a: [u32; 2], b: [u32; 2], last_tap: u32) -> u16 {
    let bricks = |axis: usize| {
        let (a, b) = (a[axis] % TILE as u32, b[axis] % TILE as u32);
        [a.min(b) / BRICK as u32, (a.max(b) + last_tap) / BRICK as u32]
    };
    let ([top, bottom], [left, right]) = (bricks(0), bricks(1));
    let (rows, columns) =
        ((0x10u32 << (4 * bottom)) - (1 << (4 * top)), (2 << right) - (1 << left));
    (rows & (columns * 0x1111)) as u16
}

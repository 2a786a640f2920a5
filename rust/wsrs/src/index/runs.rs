//! Cuts rows into runs: neighbouring channels that share a first layer and a tile.

use bytemuck::{Pod, Zeroable};

use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::simd::with_simd;
use crate::input::OwnedBlock;
use crate::layout::{BRICK, Layout, Projection, TILE};

/// The most channels in a run.
pub(crate) const MAX_RUN: usize = 128;
/// Tiles along the side of a patch, the least that one thread owns.
pub(super) const PATCH: usize = 4;

/// The runs that are sorted together; their number shares a word with the key.
const LIST_BITS: u32 = 16;
/// What a thread needs to cut and sort a full list, and to merge a piece.
pub(crate) const CUTTER_BYTES: usize = 32 << LIST_BITS;
const FLAGGED: u64 = u64::MAX;

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Run {
    row: u32,
    /// The first channel, counted through all blocks, above eight bits of length.
    channels: u32,
}

// SAFETY: two integers without padding.
unsafe impl Zeroable for Run {}
// SAFETY: as above.
unsafe impl Pod for Run {}

impl Run {
    #[inline(always)]
    pub fn row(self) -> usize {
        self.row as usize
    }

    #[inline(always)]
    pub fn channel(self) -> usize {
        (self.channels >> 8) as usize
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        (self.channels & 0xff) as usize
    }
}

/// Orders samples by first layer, then patch, then tile, in 48 bits.
#[derive(Clone, Copy)]
pub(super) struct Keys {
    lowest_layer: i32,
    /// The bits that number the patches along v, and all the tiles.
    v_bits: u32,
    tile_bits: u32,
}

impl Keys {
    pub fn new(layout: &Layout, projection: &Projection) -> Self {
        let bits =
            layout.grid.map(|cells| cells.div_ceil(TILE * PATCH).next_power_of_two().ilog2());
        let nearest = projection.ray([0.0, 0.0, layout.extent.w_min.min(layout.extent.max[2])]);
        // One to spare, since a sample's position is rounded in another order.
        let lowest_layer = projection.layer(nearest.position[2]).0 - 1;
        Self { lowest_layer, v_bits: bits[1], tile_bits: bits[0] + bits[1] + 2 * PATCH.ilog2() }
    }

    #[inline(always)]
    fn encode(&self, layer: i32, [u, v]: [u32; 2]) -> u64 {
        const SIDE: u32 = PATCH as u32;
        let (u, v) = (u / TILE as u32, v / TILE as u32);
        let patch = ((u / SIDE) << self.v_bits) | (v / SIDE);
        let tile = patch * SIDE * SIDE + u % SIDE * SIDE + v % SIDE;
        (u64::from(layer.wrapping_sub(self.lowest_layer) as u32) << self.tile_bits)
            | u64::from(tile)
    }

    pub fn layer(&self, key: u64) -> i32 {
        (key >> self.tile_bits) as i32 + self.lowest_layer
    }

    pub fn tile(&self, key: u64) -> [u32; 2] {
        const SIDE: u32 = PATCH as u32;
        let tile = (key & ((1 << self.tile_bits) - 1)) as u32;
        let patch = tile / (SIDE * SIDE);
        let (u, v) = (patch >> self.v_bits, patch & ((1 << self.v_bits) - 1));
        [u * SIDE + tile / SIDE % SIDE, v * SIDE + tile % SIDE]
    }
}

/// The runs of one tile within a [`SortedRuns`].
#[derive(Clone, Copy)]
pub(super) struct TileRuns {
    /// Packed, because sparse samples have about a group each.
    key_and_reach: u64,
    pub start: u16,
    pub count: u16,
    pub samples: u32,
}

impl TileRuns {
    pub fn key(self) -> u64 {
        self.key_and_reach >> u16::BITS
    }

    /// The bricks that their taps reach: bit 4 i + j for brick (i, j) from the tile's corner.
    pub fn reach(self) -> u16 {
        self.key_and_reach as u16
    }
}

/// Runs of neighbouring rows, sorted by key. Sorting each such list alone stays within the cache.
pub(super) struct SortedRuns {
    pub runs: Vec<Run>,
    pub groups: Vec<TileRuns>,
}

impl SortedRuns {
    /// How many of its groups have keys below this, and how many runs they hold.
    pub fn below(&self, key: u64) -> (usize, usize) {
        let groups = self.groups.partition_point(|group| group.key() < key);
        (groups, self.groups.get(groups).map_or(self.runs.len(), |next| next.start.into()))
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.runs[..]) + size_of_val(&self.groups[..])
    }
}

pub(super) struct Cutter<'a> {
    layout: &'a Layout,
    projection: Projection,
    keys: Keys,
    /// Unsorted runs with their reach, and for each its key above its place in that list.
    runs: Vec<(Run, u16)>,
    order: Vec<u64>,
}

impl<'a> Cutter<'a> {
    pub fn new(layout: &'a Layout, projection: Projection, keys: Keys) -> Self {
        Self { layout, projection, keys, runs: Vec::new(), order: Vec::new() }
    }

    pub fn cut(
        &mut self,
        block: &OwnedBlock,
        rows: impl Iterator<Item = usize>,
        monitor: Monitor,
    ) -> Result<Vec<SortedRuns>> {
        monitor.check()?;
        let mut lists = Vec::new();
        with_simd!(self.layout.level, |_simd| self.cut_rows(block, rows, &mut lists));
        lists.push(self.sort());
        Ok(lists)
    }

    #[inline(always)]
    fn cut_rows(
        &mut self,
        block: &OwnedBlock,
        rows: impl Iterator<Item = usize>,
        lists: &mut Vec<SortedRuns>,
    ) {
        let (mut keys, mut reaches) = ([0; MAX_RUN], [0; MAX_RUN]);
        let (projection, coder) = (self.projection, self.keys);
        let last_tap = self.layout.uv_width() as u32 - 1;
        for row in rows.filter(|&row| block.is_finite(row)) {
            let [u, v, w] = projection.ray(block.uvw[row]).position;
            for first in (0..block.channels()).step_by(MAX_RUN) {
                let count = MAX_RUN.min(block.channels() - first);
                // Whole vectors are quicker than a scalar tail, unless the row is very short.
                let padded = if count > 2 { count.next_multiple_of(8) } else { count };
                let scales = &block.scales[first..first + padded];
                for ((key, reach), &scale) in keys.iter_mut().zip(&mut reaches).zip(scales) {
                    let cell = [projection.cell(0, u * scale).0, projection.cell(1, v * scale).0];
                    *key = coder.encode(projection.layer(w * scale).0, cell);
                    *reach = reach_of(cell, last_tap);
                }
                let flags = block.row_flags(row).iter().skip(first / 8);
                for (keys, &flags) in keys[..count].chunks_mut(8).zip(flags) {
                    for (bit, key) in keys.iter_mut().enumerate() {
                        *key = if flags >> bit & 1 == 1 { FLAGGED } else { *key };
                    }
                }
                if self.runs.len() + MAX_RUN >= 1 << LIST_BITS {
                    lists.push(self.sort());
                }
                self.push_runs(row, block.first_channel + first, &keys[..count], &reaches[..count]);
            }
        }
    }

    #[inline(always)]
    fn push_runs(&mut self, row: usize, first_channel: usize, keys: &[u64], reaches: &[u32]) {
        let mut start = 0;
        while start < keys.len() {
            let (key, mut reach, mut end) = (keys[start], reaches[start], start + 1);
            while end < keys.len() && keys[end] == key {
                reach |= reaches[end];
                end += 1;
            }
            if key != FLAGGED {
                let channels = (((first_channel + start) << 8) | (end - start)) as u32;
                self.order.push((key << LIST_BITS) | self.runs.len() as u64);
                self.runs.push((Run { row: row as u32, channels }, reach as u16));
            }
            start = end;
        }
    }

    fn sort(&mut self) -> SortedRuns {
        self.order.sort_unstable();
        let tiles = || self.order.chunk_by(|a, b| a >> LIST_BITS == b >> LIST_BITS);
        let mut sorted = SortedRuns {
            runs: Vec::with_capacity(self.runs.len()),
            groups: Vec::with_capacity(tiles().count()),
        };
        for entries in tiles() {
            let mut group = TileRuns {
                key_and_reach: entries[0] >> LIST_BITS << u16::BITS,
                start: sorted.runs.len() as u16,
                count: entries.len() as u16,
                samples: 0,
            };
            for entry in entries {
                let (run, reach) = self.runs[(entry & ((1 << LIST_BITS) - 1)) as usize];
                group.samples += run.len() as u32;
                group.key_and_reach |= u64::from(reach);
                sorted.runs.push(run);
            }
            sorted.groups.push(group);
        }
        self.runs.clear();
        self.order.clear();
        sorted
    }
}

/// The bricks that a sample's taps reach, given the cell of the first.
#[inline(always)]
fn reach_of([u, v]: [u32; 2], last_tap: u32) -> u32 {
    let (u, v) = (u % TILE as u32, v % TILE as u32);
    let brick = |cell: u32| cell / BRICK as u32;
    let rows = (0x10 << (4 * brick(u + last_tap))) - (1 << (4 * brick(u)));
    let columns = (2 << brick(v + last_tap)) - (1 << brick(v));
    rows & (columns * 0x1111)
}

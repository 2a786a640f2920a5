//! Runs are neighbouring channels that share a first layer and a tile. These are lists of them.

use bytemuck::{Pod, Zeroable};

use crate::layout::{Layout, Projection, TILE};

/// The most channels in a run.
pub(crate) const MAX_RUN: usize = 128;
/// Tiles along the side of a patch, the least that one thread owns.
pub(super) const PATCH: usize = 4;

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
    pub(super) fn new(row: usize, channel: usize, len: usize) -> Self {
        Self { row: row as u32, channels: ((channel << 8) | len) as u32 }
    }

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
        let nearest =
            projection.ray([0.0, 0.0, layout.extent.w_min.min(layout.extent.max[2])], 1.0);
        // One to spare, since a sample's position is rounded in another order.
        let lowest_layer = projection.layer(nearest.position[2]).0 - 1;
        Self { lowest_layer, v_bits: bits[1], tile_bits: bits[0] + bits[1] + 2 * PATCH.ilog2() }
    }

    #[inline(always)]
    pub fn tile_number(&self, [u, v]: [u32; 2]) -> u32 {
        const SIDE: u32 = PATCH as u32;
        let (u, v) = (u / TILE as u32, v / TILE as u32);
        let patch = ((u / SIDE) << self.v_bits) | (v / SIDE);
        patch * SIDE * SIDE + u % SIDE * SIDE + v % SIDE
    }

    #[inline(always)]
    pub fn encode(&self, layer: i32, tile_number: u32) -> u64 {
        (u64::from(layer.wrapping_sub(self.lowest_layer) as u32) << self.tile_bits)
            | u64::from(tile_number)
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
    pub key_and_reach: u64,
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

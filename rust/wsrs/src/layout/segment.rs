//! Rows that are averaged together.

use std::ops::Range;

/// One of the caller's rows, and its slot in time if its segment has any.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Member {
    /// The block, above eight bits of slot. Blocks with channels are fewer than the channels.
    place: u32,
    row: u32,
}

impl Member {
    #[inline(always)]
    pub fn new(block: usize, row: usize) -> Self {
        Self { place: (block as u32) << 8, row: row as u32 }
    }

    #[inline(always)]
    pub fn in_slot(self, slot: u8) -> Self {
        Self { place: self.place | u32::from(slot), ..self }
    }

    /// So many rows further on in its block.
    #[inline(always)]
    pub fn after(self, rows: u32) -> Self {
        Self { row: self.row.wrapping_add(rows), ..self }
    }

    #[inline(always)]
    pub fn block(self) -> usize {
        (self.place >> 8) as usize
    }

    #[inline(always)]
    pub fn row(self) -> usize {
        self.row as usize
    }

    #[inline(always)]
    pub fn slot(self) -> usize {
        (self.place & 0xff) as usize
    }
}

/// Dumps along one track, which share a few rows of nodes; or loose rows, which have one each.
pub(crate) struct Segment {
    pub group: usize,
    pub members: Vec<Member>,
    /// How many dumps each row lies from its slot, towards the middle; empty if that is negligible.
    pub lags: Vec<f32>,
    /// Its rows in its group's block of nodes.
    pub nodes: Range<usize>,
    /// The number of its weights in time, unless its rows are loose. With lags, the slopes come next.
    pub in_time: Option<usize>,
}

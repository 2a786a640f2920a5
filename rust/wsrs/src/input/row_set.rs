//! A few rows with their coordinates laid out axis by axis, so that a vector holds many rows.

use super::OwnedBlock;

pub(crate) const SET_ROWS: usize = 64;

/// Places past `count` hold finite numbers, so loops may run over them all.
pub(crate) struct RowSet {
    pub count: usize,
    pub rows: [u32; SET_ROWS],
    /// How many of each row's samples are not flagged.
    pub samples: [u32; SET_ROWS],
    axes: [[f64; SET_ROWS]; 3],
}

impl RowSet {
    pub const EMPTY: Self =
        Self { count: 0, rows: [0; SET_ROWS], samples: [0; SET_ROWS], axes: [[0.0; SET_ROWS]; 3] };

    /// Takes the next rows that have samples; false if there are none.
    #[inline(always)]
    pub fn refill(&mut self, block: &OwnedBlock, rows: &mut impl Iterator<Item = usize>) -> bool {
        let mut count = 0;
        let mut take = |k: usize, row: usize, samples: usize| {
            [self.axes[0][k], self.axes[1][k], self.axes[2][k]] = block.uvw[row];
            (self.rows[k], self.samples[k], count) = (row as u32, samples as u32, k + 1);
        };
        if block.is_whole() && block.channels() > 0 {
            (0..SET_ROWS).zip(rows).for_each(|(k, row)| take(k, row, block.channels()));
        } else {
            let with_samples = rows.filter_map(|row| Some((row, block.row_samples(row)?)));
            (0..SET_ROWS).zip(with_samples).for_each(|(k, (row, samples))| take(k, row, samples));
        }
        self.count = count;
        count > 0
    }

    #[inline(always)]
    pub fn uvw(&self, place: usize) -> [f64; 3] {
        [self.axes[0][place], self.axes[1][place], self.axes[2][place]]
    }
}

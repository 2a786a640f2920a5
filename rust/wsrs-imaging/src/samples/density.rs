//! The cells of half the uv plane, and the summed weight in each.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Rows;
use crate::Real;
use crate::parts::{each, is_shared};

/// Threads that add to a density at once. Each owns the cells of every so many pages.
const OWNERS: usize = 16;
const PAGE_CELLS: usize = 512;

/// Cells are numbered row by row.
#[derive(Clone, Copy)]
pub struct Cells {
    /// Along u and v: cells for a metre at 1 Hz.
    pub scales: [f64; 2],
    pub row_length: usize,
    pub count: usize,
    /// If so, cells lie about whole numbers and (0, 0) is the first, so that Hermitian twins have
    /// opposite numbers. If not, they lie between them, and v > 0 is kept, with u = 0 in mid-row.
    pub are_centred: bool,
}

impl Cells {
    /// The cell of each of a row's channels. Only samples without weight lie off the grid.
    #[inline(always)]
    pub(super) fn of_row(&self, [u, v, _]: [f64; 3], freq: &[f64], out: &mut [f64]) {
        let sign = if self.are_centred || v > 0.0 { 1.0 } else { -1.0 };
        let (across, up) = (u * sign * self.scales[0], v * sign * self.scales[1]);
        let (length, pairs) = (self.row_length as f64, out.iter_mut().zip(freq));
        if self.are_centred {
            let place =
                |f: f64| (up * f).round_ties_even() * length + (across * f).round_ties_even();
            pairs.for_each(|(cell, &f)| *cell = place(f).abs());
        } else {
            let middle = (self.row_length / 2) as f64;
            pairs.for_each(|(cell, f)| {
                *cell = (up * f).floor() * length + (across * f).floor() + middle
            });
        }
    }

    #[inline(always)]
    pub(super) fn number(&self, cell: f64) -> usize {
        (cell as i64).clamp(0, self.count as i64 - 1) as usize
    }

    /// Each cell gets its terms in the rows' order, however many threads there are.
    pub fn add<T: Real>(&self, rows: Rows, weights: &[T], sums: &mut [f64]) {
        let (channels, owners) = (rows.freq.len(), if is_shared() { OWNERS } else { 1 });
        // Neighbouring channels mostly share a cell, so each run of them is summed first.
        let runs = each(
            rows.parts(),
            #[inline(always)]
            |part| {
                let (mut lists, mut cells) = (vec![Vec::new(); owners], vec![0.0; channels]);
                for row in part {
                    self.of_row(rows.uvw[row], rows.freq, &mut cells);
                    let mut total = 0.0;
                    for (channel, weight) in
                        weights[row * channels..][..channels].iter().enumerate()
                    {
                        total += weight.double();
                        if cells.get(channel + 1) != Some(&cells[channel]) {
                            let cell = self.number(cells[channel]);
                            let twins = if self.are_centred && cell == 0 { 2.0 } else { 1.0 };
                            lists[(cell / PAGE_CELLS) & (owners - 1)].push((cell, twins * total));
                            total = 0.0;
                        }
                    }
                }
                lists
            },
        );
        // SAFETY: the types have one size and alignment, and the slice is borrowed exclusively.
        let sums = unsafe { &*(std::ptr::from_mut(sums) as *const [AtomicU64]) };
        each(0..owners, |owner| {
            for &(cell, total) in runs.iter().flat_map(|lists| &lists[owner]) {
                sums[cell]
                    .store((f64::from_bits(sums[cell].load(Relaxed)) + total).to_bits(), Relaxed);
            }
        });
    }
}

//! The caller's arrays of predicted visibilities.

use num_complex::Complex;
use rayon::prelude::*;

use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::real::Real;
use crate::base::shared::Shared;
use crate::input::Observation;

/// A block's predicted visibilities, which many threads write, each to its own runs.
pub(super) type Output<'a, D> = Shared<'a, Complex<D>>;

/// Zeroes each block's visibilities.
pub(crate) fn clear<D: Real>(vis: &mut [&mut [Complex<D>]], monitor: Monitor) -> Result<()> {
    let pieces = vis.par_iter_mut().flat_map(|vis| vis.par_chunks_mut(1 << 16));
    pieces.try_for_each(|vis| monitor.check().map(|()| vis.fill(Complex::default())))
}

/// Zeroes the rows that are wholly flagged, or have no finite coordinates.
pub(super) fn clear_rows_without_samples<D: Real>(
    observation: &Observation,
    vis: &mut [&mut [Complex<D>]],
    monitor: Monitor,
) -> Result<()> {
    const ROWS: usize = 1 << 12;
    let blocks = observation.blocks.par_iter().zip(vis).filter(|(block, _)| !block.is_whole());
    blocks.try_for_each(|(block, vis)| {
        vis.par_chunks_mut(ROWS * block.channels()).enumerate().try_for_each(|(piece, vis)| {
            let rows = (piece * ROWS..).zip(vis.chunks_mut(block.channels()));
            let empty = rows.filter(|(row, _)| block.row_samples(*row).is_none());
            empty.for_each(|(_, vis)| vis.fill(Complex::default()));
            monitor.check()
        })
    })
}

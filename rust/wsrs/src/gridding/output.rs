//! The caller's arrays of predicted visibilities.

use num_complex::Complex;
use rayon::prelude::*;

use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::real::Real;
use crate::base::shared::Shared;

/// A block's predicted visibilities, which many threads write, each to its own runs.
pub(super) type Output<'a, D> = Shared<'a, Complex<D>>;

/// Zeroes each block's visibilities.
pub(crate) fn clear<D: Real>(vis: &mut [&mut [Complex<D>]], monitor: Monitor) -> Result<()> {
    let pieces = vis.par_iter_mut().flat_map(|vis| vis.par_chunks_mut(1 << 16));
    pieces.try_for_each(|vis| monitor.check().map(|()| vis.fill(Complex::default())))
}

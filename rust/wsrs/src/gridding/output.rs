//! The caller's arrays of predicted visibilities.

use std::marker::PhantomData;

use num_complex::Complex;
use rayon::prelude::*;

use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::real::Real;

/// A block's predicted visibilities, which many threads write, each to its own runs.
pub(super) struct Output<'a, D> {
    start: *mut Complex<D>,
    len: usize,
    borrow: PhantomData<&'a mut [Complex<D>]>,
}

// SAFETY: the only access is `part`, whose callers keep threads apart.
unsafe impl<D: Send> Sync for Output<'_, D> {}

impl<'a, D: Real> Output<'a, D> {
    pub fn new(vis: &'a mut [Complex<D>]) -> Self {
        Self { start: vis.as_mut_ptr(), len: vis.len(), borrow: PhantomData }
    }

    #[inline(always)]
    pub fn address(&self, index: usize) -> *const Complex<D> {
        self.start.wrapping_add(index)
    }

    /// # Safety
    /// Nothing else may use these samples while the slice lives.
    #[inline(always)]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn part(&self, start: usize, len: usize) -> &mut [Complex<D>] {
        assert!(start + len <= self.len);
        // SAFETY: within the borrowed slice, and the caller rules out other users.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(start), len) }
    }
}

/// Zeroes each block's visibilities.
pub(crate) fn clear<D: Real>(vis: &mut [&mut [Complex<D>]], monitor: Monitor) -> Result<()> {
    let pieces = vis.par_iter_mut().flat_map(|vis| vis.par_chunks_mut(1 << 16));
    pieces.try_for_each(|vis| monitor.check().map(|()| vis.fill(Complex::default())))
}

//! The caller's weights.

use super::OwnedBlock;
use crate::base::error::{Result, check_length};
use crate::base::real::Float;
use crate::base::simd::prefetch_range;

/// The weights of one block's samples. A sample of zero weight has no effect, even if it is NaN.
#[derive(Debug, Clone, Copy)]
pub struct Weights<'a, T> {
    pub(crate) values: Option<&'a [T]>,
    by_row: bool,
    pub(crate) by_channel: bool,
    pub(crate) ignored: Option<&'a [bool]>,
}

impl<'a, T: Float> Weights<'a, T> {
    /// Weight 1 for every sample.
    pub fn unit() -> Self {
        Self { values: None, by_row: false, by_channel: false, ignored: None }
    }

    /// A weight for each sample, laid out like the visibilities.
    pub fn per_sample(values: &'a [T]) -> Self {
        Self { values: Some(values), by_row: true, by_channel: true, ignored: None }
    }

    /// A weight for each row, shared by its channels.
    pub fn per_row(values: &'a [T]) -> Self {
        Self { by_channel: false, ..Self::per_sample(values) }
    }

    /// A weight for each channel, shared by all rows.
    pub fn per_channel(values: &'a [T]) -> Self {
        Self { by_row: false, ..Self::per_sample(values) }
    }

    /// Gives zero weight to the samples marked `true`, in addition to the plan's flags.
    pub fn ignoring(self, ignored: &'a [bool]) -> Self {
        Self { ignored: Some(ignored), ..self }
    }

    pub(crate) fn is_per_sample(&self) -> bool {
        self.by_row && self.by_channel
    }

    #[inline(always)]
    pub(crate) fn position(&self, block: &OwnedBlock, row: usize, column: usize) -> usize {
        match (self.by_row, self.by_channel) {
            (true, true) => row * block.channels() + column,
            (true, false) => row,
            (false, _) => column,
        }
    }

    /// Asks for the memory of `count` samples' weights, from this one on.
    #[inline(always)]
    pub(crate) fn prefetch(&self, block: &OwnedBlock, row: usize, column: usize, count: usize) {
        if let Some(values) = self.values {
            let first = values.as_ptr().wrapping_add(self.position(block, row, column));
            prefetch_range(first, if self.by_channel { count } else { 1 });
        }
    }

    #[inline(always)]
    pub(crate) fn at(&self, block: &OwnedBlock, row: usize, column: usize) -> T {
        if self.ignored.is_some_and(|ignored| ignored[row * block.channels() + column]) {
            return T::ZERO;
        }
        self.values.map_or(T::of(1.0), |values| values[self.position(block, row, column)])
    }

    pub(super) fn check(&self, block: &OwnedBlock) -> Result<()> {
        if let Some(values) = self.values {
            let rows = if self.by_row { block.uvw.len() } else { 1 };
            let channels = if self.by_channel { block.channels() } else { 1 };
            check_length("weights", values.len(), rows * channels)?;
        }
        self.ignored.map_or(Ok(()), |mask| check_length("ignored", mask.len(), block.samples()))
    }
}

//! From correlations to weighted samples, and from predictions back to correlations.

pub mod continuum;
pub mod density;
pub mod gains;
pub mod rank_filter;
pub mod spectra;
pub mod stokes;
pub mod weights;

use std::ops::Range;

use crate::parts::PART;

/// Rows that share their channels. Their samples are laid out as (rows, channels).
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    /// In metres.
    pub uvw: &'a [[f64; 3]],
    pub freq: &'a [f64],
}

impl Rows<'_> {
    /// Rows in a part.
    fn step(&self) -> usize {
        (PART / 4 / self.freq.len()).max(1)
    }

    fn parts(&self) -> impl Iterator<Item = Range<usize>> {
        let (rows, step) = (self.uvw.len(), self.step());
        (0..rows).step_by(step).map(move |first| first..rows.min(first + step))
    }
}

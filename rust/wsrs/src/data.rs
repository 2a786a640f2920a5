//! The caller's visibilities and weights, and the checks on them.

use std::marker::PhantomData;

use num_complex::Complex;
use rayon::prelude::*;

use crate::error::{Error, Result, check_length};
use crate::observation::{Observation, Window};
use crate::progress::Monitor;
use crate::real::{Float, Real};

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

    #[inline(always)]
    pub(crate) fn position(&self, window: &Window, row: usize, column: usize) -> usize {
        match (self.by_row, self.by_channel) {
            (true, true) => row * window.channels() + column,
            (true, false) => row,
            (false, _) => column,
        }
    }

    #[inline(always)]
    pub(crate) fn at(&self, window: &Window, row: usize, column: usize) -> T {
        if self.ignored.is_some_and(|ignored| ignored[row * window.channels() + column]) {
            return T::ZERO;
        }
        self.values.map_or(T::of(1.0), |values| values[self.position(window, row, column)])
    }

    fn check(&self, window: &Window) -> Result<()> {
        if let Some(values) = self.values {
            let rows = if self.by_row { window.uvw.len() } else { 1 };
            let channels = if self.by_channel { window.channels() } else { 1 };
            check_length("weights", values.len(), rows * channels)?;
        }
        self.ignored.map_or(Ok(()), |mask| check_length("ignored", mask.len(), window.samples()))
    }
}

pub(crate) fn check_visibilities(
    observation: &Observation,
    lengths: impl ExactSizeIterator<Item = usize>,
) -> Result<()> {
    check_length("the list of vis", lengths.len(), observation.windows.len())?;
    let mut pairs = lengths.zip(&observation.windows);
    pairs.try_for_each(|(length, window)| check_length("vis", length, window.samples()))
}

pub(crate) fn check_weights<D: Float>(
    observation: &Observation,
    weights: &[Weights<D>],
) -> Result<()> {
    check_length("the list of weights", weights.len(), observation.windows.len())?;
    weights.iter().zip(&observation.windows).try_for_each(|(weights, window)| weights.check(window))
}

/// Refuses a non-finite `uvw` whose row has a sample that counts.
pub(crate) fn check_broken_rows<D: Float>(
    observation: &Observation,
    weights: Option<&[Weights<D>]>,
) -> Result<()> {
    for (block, window) in observation.windows.iter().enumerate() {
        let weights = weights.map_or(Weights::unit(), |weights| weights[block]);
        for &row in &window.broken_rows {
            let weight = |channel: usize| weights.at(window, row, window.columns[channel] as usize);
            if window.unflagged(row).any(|channel| weight(channel) != D::ZERO) {
                let axis = window.uvw[row].iter().position(|value| !value.is_finite());
                return Err(Error::NotFinite {
                    name: "uvw",
                    block,
                    index: [row, axis.unwrap_or(0)],
                });
            }
        }
    }
    Ok(())
}

/// Names the first input that explains a non-finite weighted visibility.
pub(crate) fn find_culprit<D: Float>(
    observation: &Observation,
    vis: Option<&[&[Complex<D>]]>,
    weights: &[Weights<D>],
) -> Error {
    let in_row = |block: usize, row: usize| {
        let window = &observation.windows[block];
        let faults = window.unflagged(row).filter_map(|channel| {
            let column = window.columns[channel] as usize;
            let weight = weights[block].at(window, row, column).wide();
            let value =
                vis.map_or(Complex::default(), |vis| vis[block][row * window.channels() + column]);
            let is_finite = value.re.wide().is_finite() && value.im.wide().is_finite();
            let name = if weight.is_finite() { "vis" } else { "weights" };
            (!weight.is_finite() || (weight != 0.0 && !is_finite)).then_some((column, name))
        });
        faults.min().map(|(column, name)| Error::NotFinite { name, block, index: [row, column] })
    };
    let mut windows = observation.windows.iter().enumerate();
    let culprit = windows.find_map(|(block, window)| {
        (0..window.uvw.len()).into_par_iter().find_map_first(|row| in_row(block, row))
    });
    culprit.unwrap_or(Error::Overflow { name: if vis.is_some() { "vis" } else { "image" } })
}

/// A block's predicted visibilities, which many threads write, each to its own runs.
pub(crate) struct Output<'a, D> {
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

/// The gridder knows only that some value was not finite.
pub(crate) fn explain(result: Result<()>, culprit: impl FnOnce() -> Error) -> Result<()> {
    result.map_err(|error| if matches!(error, Error::Overflow { .. }) { culprit() } else { error })
}

/// Zeroes each block's visibilities.
pub(crate) fn clear<D: Real>(vis: &mut [&mut [Complex<D>]], monitor: Monitor) -> Result<()> {
    let pieces = vis.par_iter_mut().flat_map(|vis| vis.par_chunks_mut(1 << 16));
    pieces.try_for_each(|vis| monitor.check().map(|()| vis.fill(Complex::default())))
}

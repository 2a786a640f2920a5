//! Checks the arrays of a call, and names the value that spoilt one.

use num_complex::Complex;
use rayon::prelude::*;

use super::{Observation, Weights};
use crate::base::error::{Error, Result, check_length};
use crate::base::real::Float;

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

/// The gridder knows only that some value was not finite.
pub(crate) fn explain(result: Result<()>, culprit: impl FnOnce() -> Error) -> Result<()> {
    result.map_err(|error| if matches!(error, Error::Overflow { .. }) { culprit() } else { error })
}

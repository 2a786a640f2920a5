//! Checks the arrays of a call, and names the value that spoilt one.

use num_complex::Complex;
use rayon::prelude::*;

use super::{ImageGeometry, Observation, Weights};
use crate::base::error::{Error, Result, check_length};
use crate::base::real::Float;

pub(crate) fn check_visibilities(
    observation: &Observation,
    lengths: impl ExactSizeIterator<Item = usize>,
) -> Result<()> {
    check_length("the list of vis", lengths.len(), observation.blocks.len())?;
    let mut pairs = lengths.zip(&observation.blocks);
    pairs.try_for_each(|(length, block)| check_length("vis", length, block.samples()))
}

pub(crate) fn check_weights<D: Float>(
    observation: &Observation,
    weights: &[Weights<D>],
) -> Result<()> {
    check_length("the list of weights", weights.len(), observation.blocks.len())?;
    weights.iter().zip(&observation.blocks).try_for_each(|(weights, block)| weights.check(block))
}

/// Refuses a non-finite `uvw` whose row has a sample that counts.
pub(crate) fn check_broken_rows<D: Float>(
    observation: &Observation,
    weights: Option<&[Weights<D>]>,
) -> Result<()> {
    for (number, block) in observation.blocks.iter().enumerate() {
        let weights = weights.map_or(Weights::unit(), |weights| weights[number]);
        for &row in &block.broken_rows {
            let weight = |channel: usize| weights.at(block, row, block.columns[channel] as usize);
            if block.unflagged(row).any(|channel| weight(channel) != D::ZERO) {
                let axis = block.uvw[row].iter().position(|value| !value.is_finite());
                return Err(Error::NotFinite {
                    name: "uvw",
                    block: number,
                    index: [row, axis.unwrap_or(0)],
                });
            }
        }
    }
    Ok(())
}

/// Names the first input that explains a non-finite weighted visibility.
pub(crate) fn find_bad_value<D: Float>(
    observation: &Observation,
    vis: Option<&[&[Complex<D>]]>,
    weights: &[Weights<D>],
) -> Error {
    let in_row = |number: usize, row: usize| {
        let block = &observation.blocks[number];
        let faults = block.unflagged(row).filter_map(|channel| {
            let column = block.columns[channel] as usize;
            let weight = weights[number].at(block, row, column).wide();
            let value =
                vis.map_or(Complex::default(), |vis| vis[number][row * block.channels() + column]);
            let is_finite = value.re.wide().is_finite() && value.im.wide().is_finite();
            let name = if weight.is_finite() { "vis" } else { "weights" };
            (!weight.is_finite() || (weight != 0.0 && !is_finite)).then_some((column, name))
        });
        faults.min().map(|(column, name)| Error::NotFinite {
            name,
            block: number,
            index: [row, column],
        })
    };
    let mut blocks = observation.blocks.iter().enumerate();
    let bad_value = blocks.find_map(|(number, block)| {
        (0..block.uvw.len()).into_par_iter().find_map_first(|row| in_row(number, row))
    });
    bad_value.unwrap_or(Error::Overflow { name: if vis.is_some() { "vis" } else { "image" } })
}

/// Names the first pixel that explains a non-finite sum.
pub(crate) fn find_bad_pixel<D: Float>(geometry: &ImageGeometry, image: &[D]) -> Error {
    match image.iter().position(|pixel| !pixel.wide().is_finite()) {
        Some(at) => Error::NotFinite {
            name: "image",
            block: 0,
            index: [at / geometry.nx, at % geometry.nx],
        },
        None => Error::Overflow { name: "image" },
    }
}

/// Replaces an overflow with `bad_value`, since the gridder reports any non-finite sum as one.
pub(crate) fn explain(result: Result<()>, bad_value: impl FnOnce() -> Error) -> Result<()> {
    result
        .map_err(|error| if matches!(error, Error::Overflow { .. }) { bad_value() } else { error })
}

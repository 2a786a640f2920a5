//! Slices over NumPy's memory.
//!
//! These bypass the `numpy` crate's register of borrows, which a fork in mid-call would leave
//! locked. The package checks that outputs overlap nothing, and like any NumPy function that
//! releases the GIL, it relies on other threads to leave a call's arrays alone.

use numpy::{Element, PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use wsrs::{Float, Weights};

pub type Array<'py> = Bound<'py, PyAny>;

pub fn slice<'a, E: Element + 'a>(array: &'a Array) -> PyResult<&'a [E]> {
    // SAFETY: see the module's header.
    Ok(unsafe { array.cast::<PyArray1<E>>()?.as_slice() }?)
}

#[allow(clippy::mut_from_ref)]
pub fn slice_mut<'a, E: Element + 'a>(array: &'a Array) -> PyResult<&'a mut [E]> {
    // SAFETY: see the module's header.
    Ok(unsafe { array.cast::<PyArray1<E>>()?.as_slice_mut() }?)
}

pub fn slices<'a, E: Element + 'a>(arrays: &'a [Array]) -> PyResult<Vec<&'a [E]>> {
    arrays.iter().map(slice).collect()
}

pub fn slices_mut<'a, E: Element + 'a>(arrays: &'a [Array]) -> PyResult<Vec<&'a mut [E]>> {
    arrays.iter().map(slice_mut).collect()
}

/// A block's weights, whether they vary by row and by channel, and the samples to ignore.
#[derive(FromPyObject)]
pub struct BlockWeights<'py>(Option<Array<'py>>, bool, bool, Option<Array<'py>>);

pub fn weights<'a, T: Float + Element>(
    blocks: &'a [BlockWeights],
) -> PyResult<Vec<Weights<'a, T>>> {
    let borrow = |BlockWeights(values, by_row, by_channel, ignored): &'a BlockWeights| {
        let weights = match (values.as_ref().map(slice).transpose()?, by_row, by_channel) {
            (None, ..) => Weights::unit(),
            (Some(values), true, true) => Weights::per_sample(values),
            (Some(values), true, false) => Weights::per_row(values),
            (Some(values), false, _) => Weights::per_channel(values),
        };
        Ok(ignored
            .as_ref()
            .map(slice)
            .transpose()?
            .map_or(weights, |ignored| weights.ignoring(ignored)))
    };
    blocks.iter().map(borrow).collect()
}

/// A block's `uvw`, frequencies, flags and baselines.
#[derive(FromPyObject)]
pub struct BlockCoordinates<'py>(Array<'py>, Array<'py>, Option<Array<'py>>, Option<Array<'py>>);

pub fn blocks<'a>(blocks: &'a [BlockCoordinates]) -> PyResult<Vec<wsrs::Block<'a>>> {
    let borrow = |BlockCoordinates(uvw, freq, flags, baselines): &'a BlockCoordinates| {
        let block = wsrs::Block::new(slice::<f64>(uvw)?.as_chunks().0, slice(freq)?);
        let block =
            flags.as_ref().map(slice).transpose()?.map_or(block, |flags| block.flags(flags));
        Ok(baselines.as_ref().map(slice).transpose()?.map_or(block, |each| block.baselines(each)))
    };
    blocks.iter().map(borrow).collect()
}

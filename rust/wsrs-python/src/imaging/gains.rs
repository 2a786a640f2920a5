//! The bindings of a direction's gains.

use numpy::Element;
use pyo3::prelude::*;
use wsrs::Complex;
use wsrs_imaging::samples::gains::{Gains, Term};

use super::samples::{WORK_OF_A_SAMPLE, rows_of};
use super::{pass, typed};
use crate::arrays::{Array, slice, slice_mut, slices, slices_mut};

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(gather_hands, module)?)?;
    module.add_function(wrap_pyfunction!(scatter_to_hands, module)?)?;
    module.add_function(wrap_pyfunction!(gain_responses, module)?)
}

/// The fields of [`Gains`].
#[derive(FromPyObject)]
struct Fields<'py>([Array<'py>; 2], Array<'py>, Array<'py>, Array<'py>, [usize; 3]);

impl Fields<'_> {
    fn gains<T>(&self) -> PyResult<Gains<'_, T>>
    where
        Complex<T>: Element,
    {
        let Self(rows, labels, places, table, shape) = self;
        Ok(Gains {
            rows: rows_of(rows)?,
            labels: slice(labels)?.as_chunks().0,
            places: slice(places)?,
            table: slice(table)?,
            shape: *shape,
        })
    }
}

type TermFields = Vec<(usize, usize, usize, [f64; 2])>;

fn terms(fields: TermFields) -> Vec<Term> {
    Vec::from_iter(fields.into_iter().map(|(hand, first, second, [re, im])| Term {
        hand,
        first,
        second,
        factor: Complex::new(re, im),
    }))
}

#[pyfunction]
fn gather_hands(
    gains: Fields,
    pol: TermFields,
    centre: [f64; 3],
    hands: Vec<Array>,
    out: Array,
    threads: usize,
) -> PyResult<()> {
    let (py, pol) = (out.py(), terms(pol));
    typed!(out, T => {
        let (gains, hands, out) = (gains.gains::<T>()?, slices(&hands)?, slice_mut(&out)?);
        pass(py, (threads, WORK_OF_A_SAMPLE * out.len()), || gains.gather((&pol, centre), &hands, out))
    })
}

#[pyfunction]
fn scatter_to_hands(
    gains: Fields,
    pol: TermFields,
    centre: [f64; 3],
    vis: Array,
    hands: Vec<Array>,
    threads: usize,
) -> PyResult<()> {
    let (py, pol) = (vis.py(), terms(pol));
    typed!(vis, T => {
        let (gains, vis, hands) = (gains.gains::<T>()?, slice(&vis)?, slices_mut(&hands)?);
        pass(py, (threads, WORK_OF_A_SAMPLE * vis.len()), || gains.scatter((&pol, centre), vis, hands))
    })
}

#[pyfunction]
fn gain_responses(
    py: Python,
    gains: Fields,
    pols: Vec<TermFields>,
    weights: Vec<Array>,
    threads: usize,
) -> PyResult<(Vec<f64>, usize)> {
    let pols = Vec::from_iter(pols.into_iter().map(terms));
    typed!(gains.3, T => {
        let (gains, weights) = (gains.gains::<T>()?, slices(&weights)?);
        pass(py, (threads, WORK_OF_A_SAMPLE * weights[0].len()), || gains.responses(&pols, &weights))
    })
}

//! The bindings of a facet's gains and edges.

use numpy::Element;
use pyo3::prelude::*;
use wsrs::Complex;
use wsrs_imaging::samples::gains::{Gains, Pol, Term};
use wsrs_imaging::{Real, feather};

use super::samples::{WORK_OF_A_SAMPLE, rows_of};
use super::{pass, typed};
use crate::arrays::{Array, slice, slice_mut, slices, slices_mut};

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(feather_shares, module)?)?;
    module.add_function(wrap_pyfunction!(gather_hands, module)?)?;
    module.add_function(wrap_pyfunction!(scatter_to_hands, module)?)?;
    module.add_function(wrap_pyfunction!(gain_response, module)?)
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

type PolFields = Vec<Vec<(usize, usize, [f64; 2])>>;

fn pol_of<T: Real>(fields: &PolFields) -> Pol<T> {
    let term = |&(first, second, [re, im]): &(usize, usize, [f64; 2])| Term {
        first,
        second,
        factor: Complex::new(T::of(re), T::of(im)),
    };
    Vec::from_iter(fields.iter().map(|terms| terms.iter().map(term).collect()))
}

#[pyfunction]
fn gather_hands(
    gains: Fields,
    pol: PolFields,
    centre: [f64; 3],
    hands: Vec<Array>,
    weights: Array,
    out: Array,
    threads: usize,
) -> PyResult<()> {
    typed!(out, T => {
        let (gains, hands, weights) = (gains.gains::<T>()?, slices(&hands)?, slice(&weights)?);
        let (py, pol, out) = (out.py(), pol_of(&pol), slice_mut(&out)?);
        let work = || gains.gather((&pol, centre), (&hands, weights), out);
        pass(py, (threads, WORK_OF_A_SAMPLE * weights.len()), work)
    })
}

#[pyfunction]
fn scatter_to_hands(
    gains: Fields,
    pol: PolFields,
    centre: [f64; 3],
    vis: Array,
    hands: Vec<Array>,
    threads: usize,
) -> PyResult<()> {
    typed!(vis, T => {
        let (gains, hands) = (gains.gains::<T>()?, slices_mut(&hands)?);
        let (py, pol, vis) = (vis.py(), pol_of(&pol), slice(&vis)?);
        let work = || gains.scatter((&pol, centre), vis, hands);
        pass(py, (threads, WORK_OF_A_SAMPLE * vis.len()), work)
    })
}

/// Of one polarisation with itself, or of two.
#[pyfunction]
fn gain_response(
    gains: Fields,
    pols: Vec<PolFields>,
    weights: Array,
    threads: usize,
) -> PyResult<(f64, usize)> {
    typed!(weights, T => {
        let (gains, pols) = (gains.gains::<T>()?, Vec::from_iter(pols.iter().map(pol_of)));
        let (py, weights) = (weights.py(), slice(&weights)?);
        let work = || gains.response([&pols[0], &pols[pols.len() - 1]], weights);
        pass(py, (threads, WORK_OF_A_SAMPLE * weights.len()), work)
    })
}

#[pyfunction]
fn feather_shares(
    runs: [Array; 2],
    radius: i64,
    corner: [i64; 2],
    out: (Array, usize),
    threads: usize,
) -> PyResult<()> {
    let runs = [slice(&runs[0])?.as_chunks().0, slice(&runs[1])?.as_chunks().0];
    let (py, out) = (out.0.py(), (slice_mut(&out.0)?, out.1));
    pass(py, (threads, out.0.len()), || feather::shares(runs, radius, corner, out))
}

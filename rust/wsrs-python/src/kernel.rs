//! A least-misfit kernel, evaluated on arrays.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;
use wsrs::LeastMisfitKernel;

use crate::arrays::{Array, slice};
use crate::errors::to_python;

type Values<'py> = PyResult<Bound<'py, PyArray1<f64>>>;

#[pyclass(frozen, module = "wsrs._core")]
pub struct Kernel(Arc<LeastMisfitKernel>);

#[pymethods]
impl Kernel {
    #[new]
    fn new(width: usize, crop: f64) -> PyResult<Self> {
        LeastMisfitKernel::new(width, crop).map(Self).map_err(to_python)
    }

    #[getter]
    fn error_bound(&self) -> f64 {
        self.0.error_bound()
    }

    fn weights<'py>(&self, offsets: Array<'py>) -> Values<'py> {
        evaluate(&offsets, |offset| self.0.weights(offset))
    }

    fn correction<'py>(&self, x: Array<'py>) -> Values<'py> {
        evaluate(&x, |x| [self.0.correction(x)])
    }

    fn map_error<'py>(&self, x: Array<'py>) -> Values<'py> {
        evaluate(&x, |x| [self.0.map_error(x)])
    }
}

fn evaluate<'py, R: IntoIterator<Item = f64>>(
    points: &Array<'py>,
    function: impl Fn(f64) -> R + Sync,
) -> Values<'py> {
    let (py, points) = (points.py(), slice::<f64>(points)?);
    Ok(py
        .detach(|| points.iter().flat_map(|&point| function(point)).collect::<Vec<_>>())
        .into_pyarray(py))
}

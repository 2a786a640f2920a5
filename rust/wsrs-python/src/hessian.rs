//! The parts of a Hessian, which the package puts together.

use pyo3::prelude::*;

use crate::arrays::{Array, slice, slice_mut};
use crate::errors::to_python;
use crate::threads::run;
use crate::{Precision, in_precision};

#[pyclass(frozen, module = "wsrs._core")]
pub struct Shares(wsrs::Shares);

#[pymethods]
impl Shares {
    #[staticmethod]
    fn find(w_range: [f64; 2], depth: f64, tolerance: f64) -> Option<Self> {
        wsrs::Shares::new(w_range, depth, tolerance).map(Self)
    }

    #[getter]
    fn layers(&self) -> usize {
        self.0.layers()
    }

    fn w_of_layer(&self, layer: usize) -> f64 {
        self.0.w_of_layer(layer)
    }

    fn fill(
        &self,
        layer: usize,
        w: Array,
        scales: Array,
        vis: Array,
        threads: usize,
    ) -> PyResult<()> {
        let (py, place) = (vis.py(), (slice(&w)?, slice(&scales)?));
        if let Ok(vis) = slice_mut(&vis) {
            return run(py, threads, None, |progress| {
                self.0.fill::<f32>(layer, place, vis, progress)
            });
        }
        let vis = slice_mut(&vis)?;
        run(py, threads, None, |progress| self.0.fill::<f64>(layer, place, vis, progress))
    }
}

#[pyclass(module = "wsrs._core")]
pub struct Convolver(Precision<wsrs::Convolver<f32>, wsrs::Convolver<f64>>);

#[pymethods]
impl Convolver {
    #[staticmethod]
    fn cost(size: [usize; 2], double: bool) -> PyResult<(usize, f64)> {
        let cost = if double { wsrs::Convolver::<f64>::cost } else { wsrs::Convolver::<f32>::cost };
        cost(size).map_err(to_python)
    }

    #[new]
    fn new(size: [usize; 2], heights: Array, double: bool) -> PyResult<Self> {
        let heights = slice(&heights)?.to_vec();
        let made = match double {
            true => wsrs::Convolver::new(size, heights).map(Precision::Double),
            false => wsrs::Convolver::new(size, heights).map(Precision::Single),
        };
        made.map(Self).map_err(to_python)
    }

    fn push(&mut self, py: Python, w: f64, psf: Array, threads: usize) -> PyResult<()> {
        in_precision!(&mut self.0, |convolver| {
            let psf = slice(&psf)?;
            run(py, threads, None, |progress| convolver.push(w, psf, progress))
        })
    }

    fn apply(
        &self,
        model: Array,
        image: Array,
        threads: usize,
        observer: Py<PyAny>,
    ) -> PyResult<()> {
        in_precision!(&self.0, |convolver| {
            let (py, model, image) = (model.py(), slice(&model)?, slice_mut(&image)?);
            run(py, threads, Some(&observer), |progress| convolver.apply(model, image, progress))
        })
    }
}

//! The bindings of the passes over finished images.

use pyo3::prelude::*;
use wsrs_imaging::{Real, pixels};

use super::{pass, typed};
use crate::arrays::{Array, slice, slice_mut};

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(scale_pixels, module)?)?;
    module.add_function(wrap_pyfunction!(peak_pixel, module)?)?;
    module.add_function(wrap_pyfunction!(store_pixels, module)?)
}

#[pyfunction]
fn scale_pixels(py: Python, image: Array, factor: f64, threads: usize) -> PyResult<bool> {
    typed!(image, T => {
        let image = slice_mut::<T>(&image)?;
        pass(py, (threads, image.len()), || pixels::scale(image, factor))
    })
}

#[pyfunction]
fn peak_pixel(py: Python, image: Array, threads: usize) -> PyResult<usize> {
    typed!(image, T => {
        let image = slice::<T>(&image)?;
        pass(py, (threads, image.len()), || pixels::peak(image))
    })
}

#[pyfunction]
fn store_pixels(image: Array, outside: Option<Array>, blank: f64, stored: Array) -> PyResult<u32> {
    let outside = outside.as_ref().map(slice::<bool>).transpose()?;
    typed!(image, T => {
        let (py, image, stored) = (image.py(), slice::<T>(&image)?, slice_mut(&stored)?);
        let outside = outside.map(|outside| (outside, T::of(blank)));
        Ok(py.detach(|| pixels::store(image, outside, stored)))
    })
}

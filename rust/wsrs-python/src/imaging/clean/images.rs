//! Passes over single images.

use numpy::PyArray1;
use pyo3::prelude::*;
use wsrs_imaging::clean::transforms::{Lines, add_rows, convolve_columns, transform_rows};
use wsrs_imaging::clean::{arithmetic, noise, patches};

use super::mask;
use crate::arrays::{Array, slice, slice_mut};
use crate::imaging::{on_pool, typed};

/// They run on so many threads.
#[pyclass(frozen, module = "wsrs._core")]
pub struct Passes(usize);

#[pymethods]
impl Passes {
    #[new]
    fn new(threads: usize) -> Self {
        Self(threads)
    }

    fn mix(&self, out: Array, kept: f64, image: Array, factor: f64) -> PyResult<()> {
        typed!(out, U => typed!(image, T => {
            let (py, out, image) = (out.py(), slice_mut::<U>(&out)?, slice::<T>(&image)?);
            on_pool(py, self.0, || arithmetic::mix(out, kept, image, factor))
        }))
    }

    fn add_thinned(
        &self,
        out: Array,
        image: Array,
        width: usize,
        step: usize,
        factor: f64,
    ) -> PyResult<()> {
        typed!(image, T => {
            let (py, out, image) = (out.py(), slice_mut(&out)?, slice::<T>(&image)?);
            on_pool(py, self.0, || arithmetic::add_thinned(out, image, width, step, factor))
        })
    }

    fn clear(&self, image: Array) -> PyResult<()> {
        typed!(image, T => {
            let (py, image) = (image.py(), slice_mut::<T>(&image)?);
            on_pool(py, self.0, || arithmetic::clear(image))
        })
    }

    fn confine(&self, image: Array, allowed: Option<Array>, lowest: f64) -> PyResult<()> {
        typed!(image, T => {
            let (py, image, allowed) = (image.py(), slice_mut::<T>(&image)?, mask(&allowed)?);
            on_pool(py, self.0, || arithmetic::confine(image, allowed, lowest))
        })
    }

    fn dot(&self, a: Array, b: Array) -> PyResult<f64> {
        typed!(a, T => {
            let (py, a, b) = (a.py(), slice::<T>(&a)?, slice::<T>(&b)?);
            on_pool(py, self.0, || arithmetic::dot(a, b))
        })
    }

    fn statistics(&self, image: Array, level: f64) -> PyResult<(f64, f64, f64, usize)> {
        typed!(image, T => {
            let (py, image) = (image.py(), slice::<T>(&image)?);
            on_pool(py, self.0, || arithmetic::statistics(image, level))
        })
    }

    fn nonzero<'py>(
        &self,
        image: Array<'py>,
        most: usize,
    ) -> PyResult<Option<Bound<'py, PyArray1<isize>>>> {
        typed!(image, T => {
            let (py, image) = (image.py(), slice::<T>(&image)?);
            let places = on_pool(py, self.0, || arithmetic::nonzero(image, most))?;
            Ok(places.map(|places| PyArray1::from_vec(py, places)))
        })
    }

    fn add_patches(
        &self,
        image: (Array, usize),
        patch: (Array, usize),
        places: Array,
        fluxes: Array,
    ) -> PyResult<()> {
        let (py, places, fluxes) = (places.py(), slice(&places)?, slice(&fluxes)?);
        typed!(image.0, T => {
            let (image, patch) = ((slice_mut::<T>(&image.0)?, image.1), (slice(&patch.0)?, patch.1));
            on_pool(py, self.0, || patches::add_patches(image, patch, places, fluxes))
        })
    }

    fn transform_rows(
        &self,
        image: (Array, usize),
        padding: (usize, usize),
        factor: f64,
        out: Array,
    ) -> PyResult<()> {
        typed!(image.0, T => {
            let (py, image, out) = (out.py(), (slice::<T>(&image.0)?, image.1), slice_mut(&out)?);
            on_pool(py, self.0, || transform_rows(image, padding, factor, out))
        })
    }

    fn convolve_columns(
        &self,
        images: Vec<(Array, usize, usize)>,
        padding: (usize, usize, usize),
        out: (Array, usize),
    ) -> PyResult<()> {
        typed!(out.0, T => {
            let lines = images.iter().map(|(values, columns, origin)| {
                Ok(Lines::<T> { values: slice(values)?, columns: *columns, origin: *origin })
            });
            let lines: Vec<_> = lines.collect::<PyResult<_>>()?;
            let (py, out) = (out.0.py(), (slice_mut(&out.0)?, out.1));
            on_pool(py, self.0, || convolve_columns(&lines, padding, out))
        })
    }

    fn add_rows(
        &self,
        columns: Array,
        padding: (usize, usize),
        factor: f64,
        image: (Array, usize),
    ) -> PyResult<()> {
        typed!(image.0, T => {
            let (py, columns) = (columns.py(), slice(&columns)?);
            let image = (slice_mut::<T>(&image.0)?, image.1);
            on_pool(py, self.0, || add_rows(columns, padding, factor, image))
        })
    }

    fn median_deviation(&self, values: Array) -> PyResult<f64> {
        let (py, values) = (values.py(), slice_mut(&values)?);
        Ok(py.detach(|| noise::median_deviation(values)))
    }

    fn filter_columns(
        &self,
        image: (Array, usize),
        taps: Array,
        is_minimum: bool,
        out: Array,
    ) -> PyResult<()> {
        let (py, image, taps) = (out.py(), (slice(&image.0)?, image.1), slice(&taps)?);
        let out = slice_mut(&out)?;
        on_pool(py, self.0, || noise::filter_columns(image, taps, is_minimum, out))
    }

    fn local_factors(
        &self,
        rms: (Array, usize),
        sky: Option<Array>,
        allowed: Option<Array>,
        out: (Array, usize),
    ) -> PyResult<f32> {
        let (py, rms, masks) =
            (rms.0.py(), (slice(&rms.0)?, rms.1), [mask(&sky)?, mask(&allowed)?]);
        let out = (slice_mut(&out.0)?, out.1);
        on_pool(py, self.0, || noise::local_factors(rms, masks, out))
    }
}

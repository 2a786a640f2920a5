//! The bindings of the crate `wsrs-imaging`.

mod clean;
mod pixels;
mod samples;

use pyo3::prelude::*;

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    clean::register(module)?;
    pixels::register(module)?;
    samples::register(module)
}

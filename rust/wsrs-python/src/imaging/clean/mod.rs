//! The bindings of CLEAN's loops. Images are flat, and of either precision unless a type is named.

mod images;
mod peaks;

use pyo3::prelude::*;

use crate::arrays::{Array, slice};

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_class::<images::Passes>()?;
    module.add_class::<peaks::Peaks>()
}

fn mask<'a>(array: &'a Option<Array>) -> PyResult<Option<&'a [bool]>> {
    array.as_ref().map(slice).transpose()
}

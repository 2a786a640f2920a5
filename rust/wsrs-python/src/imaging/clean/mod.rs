//! The bindings of CLEAN's loops. Images are flat, and of either precision unless a type is named.

mod images;
mod peaks;

use pyo3::prelude::*;

use crate::arrays::{Array, slice};
use crate::threads::run;

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_class::<images::Passes>()?;
    module.add_class::<peaks::Peaks>()
}

/// For work that is too short to be worth cancelling.
fn on_pool<R: Send>(py: Python, threads: usize, work: impl FnOnce() -> R + Send) -> PyResult<R> {
    // Through `dyn`, so that `run` is compiled only once for them all.
    fn erased(py: Python, threads: usize, work: Box<dyn FnOnce() + Send + '_>) -> PyResult<()> {
        run(py, threads, None, |_| {
            work();
            Ok(())
        })
    }
    let mut result = None;
    erased(py, threads, Box::new(|| result = Some(work())))?;
    Ok(result.expect("the work has ended"))
}

fn mask<'a>(array: &'a Option<Array>) -> PyResult<Option<&'a [bool]>> {
    array.as_ref().map(slice).transpose()
}

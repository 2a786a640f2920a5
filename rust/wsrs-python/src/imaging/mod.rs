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

/// Numbers that are worth waking a thread for.
const LEAST_FOR_A_THREAD: usize = 1 << 17;

/// Does a short pass over so many `numbers`, without the GIL.
fn pass<R: Send>(
    py: Python,
    (threads, numbers): (usize, usize),
    work: impl FnOnce() -> R + Send,
) -> PyResult<R> {
    let (mut work, mut result) = (Some(work), None);
    let once: &mut (dyn FnMut() + Send) = &mut || result = work.take().map(|work| work());
    // Powers of two, so that a few pools serve.
    let threads = threads.min(1 << (numbers / LEAST_FOR_A_THREAD).max(1).ilog2());
    if threads == 1 {
        py.detach(once);
    } else {
        crate::pools::with_pool(py, threads, |pool| {
            py.detach(|| pool.install(once));
            Ok(())
        })?;
    }
    Ok(result.expect("the work is done"))
}

/// Evaluates `$body` with `$real` as the type of the flat `$array`'s numbers.
macro_rules! with_real {
    ($array:expr, |$real:ident| $body:expr) => {
        if $array.cast::<numpy::PyArray1<f32>>().is_ok() {
            type $real = f32;
            $body
        } else {
            type $real = f64;
            $body
        }
    };
}
use with_real;

//! `wsrs._core`: borrowed arrays in, errors out. The Python package checks and converts its
//! arguments first, so arrays arrive flat, contiguous, aligned and of the plan's type.

mod arrays;
mod ducc;
mod errors;
mod hessian;
mod imaging;
mod job;
mod kernel;
mod plan;
mod pools;
mod pyfftw;
mod stream;
mod strips;
mod threads;

use pyo3::prelude::*;

/// A value in the precision of the caller's arrays.
#[derive(Clone)]
enum Precision<Single, Double> {
    Single(Single),
    Double(Double),
}

/// Evaluates `$body` with `$inner` bound to the contents of a [`Precision`].
macro_rules! in_precision {
    ($either:expr, |$inner:ident| $body:expr) => {
        match $either {
            $crate::Precision::Single($inner) => $body,
            $crate::Precision::Double($inner) => $body,
        }
    };
}
use in_precision;

#[pymodule]
mod _core {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::ducc::{divide_by_n, swap_u_and_v};
    #[pymodule_export]
    use crate::hessian::{Convolver, Shares};
    #[pymodule_export]
    use crate::job::Job;
    #[pymodule_export]
    use crate::kernel::Kernel;
    #[pymodule_export]
    use crate::plan::Plan;
    #[pymodule_export]
    use crate::stream::{Chunk, Stream};
    #[pymodule_export]
    use crate::strips::Strips;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_init]
    fn init(module: &Bound<PyModule>) -> PyResult<()> {
        crate::imaging::register(module)
    }

    #[pyfunction]
    fn simd_levels() -> Vec<&'static str> {
        wsrs::simd_levels()
    }

    #[pyfunction]
    fn available_memory() -> f64 {
        wsrs::available_memory()
    }

    /// Until it is closed, so many bytes of dropped buffers are kept for later plans.
    #[pyclass(module = "wsrs._core")]
    struct Recycling(Option<wsrs::Recycling>);

    #[pymethods]
    impl Recycling {
        #[new]
        fn new(bytes: usize) -> Self {
            Self(Some(wsrs::Recycling::new(bytes)))
        }

        fn close(&mut self) {
            self.0 = None;
        }
    }

    #[pyfunction]
    fn available_threads() -> usize {
        std::thread::available_parallelism().map_or(1, usize::from)
    }
}

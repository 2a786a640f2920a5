//! The crate's errors as Python exceptions.

use pyo3::exceptions::{PyMemoryError, PyValueError};
use pyo3::prelude::*;
use wsrs::Error;

pyo3::create_exception!(
    wsrs._core,
    NotFinite,
    PyValueError,
    "Holds (name, block, row, column). Only the caller knows the index in the user's terms."
);

pub fn to_python(error: Error) -> PyErr {
    match error {
        Error::NotFinite { name, block, index } => {
            NotFinite::new_err((name, block, index[0], index[1]))
        }
        Error::Memory { .. } => PyMemoryError::new_err(error.to_string()),
        _ => PyValueError::new_err(error.to_string()),
    }
}

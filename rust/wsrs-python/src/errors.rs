//! The crate's errors as Python exceptions.

use pyo3::exceptions::PyValueError;
use pyo3::import_exception;
use pyo3::prelude::*;
use wsrs::Error;

import_exception!(wsrs._operator.errors, NoThreads);
import_exception!(wsrs._operator.errors, NotFinite);
import_exception!(wsrs._operator.errors, OutOfMemory);
import_exception!(wsrs._operator.errors, Overflow);
import_exception!(wsrs._operator.errors, TooManyLayers);

pub fn to_python(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::NotFinite { name, block, index: [row, column] } => {
            NotFinite::new_err((message, name, block, row, column))
        }
        Error::Overflow { name } => Overflow::new_err((message, name)),
        Error::TooManyLayers { layers, limit, w_max } => {
            TooManyLayers::new_err((message, layers, limit, w_max))
        }
        Error::Memory { needed, limit, .. } => {
            OutOfMemory::new_err((message, needed, limit, error.exceeds_max_memory()))
        }
        _ => PyValueError::new_err(message),
    }
}

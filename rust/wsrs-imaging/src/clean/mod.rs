//! CLEAN.

pub mod subminor;

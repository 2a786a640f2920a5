//! Floor 1: what every other floor is built from. It knows nothing of grids or visibilities.

pub mod banded;
pub mod bits;
pub mod either;
pub mod error;
pub mod limits;
pub mod memory;
pub mod pool;
pub mod product;
pub mod progress;
pub mod real;
pub mod shared;
pub mod simd;
pub mod threads;

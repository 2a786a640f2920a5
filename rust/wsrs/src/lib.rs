//! A wide-field gridder for radio interferometry: the dirty image and its exact adjoint, to a
//! chosen accuracy, by the improved W-stacking of Ye, Gull, Tan & Nikolic, "High accuracy wide
//! field imaging method in radio interferometry" ("the paper").
//!
//! ```text
//! predict:  V[r, c] = Σ image[i, j] · exp(−2πi (u l + v m + w (n − 1)))
//! dirty:    image[i, j] = Σ weights[r, c] · Re(V[r, c] · exp(+2πi (u l + v m + w (n − 1))))
//!
//! (u, v, w) = uvw[r] · freq[c] / 299792458        n = sqrt(1 − l² − m²)
//! ```
//!
//! Images hold flux per pixel, with no 1/n and no normalisation. Pixels with l² + m² ≥ 1 are zero
//! in `dirty` and ignored by `predict`. Baselines beyond the pixels' Nyquist limit wrap, so the
//! sums still hold. All arrays are row-major.
//!
//! The error is bounded against the size of the input. Its RMS over the pixels of `dirty` is at most
//! `epsilon` · Σ |weights · V|, and over the samples of `predict` at most `epsilon` · Σ |image|.
//! So the relative L2 error is usually well below `epsilon`. It can be above where the exact sum
//! nearly cancels, as for a bright source outside the field under tapered weights.
//!
//! ```
//! use wsrs::{Block, Complex, ImageGeometry, Plan};
//!
//! let uvw = [[310.0, 25.0, 40.0], [-85.0, 420.0, -95.0], [150.0, -160.0, 12.0]];
//! let freq = [140e6, 150e6];
//! let geometry = ImageGeometry::new(64, 64, -1e-3, 1e-3);
//! let plan = Plan::<f32>::builder(geometry).block(Block::new(&uvw, &freq)).epsilon(1e-4).build()?;
//!
//! let mut sky = vec![0.0; geometry.pixels()];
//! sky[10 * 64 + 50] = 2.0;
//! let mut vis = vec![Complex::default(); uvw.len() * freq.len()];
//! plan.predict(&sky, &mut vis)?;
//!
//! let mut image = vec![0.0; geometry.pixels()];
//! plan.dirty(&vis, None, &mut image)?;
//! assert!((image[10 * 64 + 50] / 6.0 - 2.0).abs() < 1e-3);
//! # Ok::<(), wsrs::Error>(())
//! ```
//!
//! [`Plan`] does its transforms with rustfft. To bring another FFT, drive a [`Job`].

#![warn(missing_docs)]

// The floors, from the bottom. Each uses only those below it; see docs/architecture.md.
mod base;

mod input;
mod kernel;

mod layout;

mod index;

mod gridding;
mod transform;

mod planner;

mod job;

mod plan;

pub use base::error::Error;
pub use base::memory::available_memory;
pub use base::progress::Progress;
pub use base::real::Float;
use base::simd::Level;
pub use input::{Block, ImageGeometry, Parameters, SPEED_OF_LIGHT, Stacking, Weights};
pub use job::{Job, Stage};
pub use kernel::LeastMisfitKernel;
/// The type of a visibility, from the `num-complex` crate.
pub use num_complex::Complex;
pub use plan::{Plan, PlanBuilder, Timings};
pub use transform::{Axis, Cursor, Transform};
// These serve the Python package and the C library, and may change.
#[doc(hidden)]
pub use {
    base::memory::Recycling,
    base::real::phasor,
    base::threads::start_pool,
    input::RingParameters,
    plan::{Chunk, Convolver, Shares, Stream, plan_fft},
    planner::Forecast,
};

/// The vector instruction sets that this processor has, best first.
///
/// A plan uses the best, or the one named by the environment variable `WSRS_SIMD` when it is made.
pub fn simd_levels() -> Vec<&'static str> {
    Level::available().into_iter().map(Level::name).collect()
}

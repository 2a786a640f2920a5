//! Limits on which several floors must agree.

/// The widest kernel.
pub(crate) const MAX_WIDTH: usize = 16;
/// The largest crop that a user may ask for.
pub(crate) const MAX_CROP: f64 = 0.45;
/// The largest crop that the solver handles, which leaves room for a margin beyond [`MAX_CROP`].
pub(crate) const MAX_DESIGN_CROP: f64 = 0.47;
/// The threads that every plan has room for.
pub(crate) const FEW_THREADS: usize = 4;
/// The sizes of pixel that a ring may have, counting the image's own.
pub(crate) const STEPS: usize = 9;

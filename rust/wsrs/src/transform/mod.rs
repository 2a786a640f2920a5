//! Floor 5: between layers and pixels. Everything but the FFTs themselves, which a driver does.

mod correction;
mod factors;
mod lit;
mod pairs;
mod queue;
mod resample;
mod screen;
mod strips;
mod warper;

pub(crate) use self::correction::Correction;
pub(crate) use self::lit::Lit;
pub use self::queue::Cursor;
pub(crate) use self::queue::Queue;
pub(crate) use self::resample::{Resampler, resampler_bytes};
pub(crate) use self::screen::Screen;
pub use self::strips::{Axis, Transform};
pub(crate) use self::strips::{Pass, copy_transposed, row_strips};
pub(crate) use self::warper::{Warper, warper_bytes};

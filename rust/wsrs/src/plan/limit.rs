//! The memory that a plan may use.

use crate::base::error::{Error, MAX_MEMORY, Result};
use crate::base::memory::{SURELY_AVAILABLE, available_memory, lately_available};

/// A plan for no more bytes of image and samples than these needs little memory. Asking the system
/// how much there is would be a large part of its time.
const SMALL_IMAGE: f64 = 1e6;
const FEW_SAMPLES: usize = 1 << 16;

#[derive(Clone, Copy)]
pub(super) struct Limit {
    pub bytes: f64,
    source: &'static str,
}

impl Limit {
    /// The caller's `max_memory`, or what the system has besides an `image` of so many bytes.
    pub fn new(max_memory: Option<usize>, image: f64, samples: usize) -> Result<Self> {
        let is_small = image <= SMALL_IMAGE && samples <= FEW_SAMPLES;
        let available =
            if is_small { lately_available() } else { available_memory() }.max(SURELY_AVAILABLE);
        let source = "available; check the image's size, nx and ny, and the number of samples";
        let system = Self { bytes: available, source };
        if image > available {
            return Err(system.refuse(image));
        }
        Ok(match max_memory {
            Some(bytes) if (bytes as f64) < available - image => {
                Self { bytes: bytes as f64, source: MAX_MEMORY }
            }
            _ => Self { bytes: available - image, ..system },
        })
    }

    pub fn refuse(self, needed: f64) -> Error {
        Error::Memory { needed, limit: self.bytes, source_of_limit: self.source }
    }
}

//! Settings that carry their own size, so that later versions can add fields.

use std::ffi::c_void;

use crate::array::{read_one, Array};
use crate::progress::Progress;
use crate::status::{Failure, Status};
use crate::Options;

/// Zero it, set `size`, and then set what you need: zero in any other field means its default.
/// Later versions add fields only at the end, so programs keep working without being rebuilt.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Settings {
    /// `sizeof(wsrs_settings)`.
    pub size: usize,
    /// Accuracy, threads, memory and kernels.
    pub options: Options,
    /// Reports on the making of the plan, and on every call on it.
    pub progress: Progress,
    /// Passed to `progress`. It must stay valid for as long as the plan is used.
    pub progress_data: *mut c_void,
}

impl Settings {
    /// # Safety
    /// As [`Array::read`], unless `options` is NULL.
    pub(crate) unsafe fn from_options(options: *const Options) -> Result<Self, Failure> {
        if options.is_null() {
            return Ok(Self::default());
        }
        // SAFETY: the caller's promise.
        Ok(Self { options: *unsafe { read_one("options", options) }?, ..Self::default() })
    }

    /// Fields that the caller's version lacks get their defaults.
    ///
    /// # Safety
    /// Unless it is NULL, `given` must be readable for as many bytes as its `size` says.
    pub(crate) unsafe fn read(given: *const Self) -> Result<Self, Failure> {
        /// More than this is a mistake, such as a size that was never set.
        const LARGEST: usize = 4096;
        let refuse = |message| Err(Failure(Status::BadValue, message));
        let mut settings = Self::default();
        if given.is_null() {
            return Ok(settings);
        }
        // SAFETY: every version starts with its size.
        let size = *unsafe { read_one("settings", given.cast::<usize>()) }?;
        if !(1..=LARGEST).contains(&size) || !size.is_multiple_of(align_of::<Self>()) {
            return refuse(format!("settings.size is {size}; set it to sizeof(wsrs_settings)"));
        }
        // SAFETY: the caller's promise.
        let bytes = unsafe { Array::new("settings", given.cast::<u8>(), size).read() }?;
        let (known, unknown) = bytes.split_at(size.min(size_of::<Self>()));
        if unknown.iter().any(|&byte| byte != 0) {
            let version = env!("CARGO_PKG_VERSION");
            return refuse(format!("settings sets a field that wsrs {version} lacks; upgrade it"));
        }
        // SAFETY: `known` is no longer than `settings`, and holds whole fields of the same types.
        unsafe { known.as_ptr().copy_to_nonoverlapping((&raw mut settings).cast(), known.len()) };
        Ok(settings)
    }
}

//! Turns errors and panics into a status and a message.

use std::cell::RefCell;
use std::ffi::{c_char, CString};
use std::panic::{catch_unwind, AssertUnwindSafe};

use wsrs::Error;

/// How a call ended. After a failure, `wsrs_last_error` says why, and the plan is still usable.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    /// Success.
    Ok = 0,
    /// A pointer is NULL or misaligned, or an output overlaps an input.
    BadPointer = 1,
    /// An array does not have the length that the plan implies.
    BadLength = 2,
    /// A value is out of range, or the plan has the other precision.
    BadValue = 3,
    /// A value that would affect the result is NaN or infinite, or the result overflows.
    NotFinite = 4,
    /// The work needs too much memory, too many layers or too many threads.
    TooLarge = 5,
    /// A fault in wsrs itself. Please report it.
    Internal = 6,
    /// The progress callback asked to stop.
    Cancelled = 7,
}

pub(crate) struct Failure(pub Status, pub String);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Length { .. } => Status::BadLength,
            Error::NotFinite { .. } | Error::Overflow { .. } => Status::NotFinite,
            Error::Memory { .. } | Error::TooManyLayers { .. } => Status::TooLarge,
            Error::OutOfOrder { .. } => Status::Internal,
            Error::Cancelled => Status::Cancelled,
            _ => Status::BadValue,
        };
        Self(status, error.to_string())
    }
}

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

/// Does the work of an exported function, and lets no panic out.
pub(crate) fn guard(work: impl FnOnce() -> Result<(), Failure>) -> Status {
    let Failure(status, message) = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(())) => return Status::Ok,
        Ok(Err(failure)) => failure,
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("unknown");
            Failure(Status::Internal, format!("a fault in wsrs: {text}"))
        }
    };
    // A thread that is exiting may have nowhere left to keep a message.
    let _ = MESSAGE.try_with(|last| {
        last.replace(CString::new(message.replace('\0', " ")).unwrap_or_default())
    });
    status
}

/// Why this thread's last failed call failed, in UTF-8. Never NULL.
///
/// The text lasts until this thread's next failure. Do not free it.
#[no_mangle]
pub extern "C" fn wsrs_last_error() -> *const c_char {
    const EMPTY: &[u8] = &[0];
    MESSAGE.try_with(|last| last.borrow().as_ptr()).unwrap_or(EMPTY.as_ptr().cast())
}

#[cfg(test)]
mod tests {
    use std::ffi::CStr;

    use super::*;
    use crate::pool::Pool;

    fn message() -> String {
        // SAFETY: the text is terminated, and is copied before this thread's next failure.
        unsafe { CStr::from_ptr(wsrs_last_error()) }.to_string_lossy().into_owned()
    }

    #[test]
    fn a_panic_on_a_worker_becomes_a_status_and_the_pool_survives() {
        let pool = Pool::new(2).ok().unwrap();
        let status = guard(|| pool.run(|| rayon::join(|| Ok(()), || panic!("a\0b")).0));
        assert_eq!((status, message().as_str()), (Status::Internal, "a fault in wsrs: a b"));
        assert_eq!(guard(|| pool.run(|| Ok(()))), Status::Ok);
    }

    #[test]
    fn each_thread_has_its_own_message() {
        guard(|| Err(Error::Width { width: 99 }.into()));
        assert_eq!(std::thread::spawn(message).join().unwrap(), "");
        assert!(message().starts_with("width is 99"));
    }
}

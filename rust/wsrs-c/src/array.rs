//! The caller's pointers, checked as far as they can be before they become references.

use std::ops::Range;

use crate::status::{Failure, Status};

/// A pointer and a length, with the argument's name for messages.
#[derive(Clone, Copy)]
pub(crate) struct Array<T> {
    name: &'static str,
    start: *const T,
    len: usize,
}

impl<T> Array<T> {
    pub fn new(name: &'static str, start: *const T, len: usize) -> Self {
        Self { name, start, len }
    }

    /// `None` if the caller left it out, by NULL with no length.
    pub fn given(self) -> Option<Self> {
        (!self.start.is_null() || self.len != 0).then_some(self)
    }

    pub fn of_length(self, expected: usize) -> Result<Self, Failure> {
        if self.len != expected {
            return Err(wsrs::Error::Length { name: self.name, expected, actual: self.len }.into());
        }
        Ok(self)
    }

    /// Refuses to be an output that shares memory with `input`.
    pub fn apart_from<U>(self, input: Array<U>) -> Result<Self, Failure> {
        let (ours, theirs) = (self.addresses(), input.addresses());
        if ours.start.max(theirs.start) < ours.end.min(theirs.end) {
            return Err(self.refuse(&format!("overlaps {}; give it its own memory", input.name)));
        }
        Ok(self)
    }

    /// # Safety
    /// Unless it is refused, the memory must be readable, and unchanged while the slice lives.
    pub unsafe fn read<'a>(self) -> Result<&'a [T], Failure> {
        // SAFETY: the pointer and the size are checked, and the caller vouches for the memory.
        Ok(unsafe { std::slice::from_raw_parts(self.checked()?, self.len) })
    }

    /// # Safety
    /// Unless it is refused, the memory must be writable, and used by nothing but the slice.
    pub unsafe fn write<'a>(self) -> Result<&'a mut [T], Failure> {
        // SAFETY: as in `read`.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.checked()?, self.len) })
    }

    /// A pointer that is fit to start a slice.
    pub fn checked(&self) -> Result<*mut T, Failure> {
        if self.len == 0 {
            Ok(std::ptr::dangling_mut())
        } else if self.start.is_null() {
            Err(self.refuse("is NULL"))
        } else if !self.start.is_aligned() {
            Err(self.refuse(&format!(
                "is at {:p}; align it to {} bytes",
                self.start,
                align_of::<T>()
            )))
        } else if self.len > isize::MAX as usize / size_of::<T>() {
            let message =
                format!("{} has {} elements, more than memory holds", self.name, self.len);
            Err(Failure(Status::BadLength, message))
        } else {
            Ok(self.start.cast_mut())
        }
    }

    fn addresses(&self) -> Range<usize> {
        let start = self.start as usize;
        start..start.saturating_add(self.len.saturating_mul(size_of::<T>()))
    }

    fn refuse(&self, fault: &str) -> Failure {
        Failure(Status::BadPointer, format!("{} {fault}", self.name))
    }
}

/// # Safety
/// As [`Array::read`].
pub(crate) unsafe fn read_one<'a, T>(name: &'static str, at: *const T) -> Result<&'a T, Failure> {
    // SAFETY: the caller's promise.
    Ok(&unsafe { Array::new(name, at, 1).read() }?[0])
}

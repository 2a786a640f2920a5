//! A slice that many threads write, each to parts of its own.

use std::marker::PhantomData;

pub(crate) struct Shared<'a, E> {
    start: *mut E,
    len: usize,
    borrow: PhantomData<&'a mut [E]>,
}

// SAFETY: the only access is `part`, whose callers keep threads apart.
unsafe impl<E: Send> Sync for Shared<'_, E> {}

impl<'a, E> Shared<'a, E> {
    pub fn new(values: &'a mut [E]) -> Self {
        Self { start: values.as_mut_ptr(), len: values.len(), borrow: PhantomData }
    }

    /// The address of an element, for prefetching.
    #[inline(always)]
    pub fn address(&self, index: usize) -> *const E {
        self.start.wrapping_add(index)
    }

    /// # Safety
    /// Nothing else may use these elements while the slice lives.
    #[inline(always)]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn part(&self, start: usize, len: usize) -> &mut [E] {
        assert!(start + len <= self.len);
        // SAFETY: within the borrowed slice, and the caller rules out other users.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(start), len) }
    }
}

//! CLEAN.

pub mod arithmetic;
pub mod joining;
pub mod noise;
pub mod patches;
pub mod search;
pub mod subminor;
pub mod transforms;

/// Asks for the cache line of `values[index]`, which need not exist.
#[inline(always)]
#[allow(unused_variables)]
fn prefetch<T>(values: &[T], index: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, and it may be given any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(values.as_ptr().wrapping_add(index).cast());
    }
}

//! CLEAN.

pub mod arithmetic;
pub mod joining;
pub mod noise;
pub mod patches;
pub mod search;
pub mod subminor;
pub mod transforms;

/// Pixels in a task of a pass over an image. Sums are taken task by task, and then in order.
const TASK: usize = 1 << 16;

/// Runs `work` with the processor's widest vectors. Only what is inlined into it gets them.
macro_rules! vectorised {
    ($work:expr) => {
        $crate::clean::dispatch(
            #[inline(always)]
            || $work,
        )
    };
}
use vectorised;

/// Its bound makes a closure `FnOnce`. Any other is called through a shim that is not inlined.
#[inline(always)]
fn dispatch<R>(work: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(work)
}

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

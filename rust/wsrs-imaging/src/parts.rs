//! How a pass is shared out. Its parts never depend on the threads, so neither do its sums.

use rayon::prelude::*;

/// Numbers in a part: enough to be worth a thread, and few enough to stay in cache.
pub const PART: usize = 1 << 16;

/// Runs `work` with the processor's widest vectors. Only what is inlined into it gets them.
macro_rules! vectorised {
    ($work:expr) => {
        $crate::parts::dispatch(
            #[inline(always)]
            || $work,
        )
    };
}
pub(crate) use vectorised;

/// Its bound makes a closure `FnOnce`. Any other is called through a shim that is not inlined.
#[inline(always)]
pub fn dispatch<R>(work: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(work)
}

/// Whether there are other threads to share with. Off a pool, work stays on the calling thread.
pub fn is_shared() -> bool {
    rayon::current_thread_index().is_some() && rayon::current_num_threads() > 1
}

/// The results in order. Mark `work` `#[inline(always)]`, so that it gets the processor's vectors.
pub fn each<P: Send, R: Send>(
    parts: impl Iterator<Item = P>,
    work: impl Fn(P) -> R + Sync,
) -> Vec<R> {
    let one = |part| vectorised!(work(part));
    let one: &(dyn Fn(P) -> R + Sync) = &one;
    if is_shared() {
        Vec::from_iter(parts).into_par_iter().map(one).collect()
    } else {
        parts.map(one).collect()
    }
}

//! How a pass is shared out. Its parts never depend on the threads, so neither do its sums.

use rayon::prelude::*;

/// Numbers in a part: enough to be worth a thread, and few enough to stay in cache.
pub const PART: usize = 1 << 16;

/// Whether there are other threads to share with. Off a pool, work stays on the calling thread.
pub fn is_shared() -> bool {
    rayon::current_thread_index().is_some() && rayon::current_num_threads() > 1
}

/// The results in order. Mark `work` `#[inline(always)]`, so that it gets the processor's vectors.
pub fn each<P: Send, R: Send>(
    parts: impl Iterator<Item = P>,
    work: impl Fn(P) -> R + Sync,
) -> Vec<R> {
    let one = |part| {
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || work(part),
        )
    };
    let one: &(dyn Fn(P) -> R + Sync) = &one;
    if is_shared() {
        Vec::from_iter(parts).into_par_iter().map(one).collect()
    } else {
        parts.map(one).collect()
    }
}

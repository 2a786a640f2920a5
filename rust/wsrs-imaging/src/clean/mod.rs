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
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || $work,
        )
    };
}
use vectorised;

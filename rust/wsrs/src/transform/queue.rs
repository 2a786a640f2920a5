//! Deals the strips of a pass to any number of threads, each strip once.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use num_complex::Complex;

use super::Pass;
use super::factors::Factors;
use crate::base::real::Real;
use crate::base::simd::with_simd;

/// One thread's place in a [`Transform`](super::Transform). It belongs with one pair
/// of buffers, and may be used again for later stages.
#[derive(Debug, Default)]
pub struct Cursor {
    /// The queue that it last drew from.
    queue: u64,
    /// The strip that is in the buffers.
    strip: Option<usize>,
    /// Which bricks of the input buffer are not zero.
    filled: Vec<bool>,
    factors: Factors,
}

pub(crate) struct Queue {
    /// Unique in the process, so that a cursor can never deliver a strip to another pass.
    id: u64,
    next: AtomicUsize,
    finished: AtomicUsize,
}

impl Queue {
    pub fn new() -> Self {
        static IDS: AtomicU64 = AtomicU64::new(1);
        Self {
            id: IDS.fetch_add(1, Relaxed),
            next: AtomicUsize::new(0),
            finished: AtomicUsize::new(0),
        }
    }

    pub fn finished(&mut self) -> usize {
        *self.finished.get_mut()
    }

    /// Empties `output` of the cursor's last strip, and fills `input` with the next, if any is left.
    pub fn exchange<A: Real>(
        &self,
        pass: &Pass<A>,
        cursor: &mut Cursor,
        input: &mut [Complex<A>],
        output: &[Complex<A>],
    ) -> bool {
        let (level, is_new) = (pass.layout.level, cursor.queue != self.id);
        if let Some(strip) = cursor.strip.take().filter(|_| !is_new) {
            // SAFETY: this queue gave the strip to this cursor alone, and anything else that
            // touches the workspace needs the job exclusively.
            unsafe { with_simd!(level, |simd| pass.empty(simd, strip, output, &cursor.factors)) };
            self.finished.fetch_add(1, Relaxed);
        }
        let strip = self.next.fetch_add(1, Relaxed);
        if strip >= pass.transform.strips {
            return false;
        }
        if is_new {
            input.fill(Complex::default());
            cursor.filled.clear();
            cursor.filled.resize(pass.layout.bricks()[1], false);
            with_simd!(level, |simd| pass.prepare(simd, &mut cursor.factors));
        }
        (cursor.queue, cursor.strip) = (self.id, Some(strip));
        // SAFETY: as above.
        unsafe {
            with_simd!(level, |simd| pass.fill(
                simd,
                strip,
                input,
                (&mut cursor.filled, &cursor.factors)
            ))
        };
        true
    }
}

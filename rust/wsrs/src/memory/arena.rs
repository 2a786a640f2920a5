//! Memory that plans lend each other, since `normal` can need many times a plan's usual workspace.
//!
//! An idle arena is kept for the next call on any plan, so a process has only as many as it makes
//! calls at once. It is freed with the plan that first asked for it, and until then Linux may take
//! its pages back, so that it cannot starve what a solver does between calls.

use std::sync::{Arc, Mutex, Weak};

use bytemuck::Pod;

use super::Buffer;
use crate::error::Result;

/// Never waited for, so that a fork cannot block it.
static IDLE: Mutex<Vec<(Buffer<u8>, Weak<()>)>> = Mutex::new(Vec::new());
const ALIGNMENT: usize = 128;

/// A plan's claim on the arenas that it asked for.
pub(crate) struct Owner(Option<Arc<()>>);

impl Owner {
    pub fn new() -> Self {
        Self(Some(Arc::new(())))
    }

    /// An idle arena of at least `bytes`; or else a new one, if `may_map` agrees.
    pub fn borrow(&self, bytes: usize, may_map: impl FnOnce() -> bool) -> Result<Option<Arena>> {
        let (whole, owner) = match take_idle(bytes) {
            Some(idle) => idle,
            None if !may_map() => return Ok(None),
            None => (Buffer::new(bytes)?, self.0.as_ref().map_or(Weak::new(), Arc::downgrade)),
        };
        Ok(Some(Arena { whole: Some(whole), used: 0, owner }))
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0 = None;
        if let Ok(mut idle) = IDLE.try_lock() {
            let orphans: Vec<_> =
                idle.extract_if(.., |(_, owner)| owner.strong_count() == 0).collect();
            drop(idle);
            drop(orphans);
        }
    }
}

/// The smallest that is large enough. If none is, they all make way for a new one.
fn take_idle(bytes: usize) -> Option<(Buffer<u8>, Weak<()>)> {
    let mut idle = IDLE.try_lock().ok()?;
    let fitting = (0..idle.len()).filter(|&k| idle[k].0.len >= bytes);
    if let Some(smallest) = fitting.min_by_key(|&k| idle[k].0.len) {
        return Some(idle.swap_remove(smallest));
    }
    let too_small = std::mem::take(&mut *idle);
    drop(idle);
    drop(too_small);
    None
}

/// One mapping, from which buffers are cut. Drop them first, or it cannot be used again.
pub(crate) struct Arena {
    /// Present until it is dropped.
    whole: Option<Buffer<u8>>,
    used: usize,
    owner: Weak<()>,
}

impl Arena {
    /// What a buffer of `bytes` takes from an arena.
    pub fn room_for(bytes: usize) -> usize {
        bytes.next_multiple_of(ALIGNMENT)
    }

    pub fn cut<E: Pod>(&mut self, len: usize) -> Buffer<E> {
        let whole = self.whole.as_ref().expect("the arena has not been dropped");
        let start = self.used;
        self.used += Self::room_for(len * size_of::<E>());
        assert!(self.used <= whole.len);
        Buffer {
            mapping: whole.mapping.clone(),
            start: whole.address(start).cast_mut().cast(),
            len,
        }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        if let Some(mut whole) = self.whole.take()
            && self.owner.strong_count() > 0
            && let Some(mapping) = Arc::get_mut(&mut whole.mapping)
        {
            mapping.offer_to_system();
            if let Ok(mut idle) = IDLE.try_lock() {
                idle.push((whole, self.owner.clone()));
            }
        }
    }
}

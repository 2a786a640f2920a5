//! A model is often sparse. Its rows that are *dark*, or all zero, need no transform.
//!
//! The correction and the interpolations skip them too.

use bytemuck::{Pod, cast_slice};

use super::row_strips;
use crate::layout::BRICK;

/// Stops at the first few pixels that are not.
#[inline(always)]
pub(super) fn is_dark<T: Pod>(pixels: &[T]) -> bool {
    let words: &[u32] = cast_slice(pixels);
    words.chunks(64).all(|some| some.iter().fold(0, |bits, word| bits | word) == 0)
}

/// Of a facet's model.
#[derive(Default)]
pub(crate) struct Lit {
    /// The others have arbitrary values in the corrected model.
    pub rows: Vec<bool>,
    /// The strips of rows that are transformed.
    pub strips: Vec<usize>,
}

impl Lit {
    /// Strips that go in pairs are all transformed. So are the first and the last, which may share
    /// a place on a short grid.
    pub fn new(rows: Vec<bool>, are_paired: bool) -> Self {
        let (count, middle) = (row_strips(rows.len()), rows.len() / 2);
        let before = middle.next_multiple_of(BRICK) - middle;
        let is_needed = |&strip: &usize| {
            let own = || &rows[strip * BRICK - before..][..BRICK];
            are_paired || strip == 0 || strip + 1 == count || own().contains(&true)
        };
        Self { strips: (0..count).filter(is_needed).collect(), rows }
    }
}

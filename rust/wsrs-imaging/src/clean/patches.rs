//! Draws components one by one.

use rayon::prelude::*;

use crate::Real;
use crate::parts::{PART, vectorised};

/// Adds `patch`, which has odd sides, times each flux. `places` are rising indices into the image.
pub fn add_patches<T: Real>(
    (image, width): (&mut [T], usize),
    (patch, patch_width): (&[T], usize),
    places: &[isize],
    fluxes: &[f64],
) {
    let (up, across) = (patch.len() / patch_width / 2, patch_width / 2);
    let rows = PART.div_ceil(width);
    let first_from = |row: usize| places.partition_point(|&place| (place as usize) < row * width);
    image.par_chunks_mut(rows * width).enumerate().for_each(|(task, strip)| {
        let (top, bottom) = (task * rows, task * rows + strip.len() / width);
        vectorised!(for own in first_from(top.saturating_sub(up))..first_from(bottom + up) {
            let (y, x) = (places[own] as usize / width, places[own] as usize % width);
            let (left, right) = (x.saturating_sub(across), width.min(x + across + 1));
            let flux = T::of(fluxes[own]);
            for row in top.max(y.saturating_sub(up))..bottom.min(y + up + 1) {
                let line = &patch[(row + up - y) * patch_width + left + across - x..];
                for (pixel, &value) in
                    strip[(row - top) * width..][left..right].iter_mut().zip(line)
                {
                    *pixel += flux * value;
                }
            }
        })
    });
}

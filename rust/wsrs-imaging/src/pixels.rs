//! Passes over finished images.

use crate::Real;
use crate::parts::{PART, each, vectorised};

/// The largest magnitude, or NaN if there is one.
#[inline(always)]
fn largest<T: Real>(pixels: &[T]) -> f64 {
    // Magnitudes are ordered as their bits are, and an integer maximum is vectorised.
    if size_of::<T>() == 4 {
        let bits = bytemuck::cast_slice::<T, u32>(pixels).iter().map(|bits| bits & (!0 >> 1));
        f32::from_bits(bits.fold(0, u32::max)).into()
    } else {
        let bits = bytemuck::cast_slice::<T, u64>(pixels).iter().map(|bits| bits & (!0 >> 1));
        f64::from_bits(bits.fold(0, u64::max))
    }
}

/// Says whether every pixel is then finite.
pub fn scale<T: Real>(pixels: &mut [T], factor: f64) -> bool {
    let are_finite = each(
        pixels.chunks_mut(PART),
        #[inline(always)]
        |part| {
            part.iter_mut().for_each(|pixel| *pixel = T::of(pixel.double() * factor));
            largest(part).is_finite()
        },
    );
    are_finite.into_iter().all(|is_finite| is_finite)
}

/// The place of the first pixel that is furthest from zero.
pub fn peak<T: Real>(pixels: &[T]) -> usize {
    let sizes = each(
        pixels.chunks(PART),
        #[inline(always)]
        |part| largest(part),
    );
    let most = sizes.iter().copied().fold(0.0, f64::max);
    let first = PART * sizes.iter().position(|&size| size == most).unwrap_or(0);
    first + pixels[first..].iter().position(|pixel| pixel.abs().double() == most).unwrap_or(0)
}

/// Fills `stored` as FITS holds `pixels`, and gives the sum of its words. A pixel that is `outside`
/// becomes `blank`.
pub fn store<T: Real>(pixels: &[T], outside: Option<(&[bool], T)>, stored: &mut [T]) -> u32 {
    vectorised!({
        let (mut sum, step) = (0u32, PART / 16);
        for (number, (part, stored)) in pixels.chunks(step).zip(stored.chunks_mut(step)).enumerate()
        {
            stored.copy_from_slice(part);
            if let Some((outside, blank)) = outside {
                let pairs = stored.iter_mut().zip(&outside[number * step..]);
                pairs.for_each(|(pixel, &is_outside)| {
                    *pixel = if is_outside { blank } else { *pixel }
                });
            }
            if size_of::<T>() == 4 {
                bytemuck::cast_slice_mut::<T, u32>(stored)
                    .iter_mut()
                    .for_each(|bits| *bits = bits.to_be());
            } else {
                bytemuck::cast_slice_mut::<T, u64>(stored)
                    .iter_mut()
                    .for_each(|bits| *bits = bits.to_be());
            }
            sum = bytemuck::cast_slice::<T, u32>(stored)
                .iter()
                .fold(sum, |sum, &word| sum.wrapping_add(word));
        }
        sum
    })
}

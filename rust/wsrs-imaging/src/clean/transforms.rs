//! Convolution by transforms, in three passes: along rows, along columns and back, and back along
//! rows. No padded image is ever held.

use std::sync::Arc;

use num_complex::Complex;
use rayon::prelude::*;
use rustfft::FftDirection::{self, Forward, Inverse};
use rustfft::{Fft, FftNum};

use super::prefetch;
use crate::Real;
use crate::parts::PART;

/// Lines that change direction together, so that whole cache lines are read.
const STRIP: usize = 16;
/// Between the lines of a strip, or their elements would compete for one set of the cache.
const GAP: usize = 8;
/// In lines. The processor does not foresee strides so long.
const AHEAD: usize = 12;

/// It borrows the gridder's FFTs, which are slow to compile.
pub trait Transformed: Real + FftNum {
    fn fft(length: usize, direction: FftDirection) -> Arc<dyn Fft<Self>>;
}

impl<T: Real + wsrs::Float> Transformed for T {
    fn fft(length: usize, direction: FftDirection) -> Arc<dyn Fft<T>> {
        wsrs::plan_fft(length, direction)
    }
}

/// The transforms of an image's rows, at the lowest `columns` frequencies.
pub struct Lines<'a, T> {
    pub values: &'a [Complex<T>],
    pub columns: usize,
    /// The row that is the origin.
    pub origin: usize,
}

/// Asks for a strip's part of the line that is [`AHEAD`] of the one at `first`.
#[inline(always)]
fn prefetch_strip<T>(values: &[T], first: usize, pitch: usize) {
    for offset in (0..=STRIP).step_by(64 / size_of::<T>()) {
        prefetch(values, first + AHEAD * pitch + offset);
    }
}

fn zeros<T: Real>(count: usize) -> Vec<Complex<T>> {
    vec![Complex::new(T::zero(), T::zero()); count]
}

/// Fills `out`, which is (rows, frequencies), with the transforms of `factor` times each row.
/// Rows are padded to `length`, with the column `origin` first.
pub fn transform_rows<T: Transformed>(
    (image, width): (&[T], usize),
    (origin, length): (usize, usize),
    factor: f64,
    out: &mut [Complex<T>],
) {
    let (fft, zero) = (T::fft(length, Forward), Complex::new(T::zero(), T::zero()));
    let (columns, half) = (out.len() / (image.len() / width), T::of(factor / 2.0));
    // Two real rows share a complex transform.
    let pairs = out.par_chunks_mut(2 * columns).zip(image.par_chunks(2 * width));
    pairs.with_min_len(PART.div_ceil(2 * length)).for_each_init(
        || (zeros(length), zeros(fft.get_inplace_scratch_len())),
        |(line, scratch), (out, rows)| {
            if rows.iter().all(|&value| value == T::zero()) {
                return out.fill(zero);
            }
            let (a, b) = (&rows[..width], &rows[rows.len() - width..]);
            line[width - origin..length - origin].fill(zero);
            for (to, from) in [(0, origin..width), (length - origin, 0..origin)] {
                let values = a[from.clone()].iter().zip(&b[from]);
                for (z, (&a, &b)) in line[to..].iter_mut().zip(values) {
                    *z = Complex::new(half * a, half * b);
                }
            }
            fft.process_with_scratch(line, scratch);
            let (of_a, of_b) = out.split_at_mut(columns);
            let with_mirrors = || line[1..].iter().zip(line.iter().rev());
            of_a[0] = Complex::new(line[0].re + line[0].re, T::zero());
            for (a, (z, mirror)) in of_a[1..].iter_mut().zip(with_mirrors()) {
                *a = Complex::new(z.re + mirror.re, z.im - mirror.im);
            }
            if let Some((first, rest)) = of_b.split_first_mut() {
                *first = Complex::new(line[0].im + line[0].im, T::zero());
                for (b, (z, mirror)) in rest.iter_mut().zip(with_mirrors()) {
                    *b = Complex::new(z.im + mirror.im, mirror.re - z.re);
                }
            }
        },
    );
}

/// Fills `out`, which is (frequencies, `rows`), with the columns of the images' convolution.
///
/// They are padded to `length`, and only the frequencies that every `step`th row can show are
/// kept. The first of those rows lies `origin` steps before the origin.
pub fn convolve_columns<T: Transformed>(
    images: &[Lines<T>],
    (origin, length, step): (usize, usize, usize),
    (out, rows): (&mut [Complex<T>], usize),
) {
    let (short, pitch) = (length / step, length + GAP);
    let (forward, inverse) = (T::fft(length, Forward), T::fft(short, Inverse));
    let scratch = forward.get_inplace_scratch_len().max(inverse.get_inplace_scratch_len());
    let zero = Complex::new(T::zero(), T::zero());
    let strips = out.par_chunks_mut(STRIP * rows).enumerate();
    strips.with_min_len(PART.div_ceil(STRIP * length)).for_each_init(
        || (zeros(STRIP * pitch), zeros(STRIP * short), zeros(scratch)),
        |(lines, products, scratch), (strip, out)| {
            let count = out.len() / rows;
            for (number, image) in images.iter().enumerate() {
                let height = image.values.len() / image.columns;
                for (row, values) in image.values.chunks(image.columns).enumerate() {
                    prefetch_strip(
                        image.values,
                        row * image.columns + strip * STRIP,
                        image.columns,
                    );
                    let to = row + if row < image.origin { length } else { 0 } - image.origin;
                    for (column, &value) in values[strip * STRIP..][..count].iter().enumerate() {
                        lines[column * pitch + to] = value;
                    }
                }
                for (line, product) in
                    lines.chunks_mut(pitch).zip(products.chunks_mut(short)).take(count)
                {
                    line[height - image.origin..length - image.origin].fill(zero);
                    forward.process_with_scratch(&mut line[..length], scratch);
                    let (positive, negative) = product.split_at_mut(short / 2);
                    for (product, low) in
                        [(positive, &line[..]), (negative, &line[length - short / 2..])]
                    {
                        if number == 0 {
                            product.copy_from_slice(&low[..short / 2]);
                        } else {
                            product.iter_mut().zip(low).for_each(|(product, low)| *product *= *low);
                        }
                    }
                }
            }
            for (out, product) in out.chunks_mut(rows).zip(products.chunks_mut(short)) {
                inverse.process_with_scratch(product, scratch);
                out[..origin].copy_from_slice(&product[short - origin..]);
                out[origin..].copy_from_slice(&product[..rows - origin]);
            }
        },
    );
}

/// Adds `factor` times the rows whose transforms, of even `length`, are in `columns`, as
/// [`convolve_columns`] left them, and zero beyond. The image's column `origin` is the origin.
pub fn add_rows<T: Transformed>(
    columns: &[Complex<T>],
    (origin, length): (usize, usize),
    factor: f64,
    (image, width): (&mut [T], usize),
) {
    let fft = T::fft(length, Inverse);
    let (height, pitch, factor) = (image.len() / width, length + GAP, T::of(factor));
    let known = columns.len() / height;
    let strips = image.par_chunks_mut(STRIP * width).enumerate();
    strips.with_min_len(PART.div_ceil(STRIP * length)).for_each_init(
        || (zeros(STRIP / 2 * pitch), zeros(fft.get_inplace_scratch_len())),
        |(lines, scratch), (strip, image)| {
            let count = image.len() / width;
            for line in lines.chunks_mut(pitch).filter(|_| known <= length / 2) {
                line[known..=length - known].fill(Complex::new(T::zero(), T::zero()));
            }
            for (k, column) in columns.chunks(height).enumerate() {
                prefetch_strip(columns, k * height + strip * STRIP, height);
                for (pair, values) in column[strip * STRIP..][..count].chunks(2).enumerate() {
                    let (a, b, line) = (values[0], values[values.len() - 1], pair * pitch);
                    if k == 0 || k == length / 2 {
                        lines[line + k] = Complex::new(a.re, b.re);
                    } else {
                        lines[line + k] = Complex::new(a.re - b.im, a.im + b.re);
                        lines[line + length - k] = Complex::new(a.re + b.im, b.re - a.im);
                    }
                }
            }
            for (rows, line) in image.chunks_mut(2 * width).zip(lines.chunks_mut(pitch)) {
                fft.process_with_scratch(&mut line[..length], scratch);
                for (number, row) in rows.chunks_mut(width).enumerate() {
                    let (before, after) = row.split_at_mut(origin);
                    for (pixels, values) in [(before, &line[length - origin..]), (after, &line[..])]
                    {
                        for (pixel, z) in pixels.iter_mut().zip(values) {
                            *pixel += factor * if number == 0 { z.re } else { z.im };
                        }
                    }
                }
            }
        },
    );
}

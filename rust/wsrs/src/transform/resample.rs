//! Between a ring's coarse pixels and the image's: a separable filter, and its exact adjoint.

use std::ops::Range;

use bytemuck::cast_slice;
use rayon::prelude::*;

use super::lit::is_dark;
use crate::base::banded::{Banded, TOGETHER};
use crate::base::error::{Error, Result};
use crate::base::progress::Monitor;
use crate::base::real::{Real, all_finite, lanes};
use crate::base::simd::{Lanes, Level, load, store, with_simd};
use crate::input::ImageGeometry;
use crate::layout::Coarse;

/// Rows that are read side by side; more would evict each other from the cache.
const STREAMS: usize = 8;
/// Columns that go through all their rows before the next do, so that their sums stay cached.
const COLUMNS: usize = 512;
/// The fewest groups of rows in a piece of work.
const RESAMPLED_GROUPS: usize = 4;

/// A matrix for each axis.
pub(crate) struct Resampler<T> {
    along_x: Banded<T>,
    along_y: Banded<T>,
    /// The pixels in a row that is read, and in one that is written.
    widths: [usize; 2],
    level: Level,
}

impl<T: Real> Resampler<T> {
    /// Interpolates the coarse pixels onto the image's if `refines`; otherwise it is the adjoint.
    pub fn new(coarse: &Coarse, image: &ImageGeometry, refines: bool, level: Level) -> Self {
        let filters = coarse.filters();
        let matrix = |axis: usize, group: usize| {
            let (fine_count, coarse_count) = (image.size()[axis], coarse.geometry.size()[axis]);
            let places: Vec<_> = (0..fine_count).map(|pixel| coarse.place(pixel)).collect();
            let tap = |fine: usize, pixel: usize| filters[(pixel - places[fine].0, places[fine].1)];
            if refines {
                let read = |fine: usize| places[fine].0..places[fine].0 + coarse.taps;
                return Banded::new(fine_count, group, read, tap);
            }
            let from = |pixel: usize| coarse.first_at_or_after(pixel).min(fine_count);
            let readers =
                |pixel: usize| from((pixel + 1).saturating_sub(coarse.taps))..from(pixel + 1);
            Banded::new(coarse_count, group, readers, |pixel, fine| tap(fine, pixel))
        };
        let widths = [coarse.geometry.nx, image.nx];
        Self {
            along_x: matrix(0, level.vector_bytes() / size_of::<T>()),
            along_y: matrix(1, TOGETHER),
            widths: if refines { widths } else { [widths[1], widths[0]] },
            level,
        }
    }

    /// Writes `to`, or adds to it. A result that is not finite gives [`Error::Overflow`].
    pub fn apply(&self, from: &[T], to: &mut [T], add: bool, monitor: Monitor) -> Result<()> {
        // The padding keeps the rows out of each other's cache sets.
        let stride = self.widths[0].next_multiple_of(64) + 16;
        // For each row, a bit for each run of columns that is not dark.
        let lit_runs = |row: &[T]| {
            let runs = row.chunks(COLUMNS).enumerate().filter(|(_, run)| !is_dark(run));
            runs.fold(0, |bits, (number, _)| bits | 1 << (number % 64))
        };
        let lit: Vec<u64> =
            from.par_chunks(self.widths[0]).with_min_len(64).map(lit_runs).collect();
        let pieces = to.par_chunks_mut(TOGETHER * self.widths[1]).enumerate();
        pieces.with_min_len(RESAMPLED_GROUPS).try_for_each_init(
            || vec![T::ZERO; TOGETHER * stride],
            |sums, (group, to)| {
                monitor.check()?;
                if lit[self.along_y.of_group(group).0].iter().all(|&bits| bits == 0) {
                    if !add {
                        to.fill(T::ZERO);
                    }
                    return Ok(());
                }
                let is_finite = with_simd!(self.level, |simd| {
                    self.filter_columns(simd, group, (from, &lit), sums, stride);
                    self.filter_rows(simd, (sums, stride), to, add);
                    all_finite(to)
                });
                if is_finite { Ok(()) } else { Err(Error::Overflow { name: "image" }) }
            },
        )
    }

    /// Along y: sets a row of `sums` for each of the group's outputs.
    #[inline(always)]
    fn filter_columns<S: Lanes>(
        &self,
        simd: S,
        group: usize,
        (from, lit): (&[T], &[u64]),
        sums: &mut [T],
        stride: usize,
    ) {
        let ((rows, taps), width) = (self.along_y.of_group(group), self.widths[0]);
        let lanes = lanes::<T, S>();
        let (whole, taps) = (width - width % lanes, taps.as_chunks::<TOGETHER>().0);
        for left in (0..whole).step_by(COLUMNS) {
            for (top, taps) in rows.clone().step_by(STREAMS).zip(taps.chunks(STREAMS)) {
                let (from, columns) = (&from[top * width..], left..whole.min(left + COLUMNS));
                let is_lit = lit[top..][..taps.len()]
                    .iter()
                    .any(|bits| bits >> (left / COLUMNS % 64) & 1 == 1);
                if is_lit || top == rows.start {
                    let taps = if is_lit { taps } else { &[] };
                    add_rows(simd, (from, width), taps, (sums, stride), columns, top == rows.start);
                }
            }
        }
        for column in whole..width {
            for output in 0..TOGETHER {
                let terms = rows.clone().zip(taps);
                sums[output * stride + column] = terms.fold(T::ZERO, |sum, (row, taps)| {
                    sum + from[row * width + column] * taps[output]
                });
            }
        }
    }

    /// Along x, from the rows of `sums` to those of `to`, which may be fewer.
    #[inline(always)]
    fn filter_rows<S: Lanes>(&self, simd: S, sums: (&[T], usize), to: &mut [T], add: bool) {
        let (width, lanes) = (self.widths[1], lanes::<T, S>());
        for group in 0..self.along_x.groups() {
            let (vectors, left) = (self.along_x.times(simd, group, sums, T::splat), group * lanes);
            if left + lanes <= width && to.len() == TOGETHER * width {
                for row in 0..TOGETHER {
                    let (to, sum) = (&mut to[row * width + left..], vectors[row]);
                    let sum = if add { T::plus(simd, load(to), sum) } else { sum };
                    store(to, sum);
                }
                continue;
            }
            let values: &[T] = cast_slice(&vectors);
            for (row, values) in to.chunks_mut(width).zip(values.chunks(lanes)) {
                for (pixel, &value) in row[left..].iter_mut().zip(values) {
                    *pixel = if add { *pixel + value } else { value };
                }
            }
        }
    }
}

/// The most bytes in a [`Resampler`], and in each thread's sums, for numbers of `real_bytes`.
pub(crate) fn resampler_bytes(
    coarse: &Coarse,
    image: &ImageGeometry,
    real_bytes: usize,
) -> [usize; 2] {
    let [nx, ny] = [0, 1].map(|axis| image.size()[axis].max(coarse.geometry.size()[axis]));
    [(nx + ny) * (2 * (coarse.taps + 16) * real_bytes + 16), TOGETHER * nx * real_bytes]
}

/// Adds a row of `from` for each of `taps` to every row of `sums`, which start from zero if `first`.
#[inline(always)]
fn add_rows<T: Real, S: Lanes>(
    simd: S,
    (from, width): (&[T], usize),
    taps: &[[T; TOGETHER]],
    (sums, stride): (&mut [T], usize),
    columns: Range<usize>,
    first: bool,
) {
    for column in columns.step_by(lanes::<T, S>()) {
        let mut vectors = [T::splat(simd, T::ZERO); TOGETHER];
        if !first {
            for output in 0..TOGETHER {
                vectors[output] = load(&sums[output * stride + column..]);
            }
        }
        for (row, taps) in taps.iter().enumerate() {
            let pixels = load(&from[row * width + column..]);
            for output in 0..TOGETHER {
                let tap = T::splat(simd, taps[output]);
                vectors[output] = T::times_plus(simd, pixels, tap, vectors[output]);
            }
        }
        for output in 0..TOGETHER {
            store(&mut sums[output * stride + column..], vectors[output]);
        }
    }
}

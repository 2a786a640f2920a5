//! Between a flat array's warped pixels and the image's: two passes of a filter, and their adjoint.
//!
//! A pass reads lines and writes columns, so the second pass also has its lines whole in memory.

use bytemuck::cast_slice;
use num_complex::Complex;
use rayon::prelude::*;

use super::lit::is_dark;
use crate::base::error::{Error, Result};
use crate::base::memory::Buffer;
use crate::base::progress::Monitor;
use crate::base::real::{ROUNDER, Real, all_finite, complex_lanes, lanes, sum_each};
use crate::base::shared::Shared;
use crate::base::simd::{Lanes, Level, load, prefetch_range, store, with_simd};
use crate::layout::{INTERVALS, Stretch, TERMS, Warp};

/// Lines that go side by side, in a piece of work. Their pixels at one place fill a cache line.
const WARPED_LINES: usize = 16;
/// Lines whose filters are evaluated together, which keeps the multipliers busy.
const CHAINS: usize = 4;
/// How many pixels ahead memory is asked for, and places are found.
const LOOKAHEAD: usize = 8;

pub(crate) struct Warper<'a, T> {
    warp: &'a Warp,
    /// The taps, and zeros up to a whole number of vectors.
    padded: usize,
    /// `[interval][vector of taps][power, from the highest][lane]`, for offsets from −½ to ½.
    table: Buffer<T>,
    level: Level,
}

/// Where one pixel of each line lies among the warped pixels.
#[derive(Clone, Copy)]
struct Places<T> {
    /// That of the first tap, in the piece. All the taps' vectors lie within that.
    pixels: [u32; WARPED_LINES],
    /// Where its interval starts in the table.
    entries: [u32; WARPED_LINES],
    offsets: [T; WARPED_LINES],
}

/// Calls a method of a piece, compiled for the warper's instructions and its polynomials' terms.
macro_rules! for_terms {
    ($warper:expr, $piece:ident.$method:ident($($argument:expr),*)) => {
        with_simd!($warper.level, |simd| match $warper.warp.filter.terms {
            terms if terms == TERMS[0] => $piece.$method::<_, { TERMS[0] }>(simd, $($argument),*),
            terms if terms == TERMS[1] => $piece.$method::<_, { TERMS[1] }>(simd, $($argument),*),
            _ => $piece.$method::<_, { TERMS[2] }>(simd, $($argument),*),
        })
    };
}

impl<'a, T: Real> Warper<'a, T> {
    pub fn new(warp: &'a Warp, level: Level) -> Result<Self> {
        let (lanes, terms) = (level.vector_bytes() / size_of::<T>(), warp.filter.terms);
        let (taps, padded) = (warp.filter.table(), warp.filter.taps.next_multiple_of(lanes));
        let mut table = Buffer::new(INTERVALS * padded * terms)?;
        let mut vectors = table.as_mut_slice().chunks_mut(lanes);
        for interval in 0..INTERVALS {
            for first in (0..padded).step_by(lanes) {
                for (power, vector) in (0..terms).rev().zip(&mut vectors) {
                    for (tap, entry) in (first..).zip(vector) {
                        let term = taps.get(tap).map_or(0.0, |tap| tap[interval * terms + power]);
                        *entry = T::of(term * f64::from(1 << power));
                    }
                }
            }
        }
        Ok(Self { warp, padded, table, level })
    }

    /// Interpolates the image. A result that is not finite gives [`Error::Overflow`].
    pub fn unwarp(
        &self,
        [between, warped]: [&mut [T]; 2],
        image: &mut [T],
        monitor: Monitor,
    ) -> Result<()> {
        self.interpolate(&self.warp.stretches[0], warped, between, monitor)?;
        self.interpolate(&self.warp.stretches[1], between, image, monitor)
    }

    /// The adjoint of [`Self::unwarp`].
    pub fn warp(
        &self,
        image: &[T],
        [between, warped]: [&mut [T]; 2],
        monitor: Monitor,
    ) -> Result<()> {
        self.spread(&self.warp.stretches[1], image, between, monitor)?;
        self.spread(&self.warp.stretches[0], between, warped, monitor)
    }

    fn interpolate(
        &self,
        stretch: &Stretch,
        from: &[T],
        to: &mut [T],
        monitor: Monitor,
    ) -> Result<()> {
        let (length, to) = (stretch.warped.count, Shared::new(to));
        let pieces = from[..length * stretch.lines.count].par_chunks(WARPED_LINES * length);
        pieces.enumerate().try_for_each(|(piece, lines)| {
            monitor.check()?;
            let piece = Piece::new(self, stretch, piece * WARPED_LINES);
            // SAFETY: each piece has its own columns.
            finite_or_error(unsafe { for_terms!(self, piece.interpolate(lines, &to)) })
        })
    }

    fn spread(&self, stretch: &Stretch, from: &[T], to: &mut [T], monitor: Monitor) -> Result<()> {
        let length = stretch.warped.count;
        let pieces = to[..length * stretch.lines.count].par_chunks_mut(WARPED_LINES * length);
        pieces.enumerate().try_for_each(|(piece, lines)| {
            monitor.check()?;
            let piece = Piece::new(self, stretch, piece * WARPED_LINES);
            finite_or_error(for_terms!(self, piece.spread(from, lines)))
        })
    }
}

fn finite_or_error(is_finite: bool) -> Result<()> {
    if is_finite { Ok(()) } else { Err(Error::Overflow { name: "image" }) }
}

/// The bytes of a [`Warper`], and of what it is made from.
pub(crate) fn warper_bytes(warp: &Warp) -> usize {
    64 * INTERVALS * warp.filter.terms * warp.filter.taps
}

/// Neighbouring lines of a pass. If there are too few, the last stands in for the rest.
struct Piece<'a, T> {
    table: &'a [T],
    padded: usize,
    stretch: &'a Stretch,
    first: usize,
    count: usize,
    /// For each line, where it starts in the piece, and 1 − y².
    starts: [u32; WARPED_LINES],
    room: [f64; WARPED_LINES],
    /// Takes x and n to a position in intervals.
    factors: [f64; 3],
}

impl<'a, T: Real> Piece<'a, T> {
    fn new(warper: &'a Warper<T>, stretch: &'a Stretch, first: usize) -> Self {
        let (count, filter) = (WARPED_LINES.min(stretch.lines.count - first), warper.warp.filter);
        let lines: [usize; WARPED_LINES] = std::array::from_fn(|line| line.min(count - 1));
        let scale = INTERVALS as f64 / stretch.warped.step;
        let start = stretch.warped.at(filter.taps / 2 - 1);
        Self {
            // SAFETY: it is never written once it is made.
            table: unsafe { warper.table.part(0, INTERVALS * warper.padded * filter.terms) },
            padded: warper.padded,
            stretch,
            first,
            count,
            starts: lines.map(|line| (line * stretch.warped.count) as u32),
            room: lines.map(|line| 1.0 - stretch.lines.at(first + line).powi(2)),
            factors: [scale * stretch.lean[0], scale * stretch.lean[1], -scale * start - 0.5],
        }
    }

    /// Visits each pixel with its places, in a piece of `len` warped pixels.
    #[inline(always)]
    fn for_each_pixel(&self, len: usize, mut visit: impl FnMut(usize, &Places<T>)) {
        let last = len.checked_sub(self.padded).expect("a line is longer than its filter") as u32;
        let (each, [per_x, per_n, constant]) =
            ((self.table.len() / INTERVALS) as u32, self.factors);
        let (pixels, entries) = Default::default();
        let mut ahead = [Places { pixels, entries, offsets: [T::ZERO; WARPED_LINES] }; LOOKAHEAD];
        for first in (0..self.stretch.own.count).step_by(LOOKAHEAD) {
            // Found for several pixels at once, the square roots do not hold up the filters.
            for (pixel, places) in (first..).zip(&mut ahead) {
                let x = self.stretch.own.at(pixel);
                for line in 0..WARPED_LINES {
                    let position =
                        (per_x * x + constant) + per_n * (self.room[line] - x * x).sqrt();
                    let rounded = position + ROUNDER;
                    places.pixels[line] = rounded.to_bits() as u32;
                    places.offsets[line] = T::of(position - (rounded - ROUNDER));
                }
            }
            for Places { pixels, entries, .. } in &mut ahead {
                for line in 0..WARPED_LINES {
                    entries[line] = pixels[line] % INTERVALS as u32 * each;
                    pixels[line] = (self.starts[line] + pixels[line] / INTERVALS as u32).min(last);
                }
            }
            for (pixel, places) in (first..self.stretch.own.count).zip(&ahead) {
                visit(pixel, places);
            }
        }
    }

    /// For some lines from `first`, gives `visit` each vector of taps, with the line's number among
    /// them and the vector's place in the piece. The polynomials have `N` terms.
    #[inline(always)]
    fn filter<S: Lanes, const N: usize>(
        &self,
        simd: S,
        (places, first): (&Places<T>, usize),
        mut visit: impl FnMut(usize, usize, T::Vector<S>),
    ) {
        let (mut entries, mut starts) = ([self.table.as_ptr(); CHAINS], [0; CHAINS]);
        let mut offsets = [T::splat(simd, T::ZERO); CHAINS];
        for k in 0..CHAINS {
            entries[k] = entries[k].wrapping_add(places.entries[first + k] as usize);
            starts[k] = places.pixels[first + k] as usize;
            offsets[k] = T::splat(simd, places.offsets[first + k]);
        }
        for vector in 0..self.padded / lanes::<T, S>() {
            for k in 0..CHAINS {
                // SAFETY: each interval of the table has `N` terms for each vector of taps.
                let terms =
                    unsafe { entries[k].cast::<[T::Vector<S>; N]>().add(vector).read_unaligned() };
                let mut taps = terms[0];
                for term in 1..N {
                    taps = T::times_plus(simd, taps, offsets[k], terms[term]);
                }
                visit(k, starts[k] + vector * lanes::<T, S>(), taps);
            }
        }
    }

    /// Where a pixel of the first line lies in the transposed array.
    #[inline(always)]
    fn across(&self, pixel: usize) -> usize {
        pixel * self.stretch.lines.count + self.first
    }

    /// Whether the results are finite.
    ///
    /// # Safety
    /// No other thread may use this piece's columns of `to`.
    #[inline(always)]
    unsafe fn interpolate<S: Lanes, const N: usize>(
        &self,
        simd: S,
        lines: &[T],
        to: &Shared<T>,
    ) -> bool {
        // Zeros, unless a line has had a result that is not finite.
        let mut faults = [T::ZERO; WARPED_LINES];
        self.for_each_pixel(
            lines.len(),
            #[inline(always)]
            |pixel, places| {
                prefetch_range(to.address(self.across(pixel + LOOKAHEAD)), WARPED_LINES);
                let zero = T::splat(simd, T::ZERO);
                let mut vectors = [zero; WARPED_LINES];
                for first in (0..WARPED_LINES).step_by(CHAINS) {
                    let mut sums = [zero; CHAINS];
                    self.filter::<S, N>(
                        simd,
                        (places, first),
                        #[inline(always)]
                        |k, at, taps| {
                            // SAFETY: the places keep a whole vector within the lines.
                            let pixels =
                                load(unsafe { lines.get_unchecked(at..at + lanes::<T, S>()) });
                            sums[k] = T::times_plus(simd, taps, pixels, sums[k]);
                        },
                    );
                    vectors[first..][..CHAINS].copy_from_slice(&sums);
                }
                let mut halves = [Complex::<T>::default(); WARPED_LINES];
                for first in (0..WARPED_LINES).step_by(complex_lanes::<T, S>()) {
                    store(&mut halves[first..], sum_each::<T, S>(simd, &vectors[first..]));
                }
                let mut values = [T::ZERO; WARPED_LINES];
                for (value, half) in values.iter_mut().zip(cast_slice::<_, [T; 2]>(&halves)) {
                    *value = half[0] + half[1];
                }
                for line in 0..WARPED_LINES {
                    faults[line] += values[line] * T::ZERO;
                }
                // SAFETY: passed on to the caller.
                let to = unsafe { to.part(self.across(pixel), self.count) };
                match to.first_chunk_mut() {
                    Some(whole) => *whole = values,
                    None => to.copy_from_slice(&values[..self.count]),
                }
            },
        );
        all_finite(&faults)
    }

    /// The adjoint of [`Self::interpolate`].
    #[inline(always)]
    fn spread<S: Lanes, const N: usize>(&self, simd: S, from: &[T], lines: &mut [T]) -> bool {
        lines.fill(T::ZERO);
        self.for_each_pixel(
            lines.len(),
            #[inline(always)]
            |pixel, places| {
                let ahead = from.as_ptr().wrapping_add(self.across(pixel + LOOKAHEAD));
                prefetch_range(ahead, WARPED_LINES);
                let from = &from[self.across(pixel)..][..self.count];
                if is_dark(from) {
                    return;
                }
                for first in (0..self.count).step_by(CHAINS) {
                    let mut values = [T::splat(simd, T::ZERO); CHAINS];
                    for k in 0..CHAINS {
                        values[k] = T::splat(simd, from.get(first + k).copied().unwrap_or(T::ZERO));
                    }
                    self.filter::<S, N>(
                        simd,
                        (places, first),
                        #[inline(always)]
                        |k, at, taps| {
                            // SAFETY: the places keep a whole vector within the lines.
                            let pixels =
                                unsafe { lines.get_unchecked_mut(at..at + lanes::<T, S>()) };
                            store(pixels, T::times_plus(simd, taps, values[k], load(pixels)));
                        },
                    );
                }
            },
        );
        all_finite(lines)
    }
}

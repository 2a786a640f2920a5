//! Evaluates the three kernels from their polynomial tables, for a few samples at a time.

use bytemuck::{Zeroable, cast_slice, cast_slice_mut};

use crate::base::limits::MAX_WIDTH;
use crate::base::real::{Real, complex_lanes, lanes, transpose};
use crate::base::simd::{Lanes, load, store};
use crate::layout::Layout;

/// Samples whose taps are in the first-level cache at once.
pub(super) const AT_ONCE: usize = 64;
/// Independent sums that keep the multipliers busy.
const CHAINS: usize = 8;

/// The kernels' lookup tables in the working precision.
pub(crate) struct Tables<T> {
    /// For u and v, and each tap up to the middle: even and odd coefficients, highest first.
    /// Tap W − 1 − j differs from tap j only in the sign of the odd part.
    uv: [Vec<Vec<[T; 2]>>; 2],
    uv_widths: [usize; 2],
    /// For w, and each power from the highest: every tap's coefficient, twice, to match a cell.
    w: Vec<[T; 2 * MAX_WIDTH]>,
    /// Vectors in a cell: enough for a complex number in each layer that a sample reaches.
    pub vectors: usize,
    /// For a sheet, the taps in u and in v.
    sheet_width: Option<usize>,
}

impl<T: Real> Tables<T> {
    pub fn new(layout: &Layout) -> Self {
        let split = |tap: &Vec<f64>| {
            let pairs = tap.chunks(2).rev();
            pairs.map(|pair| [T::of(pair[0]), T::of(pair.get(1).copied().unwrap_or(0.0))]).collect()
        };
        let uv = [0, 1].map(|axis| {
            let taps = layout.kernels[axis].polynomials();
            taps[..taps.len().div_ceil(2)].iter().map(split).collect()
        });
        let taps = layout.kernels[2].polynomials();
        let of_power = |power: usize| {
            std::array::from_fn(|k| T::of(taps.get(k / 2).map_or(0.0, |tap| tap[power])))
        };
        Self {
            uv,
            uv_widths: [0, 1].map(|axis| layout.kernels[axis].width()),
            w: (0..taps[0].len()).rev().map(of_power).collect(),
            vectors: (2 * taps.len() * size_of::<T>()).div_ceil(layout.level.vector_bytes()),
            sheet_width: layout.is_nearest().then(|| layout.uv_width()),
        }
    }
}

#[repr(C, align(64))]
pub(super) struct Taps<T> {
    /// `[axis][tap][sample]`. Taps beyond a kernel's width stay zero.
    pub uv: [[[T; AT_ONCE]; MAX_WIDTH]; 2],
    /// Vectors, `[vector of a cell][sample]`. For a sheet they hold the taps in v.
    w: [[T; 2 * MAX_WIDTH]; AT_ONCE],
}

// SAFETY: it holds only numbers.
unsafe impl<T: Real> Zeroable for Taps<T> {}

impl<T: Real> Taps<T> {
    #[inline(always)]
    pub fn w<S: Lanes>(&self, vector: usize) -> &[T::Vector<S>] {
        &cast_slice(self.w.as_flattened())[vector * AT_ONCE..][..AT_ONCE]
    }

    /// Evaluates at least the first `count` samples' taps.
    #[inline(always)]
    pub fn evaluate<S: Lanes>(
        &mut self,
        simd: S,
        tables: &Tables<T>,
        offsets: [&[T]; 3],
        count: usize,
    ) {
        for axis in 0..2 {
            self.across_samples(simd, tables, axis, offsets[axis], count);
        }
        match tables.sheet_width {
            Some(width) => self.transpose_v(simd, width, count),
            None => self.across_taps(simd, tables, offsets[2], count),
        }
    }

    /// Lays out the taps in v as those in w would be.
    #[inline(always)]
    fn transpose_v<S: Lanes>(&mut self, simd: S, width: usize, count: usize) {
        let side = complex_lanes::<T, S>();
        let along_v: &mut [T::Vector<S>] = cast_slice_mut(self.w.as_flattened_mut());
        for (taps, along_v) in self.uv[1]
            .chunks_exact(side)
            .zip(along_v.chunks_exact_mut(AT_ONCE))
            .take(width.div_ceil(side))
        {
            for (start, along_v) in
                (0..count).step_by(2 * side).zip(along_v.chunks_exact_mut(2 * side))
            {
                let mut squares = [[T::splat(simd, T::ZERO); 8]; 2];
                for k in 0..side {
                    let tap = load(&taps[k][start..]);
                    [squares[0][k], squares[1][k]] = T::together(simd, tap, tap);
                }
                for half in 0..2 {
                    transpose::<T, S>(simd, &mut squares[half]);
                    along_v[half * side..][..side].copy_from_slice(&squares[half][..side]);
                }
            }
        }
    }

    /// u and v taps are used one at a time, so a vector holds one tap of many samples.
    #[inline(always)]
    fn across_samples<S: Lanes>(
        &mut self,
        simd: S,
        tables: &Tables<T>,
        axis: usize,
        offsets: &[T],
        count: usize,
    ) {
        const VECTORS: usize = CHAINS / 2;
        let lanes = lanes::<T, S>();
        let (taps, last) = (&mut self.uv[axis], tables.uv_widths[axis] - 1);
        let (zero, minus_one) = (T::splat(simd, T::ZERO), T::splat(simd, T::of(-1.0)));
        for start in (0..count).step_by(VECTORS * lanes) {
            let (mut offset, mut square) = ([zero; VECTORS], [zero; VECTORS]);
            for k in 0..VECTORS {
                offset[k] = load(&offsets[start + k * lanes..]);
                square[k] = T::times(simd, offset[k], offset[k]);
            }
            for (tap, table) in tables.uv[axis].iter().enumerate() {
                let mut even = [T::splat(simd, table[0][0]); VECTORS];
                let mut odd = [T::splat(simd, table[0][1]); VECTORS];
                for pair in &table[1..] {
                    for k in 0..VECTORS {
                        even[k] = T::times_plus(simd, even[k], square[k], T::splat(simd, pair[0]));
                        odd[k] = T::times_plus(simd, odd[k], square[k], T::splat(simd, pair[1]));
                    }
                }
                for k in 0..VECTORS {
                    let (at, odd) = (start + k * lanes, T::times(simd, odd[k], offset[k]));
                    store(&mut taps[tap][at..], T::plus(simd, even[k], odd));
                    store(
                        &mut taps[last - tap][at..],
                        T::times_plus(simd, odd, minus_one, even[k]),
                    );
                }
            }
        }
    }

    /// w taps multiply whole cells, so a vector holds many taps of one sample.
    #[inline(always)]
    fn across_taps<S: Lanes>(&mut self, simd: S, tables: &Tables<T>, offsets: &[T], count: usize) {
        let lanes = lanes::<T, S>();
        let along_w: &mut [T::Vector<S>] = cast_slice_mut(self.w.as_flattened_mut());
        for start in (0..count).step_by(CHAINS) {
            let mut offset = [T::splat(simd, T::ZERO); CHAINS];
            for (offset, &value) in offset.iter_mut().zip(&offsets[start..][..CHAINS]) {
                *offset = T::splat(simd, value);
            }
            for vector in 0..tables.vectors {
                let mut taps = [load(&tables.w[0][vector * lanes..]); CHAINS];
                for power in &tables.w[1..] {
                    let coefficient = load(&power[vector * lanes..]);
                    for k in 0..CHAINS {
                        taps[k] = T::times_plus(simd, taps[k], offset[k], coefficient);
                    }
                }
                along_w[vector * AT_ONCE + start..][..CHAINS].copy_from_slice(&taps);
            }
        }
    }
}

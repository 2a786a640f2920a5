//! The two precisions, and the vector operations that the inner loops need in each.

use std::ops::AddAssign;

use bytemuck::{Pod, cast, cast_slice, cast_slice_mut};
use num_complex::Complex;

use super::simd::Lanes;

/// `f32` or `f64`: the precision of a plan's visibilities, weights and images.
pub trait Float: Real {}
impl Float for f32 {}
impl Float for f64 {}

/// The crate's own view of a [`Float`]. Users cannot name it, which seals `Float`.
#[doc(hidden)]
pub trait Real: rustfft::FftNum + Pod + Default + AddAssign + PartialOrd {
    const DOUBLE: bool;
    const ZERO: Self;
    /// The gap between 1 and the next number.
    const EPSILON: f64;
    /// One register of interleaved real and imaginary parts.
    type Vector<S: Lanes>: Pod;

    fn of(value: f64) -> Self;
    fn wide(self) -> f64;
    /// `self * a + b`, fused where the processor can.
    fn mad<S: Lanes>(self, a: Self, b: Self) -> Self;
    /// `self`, negated if the lowest bit of `bits` is set.
    fn negate_if_odd(self, bits: u64) -> Self;

    fn splat<S: Lanes>(simd: S, value: Self) -> Self::Vector<S>;
    fn splat_complex<S: Lanes>(simd: S, value: Complex<Self>) -> Self::Vector<S>;
    fn plus<S: Lanes>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn times<S: Lanes>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn times_plus<S: Lanes>(
        simd: S,
        a: Self::Vector<S>,
        b: Self::Vector<S>,
        c: Self::Vector<S>,
    ) -> Self::Vector<S>;

    /// Each number's size, rounded down to a power of two.
    fn binade<S: Lanes>(simd: S, a: Self::Vector<S>) -> Self::Vector<S>;

    /// The complex numbers of `a` and `b`, alternating.
    fn zip<S: Lanes>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> [Self::Vector<S>; 2];

    /// Complex numbers, from their real and imaginary parts.
    #[inline(always)]
    fn together<S: Lanes>(
        _simd: S,
        re: Self::Vector<S>,
        im: Self::Vector<S>,
    ) -> [Self::Vector<S>; 2] {
        let (parts, mut values, lanes) = ([re, im], [re; 2], lanes::<Self, S>());
        let (from, to): (&[Self], &mut [Self]) = (cast_slice(&parts), cast_slice_mut(&mut values));
        for k in 0..2 * lanes {
            to[k] = from[k % 2 * lanes + k / 2];
        }
        values
    }

    /// The inverse of [`Self::together`].
    #[inline(always)]
    fn apart<S: Lanes>(_simd: S, values: [Self::Vector<S>; 2]) -> [Self::Vector<S>; 2] {
        let (mut parts, lanes) = (values, lanes::<Self, S>());
        let (from, to): (&[Self], &mut [Self]) = (cast_slice(&values), cast_slice_mut(&mut parts));
        for k in 0..2 * lanes {
            to[k % 2 * lanes + k / 2] = from[k];
        }
        parts
    }
}

macro_rules! real {
    ($t:ty, $bits:ty, $vector:ident, $splat:ident, $splat_complex:ident, $add:ident, $mul:ident,
     $mul_add:ident, $and:ident, $zip:ident) => {
        impl Real for $t {
            const DOUBLE: bool = size_of::<$t>() == 8;
            const ZERO: Self = 0.0;
            const EPSILON: f64 = <$t>::EPSILON as f64;
            type Vector<S: Lanes> = S::$vector;

            #[inline(always)]
            fn of(value: f64) -> Self {
                value as $t
            }
            #[inline(always)]
            fn wide(self) -> f64 {
                self.into()
            }
            #[inline(always)]
            fn mad<S: Lanes>(self, a: Self, b: Self) -> Self {
                if S::FUSED { self.mul_add(a, b) } else { self * a + b }
            }
            #[inline(always)]
            fn negate_if_odd(self, bits: u64) -> Self {
                Self::from_bits(self.to_bits() ^ ((bits as $bits) << (<$bits>::BITS - 1)))
            }
            #[inline(always)]
            fn splat<S: Lanes>(simd: S, value: Self) -> S::$vector {
                simd.$splat(value)
            }
            #[inline(always)]
            fn splat_complex<S: Lanes>(simd: S, value: Complex<Self>) -> S::$vector {
                cast(simd.$splat_complex(value))
            }
            #[inline(always)]
            fn plus<S: Lanes>(simd: S, a: S::$vector, b: S::$vector) -> S::$vector {
                simd.$add(a, b)
            }
            #[inline(always)]
            fn times<S: Lanes>(simd: S, a: S::$vector, b: S::$vector) -> S::$vector {
                simd.$mul(a, b)
            }
            #[inline(always)]
            fn times_plus<S: Lanes>(
                simd: S,
                a: S::$vector,
                b: S::$vector,
                c: S::$vector,
            ) -> S::$vector {
                if S::FUSED { simd.$mul_add(a, b, c) } else { simd.$add(simd.$mul(a, b), c) }
            }

            #[inline(always)]
            fn binade<S: Lanes>(simd: S, a: S::$vector) -> S::$vector {
                // Infinity's bits are those of the exponent.
                simd.$and(a, simd.$splat(<$t>::INFINITY))
            }

            #[inline(always)]
            fn zip<S: Lanes>(simd: S, a: S::$vector, b: S::$vector) -> [S::$vector; 2] {
                let [low, high] = simd.$zip(cast(a), cast(b));
                [cast(low), cast(high)]
            }
        }
    };
}

real!(f32, u32, f32s, splat_f32s, splat_c32s, add_f32s, mul_f32s, mul_add_f32s, and_f32s, zip_64);
real!(f64, u64, f64s, splat_f64s, splat_c64s, add_f64s, mul_f64s, mul_add_f64s, and_f64s, zip_128);

/// How many real numbers fill a vector.
#[inline(always)]
pub(crate) const fn lanes<T: Real, S: Lanes>() -> usize {
    size_of::<T::Vector<S>>() / size_of::<T>()
}

/// How many complex numbers fill a vector.
#[inline(always)]
pub(crate) const fn complex_lanes<T: Real, S: Lanes>() -> usize {
    size_of::<T::Vector<S>>() / size_of::<Complex<T>>()
}

/// Transposes the square of complex numbers held in the first [`complex_lanes`] vectors.
#[inline(always)]
pub(crate) fn transpose<T: Real, S: Lanes>(simd: S, rows: &mut [T::Vector<S>; 8]) {
    let side = complex_lanes::<T, S>();
    for _ in 0..side.ilog2() {
        let before = *rows;
        for k in 0..side / 2 {
            [rows[2 * k], rows[2 * k + 1]] = T::zip(simd, before[k], before[k + side / 2]);
        }
    }
}

/// The sum of the complex numbers in each of the first [`complex_lanes`] vectors.
#[inline(always)]
pub(crate) fn sum_each<T: Real, S: Lanes>(simd: S, vectors: &[T::Vector<S>]) -> T::Vector<S> {
    let side = complex_lanes::<T, S>();
    let mut sums = [vectors[0]; 8];
    sums[..side].copy_from_slice(&vectors[..side]);
    for round in 1..=side.ilog2() {
        let half = side >> round;
        for k in 0..half {
            let [low, high] = T::zip(simd, sums[k], sums[k + half]);
            sums[k] = T::plus(simd, low, high);
        }
    }
    sums[0]
}

/// Adding this to a double below 2⁵¹ leaves the nearest integer in the low bits of the sum.
/// Unlike `round`, that vectorises at every level.
pub(crate) const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;

/// For numbers that are not NaN, it is one instruction where `f64::max` is six.
#[inline(always)]
pub(crate) fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

/// A polynomial at each of the `points`, with its coefficients from the highest power.
#[inline(always)]
pub(crate) fn horner<S: Lanes, const N: usize>(
    coefficients: &[f64],
    points: &[f64; N],
) -> [f64; N] {
    // Enough sums to keep the multipliers busy, and few enough for the registers.
    const PART: usize = 32;
    const { assert!(N.is_multiple_of(PART)) };
    let mut values = [0.0; N];
    for (values, points) in values.as_chunks_mut().0.iter_mut().zip(points.as_chunks::<PART>().0) {
        let mut sums = [coefficients[0]; PART];
        for &coefficient in &coefficients[1..] {
            for k in 0..PART {
                sums[k] = sums[k].mad::<S>(points[k], coefficient);
            }
        }
        *values = sums;
    }
    values
}

/// Whether all the values are finite.
#[inline(always)]
pub(crate) fn all_finite<T: Real>(values: &[T]) -> bool {
    // No early exit, so that the loop vectorises.
    values.iter().fold(true, |finite, &value| finite & (value * T::ZERO == T::ZERO))
}

/// The cosine and sine of π × `half_turns`. The argument is reduced in double precision.
#[inline(always)]
pub(crate) fn cos_sin<T: Real, S: Lanes>(half_turns: f64) -> (T, T) {
    /// Taylor coefficients in x: even ones of cos πx, odd ones of sin πx.
    const SERIES: [f64; 22] = {
        let mut series = [1.0; 22];
        let mut k = 1;
        while k < series.len() {
            let sign = if k % 2 == 0 { -1.0 } else { 1.0 };
            series[k] = sign * series[k - 1] * std::f64::consts::PI / k as f64;
            k += 1;
        }
        series
    };
    let shifted = half_turns + ROUNDER;
    let x = T::of(half_turns - (shifted - ROUNDER));
    let x2 = x * x;
    let last = if T::DOUBLE { 10 } else { 6 };
    let (mut cos, mut sin) = (T::of(SERIES[2 * last]), T::of(SERIES[2 * last + 1]));
    for k in (0..last).rev() {
        cos = cos.mad::<S>(x2, T::of(SERIES[2 * k]));
        sin = sin.mad::<S>(x2, T::of(SERIES[2 * k + 1]));
    }
    (cos.negate_if_odd(shifted.to_bits()), (sin * x).negate_if_odd(shifted.to_bits()))
}

/// exp(πi `half_turns`), in a form that the compiler can vectorise.
#[inline(always)]
pub fn phasor<T: Float>(half_turns: f64) -> num_complex::Complex<T> {
    let (re, im) = cos_sin::<T, pulp::Scalar128b>(half_turns);
    num_complex::Complex { re, im }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cos_sin_matches_the_standard_library() {
        for step in -2000..2000 {
            let half_turns = f64::from(step) / 701.0;
            let (sin, cos) = (half_turns * std::f64::consts::PI).sin_cos();
            let double = cos_sin::<f64, pulp::Scalar128b>(half_turns);
            let single = cos_sin::<f32, pulp::Scalar128b>(half_turns);
            assert!((double.0 - cos).hypot(double.1 - sin) < 2e-15);
            assert!((single.0.wide() - cos).hypot(single.1.wide() - sin) < 3e-7);
        }
    }
}

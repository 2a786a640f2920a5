//! A layer's phase as a factor for each column, one for each row, and a small remainder.
//!
//! With a = l² and b = m², n − 1 = N(a + b) is nearly a function of a plus a function of b. What is
//! left, C = N(a + b) − N(a + b₀) − N(a₀ + b) + N(a₀ + b₀), is a short series in b − b₀, and its
//! phase is usually small enough for a short series too. So a pixel needs no sine or cosine.

use std::f64::consts::TAU;

use bytemuck::{cast_slice, cast_slice_mut};
use num_complex::Complex;

use super::screen::SPAN;
use crate::base::real::{Real, cos_sin};
use crate::base::simd::{Lanes, load, store};
use crate::input::n_minus_one;

/// The most terms of each series. Longer ones are slower than a sine and a cosine.
const MOST_TERMS: usize = 8;
const MOST_POWERS: usize = 13;

/// What all of a facet's layers share.
pub(super) struct Remainder {
    /// a₀ and b₀, and the largest |b − b₀|.
    middle: [f64; 2],
    half_range: f64,
    /// N(a + b₀) − N(a₀ + b₀) for each column.
    along_l: Vec<f64>,
    /// C's coefficients of ((b − b₀) / `half_range`)ᵏ for each column, from k = 1.
    terms: Vec<Vec<f64>>,
    /// A bound on |C|.
    largest: f64,
    /// The phase error, in radians, at which a series may stop.
    negligible: f64,
}

impl Remainder {
    /// For columns at these l², and m² within a range. `None` if the series would be too long.
    pub fn new(
        l_squared: &[f64],
        [low, high]: [f64; 2],
        highest_w: f64,
        negligible: f64,
    ) -> Option<Self> {
        let least = l_squared.iter().copied().fold(f64::INFINITY, f64::min);
        let most = l_squared.iter().copied().fold(0.0, f64::max);
        let (middle, half_range) = ([0.5 * (least + most), 0.5 * (low + high)], 0.5 * (high - low));
        // Then each term is less than half of the last.
        if 4.0 * half_range >= 1.0 - most - high {
            return None;
        }
        // The Taylor terms of N at each column, and last at a₀: each follows from the one before.
        let n_squared = || l_squared.iter().chain(&middle[..1]).map(|a| 1.0 - a - middle[1]);
        let ratios: Vec<f64> = n_squared().map(|n2| half_range / n2).collect();
        let mut taylor: Vec<f64> = n_squared().map(f64::sqrt).collect();
        let (mut terms, mut largest) = (Vec::new(), 0.0);
        for k in 0..=MOST_TERMS {
            let factor = (k as f64 - 0.5) / (k as f64 + 1.0);
            taylor.iter_mut().zip(&ratios).for_each(|(term, ratio)| *term *= factor * ratio);
            let (at_middle, columns) = taylor.split_last()?;
            let term: Vec<f64> = columns.iter().map(|term| term - at_middle).collect();
            let size = term.iter().fold(0.0, |size, term| term.abs().max(size));
            if k > 0 && 2.0 * size * TAU * highest_w <= negligible {
                let height =
                    |a: &f64| n_minus_one(a + middle[1]) - n_minus_one(middle[0] + middle[1]);
                let along_l = l_squared.iter().map(height).collect();
                return Some(Self { middle, half_range, along_l, terms, largest, negligible });
            }
            terms.push(term);
            largest += size;
        }
        None
    }
}

/// One layer's factors. Each thread makes its own, for the cost of a few rows.
#[derive(Debug, Default)]
pub(super) struct Factors {
    /// In the working precision: the columns' cosines, their sines, and the remainder's terms.
    tables: Vec<f64>,
    columns: usize,
    terms: usize,
    /// The terms of exp(iθ) that are needed; zero if the factors cannot serve this layer.
    powers: usize,
}

/// One row's part.
pub(super) struct RowFactors<'a, T> {
    factors: &'a Factors,
    /// (b − b₀) / `half_range`.
    offset: T,
    /// The series in θ of the row's factor times exp(iθ).
    series: [Complex<T>; MOST_POWERS],
}

impl Factors {
    /// For the layer at `w`, whose phase at a column has a further `ramp` of half turns.
    #[inline(always)]
    pub fn set<T: Real, S: Lanes>(
        &mut self,
        remainder: Option<&Remainder>,
        w: f64,
        ramp: impl Fn(usize) -> f64,
    ) {
        self.powers = 0;
        let Some(Remainder { along_l, terms, largest, negligible, .. }) = remainder else { return };
        let (angle, mut term) = (TAU * w.abs() * largest, 1.0);
        let is_negligible = |&power: &usize| {
            term *= angle / power as f64;
            term <= *negligible
        };
        let Some(powers) = (1..=MOST_POWERS).find(is_negligible) else { return };
        (self.columns, self.terms, self.powers) = (along_l.len(), terms.len(), powers);
        self.tables.resize(((2 + self.terms) * self.columns * size_of::<T>()).div_ceil(8), 0.0);
        let (cos, rest) = cast_slice_mut::<_, T>(&mut self.tables).split_at_mut(self.columns);
        let (sin, rest) = rest.split_at_mut(self.columns);
        for (column, ((cos, sin), height)) in cos.iter_mut().zip(sin).zip(along_l).enumerate() {
            let exact = cos_sin::<f64, S>(2.0 * w * height + ramp(column));
            (*cos, *sin) = (T::of(exact.0), T::of(exact.1));
        }
        for (table, term) in rest.chunks_mut(self.columns).zip(terms) {
            table.iter_mut().zip(term).for_each(|(to, from)| *to = T::of(TAU * w * from));
        }
    }

    /// For the row at `m_squared`, with a further `ramp`, if the factors serve.
    #[inline(always)]
    pub fn row<T: Real, S: Lanes>(
        &self,
        remainder: Option<&Remainder>,
        w: f64,
        m_squared: f64,
        ramp: f64,
    ) -> Option<RowFactors<'_, T>> {
        let &Remainder { middle, half_range, .. } = remainder.filter(|_| self.powers > 0)?;
        let (cos, sin) = cos_sin::<f64, S>(2.0 * w * n_minus_one(middle[0] + m_squared) + ramp);
        let (mut series, mut term) = ([Complex::default(); MOST_POWERS], Complex::new(cos, sin));
        for power in 0..self.powers {
            series[power] = Complex::new(T::of(term.re), T::of(term.im));
            term = Complex::new(-term.im, term.re) * (1.0 / (power + 1) as f64);
        }
        let offset = if half_range > 0.0 { (m_squared - middle[1]) / half_range } else { 0.0 };
        Some(RowFactors { factors: self, offset: T::of(offset), series })
    }
}

impl<T: Real> RowFactors<'_, T> {
    /// The cosines and sines of a span of pixels.
    #[inline(always)]
    pub fn phase<S: Lanes>(&self, simd: S, column: usize, [cos, sin]: &mut [[T; SPAN]; 2]) {
        const VECTORS: usize = 4;
        let Factors { ref tables, columns, terms, powers } = *self.factors;
        let lanes = size_of::<T::Vector<S>>() / size_of::<T>();
        let (offset, minus_one) = (T::splat(simd, self.offset), T::splat(simd, T::of(-1.0)));
        for start in (0..SPAN).step_by(VECTORS * lanes) {
            let table = |number: usize| {
                &cast_slice::<_, T>(tables)[number * columns + column + start..][..VECTORS * lanes]
            };
            let mut angle = [T::splat(simd, T::ZERO); VECTORS];
            for term in (2..2 + terms).rev().map(table) {
                for k in 0..VECTORS {
                    angle[k] =
                        T::times(simd, T::plus(simd, angle[k], load(&term[k * lanes..])), offset);
                }
            }
            let highest = self.series[powers - 1];
            let mut re = [T::splat(simd, highest.re); VECTORS];
            let mut im = [T::splat(simd, highest.im); VECTORS];
            for term in self.series[..powers - 1].iter().rev() {
                for k in 0..VECTORS {
                    re[k] = T::times_plus(simd, re[k], angle[k], T::splat(simd, term.re));
                    im[k] = T::times_plus(simd, im[k], angle[k], T::splat(simd, term.im));
                }
            }
            let (of_cos, of_sin) = (table(0), table(1));
            for k in 0..VECTORS {
                let (c, s) = (load(&of_cos[k * lanes..]), load(&of_sin[k * lanes..]));
                let minus = T::times(simd, T::times(simd, im[k], s), minus_one);
                store(&mut cos[start + k * lanes..], T::times_plus(simd, re[k], c, minus));
                let plus = T::times(simd, im[k], c);
                store(&mut sin[start + k * lanes..], T::times_plus(simd, re[k], s, plus));
            }
        }
    }
}

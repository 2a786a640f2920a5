//! A layer's phase as a factor for each column, one for each row, and a small remainder.
//!
//! With a = l² and b = m², n − 1 = N(a + b) is nearly a function of a plus a function of b. What is
//! left, C = N(a + b) − N(a + b₀) − N(a₀ + b) + N(a₀ + b₀), is a short series in b − b₀, and its
//! phase is usually small enough for a short series too. So a pixel needs no sine or cosine.

use std::f64::consts::TAU;
use std::slice::ChunksExact;

use bytemuck::{cast_slice, cast_slice_mut};
use num_complex::Complex;

use crate::base::real::{Real, cos_sin};
use crate::base::simd::{Lanes, load};
use crate::input::n_minus_one;

/// Vectors of pixels whose series are summed together, which keeps the multipliers busy.
pub(super) const VECTORS: usize = 4;
/// The most terms of each series. Longer ones are slower than a sine and a cosine.
const MOST_TERMS: usize = 8;
const MOST_POWERS: usize = 13;
/// 1, ½, ⅓ and so on.
const RECIPROCALS: [f64; MOST_POWERS] = {
    let (mut reciprocals, mut k) = ([0.0; MOST_POWERS], 0);
    while k < MOST_POWERS {
        (reciprocals[k], k) = (1.0 / (k + 1) as f64, k + 1);
    }
    reciprocals
};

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

    /// The terms of exp(iθ) that are needed, where θ is at most 2π `w` times the largest C.
    #[inline(always)]
    fn powers(&self, w: f64) -> Option<usize> {
        let (angle, mut term) = (TAU * w.abs() * self.largest, 1.0);
        let is_negligible = |reciprocal: &f64| {
            term *= angle * reciprocal;
            term <= self.negligible
        };
        RECIPROCALS.iter().position(is_negligible).map(|last| last + 1)
    }
}

/// One layer's factors. Each thread makes its own, for the cost of a few rows.
#[derive(Debug, Default)]
pub(super) struct Factors {
    /// In the working precision: the columns' cosines, their sines, and the remainder's terms from
    /// the highest.
    tables: Vec<f64>,
    count: usize,
    columns: usize,
    /// Whether the series of exp(iθ) is short enough in this layer.
    serve: bool,
}

/// One row's part.
pub(super) struct RowFactors<'a, T> {
    columns: [&'a [T]; 2],
    /// The highest, and the rest.
    terms: (&'a [T], ChunksExact<'a, T>),
    /// (b − b₀) / `half_range`.
    offset: T,
    /// The row's factor times exp(iθ), as a series in θ / `offset`.
    series: [Complex<T>; MOST_POWERS],
    powers: usize,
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
        let remainder = remainder.filter(|remainder| remainder.powers(w).is_some());
        self.serve = remainder.is_some();
        let Some(Remainder { along_l, terms, .. }) = remainder else { return };
        (self.count, self.columns) = (2 + terms.len(), along_l.len());
        self.tables.resize((self.count * self.columns * size_of::<T>()).div_ceil(8), 0.0);
        let (cos, rest) = cast_slice_mut::<_, T>(&mut self.tables).split_at_mut(self.columns);
        let (sin, rest) = rest.split_at_mut(self.columns);
        for (column, ((cos, sin), height)) in cos.iter_mut().zip(sin).zip(along_l).enumerate() {
            let exact = cos_sin::<f64, S>(2.0 * w * height + ramp(column));
            (*cos, *sin) = (T::of(exact.0), T::of(exact.1));
        }
        for (table, term) in rest.chunks_mut(self.columns).zip(terms.iter().rev()) {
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
        let remainder = remainder.filter(|_| self.serve)?;
        let Remainder { middle, half_range, .. } = *remainder;
        let offset = if half_range > 0.0 { (m_squared - middle[1]) / half_range } else { 0.0 };
        let powers = remainder.powers(w * offset).unwrap_or(MOST_POWERS);
        let (cos, sin) = cos_sin::<f64, S>(2.0 * w * n_minus_one(middle[0] + m_squared) + ramp);
        let (mut series, mut term) = ([Complex::default(); MOST_POWERS], Complex::new(cos, sin));
        for (coefficient, reciprocal) in series[..powers].iter_mut().zip(RECIPROCALS) {
            *coefficient = Complex::new(T::of(term.re), T::of(term.im));
            term = Complex::new(-term.im, term.re) * (offset * reciprocal);
        }
        let tables = &cast_slice(&self.tables)[..self.count * self.columns];
        let (cos, rest) = tables.split_at(self.columns);
        let (sin, rest) = rest.split_at(self.columns);
        let (highest, rest) = rest.split_at(self.columns);
        let terms = (highest, rest.chunks_exact(self.columns));
        Some(RowFactors { columns: [cos, sin], terms, offset: T::of(offset), series, powers })
    }
}

impl<T: Real> RowFactors<'_, T> {
    /// The cosines and sines of the pixels from a column.
    #[inline(always)]
    pub fn phase<S: Lanes>(&self, simd: S, column: usize) -> [[T::Vector<S>; VECTORS]; 2] {
        let vectors = |table: &[T]| load::<[T::Vector<S>; VECTORS], T>(&table[column..]);
        let (mut angle, offset) = (vectors(self.terms.0), T::splat(simd, self.offset));
        for term in self.terms.1.clone().map(vectors) {
            for k in 0..VECTORS {
                angle[k] = T::times_plus(simd, angle[k], offset, term[k]);
            }
        }
        let (lower, highest) = (&self.series[..self.powers - 1], self.series[self.powers - 1]);
        let mut re = [T::splat(simd, highest.re); VECTORS];
        let mut im = [T::splat(simd, highest.im); VECTORS];
        for term in lower.iter().rev() {
            for k in 0..VECTORS {
                re[k] = T::times_plus(simd, re[k], angle[k], T::splat(simd, term.re));
                im[k] = T::times_plus(simd, im[k], angle[k], T::splat(simd, term.im));
            }
        }
        let (cos, sin) = (vectors(self.columns[0]), vectors(self.columns[1]));
        for k in 0..VECTORS {
            let minus = T::times(simd, T::times(simd, im[k], sin[k]), T::splat(simd, T::of(-1.0)));
            let plus = T::times(simd, im[k], cos[k]);
            im[k] = T::times_plus(simd, re[k], sin[k], plus);
            re[k] = T::times_plus(simd, re[k], cos[k], minus);
        }
        [re, im]
    }
}

//! What depends on z at each pixel: a layer's phase, exp(2πi t z).
//!
//! z is recomputed wherever it is needed, which is quicker than reading it from memory.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use num_complex::Complex;

use super::factors::{Factors, Remainder, RowFactors, VECTORS};
use crate::base::real::{Real, cos_sin, horner, lanes};
use crate::base::simd::{Lanes, load, store};
use crate::input::{ImageGeometry, n_minus_one};
use crate::layout::{Facet, Layout};

/// Pixels handled together; enough independent work to hide the latency of a polynomial.
pub(crate) const SPAN: usize = 64;
/// A longer series for n − 1 is slower than the square root.
const MOST_TERMS: usize = 24;

/// What a line of a transform is to a row of pixels.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Share {
    /// All of it is for this row.
    Whole(usize),
    /// It holds two rows, without their phase in y: see [`pairs`](super::pairs).
    Real,
    Imaginary,
}

/// A facet's pixels.
pub(crate) struct Screen {
    geometry: ImageGeometry,
    pub facet: Facet,
    grid: [usize; 2],
    /// l² for each of the facet's columns, padded by a span.
    l_squared: Vec<f64>,
    /// n − 1 as a series in r², highest power first; empty if that converges too slowly.
    series: Vec<f64>,
    /// Present if the phase can be had from [`Factors`].
    remainder: Option<Remainder>,
}

impl Screen {
    pub fn new(layout: &Layout, facet: &Facet, double: bool) -> Self {
        let geometry = layout.geometry;
        let mut l_squared: Vec<f64> =
            facet.surface.columns.clone().map(|j| geometry.l(j).powi(2)).collect();
        l_squared.resize(l_squared.len() + SPAN, l_squared[0]);
        let r2 = facet.surface.r2_range[1];
        let highest_w = layout.extent.max[2] + layout.w_width() as f64 * facet.spacing;
        let negligible = (0.5 * f64::EPSILON * r2).max(0.1 * layout.negligible(double) / highest_w);
        let mut series = vec![-0.5, 0.0];
        loop {
            let k = series.len() - 1;
            let next = series[0] * (k as f64 - 0.5) / (k as f64 + 1.0);
            if r2 < 1.0 && next.abs() * r2.powi(k as i32 + 1) / (1.0 - r2) <= 0.25 * negligible {
                break;
            } else if k == MOST_TERMS {
                series.clear();
                break;
            }
            series.insert(0, next);
        }
        let m_squared = || facet.surface.rows.clone().map(|i| geometry.m(i).powi(2));
        let range = [m_squared().fold(f64::INFINITY, f64::min), m_squared().fold(0.0, f64::max)];
        let remainder = Remainder::new(&l_squared, range, highest_w, layout.negligible(double));
        Self { geometry, facet: facet.clone(), grid: layout.grid, l_squared, series, remainder }
    }

    pub fn width(&self) -> usize {
        self.facet.surface.columns.len()
    }

    pub fn height(&self) -> usize {
        self.facet.surface.rows.len()
    }

    /// l² + m² for a span of pixels from `column` of `row`, both counted within the facet.
    #[inline(always)]
    pub fn r_squared(&self, row: usize, column: usize) -> [f64; SPAN] {
        let m = self.geometry.m(self.facet.surface.rows.start + row);
        let (mut r2, l_squared) = ([0.0; SPAN], &self.l_squared[column..][..SPAN]);
        for k in 0..SPAN {
            r2[k] = l_squared[k] + m * m;
        }
        r2
    }

    /// `factor` × (g − g at z = 0) + `ramp` × (x + y), for a span of pixels.
    #[inline(always)]
    pub fn height_map<S: Lanes>(
        &self,
        row: usize,
        column: usize,
        factor: f64,
        ramp: f64,
    ) -> [f64; SPAN] {
        let r2 = self.r_squared(row, column);
        let mut values = r2;
        if self.series.is_empty() {
            for k in 0..SPAN {
                values[k] = n_minus_one(r2[k]);
            }
        } else {
            values = horner::<S, SPAN>(&self.series, &r2);
        }
        let [per_column, per_row] = self.slopes(factor, ramp);
        let start = per_column * (column as f64 - (self.width() / 2) as f64)
            + per_row * (row as f64 - (self.height() / 2) as f64)
            - factor * self.facet.g_center;
        for k in 0..SPAN {
            values[k] = values[k].mad::<S>(factor, (k as f64).mad::<S>(per_column, start));
        }
        values
    }

    /// The part of [`Self::height_map`] that is linear, for each column and each row.
    #[inline(always)]
    fn slopes(&self, factor: f64, ramp: f64) -> [f64; 2] {
        let (tilt, steps) = (self.facet.surface.tilt, [self.geometry.dl, self.geometry.dm]);
        [0, 1].map(|axis| ramp / self.grid[axis] as f64 - factor * tilt[axis] * steps[axis])
    }

    /// Makes the factors ready for a layer.
    #[inline(always)]
    pub(super) fn factorise<T: Real, S: Lanes>(&self, layer: usize, factors: &mut Factors) {
        let w = self.facet.w_of_layer(layer);
        let (slope, middle) = (self.slopes(2.0 * w, 1.0)[0], (self.width() / 2) as f64);
        factors.set::<T, S>(self.remainder.as_ref(), w, |column| {
            slope * (f64::from(column as i32) - middle)
        });
    }

    #[inline(always)]
    fn row_factors<'a, T: Real, S: Lanes>(
        &self,
        (layer, factors): (usize, &'a Factors),
        (row, half_turns): (usize, f64),
    ) -> Option<RowFactors<'a, T>> {
        let (w, m) =
            (self.facet.w_of_layer(layer), self.geometry.m(self.facet.surface.rows.start + row));
        let ramp =
            self.slopes(2.0 * w, 1.0)[1] * (row as f64 - (self.height() / 2) as f64) + half_turns;
        factors.row::<T, S>(self.remainder.as_ref(), w, m * m, ramp - 2.0 * w * self.facet.g_center)
    }

    /// The crop. For each few pixels of a row, gives `visit` their columns, their place in a
    /// line, and the cosines and sines of the layer's phase. That includes the ramp which accounts
    /// for cells lying at half-integers.
    #[inline(always)]
    fn for_each_phase<T: Real, S: Lanes>(
        &self,
        simd: S,
        (layer, share): ((usize, &Factors), Share),
        mut visit: impl FnMut(Range<usize>, usize, [&[T::Vector<S>]; 2]),
    ) {
        let (row, turned) = match share {
            Share::Whole(row) => (row, 0.0),
            Share::Real => (self.height() / 2, 0.0),
            Share::Imaginary => (self.height() / 2, -0.5),
        };
        let (factors, left) = (self.row_factors::<T, S>(layer, (row, turned)), self.width() / 2);
        for (columns, start) in [(0..left, self.grid[0] - left), (left..self.width(), 0)] {
            let (mut column, place) = (columns.start, |column| start + column - columns.start);
            if let Some(factors) = &factors {
                let step = VECTORS * lanes::<T, S>();
                // Whole steps have a loop of their own, in which the phases stay in registers.
                while column + step <= columns.end {
                    let [cos, sin] = factors.phase(simd, column);
                    visit(column..column + step, place(column), [&cos, &sin]);
                    column += step;
                }
                if column < columns.end {
                    let [cos, sin] = factors.phase(simd, column);
                    visit(column..columns.end, place(column), [&cos, &sin]);
                }
                continue;
            }
            for column in columns.clone().step_by(SPAN) {
                let w = self.facet.w_of_layer(layer.0);
                let half_turns = self.height_map::<S>(row, column, 2.0 * w, 1.0);
                let mut phase = [[T::splat(simd, T::ZERO); SPAN / 2]; 2];
                let [cos, sin] = &mut phase;
                let (cos, sin) =
                    (&mut cast_slice_mut(cos)[..SPAN], &mut cast_slice_mut(sin)[..SPAN]);
                for k in 0..SPAN {
                    (cos[k], sin[k]) = cos_sin::<T, S>(half_turns[k] + turned);
                }
                let vectors = SPAN / lanes::<T, S>();
                let phase = [&phase[0][..vectors], &phase[1][..vectors]];
                visit(column..columns.end.min(column + SPAN), place(column), phase);
            }
        }
    }

    /// Algorithm 5, steps 3c, 3d and 4: crops a transformed line, applies the layer's phase, and
    /// adds the real part to a row of pixels. The `first` layer replaces what was there.
    #[inline(always)]
    pub(super) fn crop_phase_and_accumulate<T: Real, S: Lanes>(
        &self,
        simd: S,
        (layer, first): ((usize, &Factors), bool),
        share: Share,
        line: &[Complex<T>],
        pixels: &mut [T],
    ) {
        if first {
            pixels.fill(T::ZERO);
        }
        self.for_each_phase::<T, S>(
            simd,
            (layer, share),
            #[inline(always)]
            |columns, place, [cos, sin]| {
                let (line, pixels) = (&line[place..][..columns.len()], &mut pixels[columns]);
                let (lanes, minus_one) = (lanes::<T, S>(), T::splat(simd, T::of(-1.0)));
                let whole = pixels.len() / lanes;
                for k in 0..whole {
                    let [re, im] = T::apart(simd, load(&line[k * lanes..]));
                    let pixels = &mut pixels[k * lanes..];
                    let sum = T::times_plus(simd, re, cos[k], load(pixels));
                    store(pixels, T::times_plus(simd, T::times(simd, im, minus_one), sin[k], sum));
                }
                let [cos, sin]: [&[T]; 2] = [cast_slice(cos), cast_slice(sin)];
                for k in whole * lanes..pixels.len() {
                    pixels[k] =
                        (-line[k].im).mad::<S>(sin[k], line[k].re.mad::<S>(cos[k], pixels[k]));
                }
            },
        );
    }

    /// Algorithm 6, steps 3a and 3b: applies the layer's phase to a row of pixels, and puts it in a
    /// line whose padding is already zero. An imaginary share is added to the real one.
    #[inline(always)]
    pub(super) fn phase_and_pad<T: Real, S: Lanes>(
        &self,
        simd: S,
        layer: (usize, &Factors),
        share: Share,
        pixels: &[T],
        line: &mut [Complex<T>],
    ) {
        self.for_each_phase::<T, S>(
            simd,
            (layer, share),
            #[inline(always)]
            |columns, place, [cos, sin]| {
                let (line, pixels) = (&mut line[place..][..columns.len()], &pixels[columns]);
                let (lanes, minus_one) = (lanes::<T, S>(), T::splat(simd, T::of(-1.0)));
                let whole = pixels.len() / lanes;
                for k in 0..whole {
                    let pixels = load(&pixels[k * lanes..]);
                    let im = T::times(simd, T::times(simd, pixels, minus_one), sin[k]);
                    let mut values = T::together(simd, T::times(simd, pixels, cos[k]), im);
                    if share == Share::Imaginary {
                        let [low, high]: [T::Vector<S>; 2] = load(&line[k * lanes..]);
                        values = [T::plus(simd, low, values[0]), T::plus(simd, high, values[1])];
                    }
                    store(&mut line[k * lanes..], values);
                }
                let [cos, sin]: [&[T]; 2] = [cast_slice(cos), cast_slice(sin)];
                for k in whole * lanes..pixels.len() {
                    let value = Complex::new(pixels[k] * cos[k], -pixels[k] * sin[k]);
                    line[k] = if share == Share::Imaginary { line[k] + value } else { value };
                }
            },
        );
    }
}

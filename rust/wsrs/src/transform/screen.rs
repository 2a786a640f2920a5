//! What depends on z at each pixel: a layer's phase, exp(2πi t z).
//!
//! z is recomputed wherever it is needed, which is quicker than reading it from memory.

use std::ops::Range;

use num_complex::Complex;

use crate::base::real::{Real, cos_sin};
use crate::base::simd::Lanes;
use crate::input::{ImageGeometry, n_minus_one};
use crate::layout::{Facet, Layout};

/// Pixels handled together; enough independent work to hide the latency of a polynomial.
pub(crate) const SPAN: usize = 64;
/// A longer series for n − 1 is slower than the square root.
const MOST_TERMS: usize = 24;

/// A facet's pixels.
pub(crate) struct Screen {
    geometry: ImageGeometry,
    pub facet: Facet,
    grid: [usize; 2],
    /// l² for each of the facet's columns, padded by a span.
    l_squared: Vec<f64>,
    /// (n − 1) / r² as a series in r², highest power first; empty if that converges too slowly.
    series: Vec<f64>,
}

impl Screen {
    pub fn new(layout: &Layout, facet: &Facet, double: bool) -> Self {
        let geometry = layout.geometry;
        let mut l_squared: Vec<f64> =
            facet.surface.columns.clone().map(|j| geometry.l(j).powi(2)).collect();
        l_squared.resize(l_squared.len() + SPAN, l_squared[0]);
        let r2 = facet.surface.r2_range[1];
        let highest_w = layout.extent.max[2] + layout.w_width() as f64 * facet.spacing;
        let negligible = (0.5 * f64::EPSILON * r2).max(if double { 0.0 } else { 1e-9 / highest_w });
        let mut series = vec![-0.5];
        loop {
            let k = series.len();
            let next = series[0] * (k as f64 - 0.5) / (k as f64 + 1.0);
            if r2 < 1.0 && next.abs() * r2.powi(k as i32 + 1) / (1.0 - r2) <= 0.25 * negligible {
                break;
            } else if k == MOST_TERMS {
                series.clear();
                break;
            }
            series.insert(0, next);
        }
        Self { geometry, facet: facet.clone(), grid: layout.grid, l_squared, series }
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
        let mut values = [0.0; SPAN];
        if let Some((&highest, rest)) = self.series.split_first() {
            values = [highest; SPAN];
            for &coefficient in rest {
                for k in 0..SPAN {
                    values[k] = values[k].mad::<S>(r2[k], coefficient);
                }
            }
            for k in 0..SPAN {
                values[k] *= r2[k];
            }
        } else {
            for k in 0..SPAN {
                values[k] = n_minus_one(r2[k]);
            }
        }
        let [tilt_l, tilt_m] = self.facet.surface.tilt;
        let per_column = ramp / self.grid[0] as f64 - factor * tilt_l * self.geometry.dl;
        let per_row = ramp / self.grid[1] as f64 - factor * tilt_m * self.geometry.dm;
        let start = per_column * (column as f64 - (self.width() / 2) as f64)
            + per_row * (row as f64 - (self.height() / 2) as f64)
            - factor * self.facet.g_center;
        for k in 0..SPAN {
            values[k] = values[k].mad::<S>(factor, (k as f64).mad::<S>(per_column, start));
        }
        values
    }

    /// The layer's phase, with the ramp that accounts for cells lying at half-integers.
    #[inline(always)]
    fn phase<T: Real, S: Lanes>(&self, layer: usize, row: usize, column: usize) -> [[T; SPAN]; 2] {
        let half_turns = self.height_map::<S>(row, column, 2.0 * self.facet.w_of_layer(layer), 1.0);
        let [mut cos, mut sin] = [[T::ZERO; SPAN]; 2];
        for k in 0..SPAN {
            (cos[k], sin[k]) = cos_sin::<T, S>(half_turns[k]);
        }
        [cos, sin]
    }

    /// The crop: the facet's columns left and right of centre, and where each starts in a line.
    #[inline(always)]
    fn halves(&self) -> [(Range<usize>, usize); 2] {
        let left = self.width() / 2;
        [(0..left, self.grid[0] - left), (left..self.width(), 0)]
    }

    /// Algorithm 5, steps 3c, 3d and 4: crops a transformed line, applies the layer's phase, and
    /// adds the real part to a row of pixels. The `first` layer replaces what was there.
    #[inline(always)]
    pub fn crop_phase_and_accumulate<T: Real, S: Lanes>(
        &self,
        _simd: S,
        (layer, first): (usize, bool),
        row: usize,
        line: &[Complex<T>],
        pixels: &mut [T],
    ) {
        for (columns, start) in self.halves() {
            let spans = pixels[columns.clone()].chunks_mut(SPAN).zip(line[start..].chunks(SPAN));
            for (column, (pixels, line)) in columns.step_by(SPAN).zip(spans) {
                let [cos, sin] = self.phase::<T, S>(layer, row, column);
                for (((pixel, value), &cos), &sin) in
                    pixels.iter_mut().zip(line).zip(&cos).zip(&sin)
                {
                    let before = if first { T::ZERO } else { *pixel };
                    *pixel = before + value.re.mad::<S>(cos, -value.im * sin);
                }
            }
        }
    }

    /// Algorithm 6, steps 3a and 3b: applies the layer's phase to a row of pixels, and puts it in a
    /// line whose padding is already zero.
    #[inline(always)]
    pub fn phase_and_pad<T: Real, S: Lanes>(
        &self,
        _simd: S,
        layer: usize,
        row: usize,
        pixels: &[T],
        line: &mut [Complex<T>],
    ) {
        for (columns, start) in self.halves() {
            let spans = pixels[columns.clone()].chunks(SPAN).zip(line[start..].chunks_mut(SPAN));
            for (column, (pixels, line)) in columns.step_by(SPAN).zip(spans) {
                let [cos, sin] = self.phase::<T, S>(layer, row, column);
                for (((&pixel, value), &cos), &sin) in pixels.iter().zip(line).zip(&cos).zip(&sin) {
                    *value = Complex::new(pixel * cos, -pixel * sin);
                }
            }
        }
    }
}

//! The gridding correction h_x(x) h_y(y) h_z(z), which undoes the kernels' taper.

use rayon::prelude::*;

use super::lit::{Lit, is_dark};
use super::screen::{SPAN, Screen};
use crate::base::error::{Error, Result};
use crate::base::progress::Monitor;
use crate::base::real::{Real, all_finite, horner};
use crate::base::simd::{Lanes, with_simd};
use crate::layout::Layout;

/// Rows in a piece of work.
const CORRECTED_ROWS: usize = 16;

pub(crate) struct Correction {
    /// h_x and h_y by distance in pixels from a facet's centre.
    along: [Vec<f64>; 2],
    /// h_z as a polynomial in (z / `z_crop`)² − ½.
    series: Vec<f64>,
    z_crop: f64,
    /// Without w, z is zero everywhere.
    varies_in_z: bool,
}

impl Correction {
    pub fn new(layout: &Layout, double: bool) -> Self {
        let along = [0, 1].map(|axis| {
            let kernel = &layout.kernels[axis];
            let x = |pixels: usize| (pixels as f64 / layout.grid[axis] as f64).min(kernel.crop());
            (0..=layout.facet_size()[axis] / 2).map(|pixels| kernel.correction(x(pixels))).collect()
        });
        let series = layout.kernels[2].correction_series(layout.negligible(double));
        let varies_in_z = layout.facets.iter().any(|facet| facet.z_max() > f64::EPSILON);
        Self { along, series, varies_in_z, z_crop: layout.kernels[2].crop() }
    }

    /// Algorithm 5, step 5: writes the facet's sum over layers, corrected, into the image; zeros
    /// if there is no sum.
    pub fn correct_image<T: Real, D: Real>(
        &self,
        layout: &Layout,
        screen: &Screen,
        sum: Option<&[T]>,
        image: &mut [D],
        monitor: Monitor,
    ) -> Result<()> {
        let (nx, width, surface) = (layout.geometry.nx, screen.width(), &screen.facet.surface);
        let along_x = self.along_x(screen);
        let image = &mut image[surface.rows.start * nx..surface.rows.end * nx];
        image.par_chunks_mut(CORRECTED_ROWS * nx).enumerate().try_for_each(|(piece, rows)| {
            monitor.check()?;
            for (row, pixels) in (piece * CORRECTED_ROWS..).zip(rows.chunks_mut(nx)) {
                let pixels = &mut pixels[surface.columns.clone()];
                let Some(sum) = sum else {
                    pixels.fill(D::ZERO);
                    continue;
                };
                let sum = &sum[row * width..][..width];
                if !with_simd!(layout.level, |simd| self
                    .apply(simd, screen, &along_x, row, sum, pixels))
                {
                    return Err(Error::Overflow { name: "vis" });
                }
            }
            Ok(())
        })
    }

    /// Algorithm 6, step 2: copies the facet's part of the image, corrected, into `model`. It
    /// leaves out the rows that are dark.
    pub fn correct_model<T: Real, D: Real>(
        &self,
        layout: &Layout,
        screen: &Screen,
        image: &[D],
        model: &mut [T],
        monitor: Monitor,
    ) -> Result<Lit> {
        let (nx, width, surface) = (layout.geometry.nx, screen.width(), &screen.facet.surface);
        let along_x = self.along_x(screen);
        let mut lit = vec![false; screen.height()];
        let pieces = model[..width * screen.height()].par_chunks_mut(CORRECTED_ROWS * width);
        let pieces = pieces.zip(lit.par_chunks_mut(CORRECTED_ROWS)).enumerate();
        let fault = pieces.find_map_first(|(piece, (rows, lit))| {
            for ((row, model), is_lit) in
                (piece * CORRECTED_ROWS..).zip(rows.chunks_mut(width)).zip(lit)
            {
                let image_row = surface.rows.start + row;
                let pixels = &image[image_row * nx..][surface.columns.clone()];
                *is_lit = !is_dark(pixels);
                if *is_lit
                    && !with_simd!(layout.level, |simd| self
                        .apply(simd, screen, &along_x, row, pixels, model))
                {
                    let bad =
                        (0..width).find(|&k| !all_finite(&[model[k]]) && !all_finite(&[pixels[k]]));
                    return Some(bad.map_or(Error::Overflow { name: "image" }, |column| {
                        Error::NotFinite {
                            name: "image",
                            block: 0,
                            index: [image_row, surface.columns.start + column],
                        }
                    }));
                }
            }
            monitor.check().err()
        });
        fault.map_or_else(|| Ok(Lit::new(lit, layout.pairs_rows())), Err)
    }

    fn along_x(&self, screen: &Screen) -> Vec<f64> {
        (0..screen.width())
            .map(|column| self.along[0][column.abs_diff(screen.width() / 2)])
            .collect()
    }

    /// Corrects a row, zeroes what is beyond the horizon, and says whether the result is finite.
    #[inline(always)]
    fn apply<A: Real, B: Real, S: Lanes>(
        &self,
        _simd: S,
        screen: &Screen,
        along_x: &[f64],
        row: usize,
        from: &[A],
        to: &mut [B],
    ) -> bool {
        let along_y = self.along[1][row.abs_diff(screen.height() / 2)];
        if !self.varies_in_z && screen.facet.surface.r2_range[1] < 1.0 {
            for ((to, from), x) in to.iter_mut().zip(from).zip(along_x) {
                *to = B::of(from.wide() * (x * along_y));
            }
            return all_finite(to);
        }
        let spans = to.chunks_mut(SPAN).zip(from.chunks(SPAN)).zip(along_x.chunks(SPAN));
        for (column, ((to, from), along_x)) in (0..).step_by(SPAN).zip(spans) {
            if from[0] == A::ZERO && is_dark(from) {
                to.fill(B::ZERO);
                continue;
            }
            let along_z = self.along_z::<S>(screen.height_map::<S>(
                row,
                column,
                screen.facet.spacing / self.z_crop,
                0.0,
            ));
            let r2 = screen.r_squared(row, column);
            for ((((to, from), x), z), &r2) in
                to.iter_mut().zip(from).zip(along_x).zip(&along_z).zip(&r2)
            {
                let corrected = from.wide() * (x * along_y * z);
                *to = B::of(if r2 < 1.0 { corrected } else { 0.0 });
            }
        }
        all_finite(to)
    }

    /// h_z, where z is `relative` to its crop.
    #[inline(always)]
    fn along_z<S: Lanes>(&self, mut relative: [f64; SPAN]) -> [f64; SPAN] {
        for value in &mut relative {
            let square = *value * *value;
            *value = if square < 1.0 { square } else { 1.0 } - 0.5;
        }
        horner::<S, SPAN>(&self.series, &relative)
    }
}

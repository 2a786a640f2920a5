//! Takes one batch between visibilities and a cube: taps first, then sums.

use bytemuck::Zeroable;
use num_complex::Complex;

use super::batch::{Batch, CAPACITY};
use super::cube::Cube;
use super::sums::{self, Footprints};
use super::taps::{AT_ONCE, Tables, Taps};
use crate::base::real::Real;
use crate::base::simd::Lanes;
use crate::layout::TILE;

/// From this size a batch has several samples to a cell, and is sorted so that they are summed in
/// registers. That also bounds the number of roundings that any cell suffers.
const SORT_FROM: usize = 256;

/// One thread's scratch space.
pub(super) struct Worker<T> {
    pub batch: Batch<T>,
    taps: Taps<T>,
    order: [u16; CAPACITY],
}

// SAFETY: it holds only numbers.
unsafe impl<T: Real> Zeroable for Worker<T> {}

impl<T: Real> Worker<T> {
    /// Grids the batch's values into `sink`. With a `source`, the values are weights, by which
    /// what is degridded from there is multiplied first; both share one evaluation of the taps.
    #[inline(always)]
    pub fn grid<S: Lanes>(
        &mut self,
        simd: S,
        tables: &Tables<T>,
        width: usize,
        source: Option<&Cube>,
        sink: &mut Cube,
    ) {
        let sorted = self.batch.len >= SORT_FROM;
        if sorted {
            self.sort();
        }
        let (batch, vectors) = (&self.batch, tables.vectors);
        let (mut cells, mut offsets) = ([0; AT_ONCE], [[T::ZERO; AT_ONCE]; 3]);
        let (mut values, mut model) =
            ([Complex::default(); AT_ONCE], [Complex::default(); AT_ONCE]);
        for start in (0..batch.len).step_by(AT_ONCE) {
            let count = AT_ONCE.min(batch.len - start);
            let (cells, [u, v, w], mut values) = if sorted {
                for (k, &sample) in (0..count).zip(&self.order[start..]) {
                    let sample = usize::from(sample).min(CAPACITY - 1);
                    (cells[k], values[k]) = (batch.cells[sample], batch.values[sample]);
                    for axis in 0..3 {
                        offsets[axis][k] = batch.offsets[axis][sample];
                    }
                }
                (&cells[..count], [&offsets[0][..], &offsets[1], &offsets[2]], &values[..count])
            } else {
                let [u, v, w] = &batch.offsets;
                (
                    &batch.cells[start..][..count],
                    [&u[start..], &v[start..], &w[start..]],
                    &batch.values[start..][..count],
                )
            };
            self.taps.evaluate(simd, tables, [u, v, w], count);
            let footprints = Footprints { taps: &self.taps, cells, width, vectors };
            if let Some(source) = source {
                sums::interpolate(simd, footprints, source, &mut model);
                for (model, weight) in model.iter_mut().zip(values) {
                    *model = Complex::new(model.re * weight.re, model.im * weight.im);
                }
                values = &model[..count];
            }
            if sorted {
                sums::spread_sorted(simd, footprints, values, sink);
            } else {
                sums::spread(simd, footprints, values, sink);
            }
        }
    }

    /// Sets the batch's values from `source`.
    #[inline(always)]
    pub fn degrid<S: Lanes>(&mut self, simd: S, tables: &Tables<T>, width: usize, source: &Cube) {
        let Batch { len, cells, offsets: [u, v, w], values, .. } = &mut self.batch;
        for start in (0..*len).step_by(AT_ONCE) {
            let count = AT_ONCE.min(*len - start);
            self.taps.evaluate(simd, tables, [&u[start..], &v[start..], &w[start..]], count);
            let footprints = Footprints {
                taps: &self.taps,
                cells: &cells[start..][..count],
                width,
                vectors: tables.vectors,
            };
            sums::interpolate(simd, footprints, source, &mut values[start..]);
        }
    }

    /// A counting sort by cell.
    #[inline(always)]
    fn sort(&mut self) {
        let cells = &self.batch.cells[..self.batch.len];
        let mut next = [0u16; TILE * TILE];
        for &cell in cells {
            next[usize::from(cell)] += 1;
        }
        let mut total = 0;
        for next in &mut next {
            total += std::mem::replace(next, total);
        }
        for (sample, &cell) in cells.iter().enumerate() {
            let next = &mut next[usize::from(cell)];
            self.order[usize::from(*next)] = sample as u16;
            *next += 1;
        }
    }
}

//! Takes one batch between visibilities and a cube: taps first, then sums.

use bytemuck::Zeroable;
use num_complex::Complex;

use super::batch::{Batch, CAPACITY};
use super::cube::Cube;
use super::sums::{self, Footprints};
use super::taps::{AT_ONCE, Tables, Taps};
use crate::base::real::{ROUNDER, Real};
use crate::base::simd::Lanes;
use crate::layout::TILE;

/// From this size a batch has several samples to a cell, and is sorted so that they are summed in
/// registers. That also bounds the number of roundings that any cell suffers.
const SORT_FROM: usize = 256;
/// Equal terms round alike, so the error of their sum grows as their number, not as its root. The
/// error budget allows for this many.
const MOST_ALIKE: usize = 16;
/// With more, the sum is carried after every so many samples; and twice as often in a sheet, where
/// that costs little.
const CARRIED: usize = 8;

/// Where a leaf's batches are summed.
pub(super) struct Sink {
    pub cube: Cube,
    /// Once samples are seen to repeat, `cube` is carried into this.
    pub total: Option<Cube>,
    pub is_empty: bool,
}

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
        sink: &mut Sink,
    ) {
        // A tile's last few samples are not added one by one to the large sums of all the others.
        let sorted = self.batch.len >= SORT_FROM || !sink.is_empty || sink.total.is_some();
        sink.is_empty = false;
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
            if let Some(total) = &mut sink.total {
                let carried = if total.is_sheet { CARRIED / 2 } else { CARRIED };
                for first in (0..count).step_by(carried) {
                    let cells = &cells[..count.min(first + carried)];
                    let footprints = Footprints { cells, ..footprints };
                    sums::spread_sorted(simd, footprints, values, first, &mut sink.cube);
                    sink.cube.carry_to::<T, S>(simd, total, &cells[first..], width);
                }
            } else if sorted {
                sums::spread_sorted(simd, footprints, values, 0, &mut sink.cube);
            } else {
                sums::spread(simd, footprints, values, &mut sink.cube);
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

    /// Whether so many samples share their u and v that their roundings would add up.
    #[inline(always)]
    pub fn has_repeats(&mut self) -> bool {
        const BINS: usize = 1024;
        // Chance seldom puts more samples than this in a bin.
        const FEW: u8 = 5;
        let Batch { len, cells, offsets: [u, v, _], .. } = &self.batch;
        if *len <= MOST_ALIKE {
            return false;
        }
        // Offsets that are a bin apart give terms that differ by more than a long sum's last place.
        // The other factors only keep tracks and regular grids from falling in one bin.
        let per_cell = 1.0 / (512.0 * T::EPSILON);
        let keys = &mut self.order[..len.next_multiple_of(32)];
        for (((key, &cell), u), v) in keys.iter_mut().zip(cells).zip(u).zip(v) {
            let place = (*u * T::of(per_cell) + *v * T::of(0.618 * per_cell)).wide() + ROUNDER;
            *key = (place.to_bits() as u16).wrapping_add(157 * u16::from(cell));
        }
        let (mut counts, mut surplus) = ([0u8; BINS], 0);
        for &key in &keys[..*len] {
            match &mut counts[usize::from(key) % BINS] {
                &mut FEW if surplus == MOST_ALIKE - usize::from(FEW) => return true,
                &mut FEW => surplus += 1,
                count => *count += 1,
            }
        }
        false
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

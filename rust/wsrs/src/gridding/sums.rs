//! The innermost loops: the three-dimensional convolution of some samples with a cube.
//!
//! Each is compiled for every width in u and v, so that its sums stay in registers.

use std::ops::Range;

use num_complex::Complex;

use super::cube::{Cube, stride};
use super::sheet::{interpolate as interpolate_sheet, spread as spread_sheet};
use super::taps::{AT_ONCE, Taps};
use crate::base::real::{Real, complex_lanes, sum_each};
use crate::base::simd::{Lanes, opaque, store, vectorized};
use crate::layout::TILE;

/// Some samples, with their first cells and their taps.
#[derive(Clone, Copy)]
pub(super) struct Footprints<'a, T> {
    pub taps: &'a Taps<T>,
    pub cells: &'a [u8],
    pub width: usize,
    pub vectors: usize,
}

macro_rules! for_width {
    ($simd:expr, $width:expr, $function:ident $arguments:tt) => {
        for_width!(@ $simd, $width, $function $arguments, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
    };
    (@ $simd:expr, $width:expr, $function:ident $arguments:tt, $($w:literal)*) => {
        match $width {
            $($w => vectorized!($simd, $function::<T, S, $w> $arguments),)*
            _ => unreachable!("widths are checked when the plan is made"),
        }
    };
}

/// Algorithm 5, steps 2 and 3a: adds each value, times its taps in w, u and v, to the cube.
#[inline(never)]
pub(super) fn spread<T: Real, S: Lanes>(
    simd: S,
    footprints: Footprints<T>,
    values: &[Complex<T>],
    cube: &mut Cube,
) {
    if cube.is_sheet {
        return spread_sorted(simd, footprints, values, 0, cube);
    }
    for_width!(simd, footprints.width, spread_each(simd, footprints, values, cube));
}

/// As [`spread`], for samples that are sorted by cell, from the `first` on.
#[inline(never)]
pub(super) fn spread_sorted<T: Real, S: Lanes>(
    simd: S,
    footprints: Footprints<T>,
    values: &[Complex<T>],
    first: usize,
    cube: &mut Cube,
) {
    if cube.is_sheet {
        return for_width!(
            simd,
            footprints.width,
            spread_sheet(simd, footprints, (values, first), cube)
        );
    }
    for_width!(simd, footprints.width, spread_groups(simd, footprints, values, first, cube));
}

/// Algorithm 6, step 4: sets each value to the sum of the cube's cells, times its taps. It may
/// overshoot by a vector.
#[inline(never)]
pub(super) fn interpolate<T: Real, S: Lanes>(
    simd: S,
    footprints: Footprints<T>,
    cube: &Cube,
    values: &mut [Complex<T>],
) {
    if cube.is_sheet {
        return for_width!(
            simd,
            footprints.width,
            interpolate_sheet(simd, footprints, cube, values)
        );
    }
    for_width!(simd, footprints.width, interpolate_each(simd, footprints, cube, values));
}

/// The cells from a sample's first tap to its last.
#[inline(always)]
fn footprint<V, const W: usize>(cells: &[V], cell: u8) -> &[V] {
    let cells = &cells[corner(cell, W)..][..(W - 1) * stride(W) + W];
    // SAFETY: it is the same slice.
    unsafe { std::slice::from_raw_parts(opaque(cells.as_ptr().cast_mut()), cells.len()) }
}

#[inline(always)]
fn footprint_mut<V, const W: usize>(cells: &mut [V], cell: u8) -> &mut [V] {
    let cells = &mut cells[corner(cell, W)..][..(W - 1) * stride(W) + W];
    // SAFETY: it is the same slice.
    unsafe { std::slice::from_raw_parts_mut(opaque(cells.as_mut_ptr()), cells.len()) }
}

#[inline(always)]
fn corner(cell: u8, width: usize) -> usize {
    usize::from(cell) / TILE * stride(width) + usize::from(cell) % TILE
}

#[inline(always)]
fn spread_each<T: Real, S: Lanes, const W: usize>(
    simd: S,
    footprints: Footprints<T>,
    values: &[Complex<T>],
    cube: &mut Cube,
) {
    for vector in 0..footprints.vectors {
        let (cells, along_w) =
            (cube.cells_mut::<T::Vector<S>>(vector), footprints.taps.w::<S>(vector));
        for (sample, (&cell, &value)) in (0..AT_ONCE).zip(footprints.cells.iter().zip(values)) {
            let cells = footprint_mut::<_, W>(cells, cell);
            let layers = T::times(simd, along_w[sample], T::splat_complex(simd, value));
            spread_one::<T, S, W>(simd, footprints.taps, sample, layers, cells);
        }
    }
}

#[inline(always)]
fn spread_one<T: Real, S: Lanes, const W: usize>(
    simd: S,
    taps: &Taps<T>,
    sample: usize,
    layers: T::Vector<S>,
    cells: &mut [T::Vector<S>],
) {
    // Three registers hold the layers, a row's factor and a cell.
    if const { W + 3 <= S::REGISTER_COUNT } {
        spread_columns::<T, S, W>(simd, taps, sample, layers, cells, 0..W);
    } else {
        spread_columns::<T, S, W>(simd, taps, sample, layers, cells, 0..W / 2);
        spread_columns::<T, S, W>(simd, taps, sample, layers, cells, W / 2..W);
    }
}

#[inline(always)]
fn spread_columns<T: Real, S: Lanes, const W: usize>(
    simd: S,
    taps: &Taps<T>,
    sample: usize,
    layers: T::Vector<S>,
    cells: &mut [T::Vector<S>],
    columns: Range<usize>,
) {
    let [along_u, along_v] = &taps.uv;
    let mut taps = [layers; W];
    for v in columns.clone() {
        taps[v] = T::splat(simd, along_v[v][sample]);
    }
    for u in 0..W {
        let row = T::times(simd, layers, T::splat(simd, along_u[u][sample]));
        for v in columns.clone() {
            let cell = &mut cells[u * stride(W) + v];
            *cell = T::times_plus(simd, row, taps[v], *cell);
        }
    }
}

#[inline(always)]
fn spread_groups<T: Real, S: Lanes, const W: usize>(
    simd: S,
    footprints: Footprints<T>,
    values: &[Complex<T>],
    first: usize,
    cube: &mut Cube,
) {
    // Where each group of samples that share a cell ends; found without branches.
    let (mut ends, mut groups) = ([0u8; AT_ONCE + 1], 0);
    for (sample, pair) in (first..).zip(footprints.cells[first..].windows(2)) {
        ends[groups] = sample as u8 + 1;
        groups += usize::from(pair[0] != pair[1]);
    }
    ends[groups] = footprints.cells.len() as u8;
    let mut layers = [T::splat(simd, T::ZERO); AT_ONCE];
    for vector in 0..footprints.vectors {
        let along_w = &footprints.taps.w::<S>(vector)[first..footprints.cells.len()];
        for ((layers, &along_w), &value) in
            layers[first..].iter_mut().zip(along_w).zip(&values[first..])
        {
            *layers = T::times(simd, along_w, T::splat_complex(simd, value));
        }
        let (cells, mut start) = (cube.cells_mut::<T::Vector<S>>(vector), first);
        for &end in &ends[..=groups] {
            let cells = footprint_mut::<_, W>(cells, footprints.cells[start]);
            let group = Group {
                taps: footprints.taps,
                layers: &layers,
                start,
                end: usize::from(end).min(AT_ONCE),
            };
            // With a wide kernel, sums in registers pay only for more than a couple of samples.
            if W >= 8 && group.end - start <= 2 {
                for sample in start..group.end {
                    spread_one::<T, S, W>(simd, footprints.taps, sample, layers[sample], cells);
                }
                start = group.end;
                continue;
            }
            // As many rows at once as leave a register for each row's factor, and one for a tap.
            match const { min(W, (S::REGISTER_COUNT - 1) / (W + 1)) } {
                0 | 1 => group.spread::<W, 1>(simd, cells),
                2 => group.spread::<W, 2>(simd, cells),
                3 => group.spread::<W, 3>(simd, cells),
                4 => group.spread::<W, 4>(simd, cells),
                _ => group.spread::<W, 5>(simd, cells),
            }
            start = group.end;
        }
    }
}

const fn min(a: usize, b: usize) -> usize {
    if a < b { a } else { b }
}

/// Samples that share a cell.
struct Group<'a, T: Real, S: Lanes> {
    taps: &'a Taps<T>,
    layers: &'a [T::Vector<S>; AT_ONCE],
    start: usize,
    end: usize,
}

impl<T: Real, S: Lanes> Group<'_, T, S> {
    #[inline(always)]
    fn spread<const W: usize, const ROWS: usize>(&self, simd: S, cells: &mut [T::Vector<S>]) {
        for band in 0..W / ROWS {
            // Two registers hold the row's factor and a tap.
            if const { W + 2 <= S::REGISTER_COUNT } {
                self.spread_rows::<W, ROWS>(simd, band * ROWS, 0..W, cells);
            } else {
                self.spread_rows::<W, ROWS>(simd, band * ROWS, 0..W / 2, cells);
                self.spread_rows::<W, ROWS>(simd, band * ROWS, W / 2..W, cells);
            }
        }
        match W % ROWS {
            0 => {}
            1 => self.spread_rows::<W, 1>(simd, W - 1, 0..W, cells),
            2 => self.spread_rows::<W, 2>(simd, W - 2, 0..W, cells),
            _ => unreachable!("no width leaves more rows over"),
        }
    }

    #[inline(always)]
    fn spread_rows<const W: usize, const ROWS: usize>(
        &self,
        simd: S,
        first: usize,
        columns: Range<usize>,
        cells: &mut [T::Vector<S>],
    ) {
        let [along_u, along_v] = &self.taps.uv;
        let zero = T::splat(simd, T::ZERO);
        // Starting from zero, not from the cell, keeps a large sum from swallowing small terms.
        let mut sums = [[zero; W]; ROWS];
        for sample in self.start..self.end {
            let mut rows = [zero; ROWS];
            for u in 0..ROWS {
                rows[u] =
                    T::times(simd, self.layers[sample], T::splat(simd, along_u[first + u][sample]));
            }
            for v in columns.clone() {
                let tap = T::splat(simd, along_v[v][sample]);
                for u in 0..ROWS {
                    sums[u][v] = T::times_plus(simd, rows[u], tap, sums[u][v]);
                }
            }
        }
        for u in 0..ROWS {
            for v in columns.clone() {
                let cell = &mut cells[(first + u) * stride(W) + v];
                *cell = T::plus(simd, *cell, sums[u][v]);
            }
        }
    }
}

#[inline(always)]
fn interpolate_each<T: Real, S: Lanes, const W: usize>(
    simd: S,
    footprints: Footprints<T>,
    cube: &Cube,
    values: &mut [Complex<T>],
) {
    let [along_u, along_v] = &footprints.taps.uv;
    let mut sums = [T::splat(simd, T::ZERO); AT_ONCE];
    for vector in 0..footprints.vectors {
        let (cells, along_w) = (cube.cells::<T::Vector<S>>(vector), footprints.taps.w::<S>(vector));
        for (sample, (&cell, sum)) in (0..AT_ONCE).zip(footprints.cells.iter().zip(&mut sums)) {
            let cells = footprint::<_, W>(cells, cell);
            let mut columns = [T::splat(simd, along_u[0][sample]); W];
            for v in 0..W {
                columns[v] = T::times(simd, cells[v], columns[v]);
            }
            for u in 1..W {
                let tap = T::splat(simd, along_u[u][sample]);
                for v in 0..W {
                    columns[v] = T::times_plus(simd, cells[u * stride(W) + v], tap, columns[v]);
                }
            }
            // One long chain would wait on each multiplication in turn.
            let chains = const { W.div_ceil(4) };
            for v in 0..W {
                let tap = T::splat(simd, along_v[v][sample]);
                columns[v % chains] = if v < chains {
                    T::times(simd, columns[v], tap)
                } else {
                    T::times_plus(simd, columns[v], tap, columns[v % chains])
                };
            }
            let mut layers = columns[0];
            for v in 1..chains {
                layers = T::plus(simd, layers, columns[v]);
            }
            *sum = T::times_plus(simd, layers, along_w[sample], *sum);
        }
    }
    let lanes = complex_lanes::<T, S>();
    for start in (0..footprints.cells.len().min(AT_ONCE)).step_by(lanes) {
        store(&mut values[start..], sum_each::<T, S>(simd, &sums[start..]));
    }
}

//! Gridding without a kernel in w. A cube is then a *sheet* of single cells, and a vector holds
//! neighbours along v in place of layers.

use num_complex::Complex;

use super::cube::Cube;
use super::sums::Footprints;
use super::taps::AT_ONCE;
use crate::base::real::{Real, complex_lanes, sum_each};
use crate::base::simd::{Lanes, load, store};
use crate::index::{Layer, Tile, brick_number, reached};
use crate::layout::{BRICK, TILE};

/// Cells from one u to the next, with room for a vector to overshoot the widest kernel.
pub(super) const STRIDE: usize = 5 * BRICK;
pub(super) const CELLS: usize = 4 * BRICK * STRIDE;

/// Where each of a brick's rows starts.
#[inline(always)]
fn rows([u, v]: [usize; 2]) -> impl Iterator<Item = usize> {
    (u * BRICK..(u + 1) * BRICK).map(move |row| row * STRIDE + v * BRICK)
}

#[inline(always)]
pub(super) fn clear<T: Real>(cells: &mut [Complex<T>], reach: u16) {
    for brick in reached(reach) {
        rows(brick).for_each(|row| store(&mut cells[row..], [Complex::<T>::default(); BRICK]));
    }
}

#[inline(always)]
pub(super) fn add<T: Real>(cells: &mut [Complex<T>], others: &[Complex<T>], reach: u16) {
    for row in reached(reach).flat_map(rows) {
        let pairs = cells[row..][..BRICK].iter_mut().zip(&others[row..][..BRICK]);
        pairs.for_each(|(cell, &other)| *cell = *cell + other);
    }
}

/// As [`Cube::add_to`], for the one layer.
///
/// # Safety
/// No other thread may use the bricks in the tile's reach.
#[inline(always)]
pub(super) unsafe fn add_to<T: Real, S: Lanes>(
    simd: S,
    cells: &[Complex<T>],
    (tile, layer, bricks): (&Tile, &Layer<T>, [usize; 2]),
    dither: f64,
) {
    let (lanes, dither) = (complex_lanes::<T, S>(), T::splat(simd, T::of(dither * T::EPSILON)));
    for (local, brick) in tile.bricks(bricks) {
        // SAFETY: the caller reserves the brick.
        let Some((target, written)) =
            (unsafe { layer.brick_mut(brick_number(brick, bricks, false)) })
        else {
            continue;
        };
        for (target, row) in target.chunks_exact_mut(BRICK).zip(rows(local)) {
            for v in (0..BRICK).step_by(lanes) {
                let mut sum = load(&cells[row + v..]);
                if written {
                    let held = load(&target[v..]);
                    sum = T::plus(
                        simd,
                        T::times_plus(simd, T::binade(simd, held), dither, sum),
                        held,
                    );
                }
                store(&mut target[v..], sum);
            }
        }
    }
}

/// The adjoint of [`add_to`].
///
/// # Safety
/// No thread may be writing the layer.
#[inline(always)]
pub(super) unsafe fn read_from<T: Real>(
    cells: &mut [Complex<T>],
    (tile, layer, bricks): (&Tile, &Layer<T>, [usize; 2]),
) {
    let nothing = [Complex::default(); BRICK * BRICK];
    for (local, brick) in tile.bricks(bricks) {
        // SAFETY: the caller rules out writers.
        let source = unsafe { layer.brick(brick_number(brick, bricks, false)) }.unwrap_or(&nothing);
        for (&source, row) in source.as_chunks::<BRICK>().0.iter().zip(rows(local)) {
            store(&mut cells[row..], source);
        }
    }
}

/// The cells from a sample's first tap to the end of its last vector.
#[inline(always)]
fn footprint<const W: usize>(cell: u8, lanes: usize) -> std::ops::Range<usize> {
    let corner = usize::from(cell) / TILE * STRIDE + usize::from(cell) % TILE;
    corner..corner + (W - 1) * STRIDE + W.next_multiple_of(lanes)
}

/// Adds the values from the `first` on. Neighbours that share a cell are summed in registers.
#[inline(always)]
pub(super) fn spread<T: Real, S: Lanes, const W: usize>(
    simd: S,
    Footprints { taps, cells: firsts, .. }: Footprints<T>,
    (values, first): (&[Complex<T>], usize),
    cube: &mut Cube,
) {
    let (lanes, cells, mut start) = (complex_lanes::<T, S>(), cube.sheet_mut::<T>(), first);
    for group in firsts[first..].chunk_by(|a, b| a == b) {
        let cells = &mut cells[footprint::<W>(group[0], lanes)];
        let samples = start..(start + group.len()).min(AT_ONCE).min(values.len());
        for vector in 0..W.div_ceil(lanes) {
            let (mut sums, along_v) = ([T::splat(simd, T::ZERO); W], taps.w::<S>(vector));
            for sample in samples.clone() {
                let row = T::times(simd, along_v[sample], T::splat_complex(simd, values[sample]));
                for u in 0..W {
                    sums[u] =
                        T::times_plus(simd, row, T::splat(simd, taps.uv[0][u][sample]), sums[u]);
                }
            }
            for u in 0..W {
                let cells = &mut cells[u * STRIDE + vector * lanes..];
                store(cells, T::plus(simd, load(cells), sums[u]));
            }
        }
        start = samples.end;
    }
}

/// The adjoint of [`spread`]. It may overshoot by a vector.
#[inline(always)]
pub(super) fn interpolate<T: Real, S: Lanes, const W: usize>(
    simd: S,
    Footprints { taps, cells: firsts, .. }: Footprints<T>,
    cube: &Cube,
    values: &mut [Complex<T>],
) {
    let (lanes, zero) = (complex_lanes::<T, S>(), T::splat(simd, T::ZERO));
    let (cells, mut sums) = (cube.sheet::<T>(), [zero; AT_ONCE]);
    for (sample, (&cell, sum)) in (0..AT_ONCE).zip(firsts.iter().zip(&mut sums)) {
        let (cells, mut columns) = (&cells[footprint::<W>(cell, lanes)], [zero; W]);
        for u in 0..W {
            let tap = T::splat(simd, taps.uv[0][u][sample]);
            for vector in 0..W.div_ceil(lanes) {
                let cells = load(&cells[u * STRIDE + vector * lanes..]);
                columns[vector] = T::times_plus(simd, cells, tap, columns[vector]);
            }
        }
        for vector in 0..W.div_ceil(lanes) {
            *sum = T::times_plus(simd, columns[vector], taps.w::<S>(vector)[sample], *sum);
        }
    }
    for start in (0..firsts.len().min(AT_ONCE)).step_by(lanes) {
        store(&mut values[start..], sum_each::<T, S>(simd, &sums[start..]));
    }
}

//! Without w, two rows of pixels share a line of the transform along u.
//!
//! Only a line's real part is wanted, and that is the transform of its Hermitian part. So one row's
//! Hermitian part, plus i times another's, gives both. Each first takes its row's phase in y.

use num_complex::Complex;

use crate::base::real::Real;
use crate::index::Brick;
use crate::layout::BRICK;

/// For each of two strips, half of each row's phase factor; zero where it has no row.
pub(super) type Phases<T> = [[Complex<T>; BRICK]; 2];

/// The first cells of the bricks that column `u` fills in a line of this length, and its mirror image.
#[inline(always)]
pub(super) fn places(u: u32, length: usize) -> [usize; 2] {
    [u as usize * BRICK, length - (u as usize + 1) * BRICK]
}

/// Adds two strips' bricks to `lines`, which start `stride` apart.
#[inline(always)]
pub(super) fn join<T: Real>(
    ([first, second], phases): ([&Brick<T>; 2], &Phases<T>),
    [own, mirrored]: [usize; 2],
    (lines, stride): (&mut [Complex<T>], usize),
) {
    for (row, line) in lines.chunks_mut(stride).enumerate().take(BRICK) {
        let times = |brick: &Brick<T>, phase: Complex<T>| {
            brick.as_chunks::<BRICK>().0[row].map(|z| z * phase)
        };
        let (a, b) = (times(first, phases[0][row]), times(second, phases[1][row]));
        for (k, cell) in line[own..][..BRICK].iter_mut().enumerate() {
            *cell = *cell + Complex::new(a[k].re - b[k].im, a[k].im + b[k].re);
        }
        for (k, cell) in line[mirrored..][..BRICK].iter_mut().rev().enumerate() {
            *cell = *cell + Complex::new(a[k].re + b[k].im, b[k].re - a[k].im);
        }
    }
}

/// The adjoint of [`join`], for the `second` strip's brick or the first's.
#[inline(always)]
pub(super) fn part<T: Real>(
    (lines, stride): (&[Complex<T>], usize),
    [own, mirrored]: [usize; 2],
    (brick, phases, second): (&mut Brick<T>, &Phases<T>, bool),
) {
    for ((line, cells), phase) in
        lines.chunks(stride).zip(brick.chunks_mut(BRICK)).zip(phases[usize::from(second)])
    {
        let (own, mirrored) = (&line[own..][..BRICK], line[mirrored..][..BRICK].iter().rev());
        for ((cell, x), y) in cells.iter_mut().zip(own).zip(mirrored) {
            let value = match second {
                false => Complex::new(x.re + y.re, x.im - y.im),
                true => Complex::new(x.im + y.im, y.re - x.re),
            };
            *cell = value * phase.conj();
        }
    }
}

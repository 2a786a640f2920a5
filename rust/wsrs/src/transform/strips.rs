//! A layer's two-dimensional transform, as two passes over strips of a few lines.
//!
//! Towards the image, each occupied column of bricks is transformed along v, cropped, and
//! transposed into the *halfway* buffer. Then each strip of kept rows is transformed along u,
//! cropped, and added to the image. Towards the visibilities, each step is replaced by its adjoint.
//! The caller does the FFTs; this module fills and empties their buffers.

use num_complex::Complex;

use super::factors::Factors;
use super::lit::Lit;
use super::pairs::{self, Phases};
use super::screen::{Screen, Share};
use crate::base::memory::Buffer;
use crate::base::real::{Real, complex_lanes, cos_sin, transpose};
use crate::base::simd::{Lanes, load, prefetch_range, store};
use crate::index::{Brick, Layer};
use crate::layout::{BRICK, Layout};

/// How many bricks ahead memory is asked for.
const LOOKAHEAD: usize = 4;

/// Which of a layer's two passes a [`Transform`] is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Axis {
    /// Along v, for the occupied values of u.
    Columns,
    /// Along u, for the image's rows.
    Rows,
}

/// A pass of one-dimensional FFTs, which the driver performs one strip at a time.
///
/// A strip is [`lines`](Self::lines) lines of [`length`](Self::length) complex numbers, which start
/// [`stride`](Self::stride) apart. Each line is transformed, unnormalised, from an input buffer
/// into an output buffer. The input must be left as it was.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transform {
    /// Which pass this is.
    pub axis: Axis,
    /// If true the exponent is +2πi jk/N, as for a dirty image; otherwise it is −2πi jk/N.
    pub inverse: bool,
    /// The length of each FFT.
    pub length: usize,
    /// The lines in a strip.
    pub lines: usize,
    /// The distance between lines, in complex numbers.
    pub stride: usize,
    /// The number of strips; more threads than this have nothing to do.
    pub strips: usize,
}

impl Transform {
    pub(crate) fn new(axis: Axis, inverse: bool, length: usize, strips: usize) -> Self {
        // The padding keeps lines of a power-of-two length out of each other's cache sets.
        Self { axis, inverse, length, lines: BRICK, stride: length + BRICK, strips }
    }

    /// The length that the input and the output buffer must each have.
    pub fn buffer_len(&self) -> usize {
        self.lines * self.stride
    }
}

/// Strips of a facet's rows. They are aligned to its centre, so that none straddles the crop.
pub(crate) fn row_strips(height: usize) -> usize {
    (height / 2).div_ceil(BRICK) + (height - height / 2).div_ceil(BRICK)
}

/// Everything that one pass reads and writes.
pub(crate) struct Pass<'a, T> {
    pub transform: Transform,
    pub layout: &'a Layout,
    pub screen: &'a Screen,
    pub layer: &'a Layer<T>,
    pub layer_number: usize,
    /// Whether no layer has been added to `pixels` yet.
    pub first: bool,
    /// Bricks of `[row][u]`, by strip of rows and then by occupied column.
    pub halfway: &'a Buffer<Brick<T>>,
    pub halfway_start: usize,
    /// The facet's sum over layers, or its corrected model.
    pub pixels: &'a Buffer<T>,
    pub lit: &'a Lit,
}

impl<T: Real> Pass<'_, T> {
    /// What a thread does before its first strip.
    #[inline(always)]
    pub(super) fn prepare<S: Lanes>(&self, _simd: S, factors: &mut Factors) {
        if self.transform.axis == Axis::Rows {
            self.screen.factorise::<T, S>(self.layer_number, factors);
        }
    }

    /// Fills the input buffer, which is zero but for what earlier strips of this pass put there.
    /// `filled` remembers which of its bricks they are.
    ///
    /// # Safety
    /// Other threads may only be working on other strips of this pass.
    #[inline(always)]
    pub(super) unsafe fn fill<S: Lanes>(
        &self,
        simd: S,
        strip: usize,
        input: &mut [Complex<T>],
        (filled, factors): (&mut [bool], &Factors),
    ) {
        let (stride, columns) = (self.transform.stride, self.layer.columns());
        // SAFETY: nothing that a pass reads here is written during that pass.
        let halfway = |rows: usize, column: usize| unsafe {
            &self.halfway.part(self.in_halfway(rows, column), 1)[0]
        };
        match (self.transform.axis, self.transform.inverse) {
            (Axis::Columns, true) => {
                let first = columns[strip] as usize * filled.len();
                let nothing = [Complex::default(); BRICK * BRICK];
                for v in 0..filled.len() {
                    self.layer.prefetch(first + (v + LOOKAHEAD).min(filled.len() - 1));
                    // SAFETY: as above.
                    let brick = unsafe { self.layer.brick(first + v) };
                    if brick.is_some() || filled[v] {
                        let brick = brick.unwrap_or(&nothing);
                        copy::<T, S>((brick, BRICK), (&mut input[v * BRICK..], stride));
                    }
                    filled[v] = brick.is_some();
                }
            }
            (Axis::Rows, true) if self.layout.pairs_rows() => {
                let (phases, places) =
                    (self.phases::<S>(strip), |u| pairs::places(u, self.transform.length));
                for first in columns.iter().flat_map(|&u| places(u)) {
                    copy::<T, S>((&[Complex::default(); BRICK], 0), (&mut input[first..], stride));
                }
                let second = (2 * strip + 1).min(row_strips(self.screen.height()) - 1);
                for (column, &u) in columns.iter().enumerate() {
                    let bricks = [halfway(2 * strip, column), halfway(second, column)];
                    pairs::join((bricks, &phases), places(u), (input, stride));
                }
            }
            (Axis::Rows, true) => {
                for (column, &u) in columns.iter().enumerate() {
                    prefetch_range(
                        self.halfway.address(self.in_halfway(strip, column + LOOKAHEAD)),
                        1,
                    );
                    copy::<T, S>(
                        (halfway(strip, column), BRICK),
                        (&mut input[u as usize * BRICK..], stride),
                    );
                }
            }
            (Axis::Rows, false) => {
                for (number, line) in input.chunks_mut(stride).enumerate() {
                    let shares = self.shares(self.lit.strips[strip], number);
                    let shares = shares.map(|share| share.filter(|&(row, _)| self.lit.rows[row]));
                    if shares[0].is_none() {
                        line.fill(Complex::default());
                    }
                    for (row, share) in shares.into_iter().flatten() {
                        // SAFETY: as above.
                        let pixels = unsafe {
                            self.pixels.part(row * self.screen.width(), self.screen.width())
                        };
                        self.screen.phase_and_pad(
                            simd,
                            (self.layer_number, factors),
                            share,
                            pixels,
                            line,
                        );
                    }
                }
            }
            // Algorithm 6, step 3b, along v: the padding is already zero.
            (Axis::Columns, false) => {
                for (number, &rows) in self.lit.strips.iter().enumerate() {
                    let ahead = *self.lit.strips.get(number + LOOKAHEAD).unwrap_or(&rows);
                    prefetch_range(self.halfway.address(self.in_halfway(ahead, strip)), 1);
                    copy_transposed(
                        simd,
                        (halfway(rows, strip), BRICK),
                        (&mut input[self.place_of(rows)..], stride),
                    );
                }
                // On a short grid the last strip wraps onto the first, each with zeros for the other.
                let last = row_strips(self.screen.height()) - 1;
                if last > 0 && self.place_of(last) == self.place_of(0) {
                    for (cell, &value) in halfway(0, strip).iter().enumerate() {
                        let at = cell % BRICK * stride + self.place_of(0) + cell / BRICK;
                        input[at] = input[at] + value;
                    }
                }
            }
        }
    }

    /// Takes what is kept of the output buffer.
    ///
    /// # Safety
    /// As for [`Self::fill`].
    #[inline(always)]
    pub(super) unsafe fn empty<S: Lanes>(
        &self,
        simd: S,
        strip: usize,
        output: &[Complex<T>],
        factors: &Factors,
    ) {
        let (stride, columns) = (self.transform.stride, self.layer.columns());
        // SAFETY: what is written here belongs to this strip alone.
        let halfway = |rows: usize, column: usize| unsafe {
            &mut self.halfway.part_mut(self.in_halfway(rows, column), 1)[0]
        };
        match (self.transform.axis, self.transform.inverse) {
            // Algorithm 5, step 3c, along v: the crop.
            (Axis::Columns, true) => {
                for rows in 0..row_strips(self.screen.height()) {
                    prefetch_range(
                        self.halfway.address(self.in_halfway(rows + LOOKAHEAD, strip)),
                        1,
                    );
                    copy_transposed(
                        simd,
                        (&output[self.place_of(rows)..], stride),
                        (halfway(rows, strip), BRICK),
                    );
                }
            }
            (Axis::Rows, true) => {
                for (number, line) in output.chunks(stride).enumerate() {
                    for (row, share) in self.shares(strip, number).into_iter().flatten() {
                        // SAFETY: as above.
                        let pixels = unsafe {
                            self.pixels.part_mut(row * self.screen.width(), self.screen.width())
                        };
                        let layer = ((self.layer_number, factors), self.first);
                        self.screen.crop_phase_and_accumulate(simd, layer, share, line, pixels);
                    }
                }
            }
            (Axis::Rows, false) if self.layout.pairs_rows() => {
                let phases = self.phases::<S>(strip);
                for rows in 2 * strip..row_strips(self.screen.height()).min(2 * strip + 2) {
                    for (column, &u) in columns.iter().enumerate() {
                        let places = pairs::places(u, self.transform.length);
                        pairs::part(
                            (output, stride),
                            places,
                            (halfway(rows, column), &phases, rows % 2 == 1),
                        );
                    }
                }
            }
            (Axis::Rows, false) => {
                let strip = self.lit.strips[strip];
                for (column, &u) in columns.iter().enumerate() {
                    prefetch_range(
                        self.halfway.address(self.in_halfway(strip, column + LOOKAHEAD)),
                        1,
                    );
                    copy::<T, S>(
                        (&output[u as usize * BRICK..], stride),
                        (halfway(strip, column), BRICK),
                    );
                }
            }
            (Axis::Columns, false) => {
                let count = self.layout.bricks()[1];
                let first = columns[strip] as usize * count;
                for v in 0..count {
                    self.layer.prefetch(first + (v + LOOKAHEAD).min(count - 1));
                    // SAFETY: as above.
                    if let Some((brick, _)) = unsafe { self.layer.brick_mut(first + v) } {
                        copy::<T, S>((&output[v * BRICK..], stride), (brick, BRICK));
                    }
                }
            }
        }
    }

    /// The place of a strip of rows' brick in one of the occupied columns.
    #[inline(always)]
    fn in_halfway(&self, rows: usize, column: usize) -> usize {
        self.halfway_start + rows * self.layer.columns().len() + column
    }

    /// The first line of a strip of rows, relative to the facet's centre.
    #[inline(always)]
    fn offset_of(&self, strip: usize) -> isize {
        (strip * BRICK) as isize - (self.screen.height() / 2).next_multiple_of(BRICK) as isize
    }

    /// Where a strip of rows lies in a transform along v.
    #[inline(always)]
    fn place_of(&self, strip: usize) -> usize {
        let offset = self.offset_of(strip);
        (if offset < 0 { offset + self.layout.grid[1] as isize } else { offset }) as usize
    }

    /// The facet's row for a line of a strip of rows, if it has one.
    #[inline(always)]
    fn row(&self, strip: usize, line: usize) -> Option<usize> {
        let height = self.screen.height();
        (height / 2 + line).checked_add_signed(self.offset_of(strip)).filter(|&row| row < height)
    }

    /// The rows that a line of the transform along u serves.
    #[inline(always)]
    fn shares(&self, strip: usize, line: usize) -> [Option<(usize, Share)>; 2] {
        if !self.layout.pairs_rows() {
            return [self.row(strip, line).map(|row| (row, Share::Whole(row))), None];
        }
        let of = |strip: usize, share| self.row(strip, line).map(|row| (row, share));
        [of(2 * strip, Share::Real), of(2 * strip + 1, Share::Imaginary)]
    }

    /// For a pair of strips. Cells lie at half-integers, so each row has a ramp's phase.
    #[inline(always)]
    fn phases<S: Lanes>(&self, pair: usize) -> Phases<T> {
        let mut phases = [[Complex::default(); BRICK]; 2];
        for (strip, phases) in (2 * pair..).zip(&mut phases) {
            for line in (0..BRICK).filter(|&line| self.row(strip, line).is_some()) {
                let y = self.offset_of(strip) + line as isize;
                let (cos, sin) = cos_sin::<T, S>(y as f64 / self.layout.grid[1] as f64);
                phases[line] = Complex::new(cos, sin) * T::of(0.5);
            }
        }
        phases
    }
}

/// Copies a brick between two arrays, each given with its stride.
#[inline(always)]
fn copy<T: Real, S: Lanes>(from: (&[Complex<T>], usize), to: (&mut [Complex<T>], usize)) {
    for line in 0..BRICK {
        for at in (0..BRICK).step_by(complex_lanes::<T, S>()) {
            store::<T::Vector<S>, _>(
                &mut to.0[line * to.1 + at..],
                load(&from.0[line * from.1 + at..]),
            );
        }
    }
}

#[inline(always)]
pub(crate) fn copy_transposed<T: Real, S: Lanes>(
    simd: S,
    from: (&[Complex<T>], usize),
    to: (&mut [Complex<T>], usize),
) {
    let side = complex_lanes::<T, S>();
    for line in (0..BRICK).step_by(side) {
        for at in (0..BRICK).step_by(side) {
            let mut square = [T::splat(simd, T::ZERO); 8];
            for k in 0..side {
                square[k] = load(&from.0[(line + k) * from.1 + at..]);
            }
            transpose::<T, S>(simd, &mut square);
            for k in 0..side {
                store(&mut to.0[(at + k) * to.1 + line..], square[k]);
            }
        }
    }
}

//! A cube is one thread's copy of a tile and its halo, in all the layers that a slab reaches.
//!
//! A cell holds its layers side by side, so that one vector operation serves them all. Where they
//! need several vectors, the first of every cell lie together, then the second, and so on. Only one
//! such array need then be in the cache.

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use num_complex::Complex;

use crate::base::real::{Real, complex_lanes, transpose};
use crate::base::simd::{Lanes, load, store};
use crate::index::{Brick, Store, Tile, brick_number, reached};
use crate::layout::{BRICK, Layout, TILE, fold};

/// Cells from one u to the next. One to spare keeps rows out of each other's cache sets.
pub(super) const fn stride(width: usize) -> usize {
    (TILE + width - 1).next_multiple_of(BRICK) + 1
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; 64]);

// SAFETY: plain bytes without padding.
unsafe impl Zeroable for Line {}
// SAFETY: as above.
unsafe impl Pod for Line {}

/// Only the bricks in the current tile's reach hold meaningful values.
pub(super) struct Cube {
    lines: Vec<Line>,
    stride: usize,
    vectors: usize,
}

/// The layers of a slab, as a cube sees them.
#[derive(Clone, Copy)]
pub(super) struct Stack<'a, T> {
    pub store: &'a Store<T>,
    pub first_layer: i32,
    pub layout: &'a Layout,
}

impl<T> Stack<'_, T> {
    /// The taps in w that land on layers as they are, or else those that are folded.
    #[inline(always)]
    fn taps(&self, mirrored: bool) -> std::ops::Range<usize> {
        let width = self.layout.w_width();
        let folded = (self.first_layer.min(0).unsigned_abs() as usize).min(width);
        if mirrored { 0..folded } else { folded..width }
    }
}

impl Cube {
    pub fn new(layout: &Layout, vectors: usize) -> Self {
        let stride = stride(layout.uv_width());
        let bytes = vectors * stride * (stride - 1) * layout.level.vector_bytes();
        Self { lines: vec![Line::zeroed(); bytes.div_ceil(64)], stride, vectors }
    }

    #[inline(always)]
    fn area(&self) -> usize {
        self.stride * (self.stride - 1)
    }

    /// One vector of every cell.
    #[inline(always)]
    pub fn cells<V: Pod>(&self, vector: usize) -> &[V] {
        &cast_slice(&self.lines)[vector * self.area()..][..self.area()]
    }

    #[inline(always)]
    pub fn cells_mut<V: Pod>(&mut self, vector: usize) -> &mut [V] {
        let len = self.area();
        &mut cast_slice_mut(&mut self.lines)[vector * len..][..len]
    }

    /// Where row `u` of a brick starts among the cells.
    #[inline(always)]
    fn row_start(stride: usize, brick: [usize; 2], u: usize) -> usize {
        (brick[0] * BRICK + u) * stride + brick[1] * BRICK
    }

    #[inline(always)]
    pub fn clear<T: Real, S: Lanes>(&mut self, simd: S, reach: u16) {
        let (stride, zero) = (self.stride, T::splat(simd, T::ZERO));
        for vector in 0..self.vectors {
            let cells = self.cells_mut::<T::Vector<S>>(vector);
            for brick in reached(reach) {
                for u in 0..BRICK {
                    cells[Self::row_start(stride, brick, u)..][..BRICK]
                        .copy_from_slice(&[zero; BRICK]);
                }
            }
        }
    }

    #[inline(always)]
    pub fn add<T: Real, S: Lanes>(&mut self, simd: S, other: &Self, reach: u16) {
        let stride = self.stride;
        for vector in 0..self.vectors {
            let (cells, others) = (self.cells_mut::<T::Vector<S>>(vector), other.cells(vector));
            for brick in reached(reach) {
                for u in 0..BRICK {
                    let start = Self::row_start(stride, brick, u);
                    for (cell, &other) in
                        cells[start..][..BRICK].iter_mut().zip(&others[start..][..BRICK])
                    {
                        *cell = T::plus(simd, *cell, other);
                    }
                }
            }
        }
    }

    /// Adds the cube to the store. Layers below w = 0 go in conjugated and mirrored.
    ///
    /// # Safety
    /// No other thread may use the bricks in the tile's reach or, if folded, their mirror images.
    #[inline(always)]
    pub unsafe fn add_to<T: Real, S: Lanes>(&self, simd: S, tile: &Tile, stack: Stack<T>) {
        let (lanes, bricks) = (complex_lanes::<T, S>(), stack.layout.bricks());
        for mirrored in [false, true] {
            let (taps, conjugate) = (stack.taps(mirrored), conjugator::<T, S>(simd, mirrored));
            for (local, brick) in tile.bricks(bricks).filter(|_| !taps.is_empty()) {
                let number = brick_number(brick, bricks, mirrored);
                for vector in taps.start / lanes..taps.end.div_ceil(lanes) {
                    let mut targets: [Option<(&mut Brick<T>, bool)>; 8] = Default::default();
                    for tap in taps.start.max(vector * lanes)..taps.end.min((vector + 1) * lanes) {
                        let layer = stack.store.layer(fold(stack.first_layer + tap as i32));
                        // SAFETY: the caller reserves the brick, and these taps' layers differ.
                        targets[tap % lanes] = unsafe { layer.brick_mut(number) };
                    }
                    let cells = self.cells::<T::Vector<S>>(vector);
                    for at in (0..BRICK * BRICK).step_by(lanes) {
                        let row = &cells
                            [Self::row_start(self.stride, local, at / BRICK) + at % BRICK..]
                            [..lanes];
                        let mut square = [conjugate; 8];
                        for k in 0..lanes {
                            square[k] = row[if mirrored { lanes - 1 - k } else { k }];
                        }
                        transpose::<T, S>(simd, &mut square);
                        let at = if mirrored { BRICK * BRICK - lanes - at } else { at };
                        for k in 0..lanes {
                            if let Some((target, written)) = &mut targets[k] {
                                let before =
                                    if *written { load(&target[at..]) } else { Zeroable::zeroed() };
                                store(
                                    &mut target[at..],
                                    T::times_plus(simd, square[k], conjugate, before),
                                );
                            }
                        }
                    }
                }
            }
        }
    }

    /// The adjoint of [`Self::add_to`].
    ///
    /// # Safety
    /// No thread may be writing the store.
    #[inline(always)]
    pub unsafe fn read_from<T: Real, S: Lanes>(&mut self, simd: S, tile: &Tile, stack: Stack<T>) {
        let (lanes, bricks, stride) = (complex_lanes::<T, S>(), stack.layout.bricks(), self.stride);
        let (folded, nothing) = (stack.taps(true), [Complex::default(); BRICK * BRICK]);
        for (local, brick) in tile.bricks(bricks) {
            for vector in 0..self.vectors {
                let cells = self.cells_mut::<T::Vector<S>>(vector);
                for mirrored in [false, true] {
                    if mirrored && folded.end <= vector * lanes {
                        break;
                    }
                    let (taps, conjugate) =
                        (stack.taps(mirrored), conjugator::<T, S>(simd, mirrored));
                    let mut sources = [&nothing; 8];
                    for tap in taps.start.max(vector * lanes)..taps.end.min((vector + 1) * lanes) {
                        let layer = stack.store.layer(fold(stack.first_layer + tap as i32));
                        // SAFETY: the caller rules out writers.
                        let source = unsafe { layer.brick(brick_number(brick, bricks, mirrored)) };
                        sources[tap % lanes] = source.unwrap_or(&nothing);
                    }
                    for at in (0..BRICK * BRICK).step_by(lanes) {
                        let mut square = [conjugate; 8];
                        for k in 0..lanes {
                            square[k] = load(
                                &sources[k]
                                    [if mirrored { BRICK * BRICK - lanes - at } else { at }..],
                            );
                        }
                        transpose::<T, S>(simd, &mut square);
                        let row = &mut cells
                            [Self::row_start(stride, local, at / BRICK) + at % BRICK..][..lanes];
                        for k in 0..lanes {
                            // Folded taps fill the lanes that the first pass left zero.
                            row[k] = if mirrored {
                                T::times_plus(simd, square[lanes - 1 - k], conjugate, row[k])
                            } else {
                                square[k]
                            };
                        }
                    }
                }
            }
        }
    }
}

/// A factor that conjugates a vector, or leaves it alone.
#[inline(always)]
fn conjugator<T: Real, S: Lanes>(simd: S, conjugate: bool) -> T::Vector<S> {
    T::splat_complex(simd, Complex::new(T::of(1.0), T::of(if conjugate { -1.0 } else { 1.0 })))
}

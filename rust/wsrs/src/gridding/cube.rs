//! A cube is one thread's copy of a tile and its halo, in all the layers that a slab reaches.
//!
//! A cell holds its layers side by side, so that one vector operation serves them all. Where they
//! need several vectors, each has a plane of its own, and one plane at a time is in the cache.

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use num_complex::Complex;

use crate::base::real::{Real, complex_lanes, transpose};
use crate::base::simd::{Lanes, load, store};
use crate::index::{Cells, Store, Tile, block_number, reached};
use crate::layout::{BLOCK, Layout, TILE, fold};

/// Cells from one u to the next. One to spare keeps rows out of each other's cache sets.
pub(super) const fn stride(width: usize) -> usize {
    (TILE + width - 1).next_multiple_of(BLOCK) + 1
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; 64]);

// SAFETY: plain bytes without padding.
unsafe impl Zeroable for Line {}
// SAFETY: as above.
unsafe impl Pod for Line {}

/// Only the blocks in the current tile's reach hold meaningful values.
pub(super) struct Cube {
    lines: Vec<Line>,
    stride: usize,
    planes: usize,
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
    pub fn new(layout: &Layout, planes: usize) -> Self {
        let stride = stride(layout.uv_width());
        let bytes = planes * stride * (stride - 1) * layout.level.vector_bytes();
        Self { lines: vec![Line::zeroed(); bytes.div_ceil(64)], stride, planes }
    }

    #[inline(always)]
    fn plane_len(&self) -> usize {
        self.stride * (self.stride - 1)
    }

    #[inline(always)]
    pub fn plane<V: Pod>(&self, plane: usize) -> &[V] {
        &cast_slice(&self.lines)[plane * self.plane_len()..][..self.plane_len()]
    }

    #[inline(always)]
    pub fn plane_mut<V: Pod>(&mut self, plane: usize) -> &mut [V] {
        let len = self.plane_len();
        &mut cast_slice_mut(&mut self.lines)[plane * len..][..len]
    }

    /// Where row `u` of a block starts in a plane.
    #[inline(always)]
    fn row_start(stride: usize, block: [usize; 2], u: usize) -> usize {
        (block[0] * BLOCK + u) * stride + block[1] * BLOCK
    }

    #[inline(always)]
    pub fn clear<T: Real, S: Lanes>(&mut self, simd: S, reach: u16) {
        let (stride, zero) = (self.stride, T::splat(simd, T::ZERO));
        for plane in 0..self.planes {
            let cells = self.plane_mut::<T::Vector<S>>(plane);
            for block in reached(reach) {
                for u in 0..BLOCK {
                    cells[Self::row_start(stride, block, u)..][..BLOCK]
                        .copy_from_slice(&[zero; BLOCK]);
                }
            }
        }
    }

    #[inline(always)]
    pub fn add<T: Real, S: Lanes>(&mut self, simd: S, other: &Self, reach: u16) {
        let stride = self.stride;
        for plane in 0..self.planes {
            let (cells, others) = (self.plane_mut::<T::Vector<S>>(plane), other.plane(plane));
            for block in reached(reach) {
                for u in 0..BLOCK {
                    let start = Self::row_start(stride, block, u);
                    for (cell, &other) in
                        cells[start..][..BLOCK].iter_mut().zip(&others[start..][..BLOCK])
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
    /// No other thread may use the blocks in the tile's reach or, if folded, their mirror images.
    #[inline(always)]
    pub unsafe fn add_to<T: Real, S: Lanes>(&self, simd: S, tile: &Tile, stack: Stack<T>) {
        let (lanes, blocks) = (complex_lanes::<T, S>(), stack.layout.blocks());
        for mirrored in [false, true] {
            let (taps, conjugate) = (stack.taps(mirrored), conjugator::<T, S>(simd, mirrored));
            for (local, block) in tile.blocks(blocks).filter(|_| !taps.is_empty()) {
                let number = block_number(block, blocks, mirrored);
                for plane in taps.start / lanes..taps.end.div_ceil(lanes) {
                    let mut targets: [Option<(&mut Cells<T>, bool)>; 8] = Default::default();
                    for tap in taps.start.max(plane * lanes)..taps.end.min((plane + 1) * lanes) {
                        let layer = stack.store.layer(fold(stack.first_layer + tap as i32));
                        // SAFETY: the caller reserves the block, and these taps' layers differ.
                        targets[tap % lanes] = unsafe { layer.block_mut(number) };
                    }
                    let cells = self.plane::<T::Vector<S>>(plane);
                    for at in (0..BLOCK * BLOCK).step_by(lanes) {
                        let row = &cells
                            [Self::row_start(self.stride, local, at / BLOCK) + at % BLOCK..]
                            [..lanes];
                        let mut square = [conjugate; 8];
                        for k in 0..lanes {
                            square[k] = row[if mirrored { lanes - 1 - k } else { k }];
                        }
                        transpose::<T, S>(simd, &mut square);
                        let at = if mirrored { BLOCK * BLOCK - lanes - at } else { at };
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
        let (lanes, blocks, stride) = (complex_lanes::<T, S>(), stack.layout.blocks(), self.stride);
        let (folded, nothing) = (stack.taps(true), [Complex::default(); BLOCK * BLOCK]);
        for (local, block) in tile.blocks(blocks) {
            for plane in 0..self.planes {
                let cells = self.plane_mut::<T::Vector<S>>(plane);
                for mirrored in [false, true] {
                    if mirrored && folded.end <= plane * lanes {
                        break;
                    }
                    let (taps, conjugate) =
                        (stack.taps(mirrored), conjugator::<T, S>(simd, mirrored));
                    let mut sources = [&nothing; 8];
                    for tap in taps.start.max(plane * lanes)..taps.end.min((plane + 1) * lanes) {
                        let layer = stack.store.layer(fold(stack.first_layer + tap as i32));
                        // SAFETY: the caller rules out writers.
                        let source = unsafe { layer.block(block_number(block, blocks, mirrored)) };
                        sources[tap % lanes] = source.unwrap_or(&nothing);
                    }
                    for at in (0..BLOCK * BLOCK).step_by(lanes) {
                        let mut square = [conjugate; 8];
                        for k in 0..lanes {
                            square[k] = load(
                                &sources[k]
                                    [if mirrored { BLOCK * BLOCK - lanes - at } else { at }..],
                            );
                        }
                        transpose::<T, S>(simd, &mut square);
                        let row = &mut cells
                            [Self::row_start(stride, local, at / BLOCK) + at % BLOCK..][..lanes];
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

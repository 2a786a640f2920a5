//! A cube is one thread's copy of a tile and its halo, in all the layers that a slab reaches.
//!
//! A cell holds its layers side by side, so that one vector operation serves them all. Where they
//! need several vectors, the first of every cell lie together, then the second, and so on. Only one
//! such array need then be in the cache.
//!
//! Cubes exchange whole bricks with the store. Moving smaller squares, prefetching, or sending a
//! nearly empty tile straight to the store gains under 5%: the same bricks must still be fetched.

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use num_complex::Complex;

use super::sheet;
use crate::base::real::{Real, complex_lanes, transpose};
use crate::base::simd::{Lanes, load, store};
use crate::index::{Brick, Layer, Store, Tile, brick_number, reached};
use crate::layout::{BRICK, Layout, TILE, fold};

/// The complex numbers in the longest vector.
const MOST_LANES: usize = 8;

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
    pub is_sheet: bool,
}

/// The layers of a slab, as a cube sees them.
#[derive(Clone, Copy)]
pub(super) struct Stack<'a, T> {
    pub store: &'a Store<T>,
    pub first_layer: i32,
    pub layout: &'a Layout,
}

impl<'a, T: Real> Stack<'a, T> {
    /// For a sheet, whose layer is never below w = 0. It comes with the tile and the grid's bricks.
    #[inline(always)]
    fn only_layer(&self, tile: &'a Tile) -> (&'a Tile, &'a Layer<T>, [usize; 2]) {
        (tile, self.store.layer(fold(self.first_layer)), self.layout.bricks())
    }

    /// The stored layers of so many taps from `first`: of those that land as they are, or else of
    /// those that are folded. `None` if there are no such taps.
    #[inline(always)]
    fn layers(
        &self,
        first: usize,
        count: usize,
        mirrored: bool,
    ) -> Option<[Option<&'a Layer<T>>; MOST_LANES]> {
        let mut layers = [None; MOST_LANES];
        for (tap, found) in (first..self.layout.w_width().min(first + count)).zip(&mut layers) {
            let layer = self.first_layer + tap as i32;
            *found = ((layer < 0) == mirrored).then(|| self.store.layer(fold(layer)));
        }
        layers[..count].iter().any(Option::is_some).then_some(layers)
    }
}

impl Cube {
    pub fn new<T>(layout: &Layout, vectors: usize) -> Self {
        let (stride, is_sheet) = (stride(layout.uv_width()), layout.is_nearest());
        let bytes = match is_sheet {
            true => sheet::CELLS * size_of::<Complex<T>>(),
            false => vectors * stride * (stride - 1) * layout.level.vector_bytes(),
        };
        Self { lines: vec![Line::zeroed(); bytes.div_ceil(64)], stride, vectors, is_sheet }
    }

    #[inline(always)]
    pub fn sheet<T: Real>(&self) -> &[Complex<T>] {
        cast_slice(&self.lines)
    }

    #[inline(always)]
    pub fn sheet_mut<T: Real>(&mut self) -> &mut [Complex<T>] {
        cast_slice_mut(&mut self.lines)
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
        if self.is_sheet {
            return sheet::clear::<T>(self.sheet_mut(), reach);
        }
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
        if self.is_sheet {
            return sheet::add::<T>(self.sheet_mut(), other.sheet(), reach);
        }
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

    /// Kahan's compensated sum: moves the values in these samples' footprints to `total`, and keeps
    /// what that rounds away. The samples' first `cells` are sorted.
    #[inline(always)]
    pub fn carry_to<T: Real, S: Lanes>(
        &mut self,
        simd: S,
        total: &mut Self,
        cells: &[u8],
        width: usize,
    ) {
        let [first, last] = [cells[0], cells[cells.len() - 1]].map(usize::from);
        let columns = match first / TILE == last / TILE {
            true => first % TILE..last % TILE + width,
            false => 0..TILE + width - 1,
        };
        let (lanes, minus_one) = (complex_lanes::<T, S>(), T::splat(simd, T::of(-1.0)));
        let (stride, columns) = match self.is_sheet {
            true => (sheet::STRIDE / lanes, columns.start / lanes..columns.end.div_ceil(lanes)),
            false => (self.stride, columns),
        };
        let area = if self.is_sheet { sheet::CELLS / lanes } else { self.area() };
        let parts = cast_slice_mut::<_, T::Vector<S>>(&mut self.lines).chunks_exact_mut(area);
        for (parts, totals) in parts.zip(cast_slice_mut(&mut total.lines).chunks_exact_mut(area)) {
            for u in first / TILE..last / TILE + width {
                let row = u * stride + columns.start..u * stride + columns.end;
                for (part, total) in parts[row.clone()].iter_mut().zip(&mut totals[row]) {
                    let sum = T::plus(simd, *total, *part);
                    let moved = T::times_plus(simd, *total, minus_one, sum);
                    (*total, *part) = (sum, T::times_plus(simd, moved, minus_one, *part));
                }
            }
        }
    }

    /// Adds the cube to the store. Layers below w = 0 go in conjugated and mirrored. Each sum is
    /// moved by `dither` units of its last place before it is rounded.
    ///
    /// # Safety
    /// No other thread may use the bricks in the tile's reach or, if folded, their mirror images.
    #[inline(always)]
    pub unsafe fn add_to<T: Real, S: Lanes>(
        &self,
        simd: S,
        tile: &Tile,
        stack: Stack<T>,
        dither: f64,
    ) {
        if self.is_sheet {
            // SAFETY: passed on to the caller.
            return unsafe { sheet::add_to(simd, self.sheet(), stack.only_layer(tile), dither) };
        }
        let (lanes, bricks) = (complex_lanes::<T, S>(), stack.layout.bricks());
        for vector in 0..self.vectors {
            let cells = self.cells::<T::Vector<S>>(vector);
            for mirrored in [false, true] {
                let Some(layers) = stack.layers(vector * lanes, lanes, mirrored) else { continue };
                for (local, brick) in tile.bricks(bricks) {
                    let number = brick_number(brick, bricks, mirrored);
                    let mut targets: [Option<&mut Brick<T>>; MOST_LANES] = Default::default();
                    for k in 0..lanes {
                        // SAFETY: the caller reserves the brick, and these taps' layers differ.
                        let found = layers[k].and_then(|layer| unsafe { layer.brick_mut(number) });
                        if let Some((target, written)) = found {
                            if !written {
                                *target = [Complex::default(); BRICK * BRICK];
                            }
                            targets[k] = Some(target);
                        }
                    }
                    let cells = (&cells[Self::row_start(self.stride, local, 0)..], self.stride);
                    match (mirrored, dither != 0.0) {
                        (false, false) => {
                            add_brick::<T, S, false, false>(simd, cells, targets, 0.0)
                        }
                        (true, false) => add_brick::<T, S, true, false>(simd, cells, targets, 0.0),
                        (false, true) => {
                            add_brick::<T, S, false, true>(simd, cells, targets, dither)
                        }
                        (true, true) => add_brick::<T, S, true, true>(simd, cells, targets, dither),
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
        if self.is_sheet {
            // SAFETY: passed on to the caller.
            return unsafe { sheet::read_from(self.sheet_mut(), stack.only_layer(tile)) };
        }
        let (lanes, bricks, stride) = (complex_lanes::<T, S>(), stack.layout.bricks(), self.stride);
        let nothing = [Complex::default(); BRICK * BRICK];
        for vector in 0..self.vectors {
            let (cells, mut add) = (self.cells_mut::<T::Vector<S>>(vector), false);
            for mirrored in [false, true] {
                let Some(layers) = stack.layers(vector * lanes, lanes, mirrored) else { continue };
                for (local, brick) in tile.bricks(bricks) {
                    let number = brick_number(brick, bricks, mirrored);
                    let mut sources = [&nothing; MOST_LANES];
                    for k in 0..lanes {
                        // SAFETY: the caller rules out writers.
                        let found = layers[k].and_then(|layer| unsafe { layer.brick(number) });
                        sources[k] = found.unwrap_or(&nothing);
                    }
                    let cells = (&mut cells[Self::row_start(stride, local, 0)..], stride);
                    match (mirrored, add) {
                        (false, _) => read_brick::<T, S, false, false>(simd, sources, cells),
                        (true, false) => read_brick::<T, S, true, false>(simd, sources, cells),
                        // Folded taps fill the lanes that the first pass left zero.
                        (true, true) => read_brick::<T, S, true, true>(simd, sources, cells),
                    }
                }
                add = true;
            }
        }
    }
}

/// Adds each lane of a brick's `cells`, whose rows are `stride` apart, to a brick of its own.
#[inline(always)]
fn add_brick<T: Real, S: Lanes, const MIRRORED: bool, const DITHERED: bool>(
    simd: S,
    (cells, stride): (&[T::Vector<S>], usize),
    mut targets: [Option<&mut Brick<T>>; MOST_LANES],
    dither: f64,
) {
    let dither = T::splat(simd, T::of(dither * T::EPSILON));
    let (lanes, conjugate) = (complex_lanes::<T, S>(), conjugator::<T, S>(simd, MIRRORED));
    for u in 0..BRICK {
        let row = &cells[along::<MIRRORED>(u) * stride..][..BRICK];
        for part in 0..BRICK / lanes {
            let mut square = [conjugate; MOST_LANES];
            for k in 0..lanes {
                square[k] = row[along::<MIRRORED>(part * lanes + k)];
            }
            transpose::<T, S>(simd, &mut square);
            for k in 0..lanes {
                if let Some(target) = &mut targets[k] {
                    let target = &mut target[u * BRICK + part * lanes..];
                    let held = load(target);
                    let sum = if DITHERED {
                        let nudge = T::times(simd, T::binade(simd, held), dither);
                        T::plus(simd, T::times_plus(simd, square[k], conjugate, nudge), held)
                    } else {
                        T::times_plus(simd, square[k], conjugate, held)
                    };
                    store(target, sum);
                }
            }
        }
    }
}

/// The adjoint of [`add_brick`]. Unless it is to `ADD`, it replaces the cells.
#[inline(always)]
fn read_brick<T: Real, S: Lanes, const MIRRORED: bool, const ADD: bool>(
    simd: S,
    sources: [&Brick<T>; MOST_LANES],
    (cells, stride): (&mut [T::Vector<S>], usize),
) {
    let (lanes, conjugate) = (complex_lanes::<T, S>(), conjugator::<T, S>(simd, MIRRORED));
    for u in 0..BRICK {
        let row = &mut cells[along::<MIRRORED>(u) * stride..][..BRICK];
        for part in 0..BRICK / lanes {
            let mut square = [conjugate; MOST_LANES];
            for k in 0..lanes {
                square[k] = load(&sources[k][u * BRICK + part * lanes..]);
            }
            transpose::<T, S>(simd, &mut square);
            for k in 0..lanes {
                let cell = &mut row[along::<MIRRORED>(part * lanes + k)];
                *cell = match (ADD, MIRRORED) {
                    (true, _) => T::times_plus(simd, square[k], conjugate, *cell),
                    (false, true) => T::times(simd, square[k], conjugate),
                    (false, false) => square[k],
                };
            }
        }
    }
}

/// A place along a brick's side, or its mirror image.
#[inline(always)]
fn along<const MIRRORED: bool>(place: usize) -> usize {
    if MIRRORED { BRICK - 1 - place } else { place }
}

/// A factor that conjugates a vector, or leaves it alone.
#[inline(always)]
fn conjugator<T: Real, S: Lanes>(simd: S, conjugate: bool) -> T::Vector<S> {
    T::splat_complex(simd, Complex::new(T::of(1.0), T::of(if conjugate { -1.0 } else { 1.0 })))
}

//! The matrix products between a segment's dumps and its nodes in time.

use bytemuck::{cast_slice, cast_slice_mut};
use nalgebra::DMatrix;
use num_complex::Complex;

use crate::base::product::Product;
use crate::base::real::{Real, lanes};
use crate::base::simd::{Lanes, load, store};

/// Rows of numbers are padded to a multiple of this, which is whole vectors at every level.
pub(super) const PADDING: usize = 16;

/// A segment's weights, for rows of several channels.
///
/// They are symmetric in time. So the sum of two opposite dumps gives that of two opposite nodes,
/// and likewise their differences, with half the multiplications.
pub(super) struct Folded<D> {
    pub nodes: usize,
    pub slots: usize,
    /// `[slot][node]`, for sums in even slots and differences in odd ones; with zeros beyond.
    weights: Vec<D>,
}

impl<D: Real> Folded<D> {
    pub fn new(weights: &DMatrix<f64>) -> Self {
        let (nodes, slots) = weights.shape();
        let mut folded = Self { nodes, slots, weights: Vec::new() };
        let mut values = vec![D::ZERO; slots * folded.stride()];
        for (slot, to) in values.chunks_mut(folded.stride()).enumerate() {
            let own = weights.column(slot & !1);
            for (to, node) in to.iter_mut().zip(folded.half(slot % 2)) {
                let sign = if slot % 2 == 0 { 1.0 } else { -1.0 };
                *to = D::of(0.5 * (own[nodes - 1 - node] + sign * own[node]));
            }
        }
        folded.weights = values;
        folded
    }

    #[inline(always)]
    fn stride(&self) -> usize {
        self.nodes.div_ceil(2).next_multiple_of(2)
    }

    /// The rows that hold the nodes' sums, for a `parity` of 0; or their differences.
    #[inline(always)]
    fn half(&self, parity: usize) -> std::ops::Range<usize> {
        let middle = self.nodes.div_ceil(2);
        if parity == 0 { 0..middle } else { middle..self.nodes }
    }

    /// Between nodes and the sums and differences that the other methods take. It is its own adjoint.
    #[inline(always)]
    pub fn fold_nodes<S: Lanes>(&self, simd: S, nodes: &mut [Complex<D>], stride: usize) {
        let (early, late) = nodes[..self.nodes * stride].split_at_mut(self.half(0).end * stride);
        for (early, late) in early.chunks_mut(stride).zip(late.rchunks_mut(stride)) {
            fold(simd, early, late);
        }
    }

    /// Adds the rows of `dumps`, from slot `first`, to the folded `nodes`; and spoils them. Rows have
    /// `width` values, and start `stride` apart. `between` is called every few hundred cycles.
    #[inline(always)]
    pub fn average<S: Lanes>(
        &self,
        simd: S,
        (first, dumps): (usize, &mut [Complex<D>]),
        (nodes, [width, stride]): (&mut [Complex<D>], [usize; 2]),
        mut between: impl FnMut(),
    ) {
        fold_pairs(simd, dumps, stride);
        for (parity, half) in [0, 1].map(|parity| (parity, self.half(parity))) {
            let product = Product {
                size: [half.len(), dumps.len() / (2 * stride), 2 * width],
                left: (&self.weights[(first + parity) * self.stride()..], [1, 2 * self.stride()]),
                right: (cast_slice(&dumps[parity * stride..]), 4 * stride),
            };
            product.put(
                simd,
                (cast_slice_mut(&mut nodes[half.start * stride..]), 2 * stride),
                true,
                &mut between,
            );
        }
    }

    /// The adjoint of [`Self::average`], which sets the rows of `dumps`.
    #[inline(always)]
    pub fn expand<S: Lanes>(
        &self,
        simd: S,
        (first, dumps): (usize, &mut [Complex<D>]),
        (nodes, [width, stride]): (&[Complex<D>], [usize; 2]),
        mut between: impl FnMut(),
    ) {
        for (parity, half) in [0, 1].map(|parity| (parity, self.half(parity))) {
            let product = Product {
                size: [dumps.len() / (2 * stride), half.len(), 2 * width],
                left: (&self.weights[(first + parity) * self.stride()..], [2 * self.stride(), 1]),
                right: (cast_slice(&nodes[half.start * stride..]), 2 * stride),
            };
            product.put(
                simd,
                (cast_slice_mut(&mut dumps[parity * stride..]), 4 * stride),
                false,
                &mut between,
            );
        }
        fold_pairs(simd, dumps, stride);
    }
}

/// The same weights, for rows of one channel. Vectors then run over the nodes or the slots, and
/// real parts fill the first half of an array.
pub(super) struct Plain<D> {
    nodes: usize,
    slots: usize,
    /// `[slot][node]` and `[node][slot]`.
    by_slot: Vec<D>,
    by_node: Vec<D>,
}

impl<D: Real> Plain<D> {
    pub fn new(weights: &DMatrix<f64>) -> Self {
        let padded = |matrix: &DMatrix<f64>| {
            let stride = matrix.nrows().next_multiple_of(PADDING);
            let mut values = vec![D::ZERO; stride * matrix.ncols()];
            for (to, from) in
                values.chunks_mut(stride).zip(matrix.as_slice().chunks(matrix.nrows()))
            {
                to.iter_mut().zip(from).for_each(|(to, &from)| *to = D::of(from));
            }
            values
        };
        let (nodes, slots) = weights.shape();
        Self { nodes, slots, by_slot: padded(weights), by_node: padded(&weights.transpose()) }
    }

    /// Adds every slot's value to `nodes`, `together` at a time.
    #[inline(always)]
    pub fn average<S: Lanes>(
        &self,
        simd: S,
        slots: &[Complex<D>],
        together: usize,
        nodes: &mut [D],
    ) {
        let (stride, half) = (self.nodes.next_multiple_of(PADDING), nodes.len() / 2);
        for (slots, weights) in
            slots[..self.slots].chunks(together).zip(self.by_slot.chunks(together * stride))
        {
            let (left, right) = ((cast_slice(slots), [1, 2]), (weights, stride));
            Product { size: [2, slots.len(), self.nodes], left, right }.put(
                simd,
                (nodes, half),
                true,
                &mut || (),
            );
        }
    }

    /// The adjoint of [`Self::average`], which sets `slots`.
    #[inline(always)]
    pub fn expand<S: Lanes>(&self, simd: S, nodes: &[Complex<D>], slots: &mut [D]) {
        let (stride, half) = (self.slots.next_multiple_of(PADDING), slots.len() / 2);
        let (left, right) = ((cast_slice(nodes), [1, 2]), (&self.by_node[..], stride));
        Product { size: [2, self.nodes, self.slots], left, right }.put(
            simd,
            (slots, half),
            false,
            &mut || (),
        );
    }
}

/// Replaces two rows by their sum and their difference.
#[inline(always)]
fn fold<D: Real, S: Lanes>(simd: S, first: &mut [Complex<D>], second: &mut [Complex<D>]) {
    let (lanes, minus) = (lanes::<D, S>() / 2, D::splat(simd, D::of(-1.0)));
    for (first, second) in first.chunks_exact_mut(lanes).zip(second.chunks_exact_mut(lanes)) {
        let (a, b) = (load(first), load(second));
        store(first, D::plus(simd, a, b));
        store(second, D::times_plus(simd, minus, b, a));
    }
}

#[inline(always)]
fn fold_pairs<D: Real, S: Lanes>(simd: S, rows: &mut [Complex<D>], stride: usize) {
    for pair in rows.chunks_mut(2 * stride) {
        let (first, second) = pair.split_at_mut(stride);
        fold(simd, first, second);
    }
}

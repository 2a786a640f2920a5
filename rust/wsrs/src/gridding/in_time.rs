//! The matrix products between a segment's dumps and its nodes in time.

use bytemuck::{cast_slice, cast_slice_mut};
use nalgebra::DMatrix;
use num_complex::Complex;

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
    /// `width` values, and start `stride` apart. `between` is called with each fraction that is done.
    #[inline(always)]
    pub fn average<S: Lanes>(
        &self,
        simd: S,
        (first, dumps): (usize, &mut [Complex<D>]),
        (nodes, [width, stride]): (&mut [Complex<D>], [usize; 2]),
        mut between: impl FnMut([usize; 2]),
    ) {
        fold_pairs(simd, dumps, stride);
        let (dumps, nodes): (&[D], &mut [D]) = (cast_slice(dumps), cast_slice_mut(nodes));
        for parity in 0..2 {
            for (column, node) in self.half(parity).step_by(2).enumerate() {
                between([(node + 2).min(self.half(parity).end), self.nodes]);
                let weights = &self.weights[(first + parity) * self.stride() + 2 * column..];
                let factors = Factors { values: weights, steps: [2 * self.stride(), 1] };
                let rows = (&dumps[2 * parity * stride..], 4 * stride, dumps.len() / (4 * stride));
                let sums = (&mut nodes[2 * node * stride..], [2 * width, 2 * stride]);
                outer_products(simd, factors, rows, sums, true);
            }
        }
    }

    /// The adjoint of [`Self::average`], which sets the rows of `dumps`.
    #[inline(always)]
    pub fn expand<S: Lanes>(
        &self,
        simd: S,
        (first, dumps): (usize, &mut [Complex<D>]),
        (nodes, [width, stride]): (&[Complex<D>], [usize; 2]),
        mut between: impl FnMut([usize; 2]),
    ) {
        let (nodes, count): (&[D], _) = (cast_slice(nodes), dumps.len() / stride);
        for (slot, four) in (0..).step_by(4).zip(dumps.chunks_mut(4 * stride)) {
            for parity in 0..2 {
                between([slot + 2 * parity + 2, count]);
                let (half, weights) = (self.half(parity), (first + slot + parity) * self.stride());
                let factors =
                    Factors { values: &self.weights[weights..], steps: [1, 2 * self.stride()] };
                let rows = (&nodes[2 * half.start * stride..], 2 * stride, half.len());
                let sums = (cast_slice_mut(&mut four[parity * stride..]), [2 * width, 4 * stride]);
                outer_products(simd, factors, rows, sums, false);
            }
            fold_pairs(simd, four, stride);
        }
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
            let factors = Factors { values: cast_slice(slots), steps: [2, 1] };
            outer_products(
                simd,
                factors,
                (weights, stride, slots.len()),
                (nodes, [self.nodes, half]),
                true,
            );
        }
    }

    /// The adjoint of [`Self::average`], which sets `slots`.
    #[inline(always)]
    pub fn expand<S: Lanes>(&self, simd: S, nodes: &[Complex<D>], slots: &mut [D]) {
        let (stride, half) = (self.slots.next_multiple_of(PADDING), slots.len() / 2);
        let factors = Factors { values: cast_slice(nodes), steps: [2, 1] };
        outer_products(
            simd,
            factors,
            (&self.by_node, stride, self.nodes),
            (slots, [self.slots, half]),
            false,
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

/// Two numbers for each term of a sum. `steps` lead to the next term's, and to the second.
#[derive(Clone, Copy)]
struct Factors<'a, D> {
    values: &'a [D],
    steps: [usize; 2],
}

/// Sums so many rows, which start a stride apart, times each of their factors; and adds that to two
/// rows of `sums`, or sets them.
#[inline(always)]
fn outer_products<D: Real, S: Lanes>(
    simd: S,
    factors: Factors<D>,
    (rows, row_stride, count): (&[D], usize, usize),
    (sums, [width, stride]): (&mut [D], [usize; 2]),
    add: bool,
) {
    let (lanes, mut first) = (lanes::<D, S>(), 0);
    while first < width {
        let (rows, sums) = ((&rows[first..], row_stride, count), (&mut sums[first..], stride));
        first += match (width - first).div_ceil(lanes) {
            1 => in_registers::<D, S, 1>(simd, factors, rows, sums, add),
            2 => in_registers::<D, S, 2>(simd, factors, rows, sums, add),
            3 | 5 | 6 => in_registers::<D, S, 3>(simd, factors, rows, sums, add),
            _ => in_registers::<D, S, 4>(simd, factors, rows, sums, add),
        };
    }
}

/// Does the first `V` vectors of each row, and says how many columns that is.
#[inline(always)]
fn in_registers<D: Real, S: Lanes, const V: usize>(
    simd: S,
    Factors { values, steps: [next, second] }: Factors<D>,
    (rows, row_stride, count): (&[D], usize, usize),
    (sums, stride): (&mut [D], usize),
    add: bool,
) -> usize {
    let (lanes, last) = (lanes::<D, S>(), count - 1);
    assert!(last * next + second < values.len() && last * row_stride + V * lanes <= rows.len());
    let mut totals = [[D::splat(simd, D::ZERO); V]; 2];
    for term in 0..count {
        // SAFETY: the last term was checked above.
        let (row, factors) = unsafe {
            let factor = |r: usize| *values.get_unchecked(term * next + r * second);
            (
                rows.get_unchecked(term * row_stride..term * row_stride + V * lanes),
                [factor(0), factor(1)],
            )
        };
        for r in 0..2 {
            let factor = D::splat(simd, factors[r]);
            for v in 0..V {
                totals[r][v] = D::times_plus(simd, factor, load(&row[v * lanes..]), totals[r][v]);
            }
        }
    }
    for r in 0..2 {
        let sums = &mut sums[r * stride..][..V * lanes];
        for v in 0..V {
            let sum = &mut sums[v * lanes..];
            store(sum, if add { D::plus(simd, load(sum), totals[r][v]) } else { totals[r][v] });
        }
    }
    V * lanes
}

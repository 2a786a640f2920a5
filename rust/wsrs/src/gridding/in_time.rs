//! The matrix products between a segment's dumps and its nodes in time.

use bytemuck::{cast_slice, cast_slice_mut};
use nalgebra::DMatrix;
use num_complex::Complex;

use crate::base::real::{Real, lanes};
use crate::base::simd::{Lanes, load, store};
use crate::layout::Member;

/// The rows of a result that are summed together, in registers.
pub(super) const ROWS: usize = 4;
/// Rows of numbers are padded to a multiple of this, which is whole vectors at every level.
pub(super) const PADDING: usize = 16;

/// A segment's weights, in the caller's precision.
pub(super) struct InTime<D> {
    pub nodes: usize,
    slots: usize,
    /// `[slot][node]`; and for rows of one channel, `[node][slot]`.
    by_slot: Vec<D>,
    by_node: Vec<D>,
}

impl<D: Real> InTime<D> {
    pub fn new(weights: &DMatrix<f64>, with_one_channel: bool) -> Self {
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
        let by_node = if with_one_channel { padded(&weights.transpose()) } else { Vec::new() };
        Self { nodes: weights.nrows(), slots: weights.ncols(), by_slot: padded(weights), by_node }
    }

    #[inline(always)]
    fn of(&self, member: Member) -> &[D] {
        let stride = self.nodes.next_multiple_of(PADDING);
        &self.by_slot[member.slot() * stride..][..stride]
    }

    /// Adds the members' rows of `dumps` to `nodes`. Rows have `width` values, and start `stride` apart.
    #[inline(always)]
    pub fn average<S: Lanes>(
        &self,
        simd: S,
        (members, dumps): (&[Member], &[Complex<D>]),
        nodes: &mut [Complex<D>],
        [width, stride]: [usize; 2],
    ) {
        let (dumps, nodes): (&[D], &mut [D]) = (cast_slice(dumps), cast_slice_mut(nodes));
        for first in (0..self.nodes).step_by(ROWS) {
            let terms = members
                .iter()
                .zip(dumps.chunks_exact(2 * stride))
                .map(|(&member, dump)| (self.of(member).as_chunks::<ROWS>().0[first / ROWS], dump));
            let sums = &mut nodes[2 * first * stride..];
            outer_products(simd, terms, (sums, [2 * width, 2 * stride]), true);
        }
    }

    /// The adjoint of [`Self::average`], which sets the rows of `dumps`.
    #[inline(always)]
    pub fn expand<S: Lanes>(
        &self,
        simd: S,
        nodes: &[Complex<D>],
        (members, dumps): (&[Member], &mut [Complex<D>]),
        [width, stride]: [usize; 2],
    ) {
        let (nodes, dumps): (&[D], &mut [D]) = (cast_slice(nodes), cast_slice_mut(dumps));
        for (members, sums) in members.chunks(ROWS).zip(dumps.chunks_mut(2 * ROWS * stride)) {
            let of = |k: usize| &self.of(members[k.min(members.len() - 1)])[..self.nodes];
            let weights = of(0).iter().zip(of(1)).zip(of(2)).zip(of(3));
            let weights = weights.map(|(((a, b), c), d)| [*a, *b, *c, *d]);
            let terms = weights.zip(nodes.chunks_exact(2 * stride));
            outer_products(simd, terms, (sums, [2 * width, 2 * stride]), false);
        }
    }

    /// As [`Self::average`] for one channel, whose vectors run over the nodes instead. The first
    /// half of `nodes` has their real parts.
    #[inline(always)]
    pub fn average_one<S: Lanes>(
        &self,
        simd: S,
        (members, dumps): (&[Member], &[Complex<D>]),
        nodes: &mut [D],
    ) {
        let terms = dumps.iter().zip(members).map(|(z, &member)| ([z.re, z.im], self.of(member)));
        let stride = nodes.len() / 2;
        outer_products(simd, terms, (nodes, [self.nodes, stride]), true);
    }

    /// As [`Self::expand`] for one channel, and for every slot. The first half of `slots` has their
    /// real parts.
    #[inline(always)]
    pub fn expand_one<S: Lanes>(&self, simd: S, nodes: &[Complex<D>], slots: &mut [D]) {
        let weights = self.by_node.chunks_exact(self.slots.next_multiple_of(PADDING));
        let (terms, stride) = (nodes.iter().map(|z| [z.re, z.im]).zip(weights), slots.len() / 2);
        outer_products(simd, terms, (slots, [self.slots, stride]), false);
    }
}

/// Sums each term's column times its row, and adds that to `R` rows of `sums` or sets them.
#[inline(always)]
fn outer_products<'a, D: Real, S: Lanes, const R: usize>(
    simd: S,
    terms: impl Iterator<Item = ([D; R], &'a [D])> + Clone,
    (sums, [width, stride]): (&mut [D], [usize; 2]),
    add: bool,
) {
    let (lanes, mut first) = (lanes::<D, S>(), 0);
    while first < width {
        let (terms, place) = (terms.clone(), [first, stride]);
        first += match (width - first).div_ceil(lanes) {
            1 => in_registers::<D, S, R, 1>(simd, terms, sums, place, add),
            3 => in_registers::<D, S, R, 3>(simd, terms, sums, place, add),
            4.. if R < ROWS => in_registers::<D, S, R, 4>(simd, terms, sums, place, add),
            _ => in_registers::<D, S, R, 2>(simd, terms, sums, place, add),
        };
    }
}

/// Does `V` vectors of each row from column `first`, and says how many columns that is.
#[inline(always)]
fn in_registers<'a, D: Real, S: Lanes, const R: usize, const V: usize>(
    simd: S,
    terms: impl Iterator<Item = ([D; R], &'a [D])>,
    sums: &mut [D],
    [first, stride]: [usize; 2],
    add: bool,
) -> usize {
    let lanes = lanes::<D, S>();
    let mut totals = [[D::splat(simd, D::ZERO); V]; R];
    for (column, row) in terms {
        let row = &row[first..][..V * lanes];
        for r in 0..R {
            let factor = D::splat(simd, column[r]);
            for v in 0..V {
                totals[r][v] = D::times_plus(simd, factor, load(&row[v * lanes..]), totals[r][v]);
            }
        }
    }
    for r in 0..R {
        let sums = &mut sums[r * stride + first..][..V * lanes];
        for v in 0..V {
            let sum = &mut sums[v * lanes..];
            store(sum, if add { D::plus(simd, load(sum), totals[r][v]) } else { totals[r][v] });
        }
    }
    V * lanes
}

//! Averages or expands one part of one segment's channels.

use std::ops::Range;

use num_complex::Complex;

use super::in_time::{Folded, PADDING, Plain};
use super::rows::{Rows, Work};
use super::span::{STEP, weighted};
use crate::base::banded::{Banded, TOGETHER};
use crate::base::real::{Float, Real, all_finite, complex_lanes};
use crate::base::simd::{Lanes, store, vectorized};
use crate::input::{Observation, Weights};
use crate::layout::{MOST_SLOTS, Member, Part};

/// The slots whose rows are held at a time. Short sums over them also round little.
const SLOTS: usize = 32;
/// More than any segment has in time.
const MOST_NODES: usize = 6 * PADDING;

/// A part's weights, for vectors of complex numbers.
pub(super) struct Matrices<D> {
    pub to_nodes: Option<Banded<D>>,
    pub to_channels: Option<Banded<D>>,
}

/// One thread's room, in rows of channels.
#[derive(Default)]
pub(super) struct Scratch<D> {
    /// The dumps' values, and then their slopes.
    dumps: Vec<Complex<D>>,
    /// The nodes in time that are read, and those that are being summed.
    model: Vec<Complex<D>>,
    sums: Vec<Complex<D>>,
    /// [`TOGETHER`] rows for passing use.
    spare: Vec<Complex<D>>,
}

/// Each method takes the segment's nodes from the part's first, and says whether the predictions
/// were finite. The gridder checks the nodes.
pub(super) struct Task<'a, D> {
    pub observation: &'a Observation,
    pub work: Work<'a, D>,
    pub members: &'a [Member],
    pub lags: &'a [f32],
    pub part: &'a Part,
    pub matrices: &'a Matrices<D>,
    /// The nodes in a row, over all its parts.
    pub row_length: usize,
    /// Whether sums over channels are made of short sums.
    pub in_pieces: bool,
}

impl<D: Float> Task<'_, D> {
    /// For rows that have nodes of their own.
    #[inline(always)]
    pub fn do_loose<S: Lanes>(
        &self,
        simd: S,
        nodes: &mut [Complex<D>],
        scratch: &mut Scratch<D>,
    ) -> bool {
        let (stride, mut is_finite) = (self.stride(), true);
        let (mut caller, mut ahead) = (self.rows(), self.rows());
        let [rows, spare] =
            [&mut scratch.dumps, &mut scratch.spare].map(|room| at_least(room, TOGETHER * stride));
        let batches =
            self.members.chunks(TOGETHER).zip(nodes.chunks_mut(TOGETHER * self.row_length));
        for (batch, (members, nodes)) in batches.enumerate() {
            self.to_channels(simd, nodes, rows, spare);
            for (k, (&member, values)) in members.iter().zip(rows.chunks_mut(stride)).enumerate() {
                self.members.get((batch + 1) * TOGETHER + k).inspect(|&&row| ahead.prefetch(row));
                is_finite &= caller.work(member, values, spare);
            }
            self.to_nodes(simd, rows, nodes, spare);
        }
        is_finite
    }

    /// For dumps along a track. They go to their nodes in time first, and those to nodes in frequency.
    /// The `weights` are for values and, if the rows have lags, for slopes.
    #[inline(always)]
    pub fn do_track<S: Lanes>(
        &self,
        simd: S,
        weights: &[Folded<D>],
        nodes: &mut [Complex<D>],
        Scratch { dumps, model, sums, spare }: &mut Scratch<D>,
    ) -> bool {
        let (work, in_time, stride, mut is_finite) = (self.work, &weights[0], self.stride(), true);
        let (shape, room) =
            ([self.part.channels.len(), stride], (in_time.nodes + TOGETHER) * stride);
        let (model, sums) = (at_least(model, room), at_least(sums, room));
        let (dumps, slopes) = at_least(dumps, 2 * SLOTS * stride).split_at_mut(SLOTS * stride);
        let spare = at_least(spare, TOGETHER * stride);
        // Memory is asked for a little at a time, while the products keep the processor busy.
        let (mut caller, mut ahead, mut asked) = (self.rows(), self.rows(), SLOTS);
        self.members.iter().take(asked).for_each(|&row| ahead.prefetch(row));
        if work.reads_nodes() {
            self.to_channels(simd, nodes, model, spare);
            in_time.fold_nodes(simd, model, stride);
        }
        if work.writes_nodes() {
            sums.fill(Complex::default());
        }
        let (mut done, pairs) =
            (0, if work.reads_nodes() { SLOTS } else { in_time.nodes }.div_ceil(2));
        let at_once = SLOTS.div_ceil(pairs * stride.div_ceil(4 * complex_lanes::<D, S>()));
        for first in (0..in_time.slots).step_by(SLOTS) {
            let (len, next) = (SLOTS.min(in_time.slots - first) * stride, done + SLOTS);
            let mut both = [&mut dumps[..len], &mut slopes[..len]];
            let mut ask = || {
                let end = (asked + at_once).min(next + SLOTS).min(self.members.len());
                (asked..end).for_each(|number| ahead.prefetch(self.members[number]));
                asked = asked.max(end);
            };
            for (weights, rows) in weights.iter().zip(&mut both).filter(|_| work.reads_nodes()) {
                weights.expand(simd, (first, rows), (model, shape), &mut ask);
            }
            let count = self.members[done..].partition_point(|row| row.slot() < first + SLOTS);
            let (members, rows) = (done..done + count, both.each_mut().map(|rows| &mut **rows));
            is_finite &=
                vectorized!(simd, self.do_slots(&mut caller, (members, first), rows, spare));
            done += count;
            for (weights, rows) in weights.iter().zip(&mut both).filter(|_| work.writes_nodes()) {
                weights.average(simd, (first, rows), (sums, shape), &mut ask);
            }
        }
        if work.writes_nodes() {
            in_time.fold_nodes(simd, sums, stride);
            self.to_nodes(simd, sums, nodes, spare);
        }
        is_finite
    }

    /// The same where each row is one sample, which is then not flagged.
    #[inline(always)]
    pub fn do_one_channel<S: Lanes>(
        &self,
        simd: S,
        weights: &[Plain<D>],
        nodes: &mut [Complex<D>],
    ) -> bool {
        let (blocks, mut model) = (&self.observation.blocks, [[D::ZERO; 2 * MOST_SLOTS]; 2]);
        for (weights, model) in weights.iter().zip(&mut model).filter(|_| self.work.reads_nodes()) {
            weights.expand(simd, nodes, model);
        }
        let predicted = |k: usize, row: Member| {
            let of = |parts: &[D; 2 * MOST_SLOTS]| {
                Complex::new(parts[row.slot()], parts[MOST_SLOTS + row.slot()])
            };
            self.lag(k).map_or(of(&model[0]), |lag| of(&model[0]) + of(&model[1]) * lag)
        };
        let weight = |weights: &[Weights<D>], row: Member| {
            weights[row.block()].at(&blocks[row.block()], row.row(), 0)
        };
        let mut slots = [[Complex::<D>::default(); MOST_SLOTS]; 2];
        let mut add = |k: usize, row: Member, value: Complex<D>| {
            slots[0][row.slot()] = slots[0][row.slot()] + value;
            if let Some(lag) = self.lag(k) {
                slots[1][row.slot()] = slots[1][row.slot()] + value * lag;
            }
        };
        let members = self.members.iter().copied().enumerate();
        match self.work {
            Work::Average(vis, weights) => members.for_each(|(k, row)| {
                add(k, row, weighted(vis[row.block()][row.row()], weight(weights, row), D::of(1.0)))
            }),
            Work::Reweigh(weights) => {
                members.for_each(|(k, row)| add(k, row, predicted(k, row) * weight(weights, row)))
            }
            Work::Expand(outputs) => {
                for (k, row) in members {
                    // SAFETY: a row belongs to one segment.
                    unsafe { outputs[row.block()].part(row.row(), 1)[0] = predicted(k, row) };
                }
                return all_finite(model[..weights.len()].as_flattened());
            }
        }
        let mut sums = [D::ZERO; 2 * MOST_NODES];
        for (weights, slots) in weights.iter().zip(&slots) {
            weights.average(simd, slots, SLOTS, &mut sums);
        }
        for (k, node) in nodes.iter_mut().enumerate() {
            *node = Complex::new(sums[k], sums[MOST_NODES + k]);
        }
        true
    }

    /// Between rows of channels in scratch. It leaves room for vectors to overshoot.
    #[inline(always)]
    fn stride(&self) -> usize {
        self.part.channels.len().next_multiple_of(STEP)
    }

    /// Sets a row of channels from each row of nodes, if the work reads those.
    #[inline(always)]
    fn to_channels<S: Lanes>(
        &self,
        simd: S,
        nodes: &[Complex<D>],
        rows: &mut [Complex<D>],
        spare: &mut [Complex<D>],
    ) {
        let (stride, width) = (self.stride(), self.part.nodes.len());
        let batches =
            nodes.chunks(TOGETHER * self.row_length).zip(rows.chunks_mut(TOGETHER * stride));
        for (nodes, rows) in batches.filter(|_| self.work.reads_nodes()) {
            let copied = if self.part.weights.is_some() { &mut *spare } else { &mut *rows };
            copy_rows((nodes, self.row_length), (copied, stride), width);
            if let Some(matrix) = &self.matrices.to_channels {
                multiply(simd, matrix, (spare, rows, stride), false);
            }
        }
    }

    /// The adjoint of [`Self::to_channels`], if the work writes nodes.
    #[inline(always)]
    fn to_nodes<S: Lanes>(
        &self,
        simd: S,
        rows: &[Complex<D>],
        nodes: &mut [Complex<D>],
        spare: &mut [Complex<D>],
    ) {
        let (stride, width) = (self.stride(), self.part.nodes.len());
        let batches =
            nodes.chunks_mut(TOGETHER * self.row_length).zip(rows.chunks(TOGETHER * stride));
        for (nodes, mut rows) in batches.filter(|_| self.work.writes_nodes()) {
            if let Some(matrix) = &self.matrices.to_nodes {
                multiply(simd, matrix, (rows, spare, stride), self.in_pieces);
                rows = spare;
            }
            copy_rows((rows, stride), (nodes, self.row_length), width);
        }
    }

    #[inline(always)]
    fn rows(&self) -> Rows<'_, D> {
        Rows::new(self.observation, self.work, self.part, self.members[0])
    }

    #[inline(always)]
    fn lag(&self, number: usize) -> Option<D> {
        self.lags.get(number).map(|&lag| D::of(lag.into()))
    }

    /// Does the work of these members on the values and slopes of the slots from `first`. A slot
    /// has no member if its dump was lost, and several if baselines are redundant.
    #[inline(always)]
    fn do_slots(
        &self,
        caller: &mut Rows<D>,
        (members, first): (Range<usize>, usize),
        [values, slopes]: [&mut [Complex<D>]; 2],
        spare: &mut [Complex<D>],
    ) -> bool {
        let (stride, own, mut is_finite) = (self.stride(), &self.members[members.clone()], true);
        let in_turn = own.len() * stride == values.len()
            && own.iter().zip(first..).fold(true, |all, (row, slot)| all & (row.slot() == slot));
        if in_turn && self.lags.is_empty() {
            for (&member, values) in own.iter().zip(values.chunks_exact_mut(stride)) {
                is_finite &= caller.work(member, values, spare);
            }
            return is_finite;
        }
        let ((row, spare), mut members) = (spare.split_at_mut(stride), members.peekable());
        let (predicted, spare) = spare.split_at_mut(2 * stride);
        let (predicted, slope) = predicted.split_at_mut(stride);
        for (slot, (values, slopes)) in
            (first..).zip(values.chunks_mut(stride).zip(slopes.chunks_mut(stride)))
        {
            for (kept, sums) in [(&mut *predicted, &mut *values), (slope, slopes)]
                .into_iter()
                .take(1 + usize::from(!self.lags.is_empty()))
            {
                kept.iter_mut().zip(sums).for_each(|(kept, sum)| *kept = std::mem::take(sum));
            }
            while let Some(number) = members.next_if(|&k| self.members[k].slot() == slot) {
                row.copy_from_slice(predicted);
                self.lag(number).inspect(|&lag| add_scaled(row, slope, lag));
                is_finite &= caller.work(self.members[number], row, spare);
                add_scaled(values, row, D::of(1.0));
                self.lag(number).inspect(|&lag| add_scaled(slopes, row, lag));
            }
        }
        is_finite
    }
}

#[inline(always)]
fn add_scaled<D: Real>(sums: &mut [Complex<D>], values: &[Complex<D>], factor: D) {
    sums.iter_mut().zip(values).for_each(|(sum, &value)| *sum = *sum + value * factor);
}

/// So many values from the start of a cache line, whatever they hold.
#[inline(always)]
fn at_least<E: Clone + Default>(values: &mut Vec<E>, len: usize) -> &mut [E] {
    values.resize(values.len().max(len + STEP), E::default());
    let first = values.as_ptr().align_offset(64).min(STEP);
    &mut values[first..][..len]
}

/// Copies `width` values of as many rows as both have. Each comes with the stride of its rows.
#[inline(always)]
fn copy_rows<E: Copy>(from: (&[E], usize), to: (&mut [E], usize), width: usize) {
    for (from, to) in from.0.chunks(from.1).zip(to.0.chunks_mut(to.1)) {
        to[..width].copy_from_slice(&from[..width]);
    }
}

/// Multiplies each of a few rows by the matrix.
#[inline(always)]
fn multiply<D: Real, S: Lanes>(
    simd: S,
    matrix: &Banded<D>,
    (from, to, stride): (&[Complex<D>], &mut [Complex<D>], usize),
    in_pieces: bool,
) {
    for group in 0..matrix.groups() {
        let sums = match in_pieces {
            true => matrix.times_in_pieces(simd, group, (from, stride), D::splat_complex),
            false => matrix.times(simd, group, (from, stride), D::splat_complex),
        };
        for row in 0..TOGETHER {
            store(&mut to[row * stride + group * complex_lanes::<D, S>()..], sums[row]);
        }
    }
}

//! Between the caller's samples and the nodes that stand for them.

use std::sync::Arc;

use bytemuck::cast_slice;
use num_complex::Complex;
use rayon::prelude::*;

use super::in_time::{InTime, PADDING, ROWS};
use super::output::{Output, clear_rows_without_samples};
use super::span::{Payload, STEP, Span, read_weights, weigh, weighted};
use crate::base::banded::{Banded, TOGETHER};
use crate::base::error::{Error, Result};
use crate::base::pool::Pool;
use crate::base::progress::Monitor;
use crate::base::real::{Float, Real, all_finite, complex_lanes};
use crate::base::simd::{Lanes, Level, store, with_simd};
use crate::input::{Observation, Weights};
use crate::layout::{Averaging, MAX_PART, MOST_SLOTS, Member, Part, Segment};

/// The rows whose nodes in frequency are held at a time. Short sums over them also round little.
const DUMPS: usize = 4 * TOGETHER;
/// How many rows ahead memory is asked for.
const AHEAD: usize = 2 * TOGETHER;

/// What is done to each row.
#[derive(Clone, Copy)]
enum Work<'a, D> {
    Average(&'a [&'a [Complex<D>]], &'a [Weights<'a, D>]),
    Expand(&'a [Output<'a, D>]),
    Reweigh(&'a [Weights<'a, D>]),
}

/// A part's weights, for vectors of complex numbers.
struct Matrices<D> {
    to_nodes: Option<Banded<D>>,
    to_channels: Option<Banded<D>>,
}

/// One thread's room for a part of a segment.
#[derive(Default)]
struct Scratch<D> {
    /// A few rows of channels, and one of weights.
    channels: Vec<Complex<D>>,
    /// [`DUMPS`] rows of nodes in frequency.
    dumps: Vec<Complex<D>>,
    /// The nodes that are read, and those that are being summed.
    model: Vec<Complex<D>>,
    sums: Vec<Complex<D>>,
}

/// `nodes` holds the samples of each of the averaging's blocks in turn.
pub(crate) struct Averager<'a> {
    pub observation: &'a Observation,
    pub averaging: &'a Averaging,
    pub level: Level,
    pub monitor: Monitor<'a>,
}

impl Averager<'_> {
    /// Sets the nodes from the weighted visibilities.
    pub fn average<D: Float>(
        &self,
        vis: &[&[Complex<D>]],
        weights: &[Weights<D>],
        nodes: &mut [Complex<D>],
    ) -> Result<()> {
        self.run(Work::Average(vis, weights), nodes)
    }

    /// The adjoint: writes every channel of the averaged rows. Flagged samples become zero, and so
    /// do rows without any other, if `clears`.
    pub fn expand<D: Float>(
        &self,
        nodes: &mut [Complex<D>],
        vis: &mut [&mut [Complex<D>]],
        clears: bool,
    ) -> Result<()> {
        let outputs: Vec<_> = vis.iter_mut().map(|vis| Output::new(vis)).collect();
        self.run(Work::Expand(&outputs), nodes)?;
        if clears {
            clear_rows_without_samples(self.observation, vis, self.monitor)
        } else {
            Ok(())
        }
    }

    /// Expands the nodes and averages them again, without keeping the visibilities.
    pub fn reweigh<D: Float>(
        &self,
        weights: &[Weights<D>],
        nodes: &mut [Complex<D>],
    ) -> Result<()> {
        self.run(Work::Reweigh(weights), nodes)
    }

    fn run<D: Float>(&self, work: Work<D>, nodes: &mut [Complex<D>]) -> Result<()> {
        let Averaging { groups, segments, pieces, in_time, nodes: blocks, .. } = self.averaging;
        let has_one_channel = |parts: &[Part]| parts.last().is_some_and(|p| p.channels.end == 1);
        let one_channel = work.reads_nodes() && groups.iter().any(|parts| has_one_channel(parts));
        let in_time: Vec<_> = in_time.par_iter().map(|w| InTime::new(w, one_channel)).collect();
        let matrices: Vec<_> = groups.par_iter().map(|parts| self.matrices(parts, work)).collect();
        let (nodes, pool) =
            (Vec::from_iter(blocks.cut(nodes).into_iter().map(Output::new)), Pool::new());
        pieces.par_iter().with_max_len(1).try_for_each(|piece| {
            self.monitor.check()?;
            let (mut scratch, mut is_finite) = (pool.take(Scratch::default), true);
            for segment in &segments[piece.clone()] {
                let Segment { group, nodes: rows, .. } = segment;
                let (width, parts) = (blocks.blocks[*group].channels(), &groups[*group]);
                // SAFETY: each segment has rows of its own, and is in one piece.
                let nodes = unsafe { nodes[*group].part(rows.start * width, rows.len() * width) };
                let in_time = segment.in_time.map(|number| &in_time[number]);
                let task = Task { averager: self, work, members: &segment.members, in_time };
                if let Some(in_time) = in_time.filter(|_| has_one_channel(parts)) {
                    is_finite &=
                        with_simd!(self.level, |simd| task.do_one_channel(simd, in_time, nodes));
                    continue;
                }
                for (part, matrices) in parts.iter().zip(&matrices[*group]) {
                    let (part, scratch) = ((part, &**matrices), &mut scratch);
                    is_finite &= with_simd!(self.level, |simd| task.do_part(
                        simd,
                        part,
                        (nodes, width),
                        scratch
                    ));
                }
            }
            pool.give(scratch);
            if is_finite { Ok(()) } else { Err(Error::Overflow { name: "image" }) }
        })
    }

    fn matrices<D: Float>(&self, parts: &[Part], work: Work<D>) -> Vec<Arc<Matrices<D>>> {
        let lanes = self.level.vector_bytes() / size_of::<D>();
        let make = |part: &Part| {
            let (nodes, channels) = (part.nodes.len(), part.channels.len());
            let [averaging, expanding] = [work.writes_nodes(), work.reads_nodes()]
                .map(|is| part.weights.as_ref().filter(|_| is));
            // Each weight is there twice, for the real and the imaginary part.
            Arc::new(Matrices {
                to_nodes: averaging
                    .map(|w| Banded::new(2 * nodes, lanes, |_| 0..channels, |k, c| w[(k / 2, c)])),
                to_channels: expanding
                    .map(|w| Banded::new(2 * channels, lanes, |_| 0..nodes, |c, k| w[(k, c / 2)])),
            })
        };
        let alike = parts.chunk_by(Part::shares_weights_with);
        alike.flat_map(|parts| vec![make(&parts[0]); parts.len()]).collect()
    }
}

/// The work on one segment. Each method says whether the predictions were finite; the gridder
/// checks the nodes.
struct Task<'a, D> {
    averager: &'a Averager<'a>,
    work: Work<'a, D>,
    members: &'a [Member],
    in_time: Option<&'a InTime<D>>,
}

impl<D: Float> Task<'_, D> {
    /// Channels go to their nodes first, since that leaves less to multiply in time.
    #[inline(always)]
    fn do_part<S: Lanes>(
        &self,
        simd: S,
        (part, matrices): (&Part, &Matrices<D>),
        (nodes, row_length): (&mut [Complex<D>], usize),
        Scratch { channels, dumps, model, sums }: &mut Scratch<D>,
    ) -> bool {
        let (work, width) = (self.work, part.nodes.len());
        let [stride, channel_stride] =
            [width, part.channels.len()].map(|n| n.next_multiple_of(STEP));
        let room = self.in_time.map_or(0, |in_time| in_time.nodes.next_multiple_of(ROWS) * stride);
        let dumps = at_least(dumps, DUMPS * stride);
        let (model, sums) = (at_least(model, room), at_least(sums, room));
        let (channels, factors) =
            at_least(channels, (TOGETHER + 1) * MAX_PART).split_at_mut(TOGETHER * MAX_PART);
        let nodes = &mut nodes[part.nodes.start..];
        if work.reads_nodes() {
            copy_rows((nodes, row_length), (model, stride), width);
        }
        sums.fill(Complex::default());
        // One long sum of equal channels can lose tens of places, which only a fine tolerance feels.
        let in_pieces = self.averager.averaging.tolerance < 8.0 * D::EPSILON;
        let mut is_finite = true;
        for (first, members) in (0..).step_by(DUMPS).zip(self.members.chunks(DUMPS)) {
            let own = first * row_length..((first + members.len()) * row_length).min(nodes.len());
            match self.in_time {
                _ if !work.reads_nodes() => {}
                Some(in_time) => in_time.expand(simd, model, (members, dumps), [width, stride]),
                None => copy_rows((&nodes[own.clone()], row_length), (dumps, stride), width),
            }
            let batches = (first..first + members.len()).step_by(TOGETHER);
            for (first, at_nodes) in batches.zip(dumps.chunks_mut(TOGETHER * stride)) {
                if let Some(matrix) = &matrices.to_channels {
                    multiply(simd, matrix, (at_nodes, stride), (channels, channel_stride), false);
                }
                let values = if part.weights.is_some() { &mut *channels } else { &mut *at_nodes };
                for (k, values) in (first..self.members.len())
                    .zip(values.chunks_mut(channel_stride).take(TOGETHER))
                {
                    if let Some(&ahead) = self.members.get(k + AHEAD) {
                        self.span(ahead, part).prefetch_samples(work.payload());
                    }
                    is_finite &= self.do_row(self.span(self.members[k], part), values, factors);
                }
                if let Some(matrix) = &matrices.to_nodes {
                    multiply(
                        simd,
                        matrix,
                        (channels, channel_stride),
                        (at_nodes, stride),
                        in_pieces,
                    );
                }
            }
            match self.in_time {
                _ if !work.writes_nodes() => {}
                Some(in_time) => in_time.average(simd, (members, dumps), sums, [width, stride]),
                None => copy_rows((dumps, stride), (&mut nodes[own], row_length), width),
            }
        }
        if work.writes_nodes() {
            copy_rows((sums, stride), (nodes, row_length), width);
        }
        is_finite
    }

    #[inline(always)]
    fn span(&self, member: Member, part: &Part) -> Span<'_> {
        let (number, row) = (member.block(), member.row());
        let block = &self.averager.observation.blocks[number];
        Span { number, block, row, first: part.channels.start, len: part.channels.len() }
    }

    #[inline(always)]
    fn do_row(&self, span: Span, values: &mut [Complex<D>], factors: &mut [Complex<D>]) -> bool {
        let mut is_finite = true;
        match self.work {
            Work::Average(vis, weights) => {
                weigh(values, span, vis[span.number], &weights[span.number], D::of(1.0));
                zero_flagged(values, span);
            }
            Work::Reweigh(weights) => {
                read_weights(factors, span, &weights[span.number]);
                for (value, factor) in values[..span.len].iter_mut().zip(&*factors) {
                    *value = Complex::new(value.re * factor.re, value.im * factor.im);
                }
                zero_flagged(values, span);
            }
            Work::Expand(outputs) => {
                is_finite = all_finite::<D>(cast_slice(&values[..span.len]));
                zero_flagged(values, span);
                // SAFETY: a row belongs to one segment.
                unsafe { span.deliver(values, &outputs[span.number], D::of(1.0), false) };
            }
        }
        is_finite
    }

    /// Each row is one sample, which is not flagged. It is too short for a vector.
    #[inline(always)]
    fn do_one_channel<S: Lanes>(
        &self,
        simd: S,
        in_time: &InTime<D>,
        nodes: &mut [Complex<D>],
    ) -> bool {
        const MOST_NODES: usize = 6 * PADDING;
        let (blocks, mut slots) = (&self.averager.observation.blocks, [D::ZERO; 2 * MOST_SLOTS]);
        if self.work.reads_nodes() {
            in_time.expand_one(simd, nodes, &mut slots);
        }
        let predicted =
            |row: Member| Complex::new(slots[row.slot()], slots[MOST_SLOTS + row.slot()]);
        let weight = |weights: &[Weights<D>], row: Member| {
            weights[row.block()].at(&blocks[row.block()], row.row(), 0)
        };
        let mut values = [Complex::default(); MOST_SLOTS];
        let each = values.iter_mut().zip(self.members);
        match self.work {
            Work::Average(vis, weights) => each.for_each(|(value, &row)| {
                *value = weighted(vis[row.block()][row.row()], weight(weights, row), D::of(1.0));
            }),
            Work::Reweigh(weights) => {
                each.for_each(|(value, &row)| *value = predicted(row) * weight(weights, row));
            }
            Work::Expand(outputs) => {
                for &row in self.members {
                    // SAFETY: a row belongs to one segment.
                    unsafe { outputs[row.block()].part(row.row(), 1)[0] = predicted(row) };
                }
                return all_finite(&slots);
            }
        }
        let mut sums = [D::ZERO; 2 * MOST_NODES];
        for dumps in self.members.chunks(DUMPS).zip(values.chunks(DUMPS)) {
            in_time.average_one(simd, dumps, &mut sums);
        }
        for (k, node) in nodes.iter_mut().enumerate() {
            *node = Complex::new(sums[k], sums[MOST_NODES + k]);
        }
        true
    }
}

impl<'a, D> Work<'a, D> {
    #[inline(always)]
    fn payload(self) -> Payload<'a, D> {
        match self {
            Self::Average(vis, weights) => Payload::Visibilities(vis, weights),
            Self::Expand(outputs) => Payload::Destination(outputs),
            Self::Reweigh(weights) => Payload::Weights(weights),
        }
    }

    fn reads_nodes(&self) -> bool {
        !matches!(self, Self::Average(..))
    }

    fn writes_nodes(&self) -> bool {
        !matches!(self, Self::Expand(_))
    }
}

/// The first `len` values, whatever they hold.
#[inline(always)]
fn at_least<E: Clone + Default>(values: &mut Vec<E>, len: usize) -> &mut [E] {
    values.resize(values.len().max(len), E::default());
    &mut values[..len]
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
    from: (&[Complex<D>], usize),
    (to, stride): (&mut [Complex<D>], usize),
    in_pieces: bool,
) {
    for group in 0..matrix.groups() {
        let sums = match in_pieces {
            true => matrix.times_in_pieces(simd, group, from, D::splat_complex),
            false => matrix.times(simd, group, from, D::splat_complex),
        };
        for row in 0..TOGETHER {
            store(&mut to[row * stride + group * complex_lanes::<D, S>()..], sums[row]);
        }
    }
}

#[inline(always)]
fn zero_flagged<D: Real>(values: &mut [Complex<D>], span: Span) {
    let channels = span.first..span.first + span.len;
    let bytes = span.block.row_flags(span.row).iter().enumerate();
    for (byte, &bits) in bytes.take(channels.end.div_ceil(8)).skip(channels.start / 8) {
        let mut bits = bits;
        while bits != 0 {
            let channel = 8 * byte + bits.trailing_zeros() as usize;
            if channels.contains(&channel) {
                values[channel - span.first] = Complex::default();
            }
            bits &= bits - 1;
        }
    }
}

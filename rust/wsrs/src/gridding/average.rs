//! Between the caller's channels and the nodes that stand for them.

use std::sync::Arc;

use num_complex::Complex;
use rayon::prelude::*;

use super::output::Output;
use super::span::{Payload, Span, read_weights, weigh};
use crate::base::banded::{Banded, TOGETHER};
use crate::base::error::{Error, Result};
use crate::base::progress::Monitor;
use crate::base::real::{Float, Real, all_finite, complex_lanes};
use crate::base::simd::{Lanes, Level, store, with_simd};
use crate::input::{Observation, Weights};
use crate::layout::{Averaging, Group, MAX_PART, Part};

/// A part's values in one row, with room for vectors to overshoot.
const STRIDE: usize = MAX_PART + 8;

/// The rows in a piece of work.
pub(crate) fn rows_in_piece(channels: usize) -> usize {
    const SAMPLES: usize = 1 << 15;
    (SAMPLES / channels).max(1).next_multiple_of(TOGETHER)
}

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

    /// The adjoint: writes every channel of the ring's rows. Flagged samples become zero.
    pub fn expand<D: Float>(
        &self,
        nodes: &mut [Complex<D>],
        vis: &mut [&mut [Complex<D>]],
    ) -> Result<()> {
        let outputs: Vec<_> = vis.iter_mut().map(|vis| Output::new(vis)).collect();
        self.run(Work::Expand(&outputs), nodes)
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
        let groups = self.averaging.groups.iter().zip(self.averaging.nodes.cut(nodes));
        // One at a time, so that only one group's matrices take memory.
        for (group, nodes) in groups {
            let (matrices, width) = (self.matrices(group, work), nodes.len() / group.rows.len());
            let channels = self.observation.blocks[group.block].channels();
            let piece = rows_in_piece(channels);
            let pieces = group.rows.par_chunks(piece).zip(nodes.par_chunks_mut(piece * width));
            pieces.with_max_len(1).try_for_each(|(rows, nodes)| {
                self.monitor.check()?;
                let is_finite = with_simd!(self.level, |simd| self.do_rows(
                    simd,
                    work,
                    (group, &matrices),
                    rows,
                    nodes
                ));
                if is_finite { Ok(()) } else { Err(Error::Overflow { name: "image" }) }
            })?;
        }
        Ok(())
    }

    fn matrices<D: Float>(&self, group: &Group, work: Work<D>) -> Vec<Arc<Matrices<D>>> {
        let lanes = self.level.vector_bytes() / size_of::<D>();
        let make = |part: &Part| {
            let (nodes, channels) = (part.nodes.len(), part.channels.len());
            let [averaging, expanding] = [
                part.weights.as_ref().filter(|_| !matches!(work, Work::Expand(_))),
                part.weights.as_ref().filter(|_| !matches!(work, Work::Average(..))),
            ];
            // Each weight is there twice, for the real and the imaginary part.
            Arc::new(Matrices {
                to_nodes: averaging
                    .map(|w| Banded::new(2 * nodes, lanes, |_| 0..channels, |k, c| w[(k / 2, c)])),
                to_channels: expanding
                    .map(|w| Banded::new(2 * channels, lanes, |_| 0..nodes, |c, k| w[(k, c / 2)])),
            })
        };
        let address = |part: &Part| part.weights.as_ref().map(Arc::as_ptr);
        let alike = group.parts.chunk_by(|a, b| address(a) == address(b));
        alike.flat_map(|parts| vec![make(&parts[0]); parts.len()]).collect()
    }

    /// Whether the predictions were finite. The gridder checks the nodes.
    #[inline(always)]
    fn do_rows<D: Float, S: Lanes>(
        &self,
        simd: S,
        work: Work<D>,
        (group, matrices): (&Group, &[Arc<Matrices<D>>]),
        all_rows: &[u32],
        nodes: &mut [Complex<D>],
    ) -> bool {
        let (number, width) = (group.block, nodes.len() / all_rows.len());
        let block = &self.observation.blocks[number];
        let mut scratch = [Complex::<D>::default(); (2 * TOGETHER + 1) * STRIDE];
        let (channels, rest) = scratch.split_at_mut(TOGETHER * STRIDE);
        let (at_nodes, factors) = rest.split_at_mut(TOGETHER * STRIDE);
        // One long sum of equal channels can lose tens of places, which only a fine tolerance feels.
        let in_pieces = self.averaging.tolerance < 8.0 * D::EPSILON;
        let mut is_finite = true;
        for (batch, nodes) in nodes.chunks_mut(TOGETHER * width).enumerate() {
            let rows = &all_rows[batch * TOGETHER..][..nodes.len() / width];
            for (part, matrices) in group.parts.iter().zip(matrices) {
                let (first, len) = (part.channels.start, part.channels.len());
                let span_of = |row: u32| Span { number, block, row: row as usize, first, len };
                if !matches!(work, Work::Average(..)) {
                    for (to, from) in at_nodes.chunks_mut(STRIDE).zip(nodes.chunks(width)) {
                        to[..part.nodes.len()].copy_from_slice(&from[part.nodes.clone()]);
                    }
                    multiply(simd, matrices.to_channels.as_ref(), at_nodes, channels, false);
                }
                for (k, (&row, values)) in rows.iter().zip(channels.chunks_mut(STRIDE)).enumerate()
                {
                    if let Some(&ahead) = all_rows.get((batch + 1) * TOGETHER + k) {
                        span_of(ahead).prefetch(work.payload());
                    }
                    let span = span_of(row);
                    match work {
                        Work::Average(vis, weights) => {
                            weigh(values, span, vis[number], &weights[number], D::of(1.0));
                            zero_flagged(values, span);
                        }
                        Work::Reweigh(weights) => {
                            read_weights(factors, span, &weights[number]);
                            for (value, factor) in values[..len].iter_mut().zip(&*factors) {
                                *value = Complex::new(value.re * factor.re, value.im * factor.im);
                            }
                            zero_flagged(values, span);
                        }
                        Work::Expand(outputs) => {
                            is_finite &= all_finite::<D>(bytemuck::cast_slice(&values[..len]));
                            zero_flagged(values, span);
                            // SAFETY: a row belongs to one group, and to one piece of that.
                            unsafe { span.deliver(values, &outputs[number], D::of(1.0), false) };
                        }
                    }
                }
                if !matches!(work, Work::Expand(_)) {
                    multiply(simd, matrices.to_nodes.as_ref(), channels, at_nodes, in_pieces);
                    for (from, to) in at_nodes.chunks(STRIDE).zip(nodes.chunks_mut(width)) {
                        to[part.nodes.clone()].copy_from_slice(&from[..part.nodes.len()]);
                    }
                }
            }
        }
        is_finite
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
}

/// Multiplies each row of `from` by the matrix, or copies it if there is none.
#[inline(always)]
fn multiply<D: Real, S: Lanes>(
    simd: S,
    matrix: Option<&Banded<D>>,
    from: &[Complex<D>],
    to: &mut [Complex<D>],
    in_pieces: bool,
) {
    let Some(matrix) = matrix else { return to.copy_from_slice(from) };
    for group in 0..matrix.groups() {
        let sums = match in_pieces {
            true => matrix.times_in_pieces(simd, group, (from, STRIDE), D::splat_complex),
            false => matrix.times(simd, group, (from, STRIDE), D::splat_complex),
        };
        for row in 0..TOGETHER {
            store(&mut to[row * STRIDE + group * complex_lanes::<D, S>()..], sums[row]);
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

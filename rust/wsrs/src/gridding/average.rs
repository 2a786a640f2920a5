//! Between the caller's samples and the nodes that stand for them.

use std::sync::Arc;

use num_complex::Complex;
use rayon::prelude::*;

use super::in_time::{Folded, Plain};
use super::output::{Output, clear_rows_without_samples};
use super::rows::Work;
use super::segment::{Matrices, Scratch, Task};
use crate::base::banded::Banded;
use crate::base::error::{Error, Result};
use crate::base::pool::Pool;
use crate::base::progress::Monitor;
use crate::base::real::Float;
use crate::base::simd::{Level, with_simd};
use crate::input::{Observation, Weights};
use crate::layout::{Averaging, Part, Segment};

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

    /// Expands the nodes and averages them again, without keeping the visibilities. Gram matrices
    /// would spare the samples, but with a weight for each sample they outgrow the weights.
    pub fn reweigh<D: Float>(
        &self,
        weights: &[Weights<D>],
        nodes: &mut [Complex<D>],
    ) -> Result<()> {
        self.run(Work::Reweigh(weights), nodes)
    }

    fn run<D: Float>(&self, work: Work<D>, nodes: &mut [Complex<D>]) -> Result<()> {
        let Averaging { groups, segments, pieces, in_time, nodes: blocks, tolerance, .. } =
            self.averaging;
        let has_one_channel = |parts: &[Part]| parts.last().is_some_and(|p| p.channels.end == 1);
        let needed = |one: bool| {
            let is_needed = groups.iter().any(|parts| has_one_channel(parts) == one);
            in_time[..if is_needed { in_time.len() } else { 0 }].par_iter()
        };
        let folded: Vec<_> = needed(false).map(|weights| Folded::new(weights)).collect();
        let plain: Vec<_> = needed(true).map(|weights| Plain::new(weights)).collect();
        let matrices: Vec<_> = groups.par_iter().map(|parts| self.matrices(parts, work)).collect();
        let (nodes, pool) =
            (Vec::from_iter(blocks.cut(nodes).into_iter().map(Output::new)), Pool::new());
        // One long sum of equal channels can lose tens of places, which only a fine tolerance feels.
        let (observation, in_pieces) = (self.observation, *tolerance < 8.0 * D::EPSILON);
        pieces.par_iter().with_max_len(1).try_for_each(|piece| {
            self.monitor.check()?;
            let (mut scratch, mut is_finite) = (pool.take(Scratch::default), true);
            for Segment { group, members, lags, nodes: rows, in_time } in &segments[piece.clone()] {
                let (row_length, parts) = (blocks.blocks[*group].channels(), &groups[*group]);
                // SAFETY: each segment has rows of its own, and is in one piece.
                let nodes =
                    unsafe { nodes[*group].part(rows.start * row_length, rows.len() * row_length) };
                for (part, matrices) in parts.iter().zip(&matrices[*group]) {
                    let task = Task {
                        observation,
                        work,
                        members,
                        lags,
                        part,
                        matrices,
                        row_length,
                        in_pieces,
                    };
                    let (nodes, scratch) = (&mut nodes[part.nodes.start..], &mut scratch);
                    is_finite &= match in_time.map(|k| k..=k + usize::from(!lags.is_empty())) {
                        None => with_simd!(self.level, |simd| task.do_loose(simd, nodes, scratch)),
                        Some(k) if has_one_channel(parts) => {
                            with_simd!(self.level, |simd| task
                                .do_one_channel(simd, &plain[k], nodes))
                        }
                        Some(k) => with_simd!(self.level, |simd| task
                            .do_track(simd, &folded[k], nodes, scratch)),
                    };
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

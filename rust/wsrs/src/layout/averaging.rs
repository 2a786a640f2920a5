//! Baseline-dependent averaging without loss: a few *nodes* stand for a row's channels.
//!
//! Along a row, a pixel's fringe is exp(2πi f s), and the field bounds the delay s. So every channel
//! is a weighted sum of the fringe at a few frequencies. Rows of like delay share those weights.
//! The same holds along a track; `tracks/` finds the weights for that.
//!
//! Averaging works whatever the frequencies, weights and flags. A call keeps one ring's nodes at a
//! time. A stream has rings too, and averages each chunk.

use std::collections::BTreeMap;
use std::f64::consts::PI;
use std::ops::Range;
use std::sync::Arc;

use nalgebra::DMatrix;
use num_complex::Complex;
use rayon::prelude::*;

use super::{Member, Segment, Surface};
use crate::base::banded::TOGETHER;
use crate::base::error::Result;
use crate::base::memory::large_vec;
use crate::base::progress::Monitor;
use crate::base::real::Float;
use crate::input::{
    Block, ImageGeometry, Observation, OwnedBlock, SPEED_OF_LIGHT, Selection, Weights,
};
use crate::kernel::{Interpolator, WIDEST_BAND, nodes_needed};

/// The most channels in a part. Each costs a multiplication for every node of its part.
const MAX_PART: usize = 256;
/// Parts are cut to turn this far, which leaves room for uneven channels.
const PART_TURN: f64 = WIDEST_BAND / 1.1;
/// The ratio in 1 + turn from one group to the next.
const GRADE: f64 = 1.25;
/// A part that needs more nodes than this for each channel keeps its channels.
const MOST_KEPT: f64 = 0.8;
/// The fraction of the tolerance that the weights are fitted to. The rest lets parts share them.
const FITTED_PART: f64 = 0.95;
/// Samples in a piece of work.
const PIECE: usize = 1 << 16;

/// How far a row's phase turns across its band, for one image.
#[derive(Clone, Copy)]
pub(crate) struct Turns {
    /// The furthest that l, m and n lie from the phase centre's.
    pub(super) farthest: [f64; 3],
}

impl Turns {
    pub fn new(image: &ImageGeometry, observation: &Observation) -> Self {
        let [l, m] = [[image.l(0), image.l(image.nx - 1)], [image.m(0), image.m(image.ny - 1)]];
        let heights = Surface::cut(image, [1, 1], false)[0].g_range;
        let (ends, centre) = ([l, m, heights], observation.phase_centre);
        let from_centre =
            |axis: usize| ends[axis].map(|end| (end.clamp(-1.0, 1.0) - centre[axis]).abs());
        Self { farthest: [0, 1, 2].map(from_centre).map(|[a, b]| a.max(b)) }
    }

    /// A row's group within its block. All rows that turn too far to gain are in the last.
    pub fn grade(&self, block: &OwnedBlock, uvw: [f64; 3]) -> usize {
        let [low, high] = block.span();
        let path: f64 = (0..3).map(|axis| uvw[axis].abs() * self.farthest[axis]).sum();
        grade_of(PI * path * (high - low)).min(last_grade(block.channels()))
    }
}

/// A turn is in radians, from the middle of the band to either end.
fn grade_of(turn: f64) -> usize {
    (turn.ln_1p() / GRADE.ln()).ceil() as usize
}

fn last_grade(channels: usize) -> usize {
    grade_of(0.5 * PI * MOST_KEPT * channels as f64) + 1
}

/// A grade's turn, and the channels in each of its parts but the last.
fn cut(grade: usize, channels: usize) -> (f64, usize) {
    if grade == last_grade(channels) {
        return (f64::INFINITY, MAX_PART);
    }
    let turn = GRADE.powi(grade as i32) - 1.0;
    let parts = channels.div_ceil(MAX_PART).max((turn / PART_TURN).ceil() as usize);
    (turn, channels.div_ceil(parts))
}

/// For even channels: about how many nodes a row has, and how many each channel contributes to.
pub(crate) fn expected_nodes(grade: usize, channels: usize, tolerance: f64) -> (f64, f64) {
    let (turn, part) = cut(grade, channels);
    let parts = channels.div_ceil(part) as f64;
    let each = nodes_needed(turn / parts, tolerance) + 0.5;
    if each * parts <= MOST_KEPT * channels as f64 {
        (each * parts, each)
    } else {
        (channels as f64, 0.0)
    }
}

/// Neighbouring channels, and the nodes that stand for them.
pub(crate) struct Part {
    pub channels: Range<usize>,
    pub nodes: Range<usize>,
    /// A row for each node and a column for each channel; `None` if the nodes are the channels.
    pub weights: Option<Arc<DMatrix<f64>>>,
}

impl Part {
    pub fn shares_weights_with(&self, other: &Self) -> bool {
        self.weights.as_ref().map(Arc::as_ptr) == other.weights.as_ref().map(Arc::as_ptr)
    }
}

/// A segment that has no place among the nodes yet.
pub(super) struct Draft {
    /// A block with its frequencies, and its grade.
    pub group: (usize, usize),
    pub members: Vec<Member>,
    pub lags: Vec<f32>,
    /// The number of its weights in time, and its nodes in metres.
    pub in_time: Option<(usize, Vec<[f64; 3]>)>,
}

impl Draft {
    fn node_rows(&self) -> usize {
        self.in_time.as_ref().map_or(self.members.len(), |(_, nodes)| nodes.len())
    }

    /// For rows with the frequencies of block `number`, whose channels alone are averaged.
    pub fn loose(
        observation: &Observation,
        number: usize,
        rows: impl Iterator<Item = Member>,
        turns: Turns,
    ) -> Vec<Self> {
        let block = &observation.blocks[number];
        let mut graded = vec![Vec::new(); last_grade(block.channels()) + 1];
        for member in rows {
            let uvw = observation.blocks[member.block()].uvw[member.row()];
            graded[turns.grade(block, uvw)].push(member);
        }
        let most = (PIECE / block.channels().max(1)).max(1).next_multiple_of(TOGETHER);
        let pieces = graded.iter().enumerate().flat_map(|(grade, rows)| {
            rows.chunks(most).map(move |rows| ((number, grade), rows.to_vec()))
        });
        pieces
            .map(|(group, members)| Self { group, members, lags: Vec::new(), in_time: None })
            .collect()
    }
}

pub(crate) struct Averaging {
    /// For each group, which is rows of like delay, the parts of its channels.
    pub groups: Vec<Vec<Part>>,
    pub segments: Vec<Segment>,
    /// Ranges of segments, for threads to take.
    pub pieces: Vec<Range<usize>>,
    /// Weights with a row for each node along a track, and a column for each slot.
    pub in_time: Vec<Arc<DMatrix<f64>>>,
    /// The most that a row's weights in time add up to, in size.
    pub gain_in_time: f64,
    /// What is gridded: a block for each group, whose rows and channels are its nodes.
    pub nodes: Observation,
    /// That of the weights for channels.
    pub tolerance: f64,
    /// The most that any row's phase is from its curve's, in radians.
    pub misfit: f64,
}

impl Averaging {
    /// Of the selected rows' channels.
    pub fn new(
        observation: &Observation,
        selection: &Selection,
        image: &ImageGeometry,
        tolerance: f64,
        monitor: Monitor,
    ) -> Result<Self> {
        let turns = Turns::new(image, observation);
        let of_block = |(number, rows): (usize, &Vec<u32>)| {
            let draft = |rows: &[u32]| {
                let members = rows.iter().map(|&row| Member::new(number, row as usize));
                Draft::loose(observation, number, members, turns)
            };
            rows.par_chunks(1 << 14).flat_map_iter(draft).collect::<Vec<_>>()
        };
        let drafts = selection.rows.par_iter().enumerate().flat_map_iter(of_block).collect();
        Self::of(observation, drafts, tolerance, monitor)
    }

    /// Without weights in time.
    pub(super) fn of(
        observation: &Observation,
        drafts: Vec<Draft>,
        tolerance: f64,
        monitor: Monitor,
    ) -> Result<Self> {
        let mut by_group = BTreeMap::<_, Vec<&Draft>>::new();
        drafts.iter().for_each(|draft| by_group.entry(draft.group).or_default().push(draft));
        let make = |(&(number, grade), drafts): (&(usize, usize), &Vec<&Draft>)| {
            monitor.check()?;
            let (parts, freq) = place_nodes(&observation.blocks[number], grade, tolerance);
            let mut uvw = large_vec(drafts.iter().map(|draft| draft.node_rows()).sum());
            let as_given = |row: &Member| observation.blocks[row.block()].uvw[row.row()];
            for draft in drafts {
                match &draft.in_time {
                    Some((_, nodes)) => uvw.extend(nodes),
                    None => uvw.extend(draft.members.iter().map(as_given)),
                }
            }
            Ok((parts, (uvw, freq)))
        };
        let listed = Vec::from_iter(&by_group).into_par_iter().with_max_len(1);
        let (groups, coordinates): (Vec<_>, Vec<_>) = listed.map(make).collect::<Result<_>>()?;

        let (keys, mut filled) = (Vec::from_iter(by_group.into_keys()), vec![0; groups.len()]);
        let (mut segments, mut pieces, mut samples) =
            (Vec::new(), Vec::<Range<usize>>::new(), PIECE);
        for (number, draft) in drafts.into_iter().enumerate() {
            match pieces.last_mut().filter(|_| samples < PIECE) {
                Some(piece) => piece.end += 1,
                None => (samples, ()) = (0, pieces.push(number..number + 1)),
            }
            samples += draft.members.len() * observation.blocks[draft.group.0].channels();
            let group = keys.partition_point(|key| *key < draft.group);
            let nodes = filled[group]..filled[group] + draft.node_rows();
            filled[group] = nodes.end;
            let in_time = draft.in_time.map(|(weights, _)| weights);
            segments.push(Segment {
                group,
                members: draft.members,
                lags: draft.lags,
                nodes,
                in_time,
            });
        }
        let blocks: Vec<_> = coordinates.iter().map(|(uvw, freq)| Block::new(uvw, freq)).collect();
        let Observation { frame, phase_centre, .. } = *observation;
        let nodes = Observation { frame, phase_centre, ..Observation::new(&blocks, monitor)? };
        Ok(Self {
            groups,
            segments,
            pieces,
            in_time: Vec::new(),
            gain_in_time: 1.0,
            nodes,
            tolerance,
            misfit: 0.0,
        })
    }

    /// Each block's part of `nodes`, and its weights: the nodes are weighted already.
    #[allow(clippy::type_complexity)]
    pub fn to_grid<'a, D: Float>(
        &self,
        nodes: &'a mut [Complex<D>],
    ) -> (Vec<&'a [Complex<D>]>, Vec<Weights<'a, D>>) {
        self.nodes.cut(nodes).into_iter().map(|nodes| (&*nodes, Weights::unit())).unzip()
    }

    /// The most that a sample's weights add up to in size, in time and in frequency.
    pub fn gains(&self) -> [f64; 2] {
        [self.gain_in_time, gain_of(self.in_frequency())]
    }

    /// The weights for channels, with few repeats.
    fn in_frequency(&self) -> impl Iterator<Item = &Arc<DMatrix<f64>>> {
        let alike = self.groups.iter().flat_map(|parts| parts.chunk_by(Part::shares_weights_with));
        alike.flat_map(|parts| &parts[0].weights)
    }

    pub fn averages_channels(&self) -> bool {
        self.in_frequency().next().is_some()
    }

    /// With the copy of the coordinates that making it took, and a call's copies of the weights.
    pub fn bytes(&self) -> usize {
        let weights: usize = self.in_frequency().chain(&self.in_time).map(|each| each.len()).sum();
        let of_segment = |segment: &Segment| {
            size_of_val(&segment.members[..])
                + size_of_val(&segment.lags[..])
                + size_of::<Segment>()
        };
        2 * self.nodes.bytes() + self.segments.iter().map(of_segment).sum::<usize>() + 32 * weights
    }
}

/// The most that any column adds up to, in size; and at least 1.
pub(super) fn gain_of<'a>(weights: impl Iterator<Item = &'a Arc<DMatrix<f64>>>) -> f64 {
    weights.flat_map(|each| each.column_iter()).map(|column| column.lp_norm(1)).fold(1.0, f64::max)
}

/// A grade's parts, and its nodes in Hz.
fn place_nodes(block: &OwnedBlock, grade: usize, tolerance: f64) -> (Vec<Part>, Vec<f64>) {
    let (turn, length) = cut(grade, block.channels());
    let [low, high] = block.span().map(|scale| scale * SPEED_OF_LIGHT);
    let (mut parts, mut nodes) = (Vec::new(), Vec::new());
    let mut last: Option<Fitted> = None;
    for (number, columns) in block.columns.chunks(length).enumerate() {
        let freq: Vec<f64> = columns.iter().map(|&column| block.freq[column as usize]).collect();
        let (first, half) = (freq[0], 0.5 * (freq[freq.len() - 1] - freq[0]));
        let band = if half > 0.0 { turn * 2.0 * half / (high - low) } else { 0.0 };
        let points: Vec<f64> =
            freq.iter().map(|f| if half > 0.0 { (f - first) / half - 1.0 } else { 0.0 }).collect();
        let most_nodes = MOST_KEPT * freq.len() as f64;
        let found = (band <= WIDEST_BAND && nodes_needed(band, tolerance) <= most_nodes)
            .then(|| Interpolator::on_interval(band, FITTED_PART * tolerance));
        let start = nodes.len();
        let weights = found.as_deref().and_then(Option::as_ref).map(|interpolator| {
            nodes.extend(interpolator.nodes.iter().map(|x| first + half * (x + 1.0).max(0.0)));
            // Even channels give every part the same weights, to within the tolerance's remainder.
            let slack = (1.0 - FITTED_PART) * tolerance / band;
            last.take_if(|last| !last.serves(interpolator, &points, slack));
            let fit = || {
                let weights = Arc::new(interpolator.weights(&points));
                Fitted { nodes: interpolator.nodes.clone(), points, weights }
            };
            last.get_or_insert_with(fit).weights.clone()
        });
        if weights.is_none() {
            nodes.extend(&freq);
        }
        let channels = number * length..number * length + freq.len();
        parts.push(Part { channels, nodes: start..nodes.len(), weights });
    }
    (parts, nodes)
}

/// Weights, with the nodes and channels that they are for, on the interval from −1 to 1.
struct Fitted {
    nodes: Vec<f64>,
    points: Vec<f64>,
    weights: Arc<DMatrix<f64>>,
}

impl Fitted {
    fn serves(&self, interpolator: &Interpolator, points: &[f64], slack: f64) -> bool {
        self.nodes == interpolator.nodes
            && self.points.len() == points.len()
            && self.points.iter().zip(points).all(|(a, b)| (a - b).abs() <= slack)
    }
}

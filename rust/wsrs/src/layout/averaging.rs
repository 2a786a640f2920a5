//! Baseline-dependent averaging without loss: a few *nodes* stand for a row's channels.
//!
//! Along a row, a pixel's fringe is exp(2πi f s), and the field bounds the delay s. So every channel
//! is a weighted sum of the fringe at a few frequencies. Rows of like delay share those weights.

use std::f64::consts::PI;
use std::ops::Range;
use std::sync::Arc;

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::Surface;
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::input::{Block, ImageGeometry, Observation, OwnedBlock, SPEED_OF_LIGHT, Selection};
use crate::kernel::{Interpolator, WIDEST_BAND, nodes_needed};

/// The most channels in a part. Each costs a multiplication for every node of its part.
pub(crate) const MAX_PART: usize = 256;
/// Parts are cut to turn this far, which leaves room for uneven channels.
const PART_TURN: f64 = WIDEST_BAND / 1.1;
/// The ratio in 1 + turn from one group to the next.
const GRADE: f64 = 1.25;
/// A part that needs more nodes than this for each channel keeps its channels.
const MOST_KEPT: f64 = 0.8;
/// The fraction of the tolerance that the weights are fitted to. The rest lets parts share them.
const FITTED_PART: f64 = 0.95;

/// How far a row's phase turns across its band, for one image.
#[derive(Clone, Copy)]
pub(crate) struct Turns {
    /// The furthest that l, m and n lie from the phase centre's.
    farthest: [f64; 3],
}

impl Turns {
    pub fn new(image: &ImageGeometry, observation: &Observation) -> Self {
        let [l, m] = [[image.l(0), image.l(image.nx - 1)], [image.m(0), image.m(image.ny - 1)]];
        let heights = Surface::cut(image, [1, 1], false)[0].g_range;
        let (ends, centre) = ([l, m, heights], observation.phase_centre());
        let from_centre =
            |axis: usize| ends[axis].map(|end| (end.clamp(-1.0, 1.0) - centre[axis]).abs());
        Self { farthest: [0, 1, 2].map(from_centre).map(|[a, b]| a.max(b)) }
    }

    /// The row's group. All rows that turn too far to gain are in the last.
    pub fn grade(&self, block: &OwnedBlock, row: usize) -> usize {
        let ([low, high], uvw) = (block.span(), block.uvw[row]);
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

/// Rows of one block that share their nodes.
pub(crate) struct Group {
    pub block: usize,
    pub rows: Vec<u32>,
    pub parts: Vec<Part>,
}

pub(crate) struct Averaging {
    pub groups: Vec<Group>,
    /// What is gridded: a block for each group, whose channels are its nodes.
    pub nodes: Observation,
    pub tolerance: f64,
}

impl Averaging {
    pub fn new(
        observation: &Observation,
        selection: &Selection,
        image: &ImageGeometry,
        tolerance: f64,
        monitor: Monitor,
    ) -> Result<Self> {
        let (turns, mut graded) = (Turns::new(image, observation), Vec::new());
        for (number, (block, rows)) in observation.blocks.iter().zip(&selection.rows).enumerate() {
            let grade = |&row: &u32| turns.grade(block, row as usize) as u8;
            let grades: Vec<u8> = rows.par_iter().with_min_len(1 << 12).map(grade).collect();
            let mut groups = vec![Vec::new(); last_grade(block.channels()) + 1];
            rows.iter().zip(grades).for_each(|(&row, grade)| groups[usize::from(grade)].push(row));
            let filled = groups.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty());
            graded.extend(filled.map(|(grade, rows)| (number, grade, rows)));
        }
        let make = |(number, grade, mut rows): (usize, usize, Vec<u32>)| {
            monitor.check()?;
            let block = &observation.blocks[number];
            let (parts, freq) = place_nodes(block, grade, tolerance);
            let uvw: Vec<_> = rows.iter().map(|&row| block.uvw[row as usize]).collect();
            rows.shrink_to_fit();
            Ok((Group { block: number, rows, parts }, (uvw, freq)))
        };
        let (groups, coordinates): (Vec<_>, Vec<_>) =
            graded.into_par_iter().with_max_len(1).map(make).collect::<Result<_>>()?;
        let blocks: Vec<_> = coordinates.iter().map(|(uvw, freq)| Block::new(uvw, freq)).collect();
        let nodes = Observation { frame: observation.frame, ..Observation::new(&blocks, monitor)? };
        Ok(Self { groups, nodes, tolerance })
    }

    /// With the copy of the coordinates that making it took.
    pub fn bytes(&self) -> usize {
        let weights = self.groups.iter().flat_map(|group| &group.parts).flat_map(|p| &p.weights);
        let rows: usize = self.groups.iter().map(|group| size_of_val(&group.rows[..])).sum();
        2 * self.nodes.bytes() + rows + weights.map(|weights| 8 * weights.len()).sum::<usize>()
    }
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

//! Averaging in time without loss: a few nodes on a *segment* of a track stand for all its dumps.
//!
//! The field bounds how fast any pixel's fringe turns along a track, so the fringe at each dump is a
//! weighted sum of those at the nodes. Nothing is assumed of the rows. A curve is fitted to them, the
//! nodes lie on that, and a row that is too far from it stays *loose*.
//!
//! 1. `band` reads blocks with the same frequencies as one, and sorts labelled rows that are in no
//!    order by baseline and hour angle.
//! 2. `link` follows a few rows to their next dump, and the planner stops unless that promises a
//!    gain. Then it joins every row to a track.
//! 3. `cut` numbers the dumps by their distance along the track, across gaps, and fits a quintic to
//!    each segment.
//! 4. `curve` lets segments share weights by length, fringe rate and bend. Each set is checked on
//!    the phases that it allows.
//!
//! Defects cost only speed. Every row is measured against its curve, as a phase at the worst pixel.
//! Beyond a quarter of `epsilon` it stays loose, and the largest distance that remains enters the
//! error bound. Uneven time stamps move rows along the track, by milliseconds in sets from the VLA
//! and ALMA. Up to 3% of a dump is followed by a second matrix, for the fringe's slope. Other
//! noise, such as that of single-precision `uvw`, is not.
//!
//! A call makes one pass over the samples, in time and then in frequency, and warps, rings and
//! streams take the nodes in their place. Each of the two interpolations can magnify the kernels'
//! misfit about three times, so the kernels are often a cell wider. The pass is far from the limit
//! of memory bandwidth: a sample takes 10 to 20 multiplications, and a track's rows lie a whole
//! dump apart.

mod band;
mod curve;
mod cut;
mod link;

use std::collections::BTreeMap;
use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use nalgebra::DMatrix;
use rayon::prelude::*;

use self::band::Band;
use self::curve::Shape;
pub(crate) use self::curve::{LAG_GAIN, MOST_SLOTS};
use self::cut::{Cutter, Fitted, Room};
use self::link::{Leg, Pace};
use super::averaging::{Averaging, Draft, Turns, gain_of};
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::simd::Level;
use crate::input::{ImageGeometry, MOST_TOLERANCE, Observation, OwnedBlock};
use crate::kernel::{LEBESGUE, nodes_needed};

/// No segment has fewer rows.
const FEWEST_DUMPS: usize = 8;
/// Tracks are cut to this length, which leaves room for a misjudged rate of dumps.
const USUAL_DUMPS: usize = 240;
/// Segments are cut to turn no further, in radians from the middle to either end. Longer ones would
/// save few nodes, and cost every sample more multiplications.
const MOST_TURN: f64 = 36.0;
/// Rows stay loose if they would need more nodes than this for each.
const MOST_KEPT: f64 = 0.75;
/// The fewest rows that are searched together; and how many tracks are cut together.
const LEAST_WINDOW: usize = 1 << 16;
const TRACKS_TOGETHER: u32 = 128;

/// What each approximation may add to the error.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tolerances {
    /// Interpolating along a curve. Channels are interpolated from its results, which magnifies this.
    pub time: f64,
    pub channels: f64,
    /// A row's distance from its curve.
    pub misfit: f64,
}

impl Tolerances {
    /// From that of the rings, which image the nodes.
    pub fn new(time: f64) -> Self {
        let channels = (LEBESGUE * time).min(MOST_TOLERANCE);
        Self { time, channels, misfit: 2.0 * channels }
    }
}

/// What a row would be worth averaging to.
pub(crate) struct Prospect<'a> {
    pub block: &'a OwnedBlock,
    pub uvw: [f64; 3],
    /// The rows that it stands for.
    pub weight: f64,
    /// The nodes for each row, and how many each row contributes to; `None` if it would be loose.
    pub nodes: Option<[f64; 2]>,
}

/// A first look at an observation's tracks, which costs little.
pub(crate) struct Tracks<'a> {
    observation: &'a Observation,
    bands: Vec<(Band<'a>, Option<Pace>)>,
    pub turns: Turns,
    pub tolerances: Tolerances,
}

impl<'a> Tracks<'a> {
    pub fn new(
        observation: &'a Observation,
        image: &ImageGeometry,
        tolerances: Tolerances,
    ) -> Self {
        let paced = |band| {
            let pace = Pace::of(&band, FEWEST_DUMPS);
            (band, pace)
        };
        let bands = Band::all(observation).into_par_iter().map(paced).collect();
        Self { observation, bands, turns: Turns::new(image, observation), tolerances }
    }

    /// For a few rows of each band that has tracks, if those are as long as they could be.
    pub fn prospects(&self) -> Vec<Prospect<'a>> {
        let mut prospects = Vec::new();
        for (band, pace) in &self.bands {
            let Some(Pace { lag, probes, .. }) = pace else { continue };
            let (dumps, per_metre) =
                (USUAL_DUMPS.min(band.len() / lag) as f64, self.per_metre(band));
            let nodes = |uvw: [f64; 3], next: [f64; 3]| {
                let turn: f64 = (0..3).map(|k| (next[k] - uvw[k]).abs() * per_metre[k]).sum();
                // Only noise changes a length.
                let [before, after] =
                    [uvw, next].map(|each| link::squared_distance(each, [0.0; 3]));
                let noise = (after.sqrt() - before.sqrt()).abs() * per_metre[0].min(per_metre[1]);
                let (parts, each) = segments_for(dumps, 0.5 * turn * dumps, self.tolerances.time)?;
                (2.0 * noise <= self.tolerances.misfit)
                    .then_some([parts as f64 * each / dumps, each])
            };
            prospects.extend(probes.iter().map(|&(uvw, next)| Prospect {
                block: band.block(),
                uvw,
                weight: band.len() as f64 / probes.len() as f64,
                nodes: next.and_then(|next| nodes(uvw, next)),
            }));
        }
        prospects
    }

    /// Nodes for every row that has samples. They are the same on any number of threads.
    pub fn average(&self, level: Level, monitor: Monitor) -> Result<Averaging> {
        let windows = self.bands.iter().flat_map(|(band, pace)| {
            let longest = LEAST_WINDOW.max(USUAL_DUMPS * pace.as_ref().map_or(0, |pace| pace.lag));
            let rows = band.len().div_ceil(band.len().div_ceil(longest).max(1)).max(1);
            (0..band.len())
                .step_by(rows)
                .map(move |first| (band, pace.as_ref(), first..first + rows))
        });
        let cut = |(band, pace, places)| self.cut(band, pace, places, level, monitor);
        let windows = Vec::from_iter(windows).into_par_iter().with_max_len(1);
        let cutters: Vec<Vec<Cutter>> = windows.map(cut).collect::<Result<_>>()?;
        let mut cutters: Vec<Cutter> = cutters.into_iter().flatten().collect();

        let fitted = cutters.iter().flat_map(|cutter| &cutter.fitted);
        let misfit = fitted.clone().map(|fitted| fitted.misfit).fold(0.0, f64::max);
        let slopes = fitted.clone().filter(|fitted| !fitted.lags.is_empty());
        let slopes = slopes.map(|fitted| Shape { of_slopes: true, ..fitted.shape });
        let (in_time, places) =
            self.weigh(fitted.map(|fitted| fitted.shape).chain(slopes), monitor)?;
        let values =
            places.iter().filter(|(shape, _)| !shape.of_slopes).map(|(_, (k, _))| &in_time[*k]);
        let has_slopes = places.keys().any(|shape| shape.of_slopes);
        let gain_in_time = gain_of(values) * if has_slopes { LAG_GAIN } else { 1.0 };
        let draft = |cutter: &mut Cutter| {
            let (number, block, mut drafts) =
                (cutter.band.number(), cutter.band.block(), Vec::new());
            for Fitted { members, lags, curve, shape, .. } in cutter.fitted.drain(..) {
                let gains = |(_, nodes): &&(usize, Vec<f64>)| nodes.len() < members.len();
                let Some((weights, nodes)) = places.get(&shape).filter(gains) else {
                    cutter.loose.extend(members);
                    continue;
                };
                let nodes = nodes.iter().map(|&x| curve.at(x)).collect();
                let group = (number, self.turns.grade(block, curve.reach()));
                drafts.push(Draft { group, members, lags, in_time: Some((*weights, nodes)) });
            }
            cutter.loose.sort_unstable();
            let loose = std::mem::take(&mut cutter.loose).into_iter();
            drafts.extend(Draft::loose(self.observation, number, loose, self.turns));
            drafts
        };
        let drafts = cutters.par_iter_mut().flat_map_iter(draft).collect();
        let averaging = Averaging::of(self.observation, drafts, self.tolerances.channels, monitor)?;
        Ok(Averaging { in_time, gain_in_time, misfit, ..averaging })
    }

    /// Finds the tracks in a window of a band's rows, and their segments.
    fn cut<'b>(
        &self,
        band: &'b Band<'b>,
        pace: Option<&Pace>,
        places: Range<usize>,
        level: Level,
        monitor: Monitor,
    ) -> Result<Vec<Cutter<'b>>> {
        monitor.check()?;
        let Tolerances { time: tolerance, misfit: most_misfit, .. } = self.tolerances;
        let cutter = |loose| {
            let per_metre = self.per_metre(band);
            Cutter { band, per_metre, tolerance, most_misfit, level, fitted: Vec::new(), loose }
        };
        let Some(pace) = pace else {
            let mut loose = Vec::with_capacity(places.len());
            band.for_each(places, |row| loose.push(row.member));
            return Ok(vec![cutter(loose)]);
        };
        let cut = |legs: &[Leg]| {
            let (mut cutter, mut room) = (cutter(Vec::new()), Room::new());
            legs.chunk_by(|a, b| a.track == b.track).for_each(|track| cutter.cut(track, &mut room));
            monitor.check().map(|()| cutter)
        };
        let together = |a: &Leg, b: &Leg| a.track / TRACKS_TOGETHER == b.track / TRACKS_TOGETHER;
        let legs = link::legs(band, pace, places);
        Vec::from_iter(legs.chunk_by(together)).into_par_iter().map(cut).collect()
    }

    /// The weights of each shape that can have any; and its number among those, with its nodes.
    #[allow(clippy::type_complexity)]
    fn weigh(
        &self,
        shapes: impl Iterator<Item = Shape>,
        monitor: Monitor,
    ) -> Result<(Vec<Arc<DMatrix<f64>>>, BTreeMap<Shape, (usize, Vec<f64>)>)> {
        let (mut shapes, tolerance) = (Vec::from_iter(shapes), self.tolerances.time);
        shapes.sort_unstable();
        shapes.dedup();
        let weigh = |alike: &[Shape]| {
            let found = alike[0].interpolator(tolerance);
            let each = found.iter().flat_map(|interpolator| {
                let weights = |shape: Shape| shape.weights(interpolator, tolerance);
                alike.iter().map(move |&shape| (weights(shape), shape, interpolator.nodes.clone()))
            });
            monitor.check().map(|()| Vec::from_iter(each))
        };
        let alike = Vec::from_iter(shapes.chunk_by(Shape::shares_nodes_with));
        let all: Vec<_> =
            alike.into_par_iter().with_max_len(1).map(weigh).collect::<Result<_>>()?;
        let numbered = all.into_iter().flatten().enumerate();
        Ok(numbered.map(|(k, (weights, shape, nodes))| (weights, (shape, (k, nodes)))).unzip())
    }

    /// The most radians of any pixel's phase in a metre of u, v and w.
    fn per_metre(&self, band: &Band) -> [f64; 3] {
        self.turns.farthest.map(|farthest| TAU * farthest * band.block().span()[1])
    }
}

/// Into how many segments to cut so many rows, whose phase turns by `band` from their middle to
/// either end; and about how many nodes each has. `None` if they are better left loose.
fn segments_for(rows: f64, band: f64, tolerance: f64) -> Option<(usize, f64)> {
    let parts = (band / MOST_TURN).ceil().max(1.0);
    // Shapes are rounded up, and so is the number of nodes.
    let nodes = nodes_needed(1.1 * band / parts, tolerance) + 0.5;
    let gains = parts * nodes <= MOST_KEPT * rows && rows >= parts * FEWEST_DUMPS as f64;
    gains.then_some((parts as usize, nodes))
}

//! Chooses the rings: where to cut the rows, and which rings to average.
//!
//! The rows fall into *classes*, by the coarsest pixels that they fit. A ring is some neighbouring
//! classes, on the pixels of the first.

use std::collections::HashMap;
use std::ops::Range;

use rayon::prelude::*;

use super::survey::{Pick, Survey};
use super::{Choice, INDEX_FRACTION, Piling, Planner, cost};
use crate::base::error::Result;
use crate::base::limits::STEPS;
use crate::base::progress::Monitor;
use crate::input::{Extent, Observation, RingParameters, Selection};
use crate::layout::{Coarse, Ladder, Turns, expected_nodes};

/// Rows of each class that are looked at.
const PICKS: usize = 128;
/// A further ring must gain this much on the one that it is cut from.
const SPLIT_HANDICAP: f64 = 1.04;
/// Nanoseconds of estimated work that pay for classing the rows, and for trying each cut.
pub(super) const WORTH_A_TRY: f64 = 5e7;
/// Rows are averaged only if that keeps less than this fraction, since their nodes take memory.
pub(crate) const MOST_KEPT: f64 = 0.55;

/// The rows that fit one step's pixels, and not the next's.
struct Class {
    step: usize,
    extent: Extent,
    picks: Vec<Pick>,
    /// The same rows, with nodes for channels.
    averaged: Vec<Pick>,
    /// Channels, and multiplications by a weight.
    channels: f64,
    products: f64,
    /// The channels of the blocks that it has rows in, and so needs weights for.
    designed: f64,
}

/// A way to do one ring. Its time and bytes include its interpolations.
#[derive(Clone, Copy)]
struct Offer {
    ring: RingParameters,
    choice: Choice,
}

pub(crate) struct RingPlanner<'a> {
    planner: &'a Planner<'a>,
    plain: Choice,
    tolerance: f64,
    ladder: Ladder,
    classes: Vec<Class>,
}

impl<'a> RingPlanner<'a> {
    /// With every step, if the plain method takes long enough for rings to be worth a look.
    pub fn if_worthwhile(
        planner: &'a Planner<'a>,
        plain: Choice,
        observation: &Observation,
        monitor: Monitor,
    ) -> Result<Option<Self>> {
        if plain.time < WORTH_A_TRY || is_hopeless(planner, observation) {
            return Ok(None);
        }
        Self::new(planner, plain, observation, &Vec::from_iter(0..STEPS), monitor)
    }

    /// Classes the rows by these rising steps, from 0. `None` if no interpolation is accurate enough.
    pub fn new(
        planner: &'a Planner<'a>,
        plain: Choice,
        observation: &Observation,
        steps: &[usize],
        monitor: Monitor,
    ) -> Result<Option<Self>> {
        let Some(tolerance) = planner.budget.tolerance() else { return Ok(None) };
        let ladder = Ladder::new(&planner.geometry, steps.iter().copied(), tolerance);
        let turns = Turns::new(&planner.geometry, observation);
        let mut classes: Vec<_> =
            (steps.iter().copied().zip(ladder.split(observation, planner.level, monitor)?))
                .map(|(step, selection)| {
                    Class::new(step, observation, &selection, turns, tolerance)
                })
                .collect();
        if let Some(Piling { forecast, .. }) = planner.piling {
            let factor =
                planner.survey.extent.samples as f64 / observation.extent.samples.max(1) as f64;
            let channels =
                observation.blocks.iter().map(|block| block.channels()).max().unwrap_or(0);
            for class in &mut classes {
                class.scale(factor);
                class.extent = forecast.widen(class.extent);
                class.designed = forecast.chunks() * channels as f64;
            }
            classes[0].extent.max[2] = planner.survey.extent.max[2];
        }
        Ok(Some(Self { planner, plain, tolerance, ladder, classes }))
    }

    /// The quickest rings within `max_bytes`.
    pub fn choose(&self, max_bytes: f64) -> Option<Choice> {
        let all = self.trimmed(0..self.classes.len())?;
        let mut known = HashMap::from([(all.clone(), self.best(all.clone(), max_bytes))]);
        let offers = self.divide(all, max_bytes, &mut known)?;
        self.join(&offers)
    }

    /// A ring for each class that has rows, whatever it costs.
    pub fn each_class(&self, averaged: impl Fn(usize) -> bool) -> Option<Choice> {
        let filled = (0..self.classes.len()).filter_map(|class| self.trimmed(class..class + 1));
        let offer = |class: Range<usize>| {
            self.offer(class.clone(), averaged(self.classes[class.start].step), f64::INFINITY)
        };
        self.join(&filled.map(offer).collect::<Option<Vec<_>>>()?)
    }

    fn join(&self, offers: &[Offer]) -> Option<Choice> {
        let rings: Vec<_> = offers.iter().map(|offer| offer.ring).collect();
        let (choices, double) = (offers.iter().map(|offer| &offer.choice), self.plain.double);
        Some(Choice {
            parameters: self.plain.parameters.with_rings(&rings, self.tolerance, double).ok()?,
            double,
            error: choices.clone().map(|choice| choice.error).fold(0.0, f64::max),
            time: choices.clone().map(|choice| choice.time).sum(),
            bytes: choices.map(|choice| choice.bytes).fold(0.0, f64::max),
            ..self.plain
        })
    }

    /// Cuts these classes in two where that gains most, and then each side likewise.
    fn divide(
        &self,
        classes: Range<usize>,
        max_bytes: f64,
        known: &mut HashMap<Range<usize>, Option<Offer>>,
    ) -> Option<Vec<Offer>> {
        let whole = known[&classes];
        let time = whole.map_or(self.plain.time, |offer| offer.choice.time);
        let mut halves: Vec<[Range<usize>; 2]> = (classes.start + 1..classes.end)
            .filter_map(|cut| {
                Some([self.trimmed(classes.start..cut)?, self.trimmed(cut..classes.end)?])
            })
            .collect();
        halves.dedup();
        // A short call can afford only a few tries, which are spread evenly.
        let tries = ((time / WORTH_A_TRY) as usize).min(halves.len());
        let halves: Vec<_> = (1..=tries)
            .map(|k| halves[(k * (halves.len() + 1)) / (tries + 1) - 1].clone())
            .collect();
        let unknown: Vec<_> = halves.iter().flatten().filter(|r| !known.contains_key(*r)).collect();
        let rate =
            |classes: &Range<usize>| (classes.clone(), self.best(classes.clone(), max_bytes));
        known.par_extend(unknown.into_par_iter().with_max_len(1).map(rate));
        let time_of = |half: &Range<usize>| known[half].map_or(f64::INFINITY, |o| o.choice.time);
        let timed = halves.into_iter().map(|halves| (halves.iter().map(time_of).sum(), halves));
        match timed.min_by(|a: &(f64, _), b| a.0.total_cmp(&b.0)) {
            Some((split, [outer, inner])) if SPLIT_HANDICAP * split < time => {
                let outer = self.divide(outer, max_bytes, known)?;
                Some([outer, self.divide(inner, max_bytes, known)?].concat())
            }
            _ => whole.map(|offer| vec![offer]),
        }
    }

    /// Without the empty classes at either end; `None` if all are empty.
    fn trimmed(&self, classes: Range<usize>) -> Option<Range<usize>> {
        let mut filled = classes.filter(|&class| self.classes[class].extent.samples > 0);
        let first = filled.next()?;
        Some(first..filled.next_back().unwrap_or(first) + 1)
    }

    fn best(&self, classes: Range<usize>, max_bytes: f64) -> Option<Offer> {
        let members = &self.classes[classes.clone()];
        let samples: f64 = members.iter().map(|class| class.extent.samples as f64).sum();
        let nodes: f64 = members.iter().map(|class| Pick::samples(&class.averaged)).sum();
        let may_average = nodes < MOST_KEPT * samples && !self.planner.interpolations.has_tracks();
        let ways = [false, true].into_iter().filter(|&averaged| !averaged || may_average);
        ways.filter_map(|averaged| self.offer(classes.clone(), averaged, max_bytes))
            .min_by(|a, b| a.choice.time.total_cmp(&b.choice.time))
    }

    fn offer(&self, classes: Range<usize>, averaged: bool, max_bytes: f64) -> Option<Offer> {
        let (coarse, members) =
            (self.ladder.pixels[classes.start].as_ref(), &self.classes[classes.clone()]);
        let (image, real_bytes) = (self.planner.geometry, self.planner.real_bytes());
        let vector_bytes = self.planner.level.vector_bytes();
        let picks =
            |class: &'_ Class| if averaged { &class.averaged } else { &class.picks }.clone();
        let picks: Vec<Pick> = members.iter().flat_map(picks).collect();
        let mut extent = members.iter().map(|class| class.extent).fold(Extent::EMPTY, Extent::join);
        let (mut time, mut bytes) = (cost::PER_RING, self.planner.survey.bytes);
        if averaged {
            extent.samples = Pick::samples(&picks) as usize;
            let sum = |of: fn(&Class) -> f64| members.iter().map(of).sum::<f64>();
            let work = [sum(|c| c.channels), sum(|c| c.products), sum(|c| c.designed)];
            time += cost::averaging(work, extent.samples as f64, real_bytes, vector_bytes);
            let nodes = 2.0 * real_bytes * extent.samples as f64;
            match self.planner.piling.map(|piling| nodes / piling.forecast.chunks()) {
                None => bytes += nodes,
                Some(of_chunk) if of_chunk > 0.5 * INDEX_FRACTION * max_bytes => return None,
                Some(_) => {}
            }
        }
        let mut resampling = 0.0;
        if let Some(coarse) = coarse {
            resampling = cost::resampling(coarse, &image, real_bytes, vector_bytes);
            bytes += real_bytes * coarse.geometry.pixels() as f64;
        }
        let in_stream = |piling| Piling { share: self.share(classes), resampling, ..piling };
        let piling = self.planner.piling.map(in_stream);
        if piling.is_none() {
            time += resampling;
        }
        let planner = Planner {
            geometry: coarse.map_or(image, |coarse| coarse.geometry),
            survey: &Survey::of(&picks, extent, bytes),
            interpolations: self
                .planner
                .interpolations
                .in_ring(coarse, averaged.then_some(self.tolerance)),
            double: Some(self.plain.double),
            piling,
            ..*self.planner
        };
        let choice = planner.choose(max_bytes).filter(|choice| choice.bytes <= max_bytes)?;
        let ring = RingParameters::new(members[0].step, averaged, &choice.parameters);
        Some(Offer { ring, choice: Choice { time: choice.time + time, ..choice } })
    }

    /// The fraction of a stream's piles for these classes: mostly by what they would need without
    /// rings, and partly in equal parts, since every ring has a kernel's width of layers.
    fn share(&self, classes: Range<usize>) -> f64 {
        const EQUAL_PART: f64 = 0.2;
        let (mut own, mut all) = ([0.0; 2], [0.0; 2]);
        for (number, class) in self.classes.iter().enumerate().filter(|(_, c)| c.extent.samples > 0)
        {
            let survey = Survey::of(&class.picks, class.extent, 0.0);
            let bytes =
                1.0 + cost::piled_bytes(&self.plain.design, &self.planner.geometry, &survey);
            all = [all[0] + bytes, all[1] + 1.0];
            if classes.contains(&number) {
                own = [own[0] + bytes, own[1] + 1.0];
            }
        }
        (1.0 - EQUAL_PART) * own[0] / all[0] + EQUAL_PART * own[1] / all[1]
    }
}

/// Whether the rows have too few channels to average, and few of them fit pixels twice as large.
/// Classing them all would then be a large part of planning, for nothing.
fn is_hopeless(planner: &Planner, observation: &Observation) -> bool {
    const FEW_CHANNELS: usize = 4;
    const FEW_ROWS: f64 = 0.25;
    if observation.blocks.iter().any(|block| block.channels() > FEW_CHANNELS) {
        return false;
    }
    let doubled = planner.budget.tolerance().and_then(|t| Coarse::new(&planner.geometry, 2, t));
    let Some(doubled) = doubled else { return false };
    let mut picks = Pick::some(observation, None, 4 * PICKS);
    let all = Pick::samples(&picks);
    picks.retain(|pick| {
        let block = &observation.blocks[pick.block];
        doubled.fits(block.uvw[pick.row], block.span()[1])
    });
    Pick::samples(&picks) < FEW_ROWS * all
}

impl Class {
    fn new(
        step: usize,
        observation: &Observation,
        selection: &Selection,
        turns: Turns,
        tolerance: f64,
    ) -> Self {
        let picks = Pick::some(observation, Some(selection), PICKS);
        let (mut channels, mut products) = (0.0, 0.0);
        let average = |pick: &Pick| {
            let block = &observation.blocks[pick.block];
            let (nodes, each) =
                expected_nodes(turns.grade(block, pick.uvw), block.channels(), tolerance);
            channels += pick.weight * block.channels() as f64;
            products += pick.weight * block.channels() as f64 * each;
            Pick { samples: nodes, span: block.span(), ..*pick }
        };
        let averaged = picks.iter().map(average).collect();
        let blocks = observation.blocks.iter().zip(&selection.rows);
        let designed =
            blocks.filter(|(_, rows)| !rows.is_empty()).map(|(b, _)| b.channels() as f64);
        let (extent, designed) = (selection.extent, designed.sum());
        Self { step, extent, picks, averaged, channels, products, designed }
    }

    /// As if it had so many times the rows.
    fn scale(&mut self, factor: f64) {
        self.picks.iter_mut().chain(&mut self.averaged).for_each(|pick| pick.weight *= factor);
        self.extent.samples = (self.extent.samples as f64 * factor) as usize;
        (self.channels, self.products) = (self.channels * factor, self.products * factor);
    }
}

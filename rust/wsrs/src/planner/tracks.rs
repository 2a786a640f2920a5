//! Chooses whether to average tracks in time, and the rings for their nodes.

use super::rings::{MOST_KEPT, WORTH_A_TRY};
use super::survey::Survey;
use super::{Choice, INDEX_FRACTION, Interpolations, Piling, Planner, cost};
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::input::Observation;
use crate::layout::{Averaging, Prospect, Tolerances, Tracks, expected_nodes};

/// Tracks are searched only if that may save this part of the work on their rows.
const LEAST_SAVING: f64 = 0.15;
/// The most bytes for each row while tracks are searched, with the nodes' coordinates.
const SEARCH_BYTES: f64 = 64.0;

/// Averaged tracks, whose nodes are imaged in place of the caller's rows.
pub(crate) struct Averaged {
    pub tracks: Averaging,
    survey: Survey,
    interpolations: Interpolations,
    /// For a stream, with nodes for samples.
    piling: Option<Piling>,
    /// The nanoseconds that averaging takes in a call, and about how many it saves.
    pub time: f64,
    pub saving: f64,
}

impl Averaged {
    /// If a first look at the rows promises a gain, and the nodes bear it out.
    pub fn if_worthwhile(
        planner: &Planner,
        plain: &Choice,
        given: &Observation,
        (max_bytes, monitor): (f64, Monitor),
    ) -> Result<Option<Self>> {
        let rows: usize = given.blocks.iter().map(|block| block.uvw.len()).sum();
        let has_room = given.bytes() as f64 + SEARCH_BYTES * rows as f64 <= max_bytes;
        let Some(tracks) =
            (plain.time >= WORTH_A_TRY && has_room).then(|| look(planner, given)).flatten()
        else {
            return Ok(None);
        };
        let real_bytes = planner.real_bytes();
        let (mut before, mut after) = (0.0, 0.0);
        for Prospect { block, uvw, weight, nodes } in tracks.prospects() {
            let grade = tracks.turns.grade(block, uvw);
            let (channels, _) = expected_nodes(grade, block.channels(), tracks.tolerances.channels);
            let [as_given, averaged] =
                cost::row_in_track(&plain.design, channels, nodes, real_bytes);
            (before, after) = (before + weight * as_given, after + weight * averaged);
        }
        let scale = planner.survey.extent.samples as f64 / given.extent.samples.max(1) as f64;
        let saving = scale * (before - after);
        if saving < cost::WEIGHTS_IN_TIME.max(LEAST_SAVING * scale * before) {
            return Ok(None);
        }
        let averaged = Self { saving, ..Self::new(planner, given, &tracks, monitor)? };
        let nodes = averaged.tracks.nodes.extent.samples as f64;
        let in_a_chunk = |piling: Piling| 2.0 * real_bytes * piling.forecast.chunk_samples;
        let fits =
            averaged.piling.is_none_or(|p| in_a_chunk(p) <= 0.5 * INDEX_FRACTION * max_bytes);
        Ok((fits && nodes < MOST_KEPT * given.extent.samples as f64).then_some(averaged))
    }

    /// Whatever it costs. `None` if no interpolation is accurate enough.
    pub fn regardless(
        planner: &Planner,
        given: &Observation,
        monitor: Monitor,
    ) -> Result<Option<Self>> {
        look(planner, given).map(|tracks| Self::new(planner, given, &tracks, monitor)).transpose()
    }

    fn new(
        planner: &Planner,
        given: &Observation,
        found: &Tracks,
        monitor: Monitor,
    ) -> Result<Self> {
        let (tracks, real_bytes) = (found.average(planner.level, monitor)?, planner.real_bytes());
        let nodes = tracks.nodes.extent.samples as f64;
        let (kept, rows) = (nodes / given.extent.samples.max(1) as f64, planner.piling.is_none());
        let piling = planner.piling.map(|p| Piling { forecast: p.forecast.keeping(kept), ..p });
        let survey = match piling {
            Some(piling) => piling.forecast.survey(&tracks.nodes, monitor)?,
            None => {
                let bytes = (given.bytes() + tracks.bytes()) as f64 + 2.0 * real_bytes * nodes;
                Survey { bytes, ..Survey::new(&tracks.nodes) }
            }
        };
        // A stream must allow for any rows in its later chunks.
        let interpolations =
            planner.interpolations.over_tracks(found.tolerances, rows.then_some(&tracks));
        let vector_bytes = planner.level.vector_bytes();
        let time = cost::of_averaging(&tracks, real_bytes, vector_bytes)
            * survey.extent.samples as f64
            / nodes.max(1.0);
        Ok(Self { tracks, survey, interpolations, piling, time, saving: 0.0 })
    }

    /// The planner for the nodes.
    pub fn planner<'a>(&'a self, planner: &Planner<'a>) -> Planner<'a> {
        Planner {
            survey: &self.survey,
            budget: planner.budget.beneath_tracks(),
            interpolations: self.interpolations,
            piling: self.piling,
            ..*planner
        }
    }

    /// Makes a choice for the nodes one for the caller's rows, whose `plain` method it carries.
    pub fn choice(&self, planner: &Planner, plain: &Choice, inner: Choice) -> Option<Choice> {
        let carried = inner.carrying(plain, planner.budget.beneath_tracks().tolerance()?)?;
        Some(Choice {
            parameters: carried.parameters.with_tracks(true),
            time: inner.time + self.time,
            ..carried
        })
    }
}

fn look<'a>(planner: &Planner, given: &'a Observation) -> Option<Tracks<'a>> {
    let tolerances = Tolerances::new(planner.budget.beneath_tracks().tolerance()?);
    Some(Tracks::new(given, &planner.geometry, tolerances))
}

//! Chooses among the ways to beat the plain method: averaged tracks, rings and a flat array.

use super::rings::WORTH_A_TRY;
use super::{Averaged, Choice, Flat, Planner, RingPlanner};
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::input::Observation;

/// They must gain this much, since only without them can `normal` be fused.
const HANDICAP: f64 = 1.1;

/// Tracks have no rival if they save this part of the time that is left. Planning one takes a pass
/// over all the rows.
const SURE_SAVING: f64 = 0.3;

/// A choice, and what it takes in place of the caller's rows.
pub(crate) struct Shortcut {
    pub choice: Choice,
    pub averaged: Option<Averaged>,
    /// Of the tracks' nodes, if there are any.
    pub flat: Option<Flat>,
}

/// The quickest within `max_bytes`, if it beats the plain method.
pub(crate) fn shortcut(
    planner: &Planner,
    plain: Choice,
    given: &Observation,
    limits: (f64, Monitor),
) -> Result<Option<Shortcut>> {
    let mut best = None;
    if let Some(averaged) = Averaged::if_worthwhile(planner, &plain, given, limits)? {
        let of_nodes = averaged.planner(planner);
        if let Some(whole) = of_nodes.choose(limits.0).filter(|whole| whole.bytes <= limits.0) {
            let (inner, flat) = as_they_are(&of_nodes, whole, &averaged.tracks.nodes, limits)?
                .unwrap_or((whole, None));
            let choice = averaged.choice(planner, &plain, inner);
            if let Some(choice) = choice.filter(|choice| HANDICAP * choice.time < plain.time) {
                let is_sure = averaged.saving > SURE_SAVING * choice.time;
                best = Some(Shortcut { choice, averaged: Some(averaged), flat });
                if is_sure {
                    return Ok(best);
                }
            }
        }
    }
    let rival = as_they_are(planner, plain, given, limits)?;
    let rival = rival.map(|(choice, flat)| Shortcut { choice, averaged: None, flat });
    Ok(rival.into_iter().chain(best).min_by(|a, b| a.choice.time.total_cmp(&b.choice.time)))
}

/// The same for rows that are not averaged in time.
fn as_they_are(
    planner: &Planner,
    plain: Choice,
    given: &Observation,
    (max_bytes, monitor): (f64, Monitor),
) -> Result<Option<(Choice, Option<Flat>)>> {
    let in_rings = |planner: &Planner, whole: Choice, observation: &Observation| {
        let rings = RingPlanner::if_worthwhile(planner, whole, observation, monitor)?;
        let choice = rings.and_then(|rings| rings.choose(max_bytes));
        Result::Ok(choice.filter(|choice| HANDICAP * choice.time < whole.time))
    };
    let mut best = None;
    if let Some(flat) = Flat::if_worthwhile(planner, &plain, given, (max_bytes, monitor))? {
        let inner = in_rings(&flat.planner(planner), flat.whole, &flat.turned)?;
        let choice = flat.choice(planner, &plain, inner.unwrap_or(flat.whole));
        best = choice.filter(|choice| HANDICAP * choice.time < plain.time).map(|c| (c, Some(flat)));
        if best.as_ref().is_some_and(|(choice, _)| choice.time < WORTH_A_TRY) {
            return Ok(best);
        }
    }
    let rival = in_rings(planner, plain, given)?.map(|choice| (choice, None));
    Ok(best.into_iter().chain(rival).min_by(|a, b| a.0.time.total_cmp(&b.0.time)))
}

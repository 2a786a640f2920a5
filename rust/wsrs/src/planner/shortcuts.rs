//! Chooses among the ways to beat the plain method: rings, a flat array, or both.

use super::rings::WORTH_A_TRY;
use super::{Choice, Flat, Planner, RingPlanner};
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::input::Observation;

/// They must gain this much, since only without them can `normal` be fused.
const HANDICAP: f64 = 1.1;

/// The quickest choice within `max_bytes`, if it beats the plain method; and its plane, if any.
pub(crate) fn shortcut(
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

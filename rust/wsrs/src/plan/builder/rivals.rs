//! Parameters that the planner may not choose, for testing them and for checking its choice.

use super::PlanBuilder;
use crate::base::error::Result;
use crate::base::limits::STEPS;
use crate::base::progress::Monitor;
use crate::base::real::Float;
use crate::input::{Observation, Parameters};
use crate::planner::{Averaged, Choice, Flat, Planner, RingPlanner, Survey, fit_plane};

impl<T: Float> PlanBuilder<'_, T> {
    /// All the parameters that `build` chooses among, with their estimated seconds
    /// on one core.
    #[doc(hidden)]
    pub fn alternatives(self) -> Result<Vec<(Parameters, f64)>> {
        let (observation, budget, level, _) = self.check()?;
        let all = self.planner(&Survey::new(&observation), budget, level).alternatives();
        Ok(all.iter().map(|choice| (choice.parameters, 1e-9 * choice.time)).collect())
    }

    /// Parameters with a ring at each of these steps, averaged or not, and perhaps as a `flat` array,
    /// whatever they cost; and their estimated seconds on one core. `None` if they cannot keep the
    /// accuracy.
    #[doc(hidden)]
    pub fn in_rings(
        self,
        rings: &[(usize, bool)],
        flat: bool,
    ) -> Result<Option<(Parameters, f64)>> {
        self.in_shortcuts(rings, flat, false)
    }

    /// The same, perhaps for the nodes of averaged `tracks`.
    #[doc(hidden)]
    pub fn in_shortcuts(
        self,
        rings: &[(usize, bool)],
        flat: bool,
        tracks: bool,
    ) -> Result<Option<(Parameters, f64)>> {
        let (observation, budget, level, limit) = self.check()?;
        let (survey, monitor) = (Survey::new(&observation), Monitor::at_start(self.progress));
        let planner = self.planner(&survey, budget, level);
        let plain = planner.choose(limit.bytes).ok_or_else(|| self.unreachable())?;
        let steps: Vec<_> =
            (0..STEPS).filter(|&s| s == 0 || rings.iter().any(|r| r.0 == s)).collect();
        let each_class = |planner: &Planner, whole, observation: &Observation| {
            let classes = RingPlanner::new(planner, whole, observation, &steps, monitor)?;
            Ok(classes.and_then(|classes| classes.each_class(|step| rings.contains(&(step, true)))))
        };
        let of_rows = |planner: &Planner, plain: Choice, rows: &Observation| {
            if !flat {
                return each_class(planner, plain, rows);
            }
            let found =
                Flat::new(planner, &plain, (rows, fit_plane(rows).0), (limit.bytes, monitor))?;
            let Some(flat) = found else { return Ok(None) };
            let inner = each_class(&flat.planner(planner), flat.whole, &flat.turned)?;
            Result::Ok(inner.and_then(|inner| flat.choice(planner, &plain, inner)))
        };
        let choice = if !tracks {
            of_rows(&planner, plain, &observation)?
        } else if let Some(averaged) = Averaged::regardless(&planner, &observation, monitor)?
            && let of_nodes = averaged.planner(&planner)
            && let Some(whole) = of_nodes.choose(limit.bytes)
        {
            of_rows(&of_nodes, whole, &averaged.tracks.nodes)?
                .and_then(|inner| averaged.choice(&planner, &plain, inner))
        } else {
            None
        };
        Ok(choice.map(|choice| (choice.parameters, 1e-9 * choice.time)))
    }
}

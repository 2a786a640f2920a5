//! Makes a stream, from a sample of its chunks.

use super::{PlanBuilder, Sources, check_plausible};
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::real::Float;
use crate::layout::{Ladder, Layout, Ring};
use crate::plan::Stream;
use crate::planner::{Choice, Forecast, Piling, Planner, shortcut};

impl<T: Float> PlanBuilder<'_, T> {
    /// Makes a stream for chunks like the blocks given, which are only a sample of them.
    #[doc(hidden)]
    pub fn stream(self, forecast: Forecast) -> Result<Stream<T>> {
        let (observation, budget, level, mut limit) = self.check()?;
        if self.max_memory.is_none() {
            limit.bytes *= 0.5; // the rest is for the chunks
        }
        check_plausible(&self.geometry, &observation.extent)?;
        let monitor = Monitor::at_start(self.progress);
        let survey = forecast.survey(&observation, monitor)?;
        let piling = Some(Piling { forecast, share: 1.0, resampling: 0.0 });
        let planner = Planner { piling, ..self.planner(&survey, budget, level) };
        let plain = planner.choose(limit.bytes).ok_or_else(|| self.unreachable())?;
        let found = shortcut(&planner, plain, &observation, (limit.bytes, monitor))?;
        let Choice { parameters, double, time, .. } =
            found.as_ref().map_or(plain, |found| found.choice);
        let flat = found.as_ref().and_then(|found| found.flat.as_ref());
        let extent = flat.map_or(survey.extent, |flat| flat.survey.extent);
        let sources = found.map(Sources::of).unwrap_or_default();
        let (observation, image) = (sources.rows(&observation), sources.pixels(&self.geometry));
        // The outermost ring takes whatever the others cannot, even if it has none of the sample.
        let outermost = parameters.rings().map_or(parameters, |chosen| chosen.list()[0].plain());
        let mut rings = vec![Ring::whole(Layout::new(*image, outermost, extent, level)?)];
        if let Some(chosen) = parameters.rings() {
            let list = chosen.list();
            let ladder = Ladder::new(image, list.iter().map(|ring| ring.step), chosen.tolerance);
            let selections = ladder.split(observation, level, monitor)?;
            for ((ring, coarse), selection) in
                list.iter().zip(ladder.pixels).zip(selections).skip(1)
            {
                let extent = forecast.widen(selection.extent);
                rings.push(Ring::empty(image, ring, coarse, extent, level)?);
            }
        }
        let chosen = (self.geometry, parameters, 1e-9 * time);
        Stream::new(chosen, (sources.warp().cloned(), rings), double, forecast.planes, limit.bytes)
    }
}

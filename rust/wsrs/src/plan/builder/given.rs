//! Makes a plan from parameters that the caller gives.

use super::{Limit, Made, PlanBuilder, Sources};
use crate::base::error::{Error, Result};
use crate::base::progress::Monitor;
use crate::base::real::Float;
use crate::base::simd::Level;
use crate::input::{Observation, Parameters};
use crate::layout::{Filter, Ring, Tolerances, Tracks, Warp};
use crate::planner::{Budget, Interpolations, Quality, fit_plane};

impl<T: Float> PlanBuilder<'_, T> {
    pub(super) fn as_given(
        &self,
        observation: &Observation,
        mut parameters: Parameters,
        budget: Budget,
        level: Level,
        limit: Limit,
    ) -> Result<Made> {
        let mut sources = self.sources_as_given(observation, &parameters, level)?;
        if parameters.rings().is_none() || (parameters.warp_taps() > 0 && sources.flat.is_none()) {
            (parameters, sources) = (parameters.without_rings(), Sources::default());
        }
        loop {
            let (rings, chosen) =
                (self.lay_out((observation, &sources), parameters, level)?, parameters.rings());
            let mut shared = Interpolations::new(T::DOUBLE).with_warp(sources.warp());
            if let (Some(tracks), Some(chosen)) = (&sources.tracks, chosen) {
                shared = shared.over_tracks(Tolerances::new(chosen.tolerance), Some(tracks));
            }
            let qualities: Vec<_> = rings.iter().map(|ring| Quality::of(&ring.layout)).collect();
            let error_in = |double| {
                let of_ring = |(ring, &quality): (&Ring, _)| {
                    let channels = ring.averaging().and(chosen).map(|chosen| chosen.tolerance);
                    let between = shared.in_ring(ring.coarse.as_ref(), channels);
                    between.error(quality, ring.layout.parameters.facets, double)
                };
                rings.iter().zip(&qualities).map(of_ring).fold(0.0, f64::max)
            };
            // Single precision will do if its rounding is lost in the error that is accepted.
            let accepted = budget.error(parameters.facets).max(2.0 * qualities[0].misfit);
            let single_fails =
                || error_in(false) > accepted || !budget.stays_adjoint(qualities[0], false);
            let double = T::DOUBLE || chosen.map_or_else(single_fails, |chosen| chosen.double);
            let (size, error_bound) = (rings[0].layout.facet_size(), error_in(double));
            match self.index((observation, &sources), rings, double, limit) {
                Err(Error::Memory { .. }) if chosen.is_some() => {
                    (parameters, sources) = (parameters.without_rings(), Sources::default())
                }
                // The same kernels serve smaller facets.
                Err(Error::Memory { .. })
                    if size[0].max(size[1]) > 64 && parameters.facets.iter().all(|&n| n < 32) =>
                {
                    let longer = usize::from(size[1] >= size[0]);
                    parameters.facets[longer] += parameters.facets[longer].div_ceil(2);
                }
                result => {
                    return result.map(|indexed| Made {
                        sources,
                        indexed,
                        parameters,
                        error_bound,
                    });
                }
            }
        }
    }

    /// Tracks, and a plane and its pixels, follow from the rows, so they are found again. There is
    /// no plane if these rows and this image can have none.
    fn sources_as_given(
        &self,
        given: &Observation,
        parameters: &Parameters,
        level: Level,
    ) -> Result<Sources> {
        let (mut sources, monitor) = (Sources::default(), Monitor::at_start(self.progress));
        let Some(rings) = parameters.rings().filter(|_| given.extent.samples > 0) else {
            return Ok(sources);
        };
        if rings.tracks {
            let tracks = Tracks::new(given, &self.geometry, Tolerances::new(rings.tolerance));
            sources.tracks = Some(tracks.average(level, monitor)?);
        }
        if let Some(filter) = Filter::new(rings.warp_taps, rings.tolerance) {
            let rows = sources.rows(given);
            let turned = rows.turned(fit_plane(rows).0, monitor)?;
            sources.flat =
                Warp::new(&self.geometry, (&turned, 1.0), filter).map(|warp| (turned, warp));
        }
        Ok(sources)
    }
}

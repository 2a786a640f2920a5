//! Chooses whether to image the rows as a flat array, and with which filter.

use super::survey::{Pick, Survey};
use super::{Choice, Forecast, Planner, cost};
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::input::{Frame, Observation};
use crate::layout::{Filter, Warp};

/// Rows to which the plane is fitted.
const PICKS: usize = 512;
/// The most of w's root mean square that the plane may leave.
const MOST_LEFT: f64 = 0.4;
/// Nanoseconds of estimated work that pay for a try.
const WORTH_A_TRY: f64 = 1e7;
/// A wide band keeps the warped pixels few, and a narrow one the filter short.
const BANDS: [f64; 2] = [0.37, 0.27];
/// How far a stream's rows may exceed those that it was shown: within their plane, and out of it.
const STREAM_HEADROOM: [f64; 2] = [1.1, 2.0];

/// The axes of the plane that fits the rows best, and the fraction of w that is left in them.
pub(crate) fn fit_plane(observation: &Observation) -> (Frame, f64) {
    let mut moments = [[0.0; 3]; 3];
    for Pick { block, row, weight, span, .. } in Pick::some(observation, None, PICKS) {
        let uvw = observation.blocks[block].uvw[row].map(|metres| metres * span[1]);
        for k in 0..9 {
            moments[k / 3][k % 3] += weight * uvw[k / 3] * uvw[k % 3];
        }
    }
    let [[uu, uv, uw], [_, vv, vw], [_, _, ww]] = moments;
    // Of the planes through baselines that lie in a line, this takes the least tilted.
    let ridge = 1e-9 * (uu + vv);
    let (uu, vv) = (uu + ridge, vv + ridge);
    let slopes = [uw * vv - vw * uv, vw * uu - uw * uv].map(|each| each / (uu * vv - uv * uv));
    let [a, b] = if slopes.iter().all(|slope| slope.is_finite()) { slopes } else { [0.0; 2] };
    let left = if ww > 0.0 { (1.0 - (a * uw + b * vw) / ww).max(0.0).sqrt() } else { 1.0 };
    (Frame::of_plane([a, b]), left)
}

/// Rows in the axes of their plane, and the pixels on which they are imaged.
pub(crate) struct Flat {
    pub turned: Observation,
    pub warp: Warp,
    pub survey: Survey,
    /// One ring on the warped pixels, without the time of the warp.
    pub whole: Choice,
}

impl Flat {
    /// If the rows lie near a plane, and the plain method takes long enough.
    pub fn if_worthwhile(
        planner: &Planner,
        plain: &Choice,
        given: &Observation,
        (max_bytes, monitor): (f64, Monitor),
    ) -> Result<Option<Self>> {
        // A stream that has seen only its first chunk cannot know that the rest share its plane.
        let is_known = planner.piling.is_none_or(|piling| piling.forecast.is_covered);
        if !is_known || plain.time < WORTH_A_TRY {
            return Ok(None);
        }
        let (frame, left) = fit_plane(given);
        if left > MOST_LEFT {
            return Ok(None);
        }
        Self::new(planner, plain, (given, frame), (max_bytes, monitor))
    }

    /// In these axes. `None` if no warp keeps the accuracy, within `max_bytes`.
    pub fn new(
        planner: &Planner,
        plain: &Choice,
        (given, frame): (&Observation, Frame),
        (max_bytes, monitor): (f64, Monitor),
    ) -> Result<Option<Self>> {
        let Some(tolerance) = planner.budget.tolerance() else { return Ok(None) };
        let turned = given.turned(frame, monitor)?;
        let (survey, headroom) = match planner.piling {
            None => (Survey::new(&turned), 1.0),
            Some(piling) => {
                let forecast = Forecast { headroom: STREAM_HEADROOM[1], ..piling.forecast };
                (forecast.survey(&turned, monitor)?, STREAM_HEADROOM[0])
            }
        };
        let offer = |band: f64| {
            let filter = Filter::new(Filter::taps_for(band, tolerance), tolerance)?;
            let warp = Warp::new(&planner.geometry, (&turned, headroom), filter)?;
            // What the planner counts already, with the turned rows beside the given ones.
            let bytes = (planner.survey.bytes - given.bytes() as f64).max(0.0)
                + survey.bytes
                + 2.0 * planner.real_bytes() * warp.geometry.pixels() as f64;
            let survey = Survey { bytes, ..survey.clone() };
            let whole = on_warped(planner, plain, &warp, &survey).choose(max_bytes)?;
            let time = whole.time + warp_time(planner, &warp);
            (whole.bytes <= max_bytes).then_some((time, warp, survey, whole))
        };
        let [wide, narrow] = BANDS;
        let is_coarse = |warp: &Warp| warp.geometry.pixels() < planner.geometry.pixels() / 2;
        let wide = offer(wide);
        let narrow =
            wide.as_ref().filter(|(_, warp, ..)| is_coarse(warp)).and_then(|_| offer(narrow));
        let best = wide.into_iter().chain(narrow).min_by(|a, b| a.0.total_cmp(&b.0));
        Ok(best.map(|(_, warp, survey, whole)| Self { turned, warp, survey, whole }))
    }

    /// The planner for the turned rows on the warped pixels.
    pub fn planner<'a>(&'a self, planner: &Planner<'a>) -> Planner<'a> {
        on_warped(planner, &self.whole, &self.warp, &self.survey)
    }

    /// Makes a choice for the warped pixels one for the image, whose `plain` method it carries.
    pub fn choice(&self, planner: &Planner, plain: &Choice, inner: Choice) -> Option<Choice> {
        let parameters = inner.carrying(plain, planner.budget.tolerance()?)?.parameters;
        Some(Choice {
            parameters: parameters.with_warp(self.warp.filter.taps),
            time: inner.time + warp_time(planner, &self.warp),
            ..inner
        })
    }
}

fn on_warped<'a>(
    planner: &Planner<'a>,
    like: &Choice,
    warp: &Warp,
    survey: &'a Survey,
) -> Planner<'a> {
    Planner {
        geometry: warp.geometry,
        survey,
        double: Some(like.double),
        interpolations: planner.interpolations.with_warp(Some(warp)),
        ..*planner
    }
}

fn warp_time(planner: &Planner, warp: &Warp) -> f64 {
    cost::warping(warp, planner.real_bytes(), planner.level.vector_bytes())
}

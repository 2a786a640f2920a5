//! Högbom's CLEAN on a list of bright pixels: Clark's minor cycle, or the "subminor loop" of
//! Offringa & Smirnov (2017). Planes are ordered by band, and then by polarisation.

use rayon::prelude::*;

use super::joining::{Joining, RUN, highest};
use super::prefetch;
use crate::parts::vectorised;

/// With fewer values than these, waking another thread costs more than it saves. Most of those
/// that are fetched from a PSF miss the cache.
const LEAST_FETCHED: usize = 1 << 12;
const LEAST_KEPT: usize = 1 << 17;

/// One for each band, with its peak at `(height / 2, width / 2)`.
pub struct Psfs<'a> {
    pub bands: Vec<&'a [f32]>,
    pub height: u32,
    pub width: u32,
    /// Its values lie 2 to this power of pixels apart, and the nearest one is taken.
    pub shift: u32,
}

/// In the image's pixels.
#[derive(Clone, Copy)]
pub struct Places<'a> {
    pub rows: &'a [i32],
    pub columns: &'a [i32],
}

impl<'a> Places<'a> {
    fn runs(self) -> impl Iterator<Item = Self> {
        let runs = self.rows.chunks(RUN).zip(self.columns.chunks(RUN));
        runs.map(|(rows, columns)| Self { rows, columns })
    }
}

impl Psfs<'_> {
    /// Fills `out`, which is (bands, pixels), with one run's response to a component.
    #[inline(always)]
    fn fetch(&self, run: Places, (row, column): (i32, i32), out: &mut [f32]) {
        let (count, half) = (run.rows.len(), (1 << self.shift) / 2);
        let places = &mut [0; RUN][..count];
        for ((place, y), x) in places.iter_mut().zip(run.rows).zip(run.columns) {
            let y = (((y - row + half) >> self.shift) as u32).wrapping_add(self.height / 2);
            let x = (((x - column + half) >> self.shift) as u32).wrapping_add(self.width / 2);
            let is_inside = (y < self.height) & (x < self.width);
            *place = if is_inside { y as usize * self.width as usize + x as usize } else { !0 };
        }
        for psf in &self.bands {
            places.iter().for_each(|&at| prefetch(psf, at.min(psf.len())));
        }
        for (psf, out) in self.bands.iter().zip(out.chunks_mut(count)) {
            let last = psf.len() - 1;
            // No branch, so that many cache misses overlap.
            for (to, &at) in out.iter_mut().zip(&*places) {
                *to = psf[at.min(last)] * f32::from(at <= last);
            }
        }
    }
}

/// Takes `fluxes`, one for each plane, times `response` from `values`, which is (planes, `count`).
#[inline(always)]
fn take_away(values: &mut [f32], count: usize, response: &[f32], fluxes: &[f32]) {
    let pols = values.len() / response.len();
    let bands = values.chunks_mut(count * pols).zip(fluxes.chunks(pols));
    for (response, (planes, fluxes)) in response.chunks(count).zip(bands) {
        for (plane, flux) in planes.chunks_mut(count).zip(fluxes) {
            plane.iter_mut().zip(response).for_each(|(value, psf)| *value -= flux * psf);
        }
    }
}

/// One run's part of `values`, which is (planes, `count`).
fn run_of(values: &[f32], count: usize, run: usize) -> Vec<f32> {
    let span = run * RUN..count.min((run + 1) * RUN);
    values.chunks(count).flat_map(|plane| &plane[span.clone()]).copied().collect()
}

/// Subtracts `components`, whose `fluxes` are (components, planes), from the `pixels`' `values`,
/// which are (planes, pixels).
pub fn subtract(
    psfs: &Psfs,
    components: Places,
    fluxes: &[f32],
    pixels: Places,
    values: &mut [f32],
) {
    let (count, fetches) = (pixels.rows.len(), RUN * psfs.bands.len() * components.rows.len());
    if count == 0 || fetches == 0 {
        return;
    }
    let runs: Vec<_> = pixels.runs().collect();
    let runs = runs.par_iter().enumerate().with_min_len((8 * LEAST_FETCHED).div_ceil(fetches));
    let results = runs.map(|(number, &run)| {
        let (mut own, length) = (run_of(values, count, number), run.rows.len());
        let mut response = vec![0.0; psfs.bands.len() * length];
        vectorised!(for (component, fluxes) in fluxes.chunks(values.len() / count).enumerate() {
            let at = (components.rows[component], components.columns[component]);
            psfs.fetch(run, at, &mut response);
            take_away(&mut own, length, &response, fluxes);
        });
        own
    });
    for (number, own) in results.collect::<Vec<_>>().iter().enumerate() {
        let length = RUN.min(count - number * RUN);
        for (plane, own) in values.chunks_mut(count).zip(own.chunks(length)) {
            plane[number * RUN..][..length].copy_from_slice(own);
        }
    }
}

/// The pixels to clean.
pub struct Pixels<'a> {
    pub places: Places<'a>,
    /// They multiply the scores.
    pub factors: &'a [f32],
    /// (planes, pixels)
    pub values: &'a [f32],
}

pub struct Rules<'a> {
    /// (bands, bands): from a peak's values to the fluxes that are taken.
    pub step: &'a [f32],
    /// Stop at this score.
    pub floor: f32,
    pub iterations: u64,
    pub stop_at_negative: bool,
    /// How many PSF values may be kept. Most pixels that are cleaned once are cleaned again.
    pub kept_values: usize,
}

/// Some of the pixels, with their own copy of what changes.
struct Run<'a> {
    places: Places<'a>,
    factors: Vec<f32>,
    values: Vec<f32>,
    scores: Vec<f32>,
    top: f32,
}

impl Run<'_> {
    #[inline(always)]
    fn score(&mut self, joining: &Joining) {
        let count = self.scores.len();
        joining.score(|plane| &self.values[plane * count..], 1.0, &mut self.scores);
        self.scores.iter_mut().zip(&self.factors).for_each(|(score, factor)| *score *= factor);
        self.top = highest(&self.scores);
    }

    fn best(&self) -> usize {
        self.scores.iter().position(|&score| score == self.top).unwrap_or(0)
    }
}

/// Adds the components to `taken`, which is (pixels, planes). Gives the number of iterations, and
/// whether a negative peak ended them.
pub fn clean(
    joining: &Joining,
    psfs: &Psfs,
    pixels: &Pixels,
    rules: &Rules,
    taken: &mut [f64],
    goes_on: &(dyn Fn() -> bool + Sync),
) -> (u64, bool) {
    let (count, bands, pols) = (pixels.factors.len(), joining.bands.len(), joining.pols.len());
    let runs = pixels.places.runs().zip(pixels.factors.chunks(RUN)).enumerate();
    let runs = runs.map(|(number, (places, factors))| {
        let (values, scores) = (run_of(pixels.values, count, number), vec![0.0; factors.len()]);
        let mut run = Run { places, factors: factors.to_vec(), values, scores, top: 0.0 };
        run.score(joining);
        run
    });
    let mut runs: Vec<_> = runs.collect();
    let (mut values, mut fluxes) = (vec![0.0; bands * pols], vec![0.0; bands * pols]);
    // For each pixel, the others' response to it, if that is kept.
    let (mut responses, mut spare) = (vec![Vec::new(); count], vec![0.0; bands * count]);
    let (mut iterations, mut room) = (0, rules.kept_values);
    while iterations < rules.iterations && goes_on() {
        let best = (0..runs.len()).max_by(|&a, &b| runs[a].top.total_cmp(&runs[b].top));
        let Some(number) = best.filter(|&number| runs[number].top > rules.floor) else { break };
        let run = &runs[number];
        let (score, place) = (run.top, run.best());
        for (plane, value) in values.iter_mut().enumerate() {
            *value = run.values[plane * run.scores.len() + place];
        }
        if rules.stop_at_negative && joining.is_negative(&values) {
            return (iterations, true);
        }
        for (plane, flux) in fluxes.iter_mut().enumerate() {
            let own = values[plane % pols..].iter().step_by(pols);
            let row = &rules.step[plane / pols * bands..][..bands];
            *flux = own.zip(row).map(|(value, factor)| value * factor).sum();
            taken[(number * RUN + place) * bands * pols + plane] += f64::from(*flux);
        }
        let at = (run.places.rows[place], run.places.columns[place]);
        let kept = &mut responses[number * RUN + place];
        let is_known = !kept.is_empty();
        if !is_known && room >= spare.len() {
            (*kept, room) = (vec![0.0; spare.len()], room - spare.len());
        }
        let response = if kept.is_empty() { &mut spare } else { kept };
        let update = |(run, response): (&mut Run, &mut [f32])| {
            vectorised!({
                if !is_known {
                    psfs.fetch(run.places, at, response);
                }
                take_away(&mut run.values, run.scores.len(), response, &fluxes);
                run.score(joining);
            })
        };
        let parts = runs.par_iter_mut().zip(response.par_chunks_mut(bands * RUN));
        let least = if is_known { LEAST_KEPT } else { LEAST_FETCHED };
        parts.with_min_len(least.div_ceil(bands * RUN)).for_each(update);
        iterations += 1;
        // A fitted spectrum may be unable to lower a sum of squares. Such a pixel is given up.
        let run = &mut runs[number];
        if joining.squares && run.best() == place && run.top > 0.9999 * score {
            run.factors[place] = 0.0;
            run.score(joining);
        }
    }
    (iterations, false)
}

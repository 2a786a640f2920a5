//! Högbom's CLEAN on a list of bright pixels: Clark's minor cycle, or the "subminor loop" of
//! Offringa & Smirnov (2017). Planes are ordered by band, and then by polarisation.

use rayon::prelude::*;

/// Pixels that are worked on together, few enough for their temporaries to stay in cache.
pub const RUN: usize = 1024;
/// With fewer PSF values than this to fetch, waking other threads costs more than it saves.
const LEAST_FOR_THREADS: usize = 8192;

/// How the planes give one score, whose peak is cleaned.
pub struct Joining {
    pub bands: Vec<f32>,
    /// Of each polarisation's square. Zero for those that only follow.
    pub pols: Vec<f32>,
    /// Whether the bands' squares are added, and not their values.
    pub squares: bool,
    pub non_negative: bool,
}

impl Joining {
    /// The only polarisation that is searched, if its sign survives.
    fn signed_pol(&self) -> Option<usize> {
        let mut searched = (0..self.pols.len()).filter(|&pol| self.pols[pol] > 0.0);
        searched.next().filter(|_| searched.next().is_none() && !self.squares)
    }

    /// Fills `out`, of at most [`RUN`] pixels, from the same pixels of each `plane`.
    pub fn score<'a>(&self, plane: impl Fn(usize) -> &'a [f32], out: &mut [f32]) {
        let add = |pol: usize, sums: &mut [f32]| {
            sums.fill(0.0);
            for (band, &weight) in self.bands.iter().enumerate() {
                let pairs = sums.iter_mut().zip(plane(band * self.pols.len() + pol));
                if self.squares {
                    pairs.for_each(|(sum, value)| *sum += weight * value * value);
                } else {
                    pairs.for_each(|(sum, value)| *sum += weight * value);
                }
            }
        };
        if let Some(pol) = self.signed_pol() {
            add(pol, out);
            if !self.non_negative {
                out.iter_mut().for_each(|score| *score = score.abs());
            }
            return;
        }
        let sums = &mut [0.0; RUN][..out.len()];
        out.fill(0.0);
        for (pol, &weight) in self.pols.iter().enumerate().filter(|(_, weight)| **weight > 0.0) {
            add(pol, sums);
            for (score, &sum) in out.iter_mut().zip(&*sums) {
                *score += weight * if self.squares { sum } else { sum * sum };
            }
        }
        out.iter_mut().for_each(|score| *score = score.sqrt());
    }

    fn is_negative(&self, values: &[f32]) -> bool {
        self.signed_pol().is_some_and(|pol| {
            let own = values[pol..].iter().step_by(self.pols.len());
            own.zip(&self.bands).map(|(value, weight)| value * weight).sum::<f32>() < 0.0
        })
    }
}

/// One for each band, with its peak at `(height / 2, width / 2)`.
pub struct Psfs<'a> {
    pub bands: Vec<&'a [f32]>,
    pub height: u32,
    pub width: u32,
}

/// The pixels to clean.
pub struct Pixels<'a> {
    pub rows: &'a [i32],
    pub columns: &'a [i32],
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
}

/// Some of the pixels, with their own copy of what changes.
struct Run<'a> {
    rows: &'a [i32],
    columns: &'a [i32],
    factors: Vec<f32>,
    values: Vec<f32>,
    best: (f32, usize),
}

impl Run<'_> {
    fn find_best(&mut self, joining: &Joining) {
        let count = self.rows.len();
        let scores = &mut [0.0; RUN][..count];
        joining.score(|plane| &self.values[plane * count..][..count], scores);
        scores.iter_mut().zip(&self.factors).for_each(|(score, factor)| *score *= factor);
        // Positive floats are ordered as their bits are, and an integer maximum is vectorised.
        let top = scores.iter().map(|score| score.to_bits() as i32).max().unwrap_or(0);
        let place = scores.iter().position(|score| score.to_bits() as i32 == top).unwrap_or(0);
        self.best = (scores[place], place);
    }

    fn subtract(&mut self, psfs: &Psfs, (row, column): (i32, i32), fluxes: &[f32]) {
        let (count, pols) = (self.rows.len(), fluxes.len() / psfs.bands.len());
        let (top, left) = (row - (psfs.height / 2) as i32, column - (psfs.width / 2) as i32);
        let (places, response) = (&mut [0; RUN][..count], &mut [0.0; RUN][..count]);
        for ((place, y), x) in places.iter_mut().zip(self.rows).zip(self.columns) {
            let (y, x) = ((y - top) as u32, (x - left) as u32);
            let is_inside = (y < psfs.height) & (x < psfs.width);
            *place = if is_inside { y as usize * psfs.width as usize + x as usize } else { !0 };
        }
        let bands = self.values.chunks_mut(count * pols).zip(fluxes.chunks(pols));
        for (psf, (planes, fluxes)) in psfs.bands.iter().zip(bands) {
            let (last, pairs) = (psf.len() - 1, response.iter_mut().zip(&*places));
            // No branch, so that many cache misses overlap.
            pairs.for_each(|(to, &at)| *to = psf[at.min(last)] * f32::from(at <= last));
            for (plane, flux) in planes.chunks_mut(count).zip(fluxes) {
                plane.iter_mut().zip(&*response).for_each(|(value, psf)| *value -= flux * psf);
            }
        }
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
    goes_on: impl Fn() -> bool,
) -> (u64, bool) {
    let (count, bands, pols) = (pixels.rows.len(), joining.bands.len(), joining.pols.len());
    let runs = (0..count).step_by(RUN).map(|first| {
        let span = first..count.min(first + RUN);
        let values = pixels.values.chunks(count).flat_map(|plane| &plane[span.clone()]);
        let mut run = Run {
            rows: &pixels.rows[span.clone()],
            columns: &pixels.columns[span.clone()],
            factors: pixels.factors[span.clone()].to_vec(),
            values: values.copied().collect(),
            best: (0.0, 0),
        };
        run.find_best(joining);
        run
    });
    let mut runs: Vec<_> = runs.collect();
    let (mut values, mut fluxes) = (vec![0.0; bands * pols], vec![0.0; bands * pols]);
    let mut iterations = 0;
    while iterations < rules.iterations && goes_on() {
        let best = (0..runs.len()).max_by(|&a, &b| runs[a].best.0.total_cmp(&runs[b].best.0));
        let Some(number) = best.filter(|&number| runs[number].best.0 > rules.floor) else { break };
        let run = &mut runs[number];
        let ((score, place), length) = (run.best, run.rows.len());
        for (plane, value) in values.iter_mut().enumerate() {
            *value = run.values[plane * length + place];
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
        let at = (run.rows[place], run.columns[place]);
        let update = |run: &mut Run| {
            run.subtract(psfs, at, &fluxes);
            run.find_best(joining);
        };
        if count * bands < LEAST_FOR_THREADS {
            runs.iter_mut().for_each(update);
        } else {
            runs.par_iter_mut().for_each(update);
        }
        iterations += 1;
        // A fitted spectrum may be unable to lower a sum of squares. Such a pixel is given up.
        let run = &mut runs[number];
        if joining.squares && run.best.1 == place && run.best.0 > 0.9999 * score {
            run.factors[place] = 0.0;
            run.find_best(joining);
        }
    }
    (iterations, false)
}

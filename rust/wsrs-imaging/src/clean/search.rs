//! Finds the brightest pixels of whole residuals.

use rayon::prelude::*;

use super::joining::{Joining, RUN, highest};
use crate::parts::{PART, vectorised};

/// Scores are counted by their bits above these, so in steps of 3 to 6%.
const FINE_BITS: u32 = 19;

/// They multiply the scores, and have the image's pixels.
pub enum Factors<'a> {
    Ones,
    Mask(&'a [bool]),
    Values(&'a [f32]),
}

/// Residuals on a lattice, which has every `step`th pixel of an image that is `image_width` wide.
pub struct Planes<'a> {
    pub joining: &'a Joining,
    pub values: Vec<&'a [f32]>,
    /// It multiplies the values.
    pub gain: f32,
    pub factors: Factors<'a>,
    pub image_width: usize,
    pub step: usize,
}

impl Planes<'_> {
    /// Fills `tops` with the highest score of each run. Every row is cut into runs.
    pub fn scan(&self, tops: &mut [f32]) {
        tops.par_chunks_mut(PART / RUN).enumerate().for_each(|(task, tops)| {
            let scores = &mut [0.0; RUN];
            vectorised!(for (run, top) in tops.iter_mut().enumerate() {
                *top = highest(self.scores(task * PART / RUN + run, scores).1);
            })
        });
    }

    /// A level between `lowest` and `highest` that about `most` scores exceed, and their places in
    /// the flat lattice. Only the runs whose `tops` exceed it are read.
    pub fn select(
        &self,
        tops: &[f32],
        lowest: f32,
        highest: f32,
        most: usize,
    ) -> (f32, Vec<isize>) {
        let runs_above =
            |level| (0..tops.len()).filter(|&run| tops[run] > level).collect::<Vec<_>>();
        let (mut level, mut runs) = (lowest, runs_above(lowest));
        if runs.len() * RUN > most {
            level = self.level_of(&runs, lowest, most).min(highest).max(lowest);
            runs = runs_above(level);
        }
        let tasks = runs.par_chunks(PART / RUN).map(|runs| {
            let (mut places, scores) = (Vec::new(), &mut [0.0; RUN]);
            vectorised!(for &run in runs {
                let (first, scores) = self.scores(run, scores);
                let bright = (0..scores.len()).filter(|&pixel| scores[pixel] > level);
                places.extend(bright.map(|pixel| (first + pixel) as isize));
            });
            places
        });
        (level, tasks.collect::<Vec<_>>().concat())
    }

    /// One that no more than `most` scores exceed, of those above `lowest`.
    fn level_of(&self, runs: &[usize], lowest: f32, most: usize) -> f32 {
        let none = || vec![0usize; 1 << (31 - FINE_BITS)];
        let tasks = runs.par_chunks(PART / RUN).map(|runs| {
            let (mut counts, scores) = (none(), &mut [0.0; RUN]);
            vectorised!(for &run in runs {
                let (_, scores) = self.scores(run, scores);
                for score in scores.iter().filter(|&&score| score > lowest.max(0.0)) {
                    counts[(score.to_bits() >> FINE_BITS) as usize] += 1;
                }
            });
            counts
        });
        let counts = tasks.reduce_with(|a, b| a.iter().zip(b).map(|(a, b)| a + b).collect());
        let mut above = 0;
        let full = counts.unwrap_or_default().iter().rposition(|count| {
            above += count;
            above > most
        });
        full.map_or(lowest, |bin| f32::from_bits((bin as u32 + 1) << FINE_BITS))
    }

    /// A run's first place in the flat lattice, and its scores.
    #[inline(always)]
    fn scores<'s>(&self, run: usize, out: &'s mut [f32; RUN]) -> (usize, &'s [f32]) {
        let width = self.image_width.div_ceil(self.step);
        let (row, column) = (run / width.div_ceil(RUN), run % width.div_ceil(RUN) * RUN);
        let (first, out) = (row * width + column, &mut out[..RUN.min(width - column)]);
        self.joining.score(|plane| &self.values[plane][first..], self.gain, out);
        let pixel = (row * self.image_width + column) * self.step;
        match self.factors {
            Factors::Ones => {}
            Factors::Mask(mask) => multiply(out, &mask[pixel..], self.step),
            Factors::Values(values) => multiply(out, &values[pixel..], self.step),
        }
        (first, out)
    }
}

#[inline(always)]
fn multiply<F: Copy + Into<f32>>(scores: &mut [f32], factors: &[F], step: usize) {
    if step == 1 {
        scores.iter_mut().zip(factors).for_each(|(score, &factor)| *score *= factor.into());
    } else {
        let pairs = scores.iter_mut().zip(factors.iter().step_by(step));
        pairs.for_each(|(score, &factor)| *score *= factor.into());
    }
}

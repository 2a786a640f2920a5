//! A summary of the uv coverage, from which the cost of any grid can be estimated at once.

use crate::input::{Extent, Observation, Selection};

/// Rows that are looked at.
const SAMPLED_ROWS: usize = 2048;
const OCTAVES: usize = 12;

/// The rows in one octave of baseline length. Lengths are in wavelengths.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Octave {
    pub rows: f64,
    pub samples: f64,
    /// How far the rows move along u, v and w from first channel to last, summed.
    pub travel: [f64; 3],
    /// The largest |w|.
    pub w_max: f64,
    /// The area of the uv plane that it covers.
    pub area: f64,
}

#[derive(Debug, Clone)]
pub(crate) struct Survey {
    pub extent: Extent,
    pub octaves: Vec<Octave>,
    /// The bytes that a plan needs whatever its layout: coordinates, flags, nodes, coarse pixels.
    pub bytes: f64,
}

/// A row that stands for `weight` rows.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pick {
    pub block: usize,
    pub row: usize,
    pub weight: f64,
    /// |u|, |v| and |w| in metres, and the lowest and highest scale.
    pub uvw: [f64; 3],
    pub span: [f64; 2],
    pub samples: f64,
}

impl Pick {
    /// About `count` of the selected rows, or of all.
    pub fn some(
        observation: &Observation,
        selection: Option<&Selection>,
        count: usize,
    ) -> Vec<Self> {
        let listed = |block: usize| selection.map(|selection| &selection.rows[block]);
        let rows_in = |block| listed(block).map_or(observation.blocks[block].uvw.len(), Vec::len);
        let all_rows: usize = (0..observation.blocks.len()).map(rows_in).sum();
        let mut all = Vec::with_capacity(count.min(all_rows));
        for (number, block) in observation.blocks.iter().enumerate() {
            let rows = rows_in(number);
            let picks = rows.min((count * rows).div_ceil(all_rows.max(1)));
            let weight = rows as f64 / picks as f64;
            for pick in 0..picks {
                // Jitter by the golden ratio, or the picks could keep hitting the same baselines.
                let jitter = f64::from((pick as u32).wrapping_mul(0x9e37_79b9)) / 2f64.powi(32);
                let place = (((pick as f64 + jitter) * weight) as usize).min(rows - 1);
                let row = listed(number).map_or(place, |rows| rows[place] as usize);
                let Some((span, samples)) = block.row_span(row) else { continue };
                let uvw = block.uvw[row].map(f64::abs);
                all.push(Self { block: number, row, weight, uvw, span, samples: samples as f64 });
            }
        }
        all
    }

    /// The samples that they stand for.
    pub fn samples(picks: &[Self]) -> f64 {
        picks.iter().map(|pick| pick.weight * pick.samples).sum()
    }
}

impl Survey {
    pub fn new(observation: &Observation) -> Self {
        Self::of_rows(observation, None)
    }

    pub(super) fn of_rows(observation: &Observation, selection: Option<&Selection>) -> Self {
        let extent = selection.map_or(observation.extent, |selection| selection.extent);
        let picks = Pick::some(observation, selection, SAMPLED_ROWS);
        Self::of(&picks, extent, observation.bytes() as f64)
    }

    pub(super) fn of(picks: &[Pick], extent: Extent, bytes: f64) -> Self {
        let longest = extent.max[0].max(extent.max[1]);
        let mut octaves = [Octave::default(); OCTAVES];
        for &Pick { weight, uvw, span: [low, high], samples, .. } in picks {
            let shorter = longest / ((uvw[0] * uvw[0] + uvw[1] * uvw[1]).sqrt() * high);
            let below = (shorter as u32).max(1).ilog2();
            let octave = &mut octaves[(below as usize).min(OCTAVES - 1)];
            octave.rows += weight;
            octave.samples += weight * samples;
            octave.w_max = octave.w_max.max(uvw[2] * high);
            for axis in 0..3 {
                octave.travel[axis] += weight * uvw[axis] * (high - low);
            }
        }
        for (below, octave) in octaves.iter_mut().enumerate() {
            let ellipse = std::f64::consts::PI * extent.max[0] * extent.max[1];
            octave.area = 0.75 * ellipse / 4f64.powi(below as i32);
        }
        let octaves = octaves.into_iter().filter(|octave| octave.rows > 0.0).collect();
        Self { extent, octaves, bytes }
    }

    /// As if there were this many samples, spread in the same way.
    pub fn scaled_to(mut self, samples: f64) -> Self {
        let factor = (samples / self.extent.samples.max(1) as f64).max(1.0);
        self.bytes = 0.0; // a chunk's coordinates count with its index
        self.extent.samples = (self.extent.samples as f64 * factor) as usize;
        for octave in &mut self.octaves {
            (octave.rows, octave.samples) = (octave.rows * factor, octave.samples * factor);
            octave.travel = octave.travel.map(|travel| travel * factor);
        }
        self
    }
}

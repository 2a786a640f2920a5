//! A summary of the uv coverage, from which the cost of any grid can be estimated at once.

use crate::input::{Extent, Observation};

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
    /// The bytes that a plan needs for the coordinates and flags.
    pub bytes: f64,
}

impl Survey {
    pub fn new(observation: &Observation) -> Self {
        let extent = observation.extent;
        let longest = extent.max[0].max(extent.max[1]);
        let mut octaves = [Octave::default(); OCTAVES];
        let all_rows: usize = observation.blocks.iter().map(|block| block.uvw.len()).sum();
        for block in &observation.blocks {
            let rows = block.uvw.len();
            let picks = rows.min((SAMPLED_ROWS * rows).div_ceil(all_rows.max(1)));
            let weight = rows as f64 / picks as f64;
            for pick in 0..picks {
                // Jitter by the golden ratio, or the picks could keep hitting the same baselines.
                let jitter = (pick as f64 * 0.618_033_988_749_895).fract();
                let row = (((pick as f64 + jitter) * weight) as usize).min(rows - 1);
                let Some(([low, high], samples)) = block.row_span(row) else { continue };
                let uvw = block.uvw[row].map(f64::abs);
                let below = (longest / (uvw[0].hypot(uvw[1]) * high)).log2();
                let octave = &mut octaves[(below as usize).min(OCTAVES - 1)];
                octave.rows += weight;
                octave.samples += weight * samples as f64;
                octave.w_max = octave.w_max.max(uvw[2] * high);
                for axis in 0..3 {
                    octave.travel[axis] += weight * uvw[axis] * (high - low);
                }
            }
        }
        for (below, octave) in octaves.iter_mut().enumerate() {
            let ellipse = std::f64::consts::PI * extent.max[0] * extent.max[1];
            octave.area = 0.75 * ellipse / 4f64.powi(below as i32);
        }
        let octaves = octaves.into_iter().filter(|octave| octave.rows > 0.0).collect();
        Self { extent, octaves, bytes: observation.bytes() as f64 }
    }

    /// As if there were this many samples, spread in the same way.
    pub fn scaled_to(mut self, samples: f64) -> Self {
        let factor = (samples / self.extent.samples.max(1) as f64).max(1.0);
        self.extent.samples = (self.extent.samples as f64 * factor) as usize;
        for octave in &mut self.octaves {
            (octave.rows, octave.samples) = (octave.rows * factor, octave.samples * factor);
            octave.travel = octave.travel.map(|travel| travel * factor);
        }
        self
    }
}

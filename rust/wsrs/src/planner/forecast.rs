//! What the planner assumes of a stream, whose samples it cannot all see.

use super::Survey;
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::input::{Extent, Observation, Selection};

/// Each chunk that is added to a brick rounds it again, so a pile takes no more than this many.
pub(crate) const MOST_CHUNKS: usize = 256;
/// What that many roundings add to those of one plan.
pub(crate) const CHUNK_ROUNDING: f64 = 2.0;
/// The fraction of the memory that is kept for the next chunk's index.
pub(crate) const INDEX_FRACTION: f64 = 0.15;

/// What a stream should expect, beyond the samples that it is shown.
#[derive(Debug, Clone, Copy)]
pub struct Forecast {
    /// Samples in all, and in a typical chunk.
    pub samples: f64,
    /// As above.
    pub chunk_samples: f64,
    /// Images, such as polarisations, that share the coordinates.
    pub planes: usize,
    /// The factor by which |w| may exceed the largest shown.
    pub headroom: f64,
    /// Whether the samples shown come from all over the observation.
    pub is_covered: bool,
    /// Whether the chunks come in order of their angle in the uv plane, and so share few tiles.
    pub by_angle: bool,
}

impl Forecast {
    /// What to allow for, given the extent of the samples that were shown.
    pub(crate) fn widen(&self, Extent { samples, max: [u, v, w], .. }: Extent) -> Extent {
        Extent { samples, w_min: 0.0, max: [u, v, w * self.headroom] }
    }

    /// Of all the samples, given those that were shown.
    pub(crate) fn survey(&self, shown: &Observation, monitor: Monitor) -> Result<Survey> {
        let mut survey = Survey::new(shown).scaled_to(self.samples);
        // An averaged ring's nodes span the whole band, whatever is flagged.
        let unflagged = Selection::split(shown, 1, |_, _| [0; _], monitor)?[0].extent;
        survey.extent = self.widen(Extent { max: unflagged.max, ..survey.extent });
        Ok(survey)
    }

    /// For the nodes of averaged tracks, which are this fraction of the samples.
    pub(crate) fn keeping(self, kept: f64) -> Self {
        Self { samples: kept * self.samples, chunk_samples: kept * self.chunk_samples, ..self }
    }

    pub(super) fn chunks(&self) -> f64 {
        (self.samples / self.chunk_samples.max(1.0)).max(1.0)
    }
}

/// One ring's part in a stream.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Piling {
    pub forecast: Forecast,
    /// The fraction of the piles' memory that it can count on.
    pub share: f64,
    /// The time to interpolate its pixels, whenever the piles are transformed.
    pub resampling: f64,
}

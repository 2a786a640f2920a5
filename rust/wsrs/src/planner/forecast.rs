//! What the planner assumes of a stream, whose samples it cannot all see.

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
}

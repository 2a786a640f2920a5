//! What a job starts from. A plan makes it once, and shares it with all its jobs.

use std::sync::{Arc, Mutex};

use super::workspace::{AnyWorkspace, Capacity};
use crate::index::Index;
use crate::input::{ImageGeometry, Observation};
use crate::layout::{Averaging, Ring, Warp, gridded};

pub(crate) struct Setup {
    pub observation: Observation,
    pub geometry: ImageGeometry,
    /// If they are averaged, the rings take their nodes in place of `observation`.
    pub tracks: Option<Averaging>,
    /// For a flat array. The rings then make its warped pixels, and their rows are turned.
    pub warp: Option<Warp>,
    pub rings: Vec<Ring>,
    /// Whether the arithmetic is in double precision.
    pub double: bool,
    /// For each ring and facet; those that do not fit in memory are made again in each sweep.
    pub indexes: Vec<Vec<Option<Arc<Index>>>>,
    pub capacity: Capacity,
    /// The last call's workspace. The lock is only ever tried, since in a forked child its holder
    /// may not exist.
    pub spare: Mutex<Option<AnyWorkspace>>,
}

impl Setup {
    /// The rows that the rings share out.
    pub fn rows(&self) -> &Observation {
        self.tracks.as_ref().map_or(&self.observation, |tracks| &tracks.nodes)
    }

    /// The pixels that the rings add up to.
    pub fn gridded(&self) -> &ImageGeometry {
        gridded(&self.geometry, self.warp.as_ref())
    }
}

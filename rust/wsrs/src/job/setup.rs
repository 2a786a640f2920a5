//! What a job starts from. A plan makes it once, and shares it with all its jobs.

use std::sync::{Arc, Mutex};

use super::workspace::{AnyWorkspace, Capacity};
use crate::index::Index;
use crate::input::Observation;
use crate::layout::Layout;

pub(crate) struct Setup {
    pub observation: Observation,
    pub layout: Layout,
    /// Whether the arithmetic is in double precision.
    pub double: bool,
    /// For each facet; those that do not fit in memory are made again in each sweep.
    pub indexes: Vec<Option<Arc<Index>>>,
    pub capacity: Capacity,
    /// The last call's workspace. The lock is only ever tried, since in a forked child its holder
    /// may not exist.
    pub spare: Mutex<Option<AnyWorkspace>>,
}

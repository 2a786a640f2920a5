//! What a job starts from. A plan makes it once, and shares it with all its jobs.

use std::sync::{Arc, Mutex};

use super::workspace::{AnyWorkspace, Needs};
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
    pub needs: Needs,
    /// The last call's workspace. Never waited for, so that a fork cannot block it.
    pub spare: Mutex<Option<AnyWorkspace>>,
}

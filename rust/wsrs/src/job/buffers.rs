//! Everything that one job writes to, in the precision of its arithmetic.

use super::Setup;
use super::workspace::{Side, Workspace};
use crate::base::either::Either;
use crate::base::error::Result;
use crate::base::real::Real;
use crate::gridding::Scratch;

pub(super) type AnyBuffers = Either<Buffers<f32>, Buffers<f64>>;

pub(super) struct Buffers<W> {
    pub workspace: Workspace<W>,
    /// In a fused call, the side that leads to the image. The workspace's then holds the model.
    pub second_side: Option<Side<W>>,
    pub scratch: Scratch<W>,
}

impl<W: Real> Buffers<W> {
    fn new(setup: &Setup, workspace: Workspace<W>, fused: bool) -> Result<Self> {
        let second_side = fused.then(|| Side::new(&setup.capacity)).transpose()?;
        Ok(Self { workspace, second_side, scratch: Scratch::new(&setup.rings[0].layout) })
    }

    pub fn image_side(&self) -> &Side<W> {
        self.second_side.as_ref().unwrap_or(&self.workspace.side)
    }
}

impl AnyBuffers {
    /// With the last call's workspace, if it is free.
    pub fn take(setup: &Setup, fused: bool) -> Result<Self> {
        let workspace = match setup.spare.try_lock().ok().and_then(|mut spare| spare.take()) {
            Some(workspace) => workspace,
            None if setup.double => Either::Double(Workspace::new(&setup.capacity)?),
            None => Either::Single(Workspace::new(&setup.capacity)?),
        };
        match workspace {
            Either::Single(workspace) => Buffers::new(setup, workspace, fused).map(Either::Single),
            Either::Double(workspace) => Buffers::new(setup, workspace, fused).map(Either::Double),
        }
    }

    /// Leaves the workspace with the plan, so that the next call need not touch fresh memory.
    pub fn give_back(self, setup: &Setup) {
        if let Ok(mut spare) = setup.spare.try_lock() {
            *spare = Some(match self {
                Either::Single(buffers) => Either::Single(buffers.workspace),
                Either::Double(buffers) => Either::Double(buffers.workspace),
            });
        }
    }
}

//! Progress reports, and stopping on request.

use std::ops::ControlFlow;

use super::error::{Error, Result};

/// Is told the finished fraction of a call, and returns [`ControlFlow::Break`] to cancel it.
///
/// It is called every few milliseconds of work, from any of the pool's threads and perhaps from
/// several at once, so it should be quick.
pub type Progress<'a> = &'a (dyn Fn(f64) -> ControlFlow<()> + Sync);

/// A [`Progress`], with the fraction that it is told throughout one stage.
#[derive(Clone, Copy)]
pub(crate) struct Monitor<'a> {
    pub progress: Option<Progress<'a>>,
    pub fraction: f64,
}

impl<'a> Monitor<'a> {
    pub fn at_start(progress: Option<Progress<'a>>) -> Self {
        Self { progress, fraction: 0.0 }
    }

    pub fn check(&self) -> Result<()> {
        match self.progress.map(|progress| progress(self.fraction)) {
            Some(ControlFlow::Break(())) => Err(Error::Cancelled),
            _ => Ok(()),
        }
    }
}

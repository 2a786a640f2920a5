//! What the rings take in place of the caller's rows and pixels.

use crate::input::{ImageGeometry, Observation};
use crate::layout::{Averaging, Warp, gridded};
use crate::planner::Shortcut;

#[derive(Default)]
pub(super) struct Sources {
    pub tracks: Option<Averaging>,
    /// For a flat array, the turned rows or nodes, and their pixels.
    pub flat: Option<(Observation, Warp)>,
}

impl Sources {
    pub fn of(Shortcut { averaged, flat, .. }: Shortcut) -> Self {
        Self {
            tracks: averaged.map(|averaged| averaged.tracks),
            flat: flat.map(|flat| (flat.turned, flat.warp)),
        }
    }

    /// The rows that the rings share out.
    pub fn rows<'a>(&'a self, given: &'a Observation) -> &'a Observation {
        let unturned = self.tracks.as_ref().map_or(given, |tracks| &tracks.nodes);
        self.flat.as_ref().map_or(unturned, |(turned, _)| turned)
    }

    pub fn warp(&self) -> Option<&Warp> {
        self.flat.as_ref().map(|(_, warp)| warp)
    }

    /// The pixels that the rings add up to.
    pub fn pixels<'a>(&'a self, image: &'a ImageGeometry) -> &'a ImageGeometry {
        gridded(image, self.warp())
    }

    /// With the caller's rows.
    pub fn bytes(&self, given: &Observation) -> usize {
        match (&self.tracks, &self.flat) {
            (None, _) => self.rows(given).bytes(),
            (Some(tracks), flat) => {
                given.bytes()
                    + tracks.bytes()
                    + flat.as_ref().map_or(0, |(turned, _)| turned.bytes())
            }
        }
    }

    /// Puts any turned rows in place of those that they came from.
    pub fn settle(self, mut given: Observation) -> (Observation, Option<Averaging>, Option<Warp>) {
        let Self { mut tracks, flat } = self;
        let warp = flat.map(|(turned, warp)| {
            *tracks.as_mut().map_or(&mut given, |tracks| &mut tracks.nodes) = turned;
            warp
        });
        (given, tracks, warp)
    }
}

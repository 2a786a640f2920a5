//! The rings that the planner chose, as plain data within [`Parameters`].

use super::{Parameters, Stacking};
use crate::base::error::{Error, Result};
use crate::base::limits::STEPS;

/// The kernels and facets of one ring. This serves the Python package, and may change.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RingParameters {
    /// Its place on the ladder of pixel sizes; 0 for the image's own pixels.
    pub step: usize,
    /// Whether a few nodes stand for each row's channels.
    pub averaged: bool,
    /// A width of 1 in z means a single layer.
    pub width: [usize; 3],
    pub crop: [f64; 3],
    pub kernel_crop: [f64; 3],
    pub facets: [usize; 2],
}

impl RingParameters {
    /// From parameters that the planner chose.
    pub(crate) fn new(step: usize, averaged: bool, chosen: &Parameters) -> Self {
        let Parameters { width, crop, facets, .. } = *chosen;
        let kernel_crop = chosen.kernel_crop.unwrap_or(crop);
        Self { step, averaged, width, crop, kernel_crop, facets }
    }

    /// The plain method that images the ring's rows on its pixels.
    pub(crate) fn plain(&self) -> Parameters {
        let Self { width, crop, kernel_crop, facets, .. } = *self;
        let stacking = match width[2] {
            1 => Stacking::Nearest { layers: Some(1) },
            _ => Stacking::Improved,
        };
        let kernel_crop = Some(kernel_crop);
        Parameters { width, crop, z_offset: true, kernel_crop, facets, stacking, rings: None }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Rings {
    /// The public fields that these came with. They serve any row that fits no ring.
    plain: RingParameters,
    by_step: [Option<RingParameters>; STEPS],
    /// What an interpolation, over pixels or over channels, may add to the error.
    pub tolerance: f64,
    /// Whether the arithmetic is in double precision.
    pub double: bool,
    /// For a flat array, the taps of the filter that undoes the warp; otherwise zero.
    pub warp_taps: usize,
    /// Whether the rings image the nodes of averaged tracks, and not the caller's rows.
    pub tracks: bool,
}

impl Rings {
    /// The tolerance, if a ring's channels are to be averaged. Those of tracks are already.
    pub fn for_channels(&self, ring: &RingParameters) -> Option<f64> {
        (ring.averaged && !self.tracks).then_some(self.tolerance)
    }

    /// From the finest pixels to the coarsest. The first has the image's own.
    pub fn list(&self) -> Vec<RingParameters> {
        let outer = self.by_step[0].unwrap_or(self.plain);
        [outer].into_iter().chain(self.by_step[1..].iter().flatten().copied()).collect()
    }
}

/// The least tolerance that an interpolation can keep in double precision. Nearer to rounding, the
/// kernels would widen by as much as rings save.
pub(crate) const LEAST_TOLERANCE: f64 = 2e-13;
/// A looser one would save little, and its weights would magnify other errors more.
pub(crate) const MOST_TOLERANCE: f64 = 1e-3;

impl Parameters {
    /// The rings, unless a public field has been changed since they were chosen.
    pub(crate) fn rings(&self) -> Option<Rings> {
        self.rings.filter(|rings| rings.plain.plain() == self.without_rings())
    }

    pub(crate) fn without_rings(self) -> Self {
        Self { rings: None, ..self }
    }

    /// What [`Self::with_rings`] was given.
    #[doc(hidden)]
    pub fn ring_fields(&self) -> Option<(Vec<RingParameters>, f64, bool)> {
        let Rings { by_step, tolerance, double, .. } = self.rings()?;
        Some((by_step.into_iter().flatten().collect(), tolerance, double))
    }

    /// Adds rings to parameters that a plan chose.
    #[doc(hidden)]
    pub fn with_rings(self, list: &[RingParameters], tolerance: f64, double: bool) -> Result<Self> {
        let remedy = "take the parameters from a plan";
        if !(LEAST_TOLERANCE..=MOST_TOLERANCE).contains(&tolerance) {
            return Err(Error::invalid("the rings' tolerance", tolerance, remedy));
        }
        let mut by_step = [None; STEPS];
        for &ring in list {
            let beyond = || Error::invalid("a ring's step", ring.step as f64, remedy);
            *by_step.get_mut(ring.step).ok_or_else(beyond)? = Some(ring);
        }
        let plain = RingParameters::new(0, false, &self);
        let rings = Rings { plain, by_step, tolerance, double, warp_taps: 0, tracks: false };
        Ok(Self { rings: Some(rings), ..self })
    }

    /// Puts the rings on the warped pixels of a flat array, unless `taps` is zero.
    #[doc(hidden)]
    pub fn with_warp(self, taps: usize) -> Self {
        Self { rings: self.rings.map(|rings| Rings { warp_taps: taps, ..rings }), ..self }
    }

    /// What [`Self::with_warp`] was given.
    #[doc(hidden)]
    pub fn warp_taps(&self) -> usize {
        self.rings().map_or(0, |rings| rings.warp_taps)
    }

    /// Says whether tracks are averaged before the rings take them.
    #[doc(hidden)]
    pub fn with_tracks(self, tracks: bool) -> Self {
        Self { rings: self.rings.map(|rings| Rings { tracks, ..rings }), ..self }
    }

    /// What [`Self::with_tracks`] was given.
    #[doc(hidden)]
    pub fn has_tracks(&self) -> bool {
        self.rings().is_some_and(|rings| rings.tracks)
    }
}

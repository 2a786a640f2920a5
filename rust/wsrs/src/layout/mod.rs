//! Floor 3: where everything lies. Parameters imply rings, each ring has facets, and each facet a
//! grid and layers.
//!
//! Cell k of any axis lies at k + ½, so that mirroring maps cell k to −1 − k, and bricks of cells
//! to bricks.

mod averaging;
mod coarse;
mod facet;
mod filter;
mod projection;
mod ring;
mod segment;
mod tracks;
mod warp;

use std::sync::Arc;

pub(crate) use self::averaging::{Averaging, Part, Turns, expected_nodes};
pub(crate) use self::coarse::{Coarse, misfit_gain};
pub(crate) use self::facet::{Facet, Surface};
pub(crate) use self::filter::{Filter, INTERVALS, TERMS};
pub(crate) use self::projection::{Projection, cell_in_tile, fold};
pub(crate) use self::ring::{Ladder, Ring};
pub(crate) use self::segment::{Member, Segment};
pub(crate) use self::tracks::{LAG_GAIN, MOST_SLOTS, Prospect, Tolerances, Tracks};
pub(crate) use self::warp::{Stretch, Warp, gridded};
use crate::base::error::{Error, Result};
use crate::base::simd::Level;
use crate::input::{Extent, ImageGeometry, Parameters, Stacking};
use crate::kernel::LeastMisfitKernel;

/// Cells along the side of a brick, the unit in which layers are stored. Also the lines in a strip.
pub(crate) const BRICK: usize = 8;
/// Cells along the side of a tile: the samples whose first taps fall in it are gridded together.
pub(crate) const TILE: usize = 16;

/// The error of each series for the phase or the correction, as a part of the kernels' misfit.
pub(crate) const SERIES_PART: f64 = 1e-3;

/// Beyond this, a position or phase has lost most of its fraction to rounding.
const MAX_POSITION: f64 = (1u64 << 44) as f64;
const MAX_GRID: usize = 1 << 24;
const MAX_CELLS: usize = 1 << 36;
const MAX_LAYERS: usize = 100_000;

#[derive(Clone)]
pub(crate) struct Layout {
    pub geometry: ImageGeometry,
    pub parameters: Parameters,
    pub kernels: [Arc<LeastMisfitKernel>; 3],
    /// The transform's length along u and v.
    pub grid: [usize; 2],
    pub facets: Vec<Facet>,
    pub extent: Extent,
    pub level: Level,
}

impl Layout {
    pub fn new(
        geometry: ImageGeometry,
        parameters: Parameters,
        extent: Extent,
        level: Level,
    ) -> Result<Self> {
        parameters.check()?;
        let least = [0, 1].map(|axis| {
            let pixels = geometry.size()[axis].div_ceil(parameters.facets[axis]);
            pixels as f64 / (2.0 * parameters.crop[axis])
        });
        let cells = least[0] * least[1];
        if least[0].max(least[1]) > MAX_GRID as f64 || cells > MAX_CELLS as f64 {
            let remedy = "raise the crop or the number of facets, or make the image smaller";
            return Err(Error::invalid("the number of grid cells", cells.ceil(), remedy));
        }
        let surfaces = Surface::cut(&geometry, parameters.facets, parameters.z_offset);
        let facets =
            surfaces.into_iter().map(|s| Facet::place_layers(s, &parameters, &extent)).collect();
        let kernel = |axis: usize| match parameters.stacking {
            Stacking::Nearest { .. } if axis == 2 => LeastMisfitKernel::top_hat(0.5),
            _ => LeastMisfitKernel::design(parameters.width[axis], parameters.designed_crop(axis)),
        };
        let layout = Self {
            geometry,
            parameters,
            kernels: [0, 1, 2].map(kernel),
            grid: least.map(smooth_length),
            facets,
            extent,
            level,
        };
        layout.check_range()?;
        Ok(layout)
    }

    /// The same grid and layers, for other samples.
    pub fn with_extent(&self, extent: Extent) -> Result<Self> {
        let layout = Self { extent, ..self.clone() };
        layout.check_range().map(|()| layout)
    }

    fn check_range(&self) -> Result<()> {
        let [u, v, w] = self.extent.max;
        for facet in self.facets.iter().filter(|facet| facet.surface.has_sky()) {
            let (layers, highest) =
                (self.extent.w_span() / facet.spacing, (w - facet.w_origin) / facet.spacing);
            if !(layers <= MAX_LAYERS as f64 && highest < 1e9) {
                return Err(Error::TooManyLayers { layers: highest, limit: MAX_LAYERS, w_max: w });
            }
            let projection = self.projection(facet);
            let reach = |factors: &[f64; 3]| {
                u * factors[0].abs() + v * factors[1].abs() + w * factors[2].abs()
            };
            if ![projection.u, projection.v, projection.phase]
                .iter()
                .all(|f| reach(f) < MAX_POSITION)
            {
                let remedy =
                    "its phase is lost to rounding; check that uvw is in metres and freq in Hz";
                return Err(Error::invalid(
                    "the longest baseline in uvw, in wavelengths,",
                    u.max(v).max(w),
                    remedy,
                ));
            }
        }
        Ok(())
    }

    /// Taps along u and along v. The narrower kernel is padded with zeros.
    pub fn uv_width(&self) -> usize {
        self.kernels[0].width().max(self.kernels[1].width())
    }

    pub fn w_width(&self) -> usize {
        self.kernels[2].width()
    }

    /// Whether each sample goes to one layer, without a kernel in w.
    pub fn is_nearest(&self) -> bool {
        self.parameters.stacking != Stacking::Improved
    }

    /// Whether two rows of pixels share each transform along u, as they can if the only layer is at
    /// w = 0.
    pub fn pairs_rows(&self) -> bool {
        self.extent.max[2] == 0.0
            && self.parameters.stacking == Stacking::Nearest { layers: Some(1) }
    }

    /// The error at which a series for the phase or the correction may stop: far below the kernels'
    /// misfit, or else below the rounding.
    pub fn negligible(&self, double: bool) -> f64 {
        let misfit = self.kernels.iter().map(|kernel| kernel.error_bound()).fold(1.0, f64::min);
        (SERIES_PART * misfit).max(if double { 2e-17 } else { 1e-8 })
    }

    pub fn bricks(&self) -> [usize; 2] {
        self.grid.map(|cells| cells / BRICK)
    }

    pub fn brick_count(&self) -> usize {
        self.bricks().iter().product()
    }

    /// The most columns of bricks that samples within this extent can occupy.
    pub fn columns_in_reach(&self, extent: &Extent) -> usize {
        let reach = |facet| {
            let [per_u, _, per_w] = self.projection(facet).u;
            extent.max[0] * per_u.abs() + extent.max[2] * per_w.abs()
        };
        let cells =
            2.0 * self.facets.iter().map(reach).fold(0.0, f64::max) + self.uv_width() as f64;
        ((cells / BRICK as f64 + 3.0) as usize).min(self.bricks()[0])
    }

    /// Columns and rows of the largest facet.
    pub fn facet_size(&self) -> [usize; 2] {
        let surface = &self.facets[0].surface;
        [surface.columns.len(), surface.rows.len()]
    }

    pub fn projection(&self, facet: &Facet) -> Projection {
        Projection::new(self, facet)
    }
}

/// The shortest whole number of bricks, at least `least` cells long, with no prime factor above 7.
fn smooth_length(least: f64) -> usize {
    let is_smooth = |mut n: usize| {
        for prime in [2, 3, 5, 7] {
            while n.is_multiple_of(prime) {
                n /= prime;
            }
        }
        n == 1
    };
    // The slack lets a crop that was computed from a length give that length back.
    let mut bricks = ((least * (1.0 - 1e-12) / BRICK as f64).ceil() as usize).max(2);
    while !is_smooth(bricks) {
        bricks += 1;
    }
    bricks * BRICK
}

//! The choices that fix the approximation.

use super::rings::Rings;
use crate::base::error::{Error, Result};
use crate::base::limits::{MAX_CROP, MAX_DESIGN_CROP, MAX_WIDTH};

/// Kernels, crops and layers. Arrays are in the order x, y, z.
///
/// A plan chooses these from `epsilon` unless it is given them. Two plans with the same
/// coordinates, geometry and parameters apply the same operator, to rounding.
///
/// The fields describe the paper's plain method. Those that a plan chose may also carry, unseen,
/// the rings that it uses in its place; changing any field discards them.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Parameters {
    /// Kernel widths in cells, 1 to 16: the paper's W.
    pub width: [usize; 3],
    /// Half the fraction of each transform that is kept, at most 0.45: the paper's x0, y0 and z0.
    pub crop: [f64; 3],
    /// Whether z = 0 lies midway through the range of n, which halves the layers.
    pub z_offset: bool,
    /// The crops that the kernels are designed for, if wider than [`crop`](Self::crop).
    /// A slightly wider design lowers the error at the image's edge.
    pub kernel_crop: Option<[f64; 3]>,
    /// Into how many pieces the image is cut along x and y. Each facet grids every visibility,
    /// but needs far fewer layers and less memory than the whole image.
    pub facets: [usize; 2],
    /// How visibilities are shared among layers.
    pub stacking: Stacking,
    pub(crate) rings: Option<Rings>,
}

/// How visibilities are shared among layers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stacking {
    /// With a least-misfit kernel in w: the paper's Algorithms 5 and 6.
    Improved,
    /// Each to its nearest layer: Algorithms 3 and 4. The width and crop in z are unused.
    Nearest {
        /// The number of layers, or `None` for the rule 2π Δn Δw.
        layers: Option<usize>,
    },
}

impl Parameters {
    /// Improved W-stacking with one kernel for all three axes.
    pub fn new(width: usize, crop: f64) -> Self {
        Self {
            width: [width; 3],
            crop: [crop; 3],
            z_offset: true,
            kernel_crop: None,
            facets: [1, 1],
            stacking: Stacking::Improved,
            rings: None,
        }
    }

    /// The original, nearest-layer W-stacking.
    pub fn original(width: usize, crop: f64, layers: Option<usize>) -> Self {
        Self {
            width: [width, width, 1],
            z_offset: false,
            stacking: Stacking::Nearest { layers },
            ..Self::new(width, crop)
        }
    }

    /// Checks that every value is within its range.
    pub fn check(&self) -> Result<()> {
        for axis in 0..3 {
            let (width, crop) = (self.width[axis], self.crop[axis]);
            if !(1..=MAX_WIDTH).contains(&width) {
                return Err(Error::Width { width });
            }
            if !(crop > 0.0 && crop <= MAX_CROP) {
                return Err(Error::Crop { crop });
            }
            let designed = self.designed_crop(axis);
            if !(crop..=MAX_DESIGN_CROP).contains(&designed) {
                let remedy = "it must be between crop and 0.47";
                return Err(Error::invalid("kernel_crop", designed, remedy));
            }
        }
        if let Some(&count) = self.facets.iter().find(|count| !(1..=256).contains(*count)) {
            return Err(Error::invalid("facets", count as f64, "it must be from 1 to 256"));
        }
        if self.stacking == (Stacking::Nearest { layers: Some(0) }) {
            return Err(Error::invalid("layers", 0.0, "at least one is needed"));
        }
        Ok(())
    }

    pub(crate) fn designed_crop(&self, axis: usize) -> f64 {
        self.kernel_crop.unwrap_or(self.crop)[axis]
    }
}

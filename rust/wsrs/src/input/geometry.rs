//! Where an image's pixels lie on the sky.

use crate::base::error::{Error, Result};

/// A regular grid of pixels in direction cosines.
///
/// Pixel `image[i * nx + j]` lies at `l = l0 + (j - nx / 2) * dl` (east) and
/// `m = m0 + (i - ny / 2) * dm` (north), with integer division.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ImageGeometry {
    /// Pixels in a row.
    pub nx: usize,
    /// Number of rows.
    pub ny: usize,
    /// Step in l along a row; negative in a FITS image.
    pub dl: f64,
    /// Step in m between rows.
    pub dm: f64,
    /// l of the central pixel.
    pub l0: f64,
    /// m of the central pixel.
    pub m0: f64,
}

impl ImageGeometry {
    /// An image centred on the phase centre.
    pub fn new(nx: usize, ny: usize, dl: f64, dm: f64) -> Self {
        Self { nx, ny, dl, dm, l0: 0.0, m0: 0.0 }
    }

    /// The same image with its central pixel at `l0`, `m0`.
    pub fn centered_at(self, l0: f64, m0: f64) -> Self {
        Self { l0, m0, ..self }
    }

    /// The length of the image as a slice.
    pub fn pixels(&self) -> usize {
        self.nx.saturating_mul(self.ny)
    }

    pub(crate) fn size(&self) -> [usize; 2] {
        [self.nx, self.ny]
    }

    pub(crate) fn l(&self, column: usize) -> f64 {
        self.l0 + (column as f64 - (self.nx / 2) as f64) * self.dl
    }

    pub(crate) fn m(&self, row: usize) -> f64 {
        self.m0 + (row as f64 - (self.ny / 2) as f64) * self.dm
    }

    pub(crate) fn check(&self) -> Result<()> {
        for (name, size) in [("nx", self.nx), ("ny", self.ny)] {
            if size == 0 {
                return Err(Error::invalid(name, 0.0, "an image needs at least one pixel"));
            }
        }
        for (name, step) in [("dl", self.dl), ("dm", self.dm)] {
            if !(step != 0.0 && step.abs() <= 2.0) {
                let remedy = "give a pixel size in radians, not zero and at most 2";
                return Err(Error::invalid(name, step, remedy));
            }
        }
        for (name, offset) in [("l0", self.l0), ("m0", self.m0)] {
            if !(-1e3..=1e3).contains(&offset) {
                return Err(Error::invalid(name, offset, "give a direction cosine"));
            }
        }
        Ok(())
    }
}

/// n − 1 where l² + m² is `r2`, without cancellation; −1 beyond the horizon.
#[inline(always)]
pub(crate) fn n_minus_one(r2: f64) -> f64 {
    let r2 = if r2 < 1.0 { r2 } else { 1.0 };
    -r2 / (1.0 + (1.0 - r2).sqrt())
}

//! Where a sample falls on a facet's grid: the paper's u′, v′ and w′, as cells and offsets.

use super::{Facet, Layout, Surface, TILE};
use crate::base::real::ROUNDER;
use crate::input::Extent;

/// Maps baselines to a facet's grid. The index and the gridder must agree on every sample's cell
/// to the last bit, so both use this, and it fuses no multiply with an add.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Projection {
    pub(super) u: [f64; 3],
    pub(super) v: [f64; 3],
    per_w: f64,
    /// Below this |w|, in wavelengths, a sample and its reflection have the same first layer.
    shallow: f64,
    pub(super) phase: [f64; 3],
    shift: [f64; 3],
    period: [f64; 2],
    per_period: [f64; 2],
}

/// A row, perhaps reflected. Times a channel's scale, it gives that sample's coordinates.
#[derive(Clone, Copy)]
pub(crate) struct Ray {
    /// The paper's u′, v′ and w′.
    pub position: [f64; 3],
    /// The phase at the facet's x = y = z = 0.
    pub half_turns: f64,
    /// −1 if the row was reflected, so that its visibilities are conjugated.
    pub sign: f64,
}

impl Projection {
    pub(super) fn new(layout: &Layout, facet: &Facet) -> Self {
        let Surface { center, tilt, .. } = facet.surface;
        let per_u = layout.geometry.dl * layout.grid[0] as f64;
        let per_v = layout.geometry.dm * layout.grid[1] as f64;
        let mut shift = [0, 1, 2].map(|axis| -0.5 * layout.kernels[axis].width() as f64);
        shift[2] -= facet.w_origin / facet.spacing;
        Self {
            u: [per_u, 0.0, per_u * tilt[0]],
            v: [0.0, per_v, per_v * tilt[1]],
            per_w: 1.0 / facet.spacing,
            shallow: if layout.w_width().is_multiple_of(2) {
                0.499 * facet.spacing
            } else {
                f64::MIN_POSITIVE
            },
            phase: [2.0 * center[0], 2.0 * center[1], 2.0 * facet.g_center],
            shift,
            period: layout.grid.map(|cells| cells as f64),
            per_period: layout.grid.map(|cells| 1.0 / cells as f64),
        }
    }

    /// For samples whose phase is zero at this l, m and n − 1.
    pub fn about(self, centre: [f64; 3]) -> Self {
        Self { phase: [0, 1, 2].map(|axis| self.phase[axis] - 2.0 * centre[axis]), ..self }
    }

    /// Whether any sample within this extent has a phase at the facet's centre.
    pub fn shifts_phase(&self, extent: &Extent) -> bool {
        (0..3).any(|axis| self.phase[axis] != 0.0 && extent.max[axis] != 0.0)
    }

    /// −1 if a row of a block with this `highest` scale is reflected. That brings it to w ≥ 0; or
    /// to u ≥ 0 if its layers are the same either way, so that such rows share half as many tiles.
    /// Without any w, half of the columns then need no transform.
    #[inline(always)]
    fn sign(&self, [u, _, w]: [f64; 3], highest: f64) -> f64 {
        1f64.copysign(if w.abs() * highest < self.shallow { u } else { w })
    }

    #[inline(always)]
    pub fn ray(&self, [u, v, w]: [f64; 3], highest: f64) -> Ray {
        let sign = self.sign([u, v, w], highest);
        let (u, v, w) = (u * sign, v * sign, w * sign);
        Ray {
            position: [
                self.u[0] * u + self.u[2] * w,
                self.v[1] * v + self.v[2] * w,
                self.per_w * w,
            ],
            half_turns: self.phase[0] * u + self.phase[1] * v + self.phase[2] * w,
            sign,
        }
    }

    /// The cell of the first tap along u (`axis` 0) or v, wrapped onto the grid, and the offset ν.
    #[inline(always)]
    pub fn cell(&self, axis: usize, position: f64) -> (u32, f64) {
        let shifted = position + self.shift[axis];
        let cell = (shifted + ROUNDER) - ROUNDER;
        let from_middle = cell - 0.5 * (self.period[axis] - 1.0);
        let wraps = (from_middle * self.per_period[axis] + ROUNDER) - ROUNDER;
        let wrapped = cell - wraps * self.period[axis];
        ((wrapped + ROUNDER).to_bits() as u32, shifted - cell)
    }

    /// The layer of the first tap, before folding, and the offset ν.
    #[inline(always)]
    pub fn layer(&self, position: f64) -> (i32, f64) {
        let shifted = position + self.shift[2];
        let rounded = shifted + ROUNDER;
        (rounded.to_bits() as i32, shifted - (rounded - ROUNDER))
    }
}

/// A cell's number within its tile, `u * TILE + v`.
#[inline(always)]
pub(crate) fn cell_in_tile([u, v]: [u32; 2]) -> u8 {
    (u % TILE as u32 * TILE as u32 + v % TILE as u32) as u8
}

/// The stored layer that stands for `layer`, which may lie below w = 0.
pub(crate) fn fold(layer: i32) -> usize {
    layer.max(-1 - layer) as usize
}

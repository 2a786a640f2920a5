//! An image cut into facets, and the grids and layers that they could have.

use super::accuracy::Budget;
use super::lengths::{self, Length};
use crate::base::limits::MAX_CROP;
use crate::input::{Extent, ImageGeometry};
use crate::kernel::catalogue::CROPS;
use crate::layout::Surface;

/// Facets along the image's longer side.
const FACET_COUNTS: [usize; 14] = [1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64];

pub(super) struct Cut {
    pub counts: [usize; 2],
    pub size: [usize; 2],
    /// The depths of the facets with any sky, as a few representatives and how many each stands for.
    depths: Vec<(f64, f64)>,
    pub deepest: f64,
    pub most_error: f64,
}

impl Cut {
    /// Into facets that are roughly square on the sky, from the fewest up.
    pub fn all(geometry: &ImageGeometry, budget: Budget) -> impl Iterator<Item = Self> {
        let ImageGeometry { nx, ny, dl, dm, .. } = *geometry;
        let sides = [nx as f64 * dl.abs(), ny as f64 * dm.abs()];
        let longer = usize::from(sides[1] >= sides[0]);
        let mut all = Vec::new();
        for count in FACET_COUNTS {
            let across = (count as f64 * sides[1 - longer] / sides[longer]).round() as usize;
            for across in [if count == 2 { 1 } else { across }, across] {
                let mut counts = [across.max(1); 2];
                counts[longer] = count;
                all.push([counts[0].min(nx), counts[1].min(ny)]);
            }
        }
        all.dedup();
        all.into_iter().map(move |counts| Self::new(geometry, counts, budget))
    }

    fn new(geometry: &ImageGeometry, counts: [usize; 2], budget: Budget) -> Self {
        let surfaces = Surface::cut(geometry, counts, true);
        let mut depths: Vec<f64> =
            surfaces.iter().filter(|s| s.has_sky()).map(Surface::depth).collect();
        depths.sort_by(f64::total_cmp);
        let groups = depths.chunks(depths.len().div_ceil(4).max(1));
        Self {
            counts,
            size: [surfaces[0].columns.len(), surfaces[0].rows.len()],
            most_error: budget.error(counts),
            deepest: depths.last().copied().unwrap_or(0.0),
            depths: groups
                .map(|group| (group.iter().sum::<f64>() / group.len() as f64, group.len() as f64))
                .collect(),
        }
    }

    /// Those with any sky; at least one.
    pub fn facets(&self) -> f64 {
        self.depths.iter().map(|(_, count)| count).sum::<f64>().max(1.0)
    }

    /// For a kernel in w: layers per wavelength in a typical facet, and the layers of all facets.
    pub fn layers(&self, extent: &Extent, width: usize, crop: f64) -> (f64, f64) {
        let (mut typical, mut total) = (0.0, 0.0);
        for &(depth, count) in &self.depths {
            let (per_w, half_width) = (depth / (2.0 * crop), 0.5 * width as f64);
            let top = (extent.max[2] * per_w + half_width - 0.5).ceil();
            let bottom = (extent.w_min.min(extent.max[2]) * per_w - half_width).round().max(0.0);
            total += count * (top - bottom).min((extent.samples * width) as f64);
            typical += per_w / self.depths.len() as f64;
        }
        (typical, total.max(1.0))
    }

    /// For each crop, the quickest lengths that give at most that.
    pub fn grids(&self, double: bool) -> Vec<[Length; 2]> {
        const SMALLEST_CROP: f64 = 0.11;
        let least = |axis: usize, crop: f64| self.size[axis] as f64 / (2.0 * crop);
        let lengths = [0, 1].map(|axis| {
            let [least, most] = [MAX_CROP, SMALLEST_CROP].map(|crop| least(axis, crop).ceil());
            lengths::worthwhile(least as usize, most as usize, double)
        });
        let at_most = |crop: f64| {
            let [u, v] = [0, 1].map(|axis| {
                let least = least(axis, crop);
                lengths[axis].iter().find(|length| length.cells as f64 >= least)
            });
            Some([*u?, *v?])
        };
        let mut grids: Vec<_> =
            CROPS.into_iter().filter(|&crop| crop >= SMALLEST_CROP).filter_map(at_most).collect();
        grids.dedup();
        grids
    }
}

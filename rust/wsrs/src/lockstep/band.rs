//! Where the samples of one of the lead's slabs can fall in each facet.
//!
//! Facets share a grid and differ in tilt, so a sample's cell in one is its cell in another, moved
//! in proportion to w. Within a slab, w varies little, and neighbours stay neighbours.

use std::ops::Range;

use super::Member;
use crate::index::{Index, Slab, Tile};
use crate::layout::{Layout, Projection, TILE};

/// A slab of the lead.
pub(crate) struct Band<'a> {
    pub layout: &'a Layout,
    pub index: &'a Index,
    pub slab: &'a Slab,
    /// For each facet with any sky, from the lead on.
    pub bearings: Vec<Bearing>,
}

/// A facet's view of a [`Band`].
pub(crate) struct Bearing {
    pub projection: Projection,
    /// The facet's slabs that can hold the band's samples, and their first layers.
    pub slabs: Range<usize>,
    pub first_layers: Range<i32>,
    /// Along u and v, the least and most that a sample's cell lies beyond its cell in the lead.
    pub drift: [[i64; 2]; 2],
}

impl Bearing {
    pub fn new(layout: &Layout, lead: &Member, slab: usize, member: &Member) -> Self {
        let [from, projection] =
            [lead, member].map(|of| layout.projection(&layout.facets[of.facet]));
        let first_layer = lead.index.slabs[slab].first_layer;
        let [low, high] = from.w_range(first_layer);
        let w_range = [low.max(layout.extent.w_min), high.min(layout.extent.max[2])];
        // Positions are rounded in another order, so a sample may seem to lie just outside.
        let slack = 1e-14 * (low.abs() + high.abs());
        let rays = [w_range[0] - slack, w_range[1] + slack]
            .map(|w| [from, projection].map(|of| of.ray([0.0, 0.0, w.max(0.0)]).position));
        let [lowest, highest] = match projection.has_layers_of(&from) {
            true => [first_layer; 2],
            false => rays.map(|[_, position]| projection.layer(position[2]).0),
        };
        let own = &member.index.slabs;
        let slabs = own.partition_point(|slab| slab.first_layer < lowest)
            ..own.partition_point(|slab| slab.first_layer <= highest);
        let drift = [0, 1].map(|axis| {
            let [a, b] = rays.map(|[from, to]| to[axis] - from[axis]);
            // The margin is for rounding, which a plan's limits keep far below it.
            [(a.min(b) - 0.25).floor() as i64, (a.max(b) + 0.25).ceil() as i64]
        });
        let first_layers = own[slabs.start].first_layer..own[slabs.end - 1].first_layer + 1;
        Self { projection, slabs, first_layers, drift }
    }

    /// The facet's tiles that can hold the samples of these cells of the lead.
    pub fn frame(&self, layout: &Layout, cells: [[i64; 2]; 2]) -> Frame {
        let along = |axis: usize| {
            let ([low, high], [least, most]) = (cells[axis], self.drift[axis]);
            Stretch::covering([low + least, high + most], layout.grid[axis], TILE)
        };
        Frame { first_layers: self.first_layers.clone(), along: [along(0), along(1)] }
    }
}

/// The first and last cell of some tiles, along u and v.
pub(crate) fn cells_of(tiles: &[Tile]) -> [[i64; 2]; 2] {
    [0, 1].map(|axis| {
        let corners = tiles.iter().map(|tile| i64::from(tile.place[axis]) * TILE as i64);
        let first = corners.clone().min().unwrap_or(0);
        [first, corners.max().unwrap_or(0) + TILE as i64 - 1]
    })
}

/// Neighbouring tiles or patches along an axis that wraps.
#[derive(Debug, Clone, Copy)]
pub(super) struct Stretch {
    first: u32,
    count: u32,
    /// How many the whole axis has. The last may be short.
    all: u32,
}

impl Stretch {
    /// Those of `side` cells each that hold the cells from `low` to `high`, before wrapping.
    pub fn covering([low, high]: [i64; 2], period: usize, side: usize) -> Self {
        let (all, period, side) = (period.div_ceil(side) as i64, period as i64, side as i64);
        let start = low.rem_euclid(period);
        let end = start + (high - low);
        let last = if end < period { end / side } else { all + (end - period) / side };
        let first = start / side;
        Self { first: first as u32, count: (last - first + 1).min(all) as u32, all: all as u32 }
    }

    pub fn places(self) -> impl Iterator<Item = usize> {
        (0..self.count).map(move |step| self.place(step) as usize)
    }

    fn place(self, step: u32) -> u32 {
        (self.first + step) % self.all
    }

    #[inline(always)]
    fn step(self, place: u32) -> u32 {
        let step = place.wrapping_sub(self.first);
        step.min(step.wrapping_add(self.all))
    }
}

/// A box of a facet's tiles, in one or two slabs. Each tile in it is a numbered bin.
#[derive(Debug, Clone)]
pub(crate) struct Frame {
    first_layers: Range<i32>,
    along: [Stretch; 2],
}

impl Frame {
    pub fn bins(&self) -> usize {
        self.first_layers.len() * self.along[0].count as usize * self.along[1].count as usize
    }

    /// The bin of a sample's first taps; `u32::MAX` if they lie outside.
    #[inline(always)]
    pub fn bin(&self, first_layer: i32, cell: [u32; 2]) -> u32 {
        let ([along_u, along_v], layers) = (self.along, &self.first_layers);
        let layer = first_layer.wrapping_sub(layers.start) as u32;
        let (u, v) = (along_u.step(cell[0] / TILE as u32), along_v.step(cell[1] / TILE as u32));
        let inside = (layer < (layers.end - layers.start) as u32)
            & (u < along_u.count)
            & (v < along_v.count);
        // The layer varies fastest, since both slabs of a tile use nearly the same blocks.
        let tile = u.wrapping_mul(along_v.count).wrapping_add(v);
        let bin = tile.wrapping_mul((layers.end - layers.start) as u32).wrapping_add(layer);
        if inside { bin } else { u32::MAX }
    }

    /// A bin's first layer, and the place of its tile.
    pub fn tile(&self, bin: u32) -> (i32, [u32; 2]) {
        let ([along_u, along_v], layers) = (self.along, self.first_layers.len() as u32);
        let tile = bin / layers;
        let place = [along_u.place(tile / along_v.count), along_v.place(tile % along_v.count)];
        (self.first_layers.start + (bin % layers) as i32, place)
    }
}

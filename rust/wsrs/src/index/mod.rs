//! Floor 4: which samples reach which cells, and the store that holds those cells.
//!
//! An index has a facet's samples as runs, sorted into slabs and tiles, and the bricks that each
//! layer needs. It is made once, and its order never depends on the number of threads.
//!
//! - A *brick* is 8 × 8 cells of a layer. Only occupied bricks are stored.
//! - A *tile* is 16 × 16 cells. The samples whose first taps fall in it are gridded together.
//! - A *run* is neighbouring channels of a row that share a tile and a first layer.
//! - A *slab* is all the tiles that share a first layer.
//! - A *task* is neighbouring tiles of a slab that one thread takes at a time.
//! - A *pile* is a stream's occupied bricks, of all layers at once.

mod cutter;
mod occupancy;
mod pile;
mod runs;
mod slab;
mod store;
mod tasks;
mod tile;

use rayon::prelude::*;

pub(crate) use self::cutter::CUTTER_BYTES;
use self::cutter::Cutter;
use self::occupancy::Marker;
pub(crate) use self::occupancy::Occupancy;
pub(crate) use self::pile::{AnyPile, Pile, RingIndexes};
use self::runs::{Keys, SortedRuns, TileRuns};
pub(crate) use self::runs::{MAX_RUN, Run};
pub(crate) use self::slab::Slab;
pub(crate) use self::store::{Brick, Layer, Store};
use self::tasks::Scheduler;
pub(crate) use self::tile::{Tile, brick_number, reached};
use crate::base::error::Result;
use crate::base::limits::FEW_THREADS;
use crate::base::memory::Buffer;
use crate::base::progress::Monitor;
use crate::input::{Observation, SET_ROWS, Selection};
use crate::layout::{Facet, Layout};

pub(crate) struct Index {
    runs: Buffer<Run>,
    run_count: usize,
    /// By rising first layer.
    pub slabs: Vec<Slab>,
    /// The layers that hold anything, in order.
    pub layers: Vec<(usize, Occupancy)>,
    /// What making it took besides. The allocator may keep that long after it is freed.
    pub scratch_bytes: usize,
}

impl Index {
    /// Of the selected rows, or of all.
    pub fn new(
        (observation, selection): (&Observation, Option<&Selection>),
        layout: &Layout,
        facet: &Facet,
        monitor: Monitor,
    ) -> Result<Self> {
        let projection = layout.projection(facet);
        let keys = Keys::new(layout, &projection);
        let lists: Vec<Vec<SortedRuns>> = row_ranges(observation, selection, facet)
            .into_par_iter()
            .map_init(
                || Cutter::new(layout, projection, keys),
                |cutter, (block, places)| {
                    let listed = selection.map(|selection| &selection.rows[block]);
                    let rows = places.map(|k| listed.map_or(k, |rows| rows[k] as usize));
                    cutter.cut(&observation.blocks[block], rows, monitor)
                },
            )
            .collect::<Result<_>>()?;
        let lists: Vec<SortedRuns> = lists.into_iter().flatten().collect();
        let run_count = lists.iter().map(|list| list.runs.len()).sum();
        let mut runs = Buffer::new(run_count)?;
        let tiles = merge(&lists, keys, runs.as_mut_slice(), monitor)?;
        let scratch_bytes = lists.iter().map(SortedRuns::bytes).sum::<usize>()
            + 2 * size_of_val(&tiles[..])
            + (FEW_THREADS * CUTTER_BYTES).min(4 * run_count);
        drop(lists);
        monitor.check()?;
        let slabs: Vec<Slab> = tiles
            .par_chunk_by(|a, b| a.0 == b.0)
            .map_init(
                || Scheduler::new(layout.bricks()),
                |scheduler, tiles| {
                    Slab::new(
                        tiles[0].0,
                        tiles.iter().map(|(_, tile)| tile.clone()).collect(),
                        scheduler,
                    )
                },
            )
            .collect();
        let layers = occupied_layers(&slabs, layout);
        Ok(Self { runs, run_count, slabs, layers, scratch_bytes })
    }

    /// Of layers whose samples are gridded elsewhere.
    pub fn without_samples(layers: Vec<(usize, Occupancy)>) -> Result<Self> {
        Ok(Self {
            runs: Buffer::new(0)?,
            run_count: 0,
            slabs: Vec::new(),
            layers,
            scratch_bytes: 0,
        })
    }

    pub fn runs(&self) -> &[Run] {
        // SAFETY: the runs are never written once the index is made.
        unsafe { self.runs.part(0, self.run_count) }
    }

    pub fn bytes(&self) -> usize {
        let slabs: usize =
            self.slabs.iter().map(|slab| size_of_val(&slab.tiles[..]) + slab.tasks.bytes()).sum();
        let occupancies: usize = self.layers.iter().map(|(_, occupancy)| occupancy.bytes()).sum();
        size_of_val(self.runs()) + slabs + occupancies
    }
}

/// Blocks and places in their lists of rows, in pieces of work.
fn row_ranges(
    observation: &Observation,
    selection: Option<&Selection>,
    facet: &Facet,
) -> Vec<(usize, std::ops::Range<usize>)> {
    let mut ranges = Vec::new();
    if facet.surface.has_sky() {
        let extent = selection.map_or(observation.extent, |selection| selection.extent);
        // A power of two, so that a few pieces share out evenly.
        let pieces = extent.samples.div_ceil(1 << 14).next_power_of_two().min(64);
        let samples = extent.samples.div_ceil(pieces).clamp(1, 1 << 20);
        for (number, block) in observation.blocks.iter().enumerate() {
            let rows = selection.map_or(block.uvw.len(), |selection| selection.rows[number].len());
            let step = samples.div_ceil(block.channels().max(1)).next_multiple_of(SET_ROWS);
            ranges.extend(
                (0..rows).step_by(step).map(|start| (number, start..rows.min(start + step))),
            );
        }
    }
    ranges
}

/// Limits that cut the keys into pieces small enough to share out and to cancel.
fn key_limits(lists: &[SortedRuns]) -> Vec<u64> {
    const PROBES: usize = 32;
    // Each piece searches every list, which must not outweigh merging its groups.
    let piece = (32 * lists.len()).max(1 << 14);
    let groups = lists.iter().flat_map(|list| &list.groups);
    let mut probes: Vec<u64> = groups.step_by(piece / PROBES).map(|b| b.key()).collect();
    probes.sort_unstable();
    let inner = probes.into_iter().skip(PROBES).step_by(PROBES);
    [0].into_iter().chain(inner).chain([u64::MAX]).collect()
}

/// Copies each tile's runs together, in order of list, and returns the tiles with their first layers.
fn merge(
    lists: &[SortedRuns],
    keys: Keys,
    mut runs: &mut [Run],
    monitor: Monitor,
) -> Result<Vec<(i32, Tile)>> {
    let limits = key_limits(lists);
    let offsets: Vec<usize> =
        limits.par_iter().map(|&key| lists.iter().map(|list| list.below(key).1).sum()).collect();
    let mut targets = Vec::new();
    for ends in offsets.windows(2) {
        let (target, rest) = runs.split_at_mut(ends[1] - ends[0]);
        targets.push((ends[0], target));
        runs = rest;
    }
    let fill = |(limits, (offset, target)): (&[u64], (usize, &mut [Run]))| {
        monitor.check()?;
        let mut entries: Vec<(TileRuns, &SortedRuns)> = Vec::new();
        for list in lists {
            let groups = &list.groups[list.below(limits[0]).0..list.below(limits[1]).0];
            entries.extend(groups.iter().map(|&group| (group, list)));
        }
        entries.sort_by_key(|(group, _)| group.key());
        let (mut tiles, mut filled) = (Vec::new(), 0);
        for entries in entries.chunk_by(|a, b| a.0.key() == b.0.key()) {
            let (key, start) = (entries[0].0.key(), filled);
            let (mut reach, mut samples) = (0, 0);
            for (group, list) in entries {
                let source = &list.runs[group.start.into()..][..group.count.into()];
                target[filled..][..source.len()].copy_from_slice(source);
                filled += source.len();
                reach |= group.reach();
                samples += group.samples as usize;
            }
            let runs = offset + start..offset + filled;
            tiles.push((keys.layer(key), Tile { place: keys.tile(key), reach, samples, runs }));
        }
        tiles.shrink_to_fit();
        Ok(tiles)
    };
    let pieces: Vec<Vec<_>> =
        limits.par_windows(2).zip(targets).map(fill).collect::<Result<_>>()?;
    Ok(pieces.concat())
}

fn occupied_layers(slabs: &[Slab], layout: &Layout) -> Vec<(usize, Occupancy)> {
    let (bricks, width) = (layout.bricks(), layout.w_width());
    let of_slabs: Vec<[Occupancy; 2]> = slabs
        .par_iter()
        .map_init(
            || Marker::new(bricks),
            |marker, slab| {
                let mirrored = (slab.first_layer < 0).then(|| slab.occupancy(marker, bricks, true));
                [slab.occupancy(marker, bricks, false), mirrored.unwrap_or_default()]
            },
        )
        .collect();
    let mut layers: Vec<usize> = slabs.iter().flat_map(|slab| slab.layers(width)).collect();
    layers.sort_unstable();
    layers.dedup();
    let of_layer = |marker: &mut Marker, layer: usize| {
        for (side, tap) in [layer as i32, -1 - layer as i32].into_iter().enumerate() {
            let after = |limit: i32| slabs.partition_point(|slab| slab.first_layer <= limit);
            for occupancies in &of_slabs[after(tap - width as i32)..after(tap)] {
                marker.mark_all(&occupancies[side]);
            }
        }
        (layer, marker.finish())
    };
    layers.into_par_iter().map_init(|| Marker::new(bricks), of_layer).collect()
}

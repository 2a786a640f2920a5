//! Floor 4: which samples reach which cells, and the store that holds those cells.
//!
//! An index has a facet's samples as runs, sorted into slabs and tiles, and the blocks that each
//! layer needs. It is made once, and its order never depends on the number of threads.

mod occupancy;
mod pile;
mod runs;
mod slab;
mod store;

use rayon::prelude::*;

use self::occupancy::Marker;
pub(crate) use self::occupancy::Occupancy;
pub(crate) use self::pile::{AnyPile, Pile};
use self::runs::{Bundle, Cutter, Keys, Sheaf};
pub(crate) use self::runs::{CUTTER_BYTES, MAX_RUN, Run};
pub(crate) use self::slab::{Slab, Tile, block_number, reached};
pub(crate) use self::store::{Cells, Layer, Store};
use crate::base::error::Result;
use crate::base::limits::FEW_THREADS;
use crate::base::memory::Buffer;
use crate::base::progress::Monitor;
use crate::input::Observation;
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
    pub fn new(
        observation: &Observation,
        layout: &Layout,
        facet: &Facet,
        monitor: Monitor,
    ) -> Result<Self> {
        let projection = layout.projection(facet);
        let keys = Keys::new(layout, &projection);
        let sheaves: Vec<Vec<Sheaf>> = row_ranges(observation, facet)
            .into_par_iter()
            .map_init(
                || Cutter::new(layout, projection, keys),
                |cutter, (window, rows)| cutter.cut(&observation.windows[window], rows, monitor),
            )
            .collect::<Result<_>>()?;
        let sheaves: Vec<Sheaf> = sheaves.into_iter().flatten().collect();
        let run_count = sheaves.iter().map(|sheaf| sheaf.runs.len()).sum();
        let mut runs = Buffer::new(run_count)?;
        let tiles = merge(&sheaves, keys, runs.as_mut_slice(), monitor)?;
        let scratch_bytes = sheaves.iter().map(Sheaf::bytes).sum::<usize>()
            + 2 * size_of_val(&tiles[..])
            + (FEW_THREADS * CUTTER_BYTES).min(4 * run_count);
        drop(sheaves);
        monitor.check()?;
        let slabs: Vec<Slab> = tiles
            .par_chunk_by(|a, b| a.0 == b.0)
            .map(|tiles| {
                Slab::new(tiles[0].0, tiles.iter().map(|(_, tile)| tile.clone()).collect(), layout)
            })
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
        let tiles: usize = self.slabs.iter().map(|slab| slab.tiles.len()).sum();
        let occupancies: usize = self.layers.iter().map(|(_, occupancy)| occupancy.bytes()).sum();
        size_of_val(self.runs()) + tiles * (size_of::<Tile>() + 8) + occupancies
    }
}

/// Windows and rows, in pieces of work.
fn row_ranges(observation: &Observation, facet: &Facet) -> Vec<(usize, std::ops::Range<usize>)> {
    let mut ranges = Vec::new();
    if facet.surface.has_sky() {
        let samples = (observation.extent.samples / 64).clamp(1 << 14, 1 << 20);
        for (number, window) in observation.windows.iter().enumerate() {
            let (rows, step) = (window.uvw.len(), samples.div_ceil(window.channels().max(1)));
            ranges.extend(
                (0..rows).step_by(step).map(|start| (number, start..rows.min(start + step))),
            );
        }
    }
    ranges
}

/// Limits that cut the keys into pieces small enough to share out and to cancel.
fn key_limits(sheaves: &[Sheaf]) -> Vec<u64> {
    const PROBES: usize = 32;
    // Each piece searches every sheaf, which must not outweigh merging its bundles.
    let piece = (32 * sheaves.len()).max(1 << 14);
    let bundles = sheaves.iter().flat_map(|sheaf| &sheaf.bundles);
    let mut probes: Vec<u64> = bundles.step_by(piece / PROBES).map(|b| b.key()).collect();
    probes.sort_unstable();
    let inner = probes.into_iter().skip(PROBES).step_by(PROBES);
    [0].into_iter().chain(inner).chain([u64::MAX]).collect()
}

/// Copies each tile's runs together, in order of row, and returns the tiles with their first layers.
fn merge(
    sheaves: &[Sheaf],
    keys: Keys,
    mut runs: &mut [Run],
    monitor: Monitor,
) -> Result<Vec<(i32, Tile)>> {
    let limits = key_limits(sheaves);
    let offsets: Vec<usize> = limits
        .par_iter()
        .map(|&key| sheaves.iter().map(|sheaf| sheaf.below(key).1).sum())
        .collect();
    let mut shares = Vec::new();
    for ends in offsets.windows(2) {
        let (share, rest) = runs.split_at_mut(ends[1] - ends[0]);
        shares.push((ends[0], share));
        runs = rest;
    }
    let fill = |(limits, (offset, share)): (&[u64], (usize, &mut [Run]))| {
        monitor.check()?;
        let mut entries: Vec<(Bundle, &Sheaf)> = Vec::new();
        for sheaf in sheaves {
            let bundles = &sheaf.bundles[sheaf.below(limits[0]).0..sheaf.below(limits[1]).0];
            entries.extend(bundles.iter().map(|&bundle| (bundle, sheaf)));
        }
        entries.sort_by_key(|(bundle, _)| bundle.key());
        let (mut tiles, mut filled) = (Vec::new(), 0);
        for entries in entries.chunk_by(|a, b| a.0.key() == b.0.key()) {
            let (key, start) = (entries[0].0.key(), filled);
            let (mut reach, mut samples) = (0, 0);
            for (bundle, sheaf) in entries {
                let source = &sheaf.runs[bundle.start.into()..][..bundle.count.into()];
                share[filled..][..source.len()].copy_from_slice(source);
                filled += source.len();
                reach |= bundle.reach();
                samples += bundle.samples as usize;
            }
            let runs = offset + start..offset + filled;
            tiles.push((keys.layer(key), Tile { place: keys.tile(key), reach, samples, runs }));
        }
        tiles.shrink_to_fit();
        Ok(tiles)
    };
    let pieces: Vec<Vec<_>> = limits.par_windows(2).zip(shares).map(fill).collect::<Result<_>>()?;
    Ok(pieces.concat())
}

fn occupied_layers(slabs: &[Slab], layout: &Layout) -> Vec<(usize, Occupancy)> {
    let (blocks, width) = (layout.blocks(), layout.w_width());
    let of_slabs: Vec<[Occupancy; 2]> = slabs
        .par_iter()
        .map_init(
            || Marker::new(blocks),
            |marker, slab| {
                let mirrored = (slab.first_layer < 0).then(|| slab.occupancy(marker, blocks, true));
                [slab.occupancy(marker, blocks, false), mirrored.unwrap_or_default()]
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
    layers.into_par_iter().map_init(|| Marker::new(blocks), of_layer).collect()
}

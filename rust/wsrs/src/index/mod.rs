//! The index: a facet's samples as runs, sorted into slabs and tiles, and the blocks that each
//! layer needs. It is made once, and its order never depends on the number of threads.

mod occupancy;
mod runs;
mod slab;

use rayon::prelude::*;

pub(crate) use self::occupancy::{Marker, Occupancy};
use self::runs::{Bundle, Cutter, Keys, Sheaf};
pub(crate) use self::runs::{MAX_RUN, Run};
pub(crate) use self::slab::{Slab, Tile, block_number, reached};
use crate::error::Result;
use crate::facet::Facet;
use crate::layout::Layout;
use crate::memory::Buffer;
use crate::observation::Observation;
use crate::progress::Monitor;

pub(crate) struct Index {
    runs: Buffer<Run>,
    run_count: usize,
    /// By rising first layer.
    pub slabs: Vec<Slab>,
    /// The layers that hold anything, in order.
    pub layers: Vec<(usize, Occupancy)>,
}

/// A bundle, with the number of its sheaf.
type Entry = (Bundle, u32);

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
        let mut sheaves: Vec<Sheaf> = sheaves.into_iter().flatten().collect();
        let entries = merge(&mut sheaves, monitor)?;
        let run_count = sheaves.iter().map(|sheaf| sheaf.runs.len()).sum();
        let mut runs = Buffer::new(run_count)?;
        let tiles = fill_tiles(&entries, &sheaves, keys, runs.as_mut_slice());
        drop((entries, sheaves));
        monitor.check()?;
        let slabs: Vec<Slab> = tiles
            .par_chunk_by(|a, b| a.0 == b.0)
            .map(|tiles| {
                Slab::new(tiles[0].0, tiles.iter().map(|(_, tile)| tile.clone()).collect(), layout)
            })
            .collect();
        let layers = occupied_layers(&slabs, layout);
        Ok(Self { runs, run_count, slabs, layers })
    }

    /// Of layers whose samples are gridded elsewhere.
    pub fn without_samples(layers: Vec<(usize, Occupancy)>) -> Result<Self> {
        Ok(Self { runs: Buffer::new(0)?, run_count: 0, slabs: Vec::new(), layers })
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

/// Takes the bundles of all sheaves, in order of key and then of row.
fn merge(sheaves: &mut [Sheaf], monitor: Monitor) -> Result<Vec<Vec<Entry>>> {
    // Ranges of keys are merged separately, in pieces small enough to share out and to cancel.
    const PIECE: usize = 1 << 14;
    const PROBES: usize = 32;
    let bundles: Vec<Vec<Bundle>> =
        sheaves.iter_mut().map(|s| std::mem::take(&mut s.bundles)).collect();
    let mut probes: Vec<u64> =
        bundles.iter().flatten().step_by(PIECE / PROBES).map(|b| b.key).collect();
    probes.sort_unstable();
    let inner = probes.into_iter().skip(PROBES).step_by(PROBES);
    let limits: Vec<u64> = [0].into_iter().chain(inner).chain([u64::MAX]).collect();
    limits
        .par_windows(2)
        .map(|limits| {
            monitor.check()?;
            let mut entries = Vec::new();
            for (sheaf, bundles) in bundles.iter().enumerate() {
                let [start, end] = [0, 1].map(|k| bundles.partition_point(|b| b.key < limits[k]));
                entries.extend(bundles[start..end].iter().map(|&bundle| (bundle, sheaf as u32)));
            }
            entries.sort_by_key(|(bundle, _)| bundle.key);
            entries.shrink_to_fit();
            Ok(entries)
        })
        .collect()
}

/// Copies each tile's runs together, and returns the tiles with their first layers.
fn fill_tiles(
    pieces: &[Vec<Entry>],
    sheaves: &[Sheaf],
    keys: Keys,
    mut runs: &mut [Run],
) -> Vec<(i32, Tile)> {
    let counts: Vec<usize> = pieces
        .par_iter()
        .map(|entries| entries.iter().map(|(b, _)| b.count as usize).sum())
        .collect();
    let (mut shares, mut offset) = (Vec::new(), 0);
    for count in counts {
        let (share, rest) = runs.split_at_mut(count);
        shares.push((offset, share));
        (runs, offset) = (rest, offset + count);
    }
    let fill = |(entries, (offset, share)): (&Vec<Entry>, (usize, &mut [Run]))| {
        let (mut tiles, mut filled) = (Vec::new(), 0);
        for entries in entries.chunk_by(|a, b| a.0.key == b.0.key) {
            let (key, start) = (entries[0].0.key, filled);
            let (mut reach, mut samples) = (0, 0);
            for (bundle, sheaf) in entries {
                let source = &sheaves[*sheaf as usize].runs[bundle.start as usize..]
                    [..bundle.count as usize];
                share[filled..][..source.len()].copy_from_slice(source);
                filled += source.len();
                reach |= bundle.reach;
                samples += bundle.samples as usize;
            }
            let runs = offset + start..offset + filled;
            tiles.push((keys.layer(key), Tile { place: keys.tile(key), reach, samples, runs }));
        }
        tiles
    };
    pieces.par_iter().zip(shares).flat_map_iter(fill).collect()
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

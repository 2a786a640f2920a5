//! A data race seldom shows in a result, so this follows every tap to its block.

use std::collections::HashMap;

use crate::index::block_number;
use crate::layout::{BLOCK, Layout, Projection};
use crate::{Block, ImageGeometry, Parameters, Plan};

/// The blocks that a sample at `uvw`, in wavelengths, writes in one facet.
fn blocks_written(layout: &Layout, projection: &Projection, uvw: [f64; 3]) -> Vec<usize> {
    let position = projection.ray(uvw).position;
    let along = |axis: usize| {
        let first = projection.cell(axis, position[axis]).0 as usize;
        let mut blocks: Vec<_> =
            (0..layout.uv_width()).map(|tap| (first + tap) % layout.grid[axis] / BLOCK).collect();
        blocks.dedup();
        blocks
    };
    let mut written = Vec::new();
    for u in along(0) {
        for v in along(1) {
            written.push(block_number([u, v], layout.blocks(), false));
            if projection.layer(position[2]).0 < 0 {
                written.push(block_number([u, v], layout.blocks(), true));
            }
        }
    }
    written
}

/// Returns the most shares in any round.
fn check_rounds(geometry: ImageGeometry, parameters: Parameters, longest_w: f64) -> usize {
    // Irrational steps fill the box evenly, and it reaches past the grid's edge.
    let reach = [0.6 / geometry.dl, 0.6 / geometry.dm, longest_w];
    let steps = [2_f64.sqrt(), 3_f64.sqrt(), 5_f64.sqrt()];
    let uvw: Vec<[f64; 3]> = (0..60_000)
        .map(|row| [0, 1, 2].map(|k| reach[k] * (2.0 * (f64::from(row) * steps[k]).fract() - 1.0)))
        .collect();
    let block = Block::new(&uvw, &[299_792_458.0]);
    let plan = Plan::<f32>::builder(geometry).block(block).parameters(parameters).build().unwrap();
    let (layout, lockstep) = (&plan.core.draft.layout, plan.core.lockstep.as_ref().unwrap());
    let mut most_shares = 0;
    for slab in 0..lockstep.lead().index.slabs.len() {
        let band = lockstep.band(layout, slab);
        // With no room for more, each patch is a share.
        for round in [0, 8192].into_iter().flat_map(|most_samples| band.rounds(most_samples)) {
            most_shares = most_shares.max(round.len());
            let mut writers = HashMap::new();
            for share in &round {
                let tiles = band.slab.tiles[share.clone()].iter();
                for run in tiles.flat_map(|tile| &band.index.runs()[tile.runs.clone()]) {
                    for (rank, bearing) in band.bearings.iter().enumerate() {
                        for block in blocks_written(layout, &bearing.projection, uvw[run.row()]) {
                            assert_eq!(*writers.entry((rank, block)).or_insert(share), share);
                        }
                    }
                }
            }
        }
    }
    most_shares
}

#[test]
fn the_shares_of_a_round_have_no_block_in_common() {
    let centred = ImageGeometry::new(1000, 900, -4e-4, 5e-4);
    let aside = ImageGeometry::new(700, 1100, 1e-4, 1e-4).centered_at(0.5, -0.4);
    let long = ImageGeometry::new(1600, 100, 2e-4, 2e-4);
    for (geometry, width, crop, facets, longest_w) in [
        (centred, 7, [0.25; 3], [1, 1], 30.0),
        (centred, 7, [0.25; 3], [2, 2], 150.0),
        (centred, 16, [0.25; 3], [1, 3], 400.0),
        (aside, 4, [0.25; 3], [3, 2], 3000.0),
        // Thick slabs and fine cells part the lead's neighbours by over a patch in other facets.
        (long, 8, [0.1, 0.1, 0.45], [8, 1], 8000.0),
    ] {
        let parameters = Parameters { crop, facets, ..Parameters::new(width, 0.25) };
        assert!(check_rounds(geometry, parameters, longest_w) > 4);
    }
}

//! The order of work: the loops of Algorithms 5 and 6.
//!
//! A *sweep* is one facet's way up through its layers, in one direction or both. `normal` is
//! *fused* only where that pays: with no rings or warp, and one facet whose layers are smaller than
//! the visibilities. Each tile is then predicted and gridded back with one evaluation of the
//! kernels.

use crate::index::Index;
use crate::layout::Ring;
use crate::transform::Axis;

/// What a job is for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Call {
    Dirty,
    Predict,
    /// A `fused` call goes both ways in one sweep. Any other holds the visibilities in between.
    Normal {
        fused: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    /// Algorithm 5.
    ToImage,
    /// Algorithm 6.
    FromImage,
    Both,
}

/// One facet's way up through w.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sweep {
    pub ring: usize,
    pub facet: usize,
    pub direction: Direction,
}

/// Layers are counted in the index's list of them.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Step {
    Index,
    /// Zero the visibilities, since not all of them will be written.
    ClearVisibilities,
    /// Zero the ring's nodes, likewise.
    ClearNodes,
    /// From the image to a flat array's warped pixels.
    Warp,
    /// From those or the image to the ring's coarse pixels.
    Coarsen,
    /// From the visibilities to the ring's nodes; in `normal`, weighs the predicted nodes.
    Average,
    /// As `Average`, for the nodes of tracks, which serve all the rings.
    AverageTracks,
    CorrectModel,
    Open {
        layer: usize,
    },
    Transform {
        layer: usize,
        axis: Axis,
        inverse: bool,
    },
    Slab {
        slab: usize,
    },
    CorrectImage,
    /// The adjoints of `Average` and `AverageTracks`.
    Expand,
    ExpandTracks,
    /// The adjoint of `Coarsen`.
    Refine,
    /// The adjoint of `Warp`.
    Unwarp,
}

/// The sweeps of a call, in order. A sample is gridded only when every facet of its ring has
/// predicted it. One ring ends before the next begins, so they share the memory for nodes; but the
/// nodes of a track may be in several rings.
pub(crate) fn sweeps(call: Call, rings: &[Ring], has_tracks: bool) -> Vec<Sweep> {
    let directions: &[Direction] = match call {
        Call::Dirty => &[Direction::ToImage],
        Call::Predict => &[Direction::FromImage],
        Call::Normal { fused: false } => &[Direction::FromImage, Direction::ToImage],
        Call::Normal { fused: true } => &[Direction::Both],
    };
    let mut sweeps = Vec::new();
    for (ring, Ring { layout, .. }) in rings.iter().enumerate() {
        for &direction in directions {
            sweeps.extend((0..layout.facets.len()).map(|facet| Sweep { ring, facet, direction }));
        }
    }
    if has_tracks {
        sweeps.sort_by_key(|sweep| sweep.direction == Direction::ToImage);
    }
    sweeps
}

/// A ring's interpolations, which go before its first facet's layer loop and after its last's.
pub(crate) fn around_layer_loop(call: Call, ring: &Ring, sweep: Sweep) -> [Vec<Step>; 2] {
    let (is_coarse, is_averaged) = (ring.coarse.is_some(), ring.averaging().is_some());
    let (first, last) = (sweep.facet == 0, sweep.facet + 1 == ring.layout.facets.len());
    let from_image = sweep.direction == Direction::FromImage;
    let has_sky = ring.layout.facets[0].surface.has_sky();
    let before = [
        (Step::ClearNodes, first && is_averaged && from_image && !has_sky),
        (Step::Coarsen, first && is_coarse && from_image),
        (Step::Average, first && is_averaged && !from_image),
    ];
    let after = [
        (Step::Expand, last && is_averaged && call == Call::Predict),
        (Step::Refine, last && is_coarse && !from_image),
    ];
    [&before[..], &after].map(|steps| steps.iter().filter(|s| s.1).map(|s| s.0).collect())
}

/// The layer loop: step 3 of both algorithms. A layer opens before the first slab that reaches it
/// and closes after the last, so no more than a kernel's width of them are ever live.
pub(crate) fn layer_loop(index: &Index, w_width: usize, direction: Direction) -> Vec<Step> {
    let from_image = direction != Direction::ToImage;
    let to_image = direction != Direction::FromImage;
    let below = |limit: usize| index.layers.partition_point(|(layer, _)| *layer < limit);
    let mut steps = Vec::from_iter(from_image.then_some(Step::CorrectModel));
    let (mut opened, mut closed) = (0, 0);
    for (number, slab) in index.slabs.iter().enumerate() {
        while opened < below(slab.layers(w_width).end) {
            steps.push(Step::Open { layer: opened });
            if from_image {
                steps.extend(transform(opened, false));
            }
            opened += 1;
        }
        steps.push(Step::Slab { slab: number });
        let still_needed =
            index.slabs.get(number + 1).map_or(usize::MAX, |next| next.layers(w_width).start);
        while to_image && closed < below(still_needed) {
            steps.extend(transform(closed, true));
            closed += 1;
        }
    }
    steps.extend(to_image.then_some(Step::CorrectImage));
    steps
}

/// The loop for a stream, whose layers are all live, and are gridded or degridded elsewhere.
pub(crate) fn transforms_alone(index: &Index, direction: Direction) -> Vec<Step> {
    let to_image = direction == Direction::ToImage;
    let mut steps = Vec::from_iter((!to_image).then_some(Step::CorrectModel));
    steps.extend((0..index.layers.len()).flat_map(|layer| transform(layer, to_image)));
    steps.extend(to_image.then_some(Step::CorrectImage));
    steps
}

fn transform(layer: usize, inverse: bool) -> [Step; 2] {
    let axes = if inverse { [Axis::Columns, Axis::Rows] } else { [Axis::Rows, Axis::Columns] };
    axes.map(|axis| Step::Transform { layer, axis, inverse })
}

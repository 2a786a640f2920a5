//! The order of work: the loops of Algorithms 5 and 6.

use std::ops::Range;

use crate::index::{Index, Occupancy};
use crate::strips::Axis;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    Dirty,
    Predict,
    Normal,
}

/// Layers are counted in the index's list of them.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Step {
    Index,
    /// Zero the visibilities, since not all of them will be written.
    ClearVisibilities,
    /// Turn to this one of the facets that are in lockstep.
    Enter {
        rank: usize,
    },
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
}

/// One facet's part in a sweep.
pub(crate) struct Track<'a> {
    pub layers: &'a [(usize, Occupancy)],
    /// For each slab, the numbers of the layers that it reaches. Empty for a facet without sky.
    pub live: Vec<Range<usize>>,
}

impl<'a> Track<'a> {
    /// Through the facet's own slabs.
    pub fn alone(index: &'a Index, w_width: usize) -> Self {
        let live = index.slabs.iter().map(|slab| slab.layers(w_width)).collect();
        Self { layers: &index.layers, live }
    }

    /// Its layers below the end of what the slab reaches; none before the first slab.
    fn opened(&self, slab: Option<usize>) -> usize {
        self.below(slab.and_then(|slab| self.live.get(slab)).map_or(0, |live| live.end))
    }

    /// Its layers below what the slab reaches; all after the last slab.
    fn closed(&self, slab: usize) -> usize {
        self.below(self.live.get(slab).map_or(usize::MAX, |live| live.start))
    }

    fn below(&self, limit: usize) -> usize {
        self.layers.partition_point(|(layer, _)| *layer < limit)
    }
}

/// Sweeps up through the slabs. A layer opens before the first slab that reaches it and closes
/// after the last, so only about a kernel's width of a facet's layers are ever live.
pub(crate) fn sweep(tracks: &[Track], direction: Direction) -> Vec<Step> {
    let (from_image, to_image) = (direction != Direction::Dirty, direction != Direction::Predict);
    let (slabs, mut steps) = (tracks[0].live.len(), Vec::new());
    // Between two slabs, each facet does all its transforms together, while its pixels are cached.
    for slab in 0..=slabs {
        for (rank, track) in tracks.iter().enumerate() {
            steps.extend((tracks.len() > 1).then_some(Step::Enter { rank }));
            if slab == 0 {
                steps.extend(from_image.then_some(Step::CorrectModel));
            } else if to_image {
                let finished = track.closed(slab - 1)..track.closed(slab);
                steps.extend(finished.flat_map(|layer| transform(layer, true)));
            }
            if slab == slabs {
                steps.extend(to_image.then_some(Step::CorrectImage));
                continue;
            }
            for layer in track.opened(slab.checked_sub(1))..track.opened(Some(slab)) {
                steps.push(Step::Open { layer });
                if from_image {
                    steps.extend(transform(layer, false));
                }
            }
        }
        steps.extend((slab < slabs).then_some(Step::Slab { slab }));
    }
    steps
}

/// Between the image and layers that are all live, in one direction.
pub(crate) fn transforms_alone(index: &Index, direction: Direction) -> Vec<Step> {
    let to_image = direction == Direction::Dirty;
    let mut steps = Vec::from_iter((!to_image).then_some(Step::CorrectModel));
    steps.extend((0..index.layers.len()).flat_map(|layer| transform(layer, to_image)));
    steps.extend(to_image.then_some(Step::CorrectImage));
    steps
}

fn transform(layer: usize, inverse: bool) -> [Step; 2] {
    let axes = if inverse { [Axis::Columns, Axis::Rows] } else { [Axis::Rows, Axis::Columns] };
    axes.map(|axis| Step::Transform { layer, axis, inverse })
}

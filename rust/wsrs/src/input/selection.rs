//! Some of an observation's rows.

use rayon::prelude::*;

use super::observation::PIECE;
use super::{Extent, Observation, RowSet, SET_ROWS};
use crate::base::error::Result;
use crate::base::progress::Monitor;

#[derive(Clone)]
pub(crate) struct Selection {
    /// For each block, in order.
    pub rows: Vec<Vec<u32>>,
    /// Over each block's whole band, whichever channels are flagged.
    pub extent: Extent,
}

impl Selection {
    /// Sorts the rows that have samples into `count` selections. `classes_of` is given some rows
    /// and their highest scale.
    pub fn split(
        observation: &Observation,
        count: usize,
        classes_of: impl Fn(&RowSet, f64) -> [u32; SET_ROWS] + Sync,
        monitor: Monitor,
    ) -> Result<Vec<Self>> {
        let mut all = vec![Self { rows: Vec::new(), extent: Extent::EMPTY }; count];
        for block in &observation.blocks {
            let split_piece = |start: usize| {
                monitor.check()?;
                let mut classes = vec![(Vec::new(), Extent::EMPTY); count];
                let (mut set, mut rows) =
                    (RowSet::EMPTY, start..block.uvw.len().min(start + PIECE));
                while set.refill(block, &mut rows) {
                    let span = block.span();
                    for (k, &class) in (0..set.count).zip(&classes_of(&set, span[1])) {
                        let (rows, extent) = &mut classes[class as usize];
                        rows.push(set.rows[k]);
                        let samples = set.samples[k] as usize;
                        *extent = extent.join(Extent::of_row(set.uvw(k), span, samples));
                    }
                }
                Ok(classes)
            };
            let starts = (0..block.uvw.len()).into_par_iter().step_by(PIECE);
            let pieces: Vec<_> = starts.map(split_piece).collect::<Result<_>>()?;
            for (class, selection) in all.iter_mut().enumerate() {
                let rows: Vec<&[u32]> = pieces.iter().map(|piece| &piece[class].0[..]).collect();
                selection.rows.push(rows.concat());
                let extents = pieces.iter().map(|piece| piece[class].1);
                selection.extent = extents.fold(selection.extent, Extent::join);
            }
        }
        Ok(all)
    }

    pub fn bytes(&self) -> usize {
        self.rows.iter().map(|rows| size_of_val(&rows[..])).sum()
    }
}

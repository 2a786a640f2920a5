//! Some of an observation's rows.

use rayon::prelude::*;

use super::{Extent, Observation, OwnedBlock};
use crate::base::error::Result;
use crate::base::progress::Monitor;

/// Rows in a piece of work.
const PIECE: usize = 1 << 13;

#[derive(Clone)]
pub(crate) struct Selection {
    /// For each block, in order.
    pub rows: Vec<Vec<u32>>,
    /// Over each block's whole band, whichever channels are flagged.
    pub extent: Extent,
}

impl Selection {
    /// Sorts the rows that have samples into `count` selections.
    pub fn split(
        observation: &Observation,
        count: usize,
        class_of: impl Fn(&OwnedBlock, usize) -> usize + Sync,
        monitor: Monitor,
    ) -> Result<Vec<Self>> {
        let mut all = vec![Self { rows: Vec::new(), extent: Extent::EMPTY }; count];
        for block in &observation.blocks {
            let split_piece = |start: usize| {
                monitor.check()?;
                let mut classes = vec![(Vec::new(), Extent::EMPTY); count];
                for row in start..block.uvw.len().min(start + PIECE) {
                    let Some((_, samples)) = block.row_span(row) else { continue };
                    let (rows, extent) = &mut classes[class_of(block, row)];
                    rows.push(row as u32);
                    *extent = extent.join(Extent::of_row(block.uvw[row], block.span(), samples));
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

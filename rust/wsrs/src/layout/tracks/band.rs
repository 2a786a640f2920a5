//! All the rows that share their frequencies, whichever blocks they came in, in their tracks' order.

use std::collections::HashMap;
use std::ops::Range;

use rayon::prelude::*;

use crate::input::{Observation, OwnedBlock};
use crate::layout::segment::Member;

/// A row that has samples.
#[derive(Clone, Copy)]
pub(super) struct Row {
    pub member: Member,
    pub uvw: [f64; 3],
    /// Zero if the caller gave none.
    pub baseline: u32,
}

pub(super) struct Band<'a> {
    pub observation: &'a Observation,
    /// Each block's number, and its rows' places in the band.
    blocks: Vec<(usize, Range<usize>)>,
    /// The rows by baseline and hour angle, if they came in no order.
    sorted: Option<Vec<Member>>,
}

impl<'a> Band<'a> {
    pub fn all(observation: &'a Observation) -> Vec<Self> {
        let (mut bands, mut known) = (Vec::<Self>::new(), HashMap::new());
        for (number, block) in observation.blocks.iter().enumerate() {
            if block.samples() == 0 {
                continue;
            }
            let freq: &[u64] = bytemuck::cast_slice(&block.freq);
            let band = *known.entry(freq).or_insert_with(|| {
                bands.push(Self { observation, blocks: Vec::new(), sorted: None });
                bands.len() - 1
            });
            let first = bands[band].len();
            bands[band].blocks.push((number, first..first + block.uvw.len()));
        }
        for band in bands.iter_mut().filter(|band| band.is_shuffled()) {
            band.sorted = Some(band.sort());
        }
        bands
    }

    /// The number of its first block, which stands for them all in matters of frequency.
    pub fn number(&self) -> usize {
        self.blocks[0].0
    }

    pub fn block(&self) -> &'a OwnedBlock {
        &self.observation.blocks[self.number()]
    }

    pub fn len(&self) -> usize {
        let as_given = self.blocks.last().map_or(0, |(_, places)| places.end);
        self.sorted.as_ref().map_or(as_given, Vec::len)
    }

    #[inline(always)]
    pub fn uvw(&self, member: Member) -> [f64; 3] {
        self.observation.blocks[member.block()].uvw[member.row()]
    }

    /// The first of the rows at these places that has samples and is `wanted`, with its place.
    #[inline(always)]
    pub fn find(
        &self,
        places: Range<usize>,
        mut wanted: impl FnMut(Row) -> bool,
    ) -> Option<(usize, Row)> {
        let (mut place, end) = (places.start, places.end.min(self.len()));
        while place < end {
            // Rows that follow one another in a block.
            let (first, count) = match &self.sorted {
                Some(sorted) => (sorted[place], 1),
                None => {
                    let (number, own) =
                        &self.blocks[self.blocks.partition_point(|(_, own)| own.end <= place)];
                    (Member::new(*number, place - own.start), own.end.min(end) - place)
                }
            };
            let block = &self.observation.blocks[first.block()];
            let is_whole = block.is_whole();
            for (row, &uvw) in (first.row()..).zip(&block.uvw[first.row()..][..count]) {
                let baseline = block.baselines.get(row).copied().unwrap_or(0);
                let found = Row { member: Member::new(first.block(), row), uvw, baseline };
                if (is_whole || block.row_samples(row).is_some()) && wanted(found) {
                    return Some((place + row - first.row(), found));
                }
            }
            place += count;
        }
        None
    }

    /// Visits the rows at these places that have samples.
    #[inline(always)]
    pub fn for_each(&self, places: Range<usize>, mut visit: impl FnMut(Row)) {
        self.find(
            places,
            #[inline(always)]
            |row| {
                visit(row);
                false
            },
        );
    }

    /// Whether the rows have labels, and a baseline's rows go to and fro along its track.
    fn is_shuffled(&self) -> bool {
        const STEPS: usize = 24;
        let blocks = || self.blocks.iter().map(|&(number, _)| &self.observation.blocks[number]);
        if blocks().any(|block| block.baselines.is_empty()) {
            return false;
        }
        let Some((_, probe)) = self.find(0..self.len(), |row| row.uvw != [0.0; 3]) else {
            return false;
        };
        let own = blocks().flat_map(|block| block.baselines.iter().zip(&block.uvw));
        let own = own.filter(|(baseline, _)| **baseline == probe.baseline).take(STEPS);
        let own: Vec<[f64; 3]> = own.map(|(_, uvw)| *uvw).collect();
        let turns_back = |three: &&[[f64; 3]]| {
            let along = |k: usize| (three[1][k] - three[0][k]) * (three[2][k] - three[1][k]);
            (0..3).map(along).sum::<f64>() < 0.0
        };
        own.len() == STEPS && own.windows(3).filter(turns_back).count() > STEPS / 4
    }

    /// A track is a circle about the pole. Its plane holds the u axis, and one direction in v and w.
    fn sort(&self) -> Vec<Member> {
        let mut rows = Vec::with_capacity(self.len());
        self.for_each(0..self.len(), |row| rows.push((row.baseline, 0f32, row.member)));
        rows.par_sort_unstable_by_key(|&(baseline, _, member)| (baseline, member));
        rows.par_chunk_by_mut(|a, b| a.0 == b.0).for_each(|track| {
            let [_, v0, w0] = self.uvw(track[0].2);
            let offsets = track.iter().map(|row| self.uvw(row.2)).map(|[_, v, w]| [v - v0, w - w0]);
            let size = |[v, w]: &[f64; 2]| v * v + w * w;
            let across = offsets.max_by(|a, b| size(a).total_cmp(&size(b))).unwrap_or_default();
            let across = across.map(|side| side / size(&across).sqrt());
            for (_, angle, member) in track.iter_mut() {
                let [u, v, w] = self.uvw(*member);
                *angle = u.atan2(v * across[0] + w * across[1]) as f32;
            }
            track.sort_by(|a, b| a.1.total_cmp(&b.1));
        });
        rows.iter().map(|row| row.2).collect()
    }
}

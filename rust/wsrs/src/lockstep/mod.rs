//! How `normal` does without an array of visibilities.
//!
//! A sample cannot be gridded until every facet has predicted it. So all facets keep their layers
//! live in both directions, and advance through w together. The *lead* is the facet whose layers
//! lie closest: its slabs set the pace, and its index alone supplies the samples.

mod band;
mod rounds;

use std::ops::Range;
use std::sync::Arc;

pub(crate) use self::band::{Band, Bearing, Frame, cells_of};
use crate::builder::Draft;
use crate::index::Index;
use crate::layout::Layout;
use crate::schedule::{Direction, Step, Track, sweep};
use crate::workspace::{Needs, side_bytes};

pub(crate) struct Lockstep {
    /// Every facet, from the lead on. Those without sky come last.
    pub members: Vec<Member>,
    /// What the members' sides take, beyond the one that any call has.
    pub bytes: usize,
}

pub(crate) struct Member {
    pub facet: usize,
    pub index: Arc<Index>,
    /// Blocks, for each slot of its rings of layers.
    pub capacities: Vec<usize>,
}

impl Lockstep {
    /// `None` if memory was too short to keep every index.
    pub fn new(draft: &Draft) -> Option<Self> {
        let layout = &draft.layout;
        let member = |(facet, index): (usize, &Option<Arc<Index>>)| {
            Some(Member { facet, index: index.clone()?, capacities: Vec::new() })
        };
        let mut members: Vec<_> =
            draft.indexes.iter().enumerate().map(member).collect::<Option<_>>()?;
        let spacing = |member: &Member| match &layout.facets[member.facet] {
            facet if facet.surface.has_sky() => facet.spacing,
            _ => f64::INFINITY,
        };
        members.sort_by(|a, b| spacing(a).total_cmp(&spacing(b)));
        let mut lockstep = Self { members, bytes: 0 };
        let capacities: Vec<_> = lockstep.tracks(layout).iter().map(ring_capacities).collect();
        for (rank, (member, capacities)) in lockstep.members.iter_mut().zip(capacities).enumerate()
        {
            let sides = if rank == 0 { 1 } else { 2 };
            lockstep.bytes += sides * side_bytes(layout, &capacities, draft.double);
            member.capacities = capacities;
        }
        Some(lockstep)
    }

    pub fn lead(&self) -> &Member {
        &self.members[0]
    }

    pub fn steps(&self, layout: &Layout) -> Vec<Step> {
        sweep(&self.tracks(layout), Direction::Normal)
    }

    /// The capacities of every side but the first, which is the lead's model.
    pub fn further_sides(&self) -> impl Iterator<Item = &[usize]> {
        self.members.iter().flat_map(|member| [&member.capacities[..]; 2]).skip(1)
    }

    /// One of the lead's slabs, as each facet with any sky sees it.
    pub fn band<'a>(&'a self, layout: &'a Layout, slab: usize) -> Band<'a> {
        let with_sky = self.members.iter().take_while(|member| !member.index.slabs.is_empty());
        let bearings = with_sky.map(|member| Bearing::new(layout, self.lead(), slab, member));
        let index = &self.lead().index;
        Band { layout, index, slab: &index.slabs[slab], bearings: bearings.collect() }
    }

    fn tracks(&self, layout: &Layout) -> Vec<Track<'_>> {
        let lead = self.lead();
        let live = |member: &Member, slab: usize| -> Range<usize> {
            let slabs = Bearing::new(layout, lead, slab, member).slabs;
            let layers = |slab: usize| member.index.slabs[slab].layers(layout.w_width());
            layers(slabs.start).start..layers(slabs.end - 1).end
        };
        let slabs = |member: &Member| match member.index.slabs.is_empty() {
            true => 0..0,
            false => 0..lead.index.slabs.len(),
        };
        (self.members.iter())
            .map(|member| Track {
                layers: &member.index.layers,
                live: slabs(member).map(|slab| live(member, slab)).collect(),
            })
            .collect()
    }
}

/// A lead's slab can overlap two of another facet's, whose ring is then one layer longer.
fn ring_capacities(track: &Track) -> Vec<usize> {
    let slots = track.live.iter().map(Range::len).max().unwrap_or(1);
    let mut needs = Needs { capacities: vec![0; slots], columns: 0 };
    needs.include(track.layers);
    needs.capacities
}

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
use crate::error::Result;
use crate::gridding::regridder_bytes;
use crate::index::{Index, Slab};
use crate::layout::Layout;
use crate::memory::{Arena, Owner, SURELY_AVAILABLE, available_memory, mapped_bytes};
use crate::schedule::{Direction, Step, Track, sweep};
use crate::workspace::{Needs, allowance, side_parts};

pub(crate) struct Lockstep {
    /// Every facet, from the lead on. Those without sky come last.
    pub members: Vec<Member>,
    /// What the members' sides take, beyond the one that any call has.
    pub bytes: usize,
    /// What a thread needs beyond its usual scratch space.
    pub thread_bytes: usize,
    owner: Owner,
}

pub(crate) struct Member {
    pub facet: usize,
    pub index: Arc<Index>,
    /// Blocks, for each slot of its rings of layers.
    pub capacities: Vec<usize>,
}

impl Lockstep {
    /// `None` unless it fits in `max_bytes` with the plan, all of whose indexes it needs.
    pub fn within(draft: &Draft, max_bytes: f64) -> Option<Self> {
        let layout = &draft.layout;
        let mut members = Vec::new();
        for (facet, index) in draft.indexes.iter().enumerate() {
            members.push(Member { facet, index: index.clone()?, capacities: Vec::new() });
        }
        let spacing = |member: &Member| match &layout.facets[member.facet] {
            facet if facet.surface.has_sky() => facet.spacing,
            _ => f64::INFINITY,
        };
        members.sort_by(|a, b| spacing(a).total_cmp(&spacing(b)));
        let mut lockstep = Self { members, bytes: 0, thread_bytes: 0, owner: Owner::new() };
        let rings: Vec<_> = lockstep.tracks(layout).iter().map(ring_capacities).collect();
        for (member, capacities) in lockstep.members.iter_mut().zip(rings) {
            member.capacities = capacities;
        }
        let parts =
            lockstep.further_sides().flat_map(|ring| side_parts(layout, ring, draft.double));
        lockstep.bytes = parts.map(Arena::room_for).sum();
        let slabs = lockstep.lead().index.slabs.iter().filter(|slab| lockstep.takes_parcels(slab));
        if let Some(fullest) = slabs.flat_map(|slab| &slab.tiles).map(|tile| tile.samples).max() {
            lockstep.thread_bytes =
                regridder_bytes(layout, draft.double, lockstep.with_sky().count(), fullest);
        }
        let threads = allowance(lockstep.thread_bytes, 0, max_bytes);
        ((draft.bytes() + mapped_bytes(lockstep.bytes) + threads) as f64 <= max_bytes)
            .then_some(lockstep)
    }

    /// Memory for the further sides. `None` if they would take over half of what is free now, and
    /// more than the `instead` bytes that a call without them would.
    pub fn arena(&self, instead: usize) -> Result<Option<Arena>> {
        self.owner.borrow(self.bytes, || {
            let bytes = self.bytes as f64;
            bytes <= SURELY_AVAILABLE.max(instead as f64) || bytes <= 0.5 * available_memory()
        })
    }

    pub fn lead(&self) -> &Member {
        &self.members[0]
    }

    /// Whether one of the lead's slabs is regridded a parcel at a time. A lone facet can go tile by
    /// tile instead, with the same taps both ways. That loses where tiles are many and nearly empty,
    /// since the model's blocks and the image's then keep evicting each other.
    pub fn takes_parcels(&self, slab: &Slab) -> bool {
        self.members.len() > 1 || (slab.tiles.len() > 1024 && slab.samples < 32 * slab.tiles.len())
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
        let bearings =
            self.with_sky().map(|member| Bearing::new(layout, self.lead(), slab, member));
        let index = &self.lead().index;
        Band { layout, index, slab: &index.slabs[slab], bearings: bearings.collect() }
    }

    fn with_sky(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().take_while(|member| !member.index.slabs.is_empty())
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

//! Finds which rows follow one another along a track.
//!
//! The Earth's rotation keeps a baseline's length. So a row continues the track that has its length
//! and ends nearest to it. Mistakes cost only speed, since every curve is checked against its rows.

use std::collections::BTreeSet;
use std::ops::Range;

use super::band::{Band, Row};
use crate::layout::segment::Member;

/// The most that the square of a length changes between dumps, as a fraction. It is mostly the
/// rounding of single precision.
const MOST_DRIFT: f64 = 1e-6;
/// The longest step between dumps, as a fraction of the length. It is about 20 minutes.
const LONGEST_STEP: f64 = 0.1;
/// Tracks of one length that are compared with a row. Only regular arrays have several.
const MOST_RIVALS: usize = 64;
/// A step below this part of the usual one leads to a nearly redundant baseline, not to the next dump.
const SHORTEST_PART: f64 = 0.05;
/// Rows whose next dump is looked for; and how many long searches for it may fail.
const PROBES: usize = 64;
const MOST_FAILURES: usize = 6;
/// The most rows in a dump.
const LONGEST_LAG: usize = 1 << 19;

#[inline(always)]
pub(super) fn squared_distance(a: [f64; 3], b: [f64; 3]) -> f64 {
    let [u, v, w] = [a[0] - b[0], a[1] - b[1], a[2] - b[2]];
    u * u + v * v + w * w
}

/// A track's latest row.
#[derive(Clone, Copy)]
struct End {
    uvw: [f64; 3],
    squared_length: f64,
    baseline: u32,
}

impl End {
    #[inline(always)]
    fn of(Row { uvw, baseline, .. }: Row) -> Self {
        Self { uvw, squared_length: squared_distance(uvw, [0.0; 3]), baseline }
    }

    #[inline(always)]
    fn leads_to(&self, next: &Self) -> bool {
        let size = next.squared_length;
        (self.squared_length - size).abs() <= MOST_DRIFT * size
            && self.baseline == next.baseline
            && squared_distance(self.uvw, next.uvw) <= LONGEST_STEP * LONGEST_STEP * size
    }

    /// Positive numbers are ordered as their bits are.
    fn key(&self, factor: f64, track: usize) -> (u32, u64, usize) {
        (self.baseline, (factor * self.squared_length).to_bits(), track)
    }
}

/// Rows of one track that are evenly spaced in one block. In a regular order there are few of these.
#[derive(Clone, Copy)]
pub(super) struct Leg {
    pub track: u32,
    pub first: Member,
    step: u32,
    count: u32,
}

impl Leg {
    pub fn members(self) -> impl Iterator<Item = Member> {
        (0..self.count).map(move |k| self.first.after(k.wrapping_mul(self.step)))
    }
}

struct Track {
    end: End,
    /// The track of the row that followed its latest. In a regular order it does so again.
    follower: usize,
    leg: Leg,
}

/// The rows at these places, in order of track.
pub(super) fn legs(band: &Band, pace: &Pace, places: Range<usize>) -> Vec<Leg> {
    let (mut tracks, mut by_length) = (Vec::<Track>::new(), BTreeSet::new());
    let (mut legs, mut last) = (Vec::new(), 0);
    band.for_each(
        places,
        #[inline(always)]
        |row| {
            let end = End::of(row);
            let number = match tracks.get(last).map(|track| track.follower) {
                Some(expected) if tracks[expected].end.leads_to(&end) => expected,
                _ => {
                    let found = search(&mut tracks, &mut by_length, row, pace);
                    tracks[last].follower = found;
                    found
                }
            };
            let Track { end: own, leg, .. } = &mut tracks[number];
            (*own, last) = (end, number);
            if leg.count == 1 {
                leg.step = (row.member.row() as u32).wrapping_sub(leg.first.row() as u32);
            }
            if leg.first.after(leg.count.wrapping_mul(leg.step)) != row.member {
                legs.push(*leg);
                (leg.first, leg.count) = (row.member, 0);
            }
            leg.count += 1;
        },
    );
    legs.extend(tracks.iter().map(|track| track.leg));
    legs.sort_by_key(|leg| leg.track);
    legs
}

/// The number of the track that a row continues, or starts.
#[inline(never)]
fn search(
    tracks: &mut Vec<Track>,
    by_length: &mut BTreeSet<(u32, u64, usize)>,
    row: Row,
    pace: &Pace,
) -> usize {
    let end = End::of(row);
    let alike = end.key(1.0 - MOST_DRIFT, 0)..=end.key(1.0 + MOST_DRIFT, usize::MAX);
    let rivals = by_length.range(alike).rev().take(MOST_RIVALS).map(|key| key.2);
    let distance = |track: usize| squared_distance(tracks[track].end.uvw, end.uvw);
    let shortest = (SHORTEST_PART * pace.step).powi(2) * end.squared_length;
    let rivals = rivals.filter(|&track| distance(track) == 0.0 || distance(track) >= shortest);
    let nearest =
        rivals.filter(|&k| tracks[k].end.leads_to(&end)).min_by_key(|&k| distance(k).to_bits());
    nearest.unwrap_or_else(|| {
        let number = tracks.len();
        by_length.insert(end.key(1.0, number));
        tracks.push(Track {
            end,
            follower: number,
            leg: Leg { track: number as u32, first: row.member, step: 0, count: 0 },
        });
        number
    })
}

/// How some rows from all over a band move from one dump to the next.
pub(super) struct Pace {
    /// The usual distance between a track's rows: 1 in order of baseline, else the rows in a dump.
    pub lag: usize,
    /// The usual step, as a fraction of the length.
    step: f64,
    /// Each probe's baseline, and that of its next dump if it has one.
    pub probes: Vec<([f64; 3], Option<[f64; 3]>)>,
}

impl Pace {
    /// `None` if the band shows no tracks of `fewest` dumps. That is soon known.
    pub fn of(band: &Band, fewest: usize) -> Option<Self> {
        let (rows, mut lags, mut probes) = (band.len(), Vec::<usize>::new(), Vec::new());
        let mut failures = 0;
        for probe in 1..=PROBES {
            // By the golden ratio, so that even the first few are spread over times and baselines.
            let start = ((0.618_033_988_749_895 * probe as f64).fract() * rows as f64) as usize;
            let nearby = start..start + rows.div_ceil(PROBES);
            let Some((place, row)) = band.find(nearby, |row| row.uvw != [0.0; 3]) else { continue };
            let follows = |next: Row| End::of(row).leads_to(&End::of(next)) && next.uvw != row.uvw;
            let within =
                |lags: Range<usize>| band.find(place + lags.start..place + lags.end, follows);
            let nearly = |&lag: &usize| within(lag..lag + 1).or_else(|| within(1..3 * lag + 16));
            let mut next = lags.last().and_then(nearly);
            if next.is_none() && failures < MOST_FAILURES {
                next = within(1..1 + LONGEST_LAG.min(rows / fewest));
                failures += usize::from(next.is_none());
            }
            lags.extend(next.map(|(found, _)| found - place));
            probes.push((row.uvw, next.map(|(_, next)| next.uvw)));
            if lags.is_empty() && failures == MOST_FAILURES {
                return None;
            }
        }
        let step = |&(uvw, next): &(_, Option<_>)| {
            Some(squared_distance(uvw, next?) / squared_distance(uvw, [0.0; 3]))
        };
        let mut steps = Vec::from_iter(probes.iter().filter_map(step));
        lags.sort_unstable();
        steps.sort_by(f64::total_cmp);
        Some(Self { lag: *lags.get(lags.len() / 2)?, step: steps[steps.len() / 2].sqrt(), probes })
    }
}

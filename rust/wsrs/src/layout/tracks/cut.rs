//! Cuts a track into segments whose rows lie on a curve, at even steps of time.

use super::band::Band;
use super::curve::{Curve, MOST_SLOTS, Points, Shape};
use super::link::squared_distance;
use super::{FEWEST_DUMPS, USUAL_DUMPS, segments_for};
use crate::base::real::larger;
use crate::base::simd::{Level, with_simd};
use crate::kernel::ARC_TERMS;
use crate::layout::segment::Member;

/// A longer gap, in dumps, ends a segment.
const LONGEST_GAP: f64 = 16.0;
/// How far a step may be from a whole number of dumps.
const STEP_SLACK: f64 = 0.03;
/// A curve is fitted so many times, each without the rows that were furthest from the last.
const FITS: usize = 3;
/// The part of the allowed misfit below which a curve's term is noise, and is dropped.
const NEGLIGIBLE_PART: f64 = 0.04;

/// Rows that lie on a curve, in order of their slots.
pub(super) struct Fitted {
    pub members: Vec<Member>,
    pub curve: Curve,
    pub shape: Shape,
    /// The most that a row's phase is from the curve's, in radians.
    pub misfit: f64,
}

/// A row, and the number of its dump along the track.
#[derive(Clone, Copy)]
struct Dump {
    member: Member,
    uvw: [f64; 3],
    number: usize,
}

/// Why rows have no curve.
enum Failure {
    /// Shorter segments may have.
    TooLong,
    Noisy,
}

pub(super) struct Cutter<'a> {
    pub band: &'a Band<'a>,
    /// The most radians of any pixel's phase in a metre of u, v and w.
    pub per_metre: [f64; 3],
    pub tolerance: f64,
    pub most_misfit: f64,
    pub level: Level,
    pub fitted: Vec<Fitted>,
    /// The rows that are in no segment.
    pub loose: Vec<Member>,
}

impl Cutter<'_> {
    pub fn cut(&mut self, track: &[Member]) {
        if track.len() < FEWEST_DUMPS {
            return self.loose.extend(track);
        }
        let dump = |&member: &Member| Dump { member, uvw: self.band.uvw(member), number: 0 };
        let mut dumps: Vec<Dump> = track.iter().map(dump).collect();
        let mut rest = &mut dumps[..];
        while !rest.is_empty() {
            let (scan, taken) = self.number_scan(rest);
            self.cover(&rest[..scan]);
            rest = &mut rest[taken..];
        }
    }

    /// Numbers the first dumps, as far as they are whole steps apart: the Earth turns evenly, so
    /// distance tells time. Gives how many are in the scan, and how many with its strays.
    fn number_scan(&mut self, dumps: &mut [Dump]) -> (usize, usize) {
        let steps = dumps.windows(2).map(|pair| squared_distance(pair[0].uvw, pair[1].uvw));
        let mut steps = Vec::from_iter(steps.take(MOST_SLOTS).filter(|&step| step > 0.0).take(7));
        steps.sort_by(f64::total_cmp);
        // Lost rows make some steps long, and stray ones make a few short.
        let per_step = steps.get(steps.len() / 3).map(|step| 1.0 / step);
        let gap = |from: &Dump, to: &Dump| {
            // A baseline that points to the pole, or has no length, stands still.
            let Some(per_step) = per_step else { return (from.uvw == to.uvw).then_some(1) };
            let squared = squared_distance(from.uvw, to.uvw) * per_step;
            if (squared - 1.0).abs() <= 2.0 * STEP_SLACK {
                return Some(1);
            }
            let (steps, whole) = (squared.sqrt(), squared.sqrt().round());
            (whole <= LONGEST_GAP && (steps - whole).abs() <= STEP_SLACK).then_some(whole as usize)
        };
        let mut scan = 1;
        for next in 1..dumps.len() {
            let last = dumps[scan - 1];
            if let Some(gap) = gap(&last, &dumps[next]) {
                dumps[scan] = Dump { number: last.number + gap, ..dumps[next] };
                scan += 1;
            } else if dumps.get(next + 1).is_some_and(|after| gap(&last, after).is_some()) {
                self.loose.push(dumps[next].member);
            } else {
                return (scan, next);
            }
        }
        (scan, dumps.len())
    }

    fn cover(&mut self, dumps: &[Dump]) {
        let (count, [first, middle, last]) =
            (dumps.len(), [0, dumps.len() / 2, dumps.len() - 1].map(|k| &dumps[k]));
        let span = count.max(last.number - first.number + 1);
        let travel = |axis: usize| {
            (middle.uvw[axis] - first.uvw[axis]).abs() + (last.uvw[axis] - middle.uvw[axis]).abs()
        };
        let band = 0.5 * (0..3).map(|axis| travel(axis) * self.per_metre[axis]).sum::<f64>();
        let parts = match span {
            ..=MOST_SLOTS => {
                segments_for(count as f64, band, self.tolerance).map(|(parts, _)| parts)
            }
            _ => Some(span.div_ceil(USUAL_DUMPS)),
        };
        let parts = match parts {
            Some(1) => match self.fit(dumps) {
                Ok(()) => return,
                Err(Failure::TooLong) => Some(2),
                Err(Failure::Noisy) => None,
            },
            parts => parts,
        };
        match parts {
            Some(parts) => dumps.chunks(count.div_ceil(parts)).for_each(|part| self.cover(part)),
            None => self.loose.extend(dumps.iter().map(|dump| dump.member)),
        }
    }

    /// Makes a segment of all but a few of these rows.
    fn fit(&mut self, dumps: &[Dump]) -> Result<(), Failure> {
        let (count, origin) = (dumps.len(), dumps[dumps.len() / 2].uvw);
        let span = dumps[count - 1].number - dumps[0].number + 1;
        let slots = Shape::slots_for(span.max(FEWEST_DUMPS));
        let from_first = |dump: &Dump| dump.number - dumps[0].number + (slots - span) / 2;
        let mut points = Points { count, x: [0.0; _], offsets: [[0.0; _]; 3], counts: [0.0; _] };
        for (k, dump) in (0..MOST_SLOTS).zip(dumps) {
            (points.x[k], points.counts[k]) = (Shape::place(from_first(dump), slots), 1.0);
            (0..3).for_each(|axis| points.offsets[axis][k] = dump.uvw[axis] - origin[axis]);
        }
        let (mut curve, misfit) = self.fit_without_strays(&mut points)?;
        (0..3).for_each(|axis| curve.0[0][axis] += origin[axis]);
        let shape = Shape::holding(curve.phases(self.per_metre), slots).ok_or(Failure::TooLong)?;
        let (mut members, [mut early, mut late]) = (Vec::with_capacity(count), [0, count]);
        while early < late {
            let slot = |k: usize| Shape::slot(from_first(&dumps[k]), slots);
            let is_early = slot(early) <= slot(late - 1);
            let k = if is_early { early } else { late - 1 };
            (early, late) = (early + usize::from(is_early), late - usize::from(!is_early));
            match points.counts[k] > 0.0 {
                true => members.push(dumps[k].member.in_slot(slot(k))),
                false => self.loose.push(dumps[k].member),
            }
        }
        self.fitted.push(Fitted { members, curve, shape, misfit });
        Ok(())
    }

    /// The curve, and its largest misfit.
    fn fit_without_strays(&self, points: &mut Points) -> Result<(Curve, f64), Failure> {
        let (count, mut strays, mut failure) = (points.count, 0, Failure::TooLong);
        for _ in 0..FITS {
            let mut curve =
                with_simd!(self.level, |simd| Curve::fit(simd, points)).ok_or(Failure::Noisy)?;
            let phases = curve.phases(self.per_metre);
            for order in (2..ARC_TERMS).filter(|&k| phases[k] <= NEGLIGIBLE_PART * self.most_misfit)
            {
                curve.0[order] = [0.0; 3];
            }
            let misfits =
                with_simd!(self.level, |simd| curve.misfits(simd, points, self.per_metre));
            let misfits = &misfits[..count];
            let worst = misfits.iter().copied().fold(0.0, larger);
            if misfits.iter().fold(true, |all, &misfit| all & (misfit <= self.most_misfit)) {
                return Ok((curve, worst));
            }
            let roughness: f64 = misfits.windows(2).map(|pair| (pair[1] - pair[0]).abs()).sum();
            let is_smooth = 4.0 * roughness < misfits.iter().sum();
            failure = if is_smooth { Failure::TooLong } else { Failure::Noisy };
            for (counts, &misfit) in points.counts.iter_mut().zip(misfits) {
                if misfit > self.most_misfit.max(worst / 3.0) {
                    (*counts, strays) = (0.0, strays + 1);
                }
            }
            if 4 * strays > count {
                break;
            }
        }
        Err(failure)
    }
}

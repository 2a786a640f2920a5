//! Cuts a track into segments whose rows lie on a curve, at nearly even steps of time.

use std::ops::Range;

use super::band::Band;
use super::curve::{Curve, HALF_CHORD, MOST_LAG, MOST_SLOTS, Points, Shape};
use super::link::{Leg, squared_distance};
use super::{FEWEST_DUMPS, USUAL_DUMPS, segments_for};
use crate::base::real::larger;
use crate::base::simd::{Lanes, Level, prefetch, with_simd};
use crate::kernel::{ARC_TERMS, LEBESGUE};
use crate::layout::segment::Member;

/// A longer gap, in dumps, ends a segment.
const LONGEST_GAP: f64 = 16.0;
/// How far a step may be from a whole number of dumps.
const STEP_SLACK: f64 = 0.03;
/// A curve is fitted so many times, each without the rows that were furthest from the last.
const FITS: usize = 3;
/// The part of the allowed misfit below which a curve's term is noise, and is dropped.
const NEGLIGIBLE_PART: f64 = 0.04;
/// And the part above which rows' lags are allowed for. That doubles the multiplications.
const UNEVEN_PART: f64 = 0.5;

/// Rows that lie on a curve, in order of their slots.
pub(super) struct Fitted {
    pub members: Vec<Member>,
    /// As in a [`Segment`](crate::layout::Segment).
    pub lags: Vec<f32>,
    pub curve: Curve,
    pub shape: Shape,
    /// The most that a row's phase is from the curve's, in radians.
    pub misfit: f64,
}

/// One thread's scratch space.
pub(super) struct Room {
    track: Track,
    points: Box<Points>,
}

impl Room {
    pub fn new() -> Self {
        let points = Points { count: 0, x: [0.0; _], offsets: [[0.0; _]; 3], counts: [0.0; _] };
        Self { track: Track::default(), points: Box::new(points) }
    }
}

/// A track's rows, and the number of each one's dump within its scan.
#[derive(Default)]
struct Track {
    members: Vec<Member>,
    uvw: Vec<[f64; 3]>,
    numbers: Vec<u32>,
    /// The most that any of the scan's steps is from a whole number of dumps.
    jitter: f64,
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
    pub fn cut(&mut self, legs: &[Leg], room: &mut Room) {
        let Track { members, uvw, numbers, .. } = &mut room.track;
        members.clear();
        uvw.clear();
        for leg in legs {
            let rows = &self.band.observation.blocks[leg.first.block()].uvw[..];
            members.extend(leg.members());
            uvw.extend(leg.members().map(|member| {
                // In order of time, the next tracks' rows lie beside this one's.
                prefetch(rows.as_ptr().wrapping_add(member.row() + 4));
                rows[member.row()]
            }));
        }
        numbers.resize(members.len(), 0);
        let mut first = 0;
        while first < room.track.members.len() {
            let (scan, next) = self.number_scan(&mut room.track, first);
            self.cover(room, first..scan);
            first = next;
        }
    }

    /// Numbers the dumps from `first`, as far as they are whole steps apart: the Earth turns evenly,
    /// so distance tells time. Gives where the scan ends without its strays, and where the next starts.
    fn number_scan(
        &mut self,
        Track { members, uvw, numbers, jitter }: &mut Track,
        first: usize,
    ) -> (usize, usize) {
        let steps = uvw[first..].windows(2).map(|pair| squared_distance(pair[0], pair[1]));
        let mut steps = Vec::from_iter(steps.take(MOST_SLOTS).filter(|&step| step > 0.0).take(7));
        steps.sort_by(f64::total_cmp);
        // Lost rows make some steps long, and stray ones make a few short.
        let per_step = steps.get(steps.len() / 3).map(|step| 1.0 / step);
        let gap = |from: [f64; 3], to: [f64; 3]| {
            // A baseline that points to the pole, or has no length, stands still.
            let Some(per_step) = per_step else { return (from == to).then_some((1, 0.0)) };
            let squared = squared_distance(from, to) * per_step;
            if (squared - 1.0).abs() <= 2.0 * STEP_SLACK {
                return Some((1, 0.5 * (squared - 1.0).abs()));
            }
            let (steps, whole) = (squared.sqrt(), squared.sqrt().round());
            let off = (steps - whole).abs();
            (whole <= LONGEST_GAP && off <= STEP_SLACK).then_some((whole as u32, off))
        };
        let (mut end, mut last, mut number) = (first + 1, uvw[first], 0);
        (numbers[first], *jitter) = (0, 0.0);
        for next in first + 1..uvw.len() {
            if let Some((gap, off)) = gap(last, uvw[next]).filter(|_| number < u32::MAX / 2) {
                (last, number, *jitter) = (uvw[next], number + gap, larger(*jitter, off));
                if end < next {
                    (members[end], uvw[end]) = (members[next], last);
                }
                (numbers[end], end) = (number, end + 1);
            } else if uvw.get(next + 1).is_some_and(|&after| gap(last, after).is_some()) {
                self.loose.push(members[next]);
            } else {
                return (end, next);
            }
        }
        (end, uvw.len())
    }

    /// Makes segments of these rows of a scan, or leaves them loose.
    fn cover(&mut self, room: &mut Room, rows: Range<usize>) {
        let (count, Track { uvw, numbers, .. }) = (rows.len(), &room.track);
        let span = count.max((numbers[rows.end - 1] - numbers[rows.start]) as usize + 1);
        let [first, middle, last] = [0, count / 2, count - 1].map(|k| uvw[rows.start + k]);
        let travel = |k: usize| (middle[k] - first[k]).abs() + (last[k] - middle[k]).abs();
        let band = 0.5 * (0..3).map(|axis| travel(axis) * self.per_metre[axis]).sum::<f64>();
        let parts = match span {
            ..=MOST_SLOTS => {
                segments_for(count as f64, band, self.tolerance).map(|(parts, _)| parts)
            }
            _ => Some(span.div_ceil(USUAL_DUMPS)),
        };
        let parts = match parts {
            Some(1) => {
                match with_simd!(self.level, |simd| self.fit(simd, room, rows.clone(), band)) {
                    Ok(()) => return,
                    Err(Failure::TooLong) => 2,
                    Err(Failure::Noisy) => return self.loose.extend(&room.track.members[rows]),
                }
            }
            Some(parts) => parts,
            None => return self.loose.extend(&room.track.members[rows]),
        };
        let each = count.div_ceil(parts);
        rows.clone()
            .step_by(each)
            .for_each(|first| self.cover(room, first..rows.end.min(first + each)));
    }

    /// Makes a segment of all but a few of these rows, whose phase turns by about `band`.
    #[inline(always)]
    fn fit<S: Lanes>(
        &mut self,
        simd: S,
        Room { track, points }: &mut Room,
        rows: Range<usize>,
        band: f64,
    ) -> Result<(), Failure> {
        let (uvw, numbers, count) =
            (&track.uvw[rows.clone()], &track.numbers[rows.clone()], rows.len());
        let (origin, span) = (uvw[count / 2], (numbers[count - 1] - numbers[0]) as usize + 1);
        let slots = Shape::slots_for(span.max(FEWEST_DUMPS));
        let (before, mut own_slots) = ((slots - span) as u32 / 2, [0u8; MOST_SLOTS]);
        let matters = |lag: f64| lag * 2.0 * band / span as f64 > UNEVEN_PART * self.most_misfit;
        let mut lags = if matters(track.jitter) { lags_of(uvw, numbers) } else { Vec::new() };
        let most_lag = lags.iter().map(|lag| f64::from(lag.abs())).fold(0.0, larger);
        lags.retain(|_| matters(most_lag));
        for ((x, slot), number) in points.x.iter_mut().zip(&mut own_slots).zip(numbers) {
            let dump = number - numbers[0] + before;
            (*x, *slot) = (f64::from(dump as i32), Shape::slot(dump, slots));
        }
        points.x.iter_mut().zip(&lags).for_each(|(x, &lag)| *x += f64::from(lag));
        points.x[..count].iter_mut().for_each(|x| *x = Shape::place(*x, slots));
        for (k, uvw) in (0..MOST_SLOTS).zip(uvw) {
            (0..3).for_each(|axis| points.offsets[axis][k] = uvw[axis] - origin[axis]);
        }
        points.count = count;
        points.counts[..count].fill(1.0);
        points.counts[count..].fill(0.0);

        let (mut curve, mut misfit) = self.fit_without_strays(simd, points)?;
        (0..3).for_each(|axis| curve.0[0][axis] += origin[axis]);
        let phases = curve.phases(self.per_metre);
        let shape = Shape::holding(phases, slots).ok_or(Failure::TooLong)?;
        if !lags.is_empty() {
            misfit += Shape::error_of_slope(phases, slots, most_lag)
                + most_lag / HALF_CHORD * LEBESGUE * self.tolerance;
            if misfit > self.most_misfit {
                return Err(Failure::Noisy);
            }
        }
        let mut own_lags = Vec::with_capacity(lags.len());
        let (given, mut members) = (&track.members[rows], Vec::with_capacity(count));
        let mut take = |k: usize| match points.counts[k] > 0.0 {
            true => {
                members.push(given[k].in_slot(own_slots[k]));
                own_lags
                    .extend(lags.get(k).map(|lag| if own_slots[k] % 2 == 0 { *lag } else { -lag }));
            }
            false => self.loose.push(given[k]),
        };
        // Slots rise from either end towards the middle.
        let (mut early, mut late) = (0, count);
        while early < late {
            if own_slots[early] <= own_slots[late - 1] {
                take(early);
                early += 1;
            }
            if early < late && own_slots[late - 1] <= own_slots[early] {
                late -= 1;
                take(late);
            }
        }
        self.fitted.push(Fitted { members, lags: own_lags, curve, shape, misfit });
        Ok(())
    }

    /// The curve, and its largest misfit.
    #[inline(always)]
    fn fit_without_strays<S: Lanes>(
        &self,
        simd: S,
        points: &mut Points,
    ) -> Result<(Curve, f64), Failure> {
        let (count, mut strays, mut failure) = (points.count, 0, Failure::TooLong);
        for fit in 0..FITS {
            let mut curve = Curve::fit(simd, points, fit == 0).ok_or(Failure::Noisy)?;
            let phases = curve.phases(self.per_metre);
            for order in (2..ARC_TERMS).filter(|&k| phases[k] <= NEGLIGIBLE_PART * self.most_misfit)
            {
                curve.0[order] = [0.0; 3];
            }
            let misfits = curve.misfits(simd, points, self.per_metre);
            // Positive numbers are ordered as their bits are, and NaN is above them all.
            let misfits = &misfits[..count];
            let worst =
                f64::from_bits(misfits.iter().map(|each| each.abs().to_bits()).fold(0, u64::max));
            if worst <= self.most_misfit {
                return Ok((curve, worst));
            }
            if fit == 0 {
                let kink = |three: &[f64]| (three[0] - 2.0 * three[1] + three[2]).abs();
                if 2.0 * misfits.windows(3).map(kink).sum::<f64>() > misfits.iter().sum() {
                    failure = Failure::Noisy;
                }
            }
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

/// How many dumps late each row is for its number, by the distance that it has come. Real time
/// stamps jitter by milliseconds, which moves rows along their track but not off it.
fn lags_of(uvw: &[[f64; 3]], numbers: &[u32]) -> Vec<f32> {
    let steps = uvw.windows(2).map(|pair| squared_distance(pair[0], pair[1]).sqrt());
    let add = |sum: &mut f64, step: f64| {
        *sum += step;
        Some(*sum)
    };
    let distances = Vec::from_iter([0.0].into_iter().chain(steps).scan(0.0, add));
    let per_metre =
        f64::from(numbers[numbers.len() - 1] - numbers[0]) / distances[distances.len() - 1];
    let lag =
        |(distance, number): (&f64, &u32)| distance * per_metre - f64::from(number - numbers[0]);
    distances.iter().zip(numbers).map(|row| lag(row).clamp(-MOST_LAG, MOST_LAG) as f32).collect()
}

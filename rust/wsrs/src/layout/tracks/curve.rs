//! The curve through a segment's rows, and the nodes on it that stand for them.

use std::sync::Arc;

use nalgebra::{DMatrix, SMatrix};

use crate::base::real::{Real, larger};
use crate::base::simd::Lanes;
use crate::kernel::{ARC_TERMS, Cache, Interpolator, WIDEST_BAND, arc_limits, chebyshev_terms};

/// The most rows in a segment, and the most dumps that it spans.
pub(crate) const MOST_SLOTS: usize = 256;
/// The ratio in 1 + band from one interpolator to the next.
const RUNG: f64 = 1.12;
/// The bends that have interpolators, in radians from the middle of an arc to either end.
const BENDS: [f64; 5] = [1.0 / 32.0, 1.0 / 16.0, 0.125, 0.25, 0.5];
/// The most that a row may be early or late for its slot, in dumps.
pub(super) const MOST_LAG: f64 = 0.03;
/// A slope is that of the chord from so many dumps before its slot to as many after.
pub(super) const HALF_CHORD: f64 = 0.2;
/// The most by which slopes magnify the weights, and their error.
pub(crate) const LAG_GAIN: f64 = 1.0 + MOST_LAG / HALF_CHORD;
/// Rows that are summed side by side; and how many such sets are enough if no row strays.
const SIDE_BY_SIDE: usize = 4;
const SOME_SETS: usize = 12;

static WEIGHTS: Cache<(Shape, f64), DMatrix<f64>> = Cache::new(192);

/// Some rows of a track, axis by axis. Places past `count` have finite numbers.
pub(super) struct Points {
    pub count: usize,
    /// From −1 to 1 across the segment's slots.
    pub x: [f64; MOST_SLOTS],
    /// From a point nearby, which keeps the fit's rounding small.
    pub offsets: [[f64; MOST_SLOTS]; 3],
    /// 1 for a row that is fitted, and otherwise 0.
    pub counts: [f64; MOST_SLOTS],
}

/// A baseline in metres, as a Chebyshev series.
#[derive(Clone, Copy)]
pub(crate) struct Curve(pub [[f64; 3]; ARC_TERMS]);

impl Curve {
    /// By least squares, perhaps `of_some` of the rows; `None` if those have too few slots.
    #[inline(always)]
    pub(super) fn fit<S: Lanes>(_simd: S, points: &Points, of_some: bool) -> Option<Self> {
        // T_i T_j is half of T_(i + j) + T_(i − j), so the normal equations need few sums.
        const SUMS: usize = 2 * ARC_TERMS - 1;
        let (mut sums, mut moments) =
            ([[0.0; SIDE_BY_SIDE]; SUMS], [[[0.0; SIDE_BY_SIDE]; 3]; ARC_TERMS]);
        let sets = points.count.div_ceil(SIDE_BY_SIDE);
        let taken = if of_some { sets.min(SOME_SETS) } else { sets };
        for set in (0..taken).map(|k| k * (sets - 1) / (taken - 1).max(1)) {
            let at =
                |values: &[f64; MOST_SLOTS]| -> [f64; SIDE_BY_SIDE] { values.as_chunks().0[set] };
            let (x, offsets) = (at(&points.x), [0, 1, 2].map(|axis| at(&points.offsets[axis])));
            let mut term = at(&points.counts);
            let mut before: [f64; SIDE_BY_SIDE] = std::array::from_fn(|k| term[k] * x[k]);
            for order in 0..SUMS {
                for axis in (0..3).filter(|_| order < ARC_TERMS) {
                    let moment = &mut moments[order][axis];
                    for k in 0..SIDE_BY_SIDE {
                        moment[k] = term[k].mad::<S>(offsets[axis][k], moment[k]);
                    }
                }
                for k in 0..SIDE_BY_SIDE {
                    sums[order][k] += term[k];
                    (term[k], before[k]) = ((2.0 * x[k]).mad::<S>(term[k], -before[k]), term[k]);
                }
            }
        }
        let sums = sums.map(|sum| sum.iter().sum::<f64>());
        let gram = |i: usize, j: usize| 0.5 * (sums[i + j] + sums[i.abs_diff(j)]);
        let moments =
            SMatrix::<f64, ARC_TERMS, 3>::from_fn(|i, axis| moments[i][axis].iter().sum());
        let terms = SMatrix::<f64, ARC_TERMS, ARC_TERMS>::from_fn(gram).cholesky()?.solve(&moments);
        Some(Self(terms.transpose().into()))
    }

    /// How far each row's phase can be from the curve's, given the radians in a metre of each axis.
    #[inline(always)]
    pub(super) fn misfits<S: Lanes>(
        &self,
        _simd: S,
        points: &Points,
        per_metre: [f64; 3],
    ) -> [f64; MOST_SLOTS] {
        let mut misfits = [0.0; MOST_SLOTS];
        for k in 0..points.count.next_multiple_of(8).min(MOST_SLOTS) {
            let (uvw, mut misfit) = (self.at_with::<S>(points.x[k]), 0.0);
            for axis in 0..3 {
                misfit += (uvw[axis] - points.offsets[axis][k]).abs() * per_metre[axis];
            }
            misfits[k] = misfit * points.counts[k];
        }
        misfits
    }

    pub fn at(&self, x: f64) -> [f64; 3] {
        self.at_with::<pulp::Scalar128b>(x)
    }

    #[inline(always)]
    fn at_with<S: Lanes>(&self, x: f64) -> [f64; 3] {
        let (terms, mut uvw) = (chebyshev_terms::<ARC_TERMS>(x), [0.0; 3]);
        for order in (0..ARC_TERMS).rev() {
            for axis in 0..3 {
                uvw[axis] = terms[order].mad::<S>(self.0[order][axis], uvw[axis]);
            }
        }
        uvw
    }

    /// A bound on each term of any pixel's phase.
    pub fn phases(&self, per_metre: [f64; 3]) -> [f64; ARC_TERMS] {
        self.0.map(|term| (0..3).map(|axis| term[axis].abs() * per_metre[axis]).sum())
    }

    /// A bound on |u|, |v| and |w|.
    pub fn reach(&self) -> [f64; 3] {
        [0, 1, 2].map(|axis| self.0.iter().map(|term| term[axis].abs()).sum())
    }
}

/// What a segment's weights depend on. Each is rounded up, so that many segments share them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Shape {
    pub rung: u8,
    pub bend: u8,
    pub slots: u16,
    /// Whether the weights give the fringe's slope at each slot, and not its value.
    pub of_slopes: bool,
}

impl Shape {
    /// So many dumps, rounded up to four significant bits and to pairs of pairs.
    pub fn slots_for(dumps: usize) -> usize {
        dumps.next_multiple_of(4 << dumps.ilog2().saturating_sub(5))
    }

    /// The one with the fewest nodes whose limits hold these phases, if any does.
    pub fn holding(phases: [f64; ARC_TERMS], slots: usize) -> Option<Self> {
        let band_for = |bend: usize| {
            let limits = arc_limits(1.0, BENDS[bend]);
            (1..ARC_TERMS).map(|k| phases[k] / limits[k]).fold(0.0, larger)
        };
        let fastest = |&(bend, band): &(usize, f64)| (band * (1.0 + 0.5 * BENDS[bend])).to_bits();
        let (bend, band) = (0..BENDS.len()).map(|k| (k, band_for(k))).min_by_key(fastest)?;
        let rung = (band.ln_1p() / RUNG.ln()).ceil().max(1.0);
        (band <= WIDEST_BAND).then_some(Self {
            rung: rung as u8,
            bend: bend as u8,
            slots: slots as u16,
            of_slopes: false,
        })
    }

    /// In radians from the middle to either end.
    pub fn band(self) -> f64 {
        RUNG.powi(self.rung.into()) - 1.0
    }

    /// Where a dump lies from −1 to 1, if it is so many from the first of the `slots`.
    #[inline(always)]
    pub fn place(dump: f64, slots: usize) -> f64 {
        (dump + HALF_CHORD) * Self::per_dump(slots) - 1.0
    }

    #[inline(always)]
    fn per_dump(slots: usize) -> f64 {
        2.0 / ((slots - 1) as f64 + 2.0 * HALF_CHORD)
    }

    /// The error of following a slope for `lag` dumps, by Taylor's theorem.
    pub fn error_of_slope(phases: [f64; ARC_TERMS], slots: usize, lag: f64) -> f64 {
        // A Chebyshev polynomial's derivatives are largest at the ends.
        let (mut terms, per_dump) = (phases, Self::per_dump(slots));
        let [first, second, third] = [0, 1, 2].map(|order: usize| {
            for (k, term) in terms.iter_mut().enumerate() {
                *term *= per_dump * (k * k).saturating_sub(order * order) as f64
                    / (2 * order + 1) as f64;
            }
            terms.iter().sum::<f64>()
        });
        let (curving, twisting) =
            (first * first + second, first.powi(3) + 3.0 * first * second + third);
        lag * (lag * curving / 2.0 + HALF_CHORD * HALF_CHORD * twisting / 6.0)
    }

    /// Slots go from both ends in turn, so that opposite dumps are neighbours.
    #[inline(always)]
    pub fn slot(dump: u32, slots: usize) -> u8 {
        (2 * dump).min(2 * (slots as u32 - 1 - dump) + 1) as u8
    }

    pub fn shares_nodes_with(&self, other: &Self) -> bool {
        (self.rung, self.bend) == (other.rung, other.bend)
    }

    pub fn interpolator(self, tolerance: f64) -> Arc<Option<Interpolator>> {
        Interpolator::on_arc(self.band(), BENDS[usize::from(self.bend)], tolerance)
    }

    /// A row for each node, and a column for each slot. Slopes are towards the middle.
    pub fn weights(self, interpolator: &Interpolator, tolerance: f64) -> Arc<DMatrix<f64>> {
        WEIGHTS.get_or_make((self, tolerance), || {
            let (slots, nodes) = (self.slots.into(), interpolator.nodes.len());
            let early = |lag: f64| {
                let place = |dump: usize| Self::place(dump as f64 + lag, slots);
                interpolator.weights(&Vec::from_iter((0..slots / 2).map(place)))
            };
            let early = match self.of_slopes {
                true => (early(HALF_CHORD) - early(-HALF_CHORD)) / (2.0 * HALF_CHORD),
                false => early(0.0),
            };
            DMatrix::from_fn(nodes, slots, |node, slot| {
                early[(if slot % 2 == 0 { node } else { nodes - 1 - node }, slot / 2)]
            })
        })
    }
}

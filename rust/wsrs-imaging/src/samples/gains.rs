//! One direction's gains and rephasing, between a polarisation and the *hands* that hold it.
//!
//! With the antennas' Jones matrices P and Q, one jansky of the polarisation σ gives the hands
//! r = P σ Qᴴ. Prediction adds r times a visibility to them, and imaging takes rᴴ times them.

use std::array::from_fn;
use std::ops::Range;

use num_complex::Complex;
use wsrs::{Float, SPEED_OF_LIGHT, phasor};

use super::Rows;
use crate::Real;
use crate::parts::each;

/// Channels that are worked on together, and how many such groups an antenna has at hand.
const WIDTH: usize = 8;
const GROUPS: usize = 8;
/// Enough for each antenna's gains to serve many rows.
const ROWS_IN_A_PART: usize = 1024;
const MOST_HANDS: usize = 4;

/// A hand of r gets factor · P\[first\] · Q\[second\]*, with these places among a matrix's entries.
pub struct Term {
    pub hand: usize,
    pub first: usize,
    pub second: usize,
    pub factor: Complex<f64>,
}

/// A direction's gains, for some rows.
pub struct Gains<'a, T> {
    pub rows: Rows<'a>,
    /// Each row's place in time, and its two antennas.
    pub labels: &'a [[u32; 3]],
    /// Each channel's place in frequency.
    pub places: &'a [u32],
    /// (times, antennas, frequencies, entries), and the last three of those lengths.
    pub table: &'a [Complex<T>],
    pub shape: [usize; 3],
}

impl<T: Real + Float> Gains<'_, T> {
    /// Makes `out` rᴴ `hands`, with zero phase at the `centre`'s l, m and n − 1.
    pub fn gather(
        &self,
        (terms, centre): (&[Term], [f64; 3]),
        hands: &[&[Complex<T>]],
        out: &mut [Complex<T>],
    ) {
        each(
            out.chunks_mut(self.part()).enumerate(),
            #[inline(always)]
            |(part, out)| {
                self.visit(
                    part,
                    #[inline(always)]
                    |group| {
                        let (mut sum, start) = (Wide::zero(), part * self.part());
                        for (r, hand) in group.response(terms).iter().zip(hands) {
                            let values = Wide::load(&hand[start..][group.samples.clone()]);
                            sum = sum.plus(values.times(r.conj()));
                        }
                        sum.times(group.fringe(centre)).store(&mut out[group.samples.clone()]);
                    },
                )
            },
        );
    }

    /// The adjoint of `gather`, which adds to the `hands`.
    pub fn scatter(
        &self,
        (terms, centre): (&[Term], [f64; 3]),
        vis: &[Complex<T>],
        hands: Vec<&mut [Complex<T>]>,
    ) {
        let mut parts = Vec::from_iter(hands.into_iter().map(|hand| hand.chunks_mut(self.part())));
        let with_hands = |vis| (vis, Vec::from_iter(parts.iter_mut().flat_map(Iterator::next)));
        each(
            vis.chunks(self.part()).map(with_hands).enumerate(),
            #[inline(always)]
            |(part, (vis, mut hands))| {
                self.visit(
                    part,
                    #[inline(always)]
                    |group| {
                        let values = Wide::load(&vis[group.samples.clone()]);
                        let values = values.times(group.fringe(centre).conj());
                        for (r, hand) in group.response(terms).iter().zip(&mut hands) {
                            let own = &mut hand[group.samples.clone()];
                            Wide::load(own).plus(values.times(*r)).store(own);
                        }
                    },
                )
            },
        );
    }

    /// Σ w Re(r₁ᴴ r₂) as (weights, pols), where each of the first pols has its own weights; and how
    /// many samples have one of the first weights, and no gain.
    pub fn responses(&self, pols: &[Vec<Term>], weights: &[&[T]]) -> (Vec<f64>, usize) {
        let hands = pols.iter().flatten().map(|term| term.hand + 1).max().unwrap_or(0);
        let found = each(
            0..weights[0].len().div_ceil(self.part()),
            #[inline(always)]
            |part| {
                let (mut sums, mut blind) = (vec![[0.0; WIDTH]; weights.len() * pols.len()], 0);
                let mut all = vec![[Wide::zero(); MOST_HANDS]; pols.len()];
                self.visit(
                    part,
                    #[inline(always)]
                    |group| {
                        for (r, terms) in all.iter_mut().zip(pols) {
                            *r = group.response(terms);
                        }
                        for (number, sum) in sums.iter_mut().enumerate() {
                            let (first, second) = (number / pols.len(), number % pols.len());
                            let own = &weights[first][part * self.part()..][group.samples.clone()];
                            let (own, mut product) = (padded(own, T::zero()), Wide::zero());
                            for hand in 0..hands {
                                let (a, b) = (all[first][hand], all[second][hand]);
                                product = product.plus(a.times(b.conj()));
                            }
                            for c in 0..WIDTH {
                                sum[c] += own[c].double() * product.re[c].double();
                                let is_blind = (own[c] > T::zero()) & (product.re[c] == T::zero());
                                blind += usize::from(is_blind & (number == 0));
                            }
                        }
                    },
                );
                (sums, blind)
            },
        );
        let total = |number: usize| found.iter().flat_map(|(sums, _)| sums[number]).sum();
        let blind = found.iter().map(|(_, blind)| blind).sum();
        ((0..weights.len() * pols.len()).map(total).collect(), blind)
    }

    /// Samples in a part.
    fn part(&self) -> usize {
        ROWS_IN_A_PART * self.rows.freq.len()
    }

    #[inline(always)]
    fn visit(&self, part: usize, mut work: impl FnMut(&Group<T>)) {
        let ([antennas, frequencies, entries], channels) = (self.shape, self.rows.freq.len());
        let rows = part * ROWS_IN_A_PART..self.labels.len().min((part + 1) * ROWS_IN_A_PART);
        let own = entries * channels.div_ceil(WIDTH).min(GROUPS);
        // Each antenna's gains by channel, at the time that was last asked for.
        let mut at_hand = vec![Wide::zero(); antennas * own];
        for first in (0..channels).step_by(WIDTH * GROUPS) {
            let run = first..channels.min(first + WIDTH * GROUPS);
            let scale = |freq| padded(freq, 0.0).map(|freq| 2.0 * freq / SPEED_OF_LIGHT);
            let scales = Vec::from_iter(self.rows.freq[run.clone()].chunks(WIDTH).map(scale));
            let mut times = vec![usize::MAX; antennas];
            for row in rows.clone() {
                let [time, p, q] = self.labels[row].map(|label| label as usize);
                for antenna in [p, q] {
                    if std::mem::replace(&mut times[antenna], time) == time {
                        continue;
                    }
                    let table = &self.table[(time * antennas + antenna) * frequencies * entries..];
                    for (channel, &place) in self.places[run.clone()].iter().enumerate() {
                        let group = &mut at_hand[antenna * own + channel / WIDTH * entries..];
                        let matrix = &table[place as usize * entries..][..entries];
                        for (wide, gain) in group.iter_mut().zip(matrix) {
                            (wide.re[channel % WIDTH], wide.im[channel % WIDTH]) =
                                (gain.re, gain.im);
                        }
                    }
                }
                let start = (row - rows.start) * channels;
                for (number, scales) in scales.iter().enumerate() {
                    let from = first + number * WIDTH;
                    work(&Group {
                        first: &at_hand[p * own + number * entries..],
                        second: &at_hand[q * own + number * entries..],
                        samples: start + from..start + run.end.min(from + WIDTH),
                        uvw: self.rows.uvw[row],
                        scales,
                    });
                }
            }
        }
    }
}

/// Up to `WIDTH` channels of one row.
struct Group<'a, T> {
    /// The entries of P and of Q.
    first: &'a [Wide<T>],
    second: &'a [Wide<T>],
    /// Within their part.
    samples: Range<usize>,
    uvw: [f64; 3],
    /// Half wavelengths in a metre.
    scales: &'a [f64; WIDTH],
}

impl<T: Real + Float> Group<'_, T> {
    #[inline(always)]
    fn response(&self, terms: &[Term]) -> [Wide<T>; MOST_HANDS] {
        let mut hands = [Wide::zero(); MOST_HANDS];
        for term in terms {
            let mut product = self.first[term.first].times(self.second[term.second].conj());
            if term.factor != Complex::ONE {
                let [re, im] =
                    [term.factor.re, term.factor.im].map(|x| [<T as Real>::of(x); WIDTH]);
                product = product.times(Wide { re, im });
            }
            hands[term.hand] = hands[term.hand].plus(product);
        }
        hands
    }

    #[inline(always)]
    fn fringe(&self, [l, m, height]: [f64; 3]) -> Wide<T> {
        let (path, mut fringe) =
            (self.uvw[0] * l + self.uvw[1] * m + self.uvw[2] * height, Wide::zero());
        for c in 0..WIDTH {
            Complex { re: fringe.re[c], im: fringe.im[c] } = phasor(path * self.scales[c]);
        }
        fringe
    }
}

/// A complex number for each channel of a group, laid out for vector instructions.
#[derive(Clone, Copy)]
struct Wide<T> {
    re: [T; WIDTH],
    im: [T; WIDTH],
}

impl<T: Real> Wide<T> {
    #[inline(always)]
    fn zero() -> Self {
        Self { re: [T::zero(); WIDTH], im: [T::zero(); WIDTH] }
    }

    #[inline(always)]
    fn load(values: &[Complex<T>]) -> Self {
        let values = padded(values, Complex::new(T::zero(), T::zero()));
        Self { re: from_fn(|c| values[c].re), im: from_fn(|c| values[c].im) }
    }

    #[inline(always)]
    fn store(self, out: &mut [Complex<T>]) {
        let values: [_; WIDTH] = from_fn(|c| Complex::new(self.re[c], self.im[c]));
        match out.first_chunk_mut() {
            Some(whole) => *whole = values,
            None => out.copy_from_slice(&values[..out.len()]),
        }
    }

    #[inline(always)]
    fn conj(self) -> Self {
        Self { im: from_fn(|c| -self.im[c]), ..self }
    }

    #[inline(always)]
    fn plus(self, other: Self) -> Self {
        Self {
            re: from_fn(|c| self.re[c] + other.re[c]),
            im: from_fn(|c| self.im[c] + other.im[c]),
        }
    }

    #[inline(always)]
    fn times(self, other: Self) -> Self {
        Self {
            re: from_fn(|c| self.re[c] * other.re[c] - self.im[c] * other.im[c]),
            im: from_fn(|c| self.re[c] * other.im[c] + self.im[c] * other.re[c]),
        }
    }
}

#[inline(always)]
fn padded<E: Copy>(values: &[E], filling: E) -> [E; WIDTH] {
    if let Some(whole) = values.first_chunk() {
        return *whole;
    }
    let mut all = [filling; WIDTH];
    all[..values.len()].copy_from_slice(values);
    all
}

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
const ROWS_IN_A_PART: usize = 2048;
/// Their fringes are found together, so that the series overlap.
const ROWS_IN_A_LOOP: usize = 32;

/// It adds factor · P\[first\] · Q\[second\]* to r, with these places among a matrix's entries.
pub struct Term<T> {
    pub first: usize,
    pub second: usize,
    pub factor: Complex<T>,
}

/// A polarisation's terms in each hand.
pub type Pol<T> = Vec<Vec<Term<T>>>;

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
    /// Makes `out` the `weights` times rᴴ `hands`, with zero phase at the `centre`'s l, m and n − 1.
    pub fn gather(
        &self,
        (pol, centre): (&Pol<T>, [f64; 3]),
        (hands, weights): (&[&[Complex<T>]], &[T]),
        out: &mut [Complex<T>],
    ) {
        each(
            out.chunks_mut(self.part()).enumerate(),
            #[inline(always)]
            |(part, out)| {
                let start = part * self.part();
                self.visit(
                    (part, Some(centre)),
                    #[inline(always)]
                    |group| {
                        let mut sum = Wide::zero();
                        for (terms, hand) in pol.iter().zip(hands) {
                            let values = Wide::load(&hand[start..][group.samples.clone()]);
                            sum = sum.plus(values.times(group.response(terms).conj()));
                        }
                        let weights = padded(&weights[start..][group.samples.clone()], T::zero());
                        let sum = sum.times(*group.fringe).scaled(weights);
                        sum.store(&mut out[group.samples.clone()]);
                    },
                )
            },
        );
    }

    /// The adjoint of `gather` with unit weights, which adds to the `hands`.
    pub fn scatter(
        &self,
        (pol, centre): (&Pol<T>, [f64; 3]),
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
                    (part, Some(centre)),
                    #[inline(always)]
                    |group| {
                        let values = Wide::load(&vis[group.samples.clone()]);
                        let values = values.times(group.fringe.conj());
                        for (terms, hand) in pol.iter().zip(&mut hands) {
                            let own = &mut hand[group.samples.clone()];
                            Wide::load(own).plus(values.times(group.response(terms))).store(own);
                        }
                    },
                )
            },
        );
    }

    /// Σ w Re(r₁ᴴ r₂) for two polarisations; and how many samples have weight, and add nothing.
    pub fn response(&self, [first, second]: [&Pol<T>; 2], weights: &[T]) -> (f64, usize) {
        let is_square = std::ptr::eq(first, second);
        let found = each(
            weights.chunks(self.part()).enumerate(),
            #[inline(always)]
            |(part, weights)| {
                let (mut sums, mut blind) = ([0.0; WIDTH], [0u32; WIDTH]);
                self.visit(
                    (part, None),
                    #[inline(always)]
                    |group| {
                        let mut product = Wide::zero();
                        for (first, second) in first.iter().zip(second) {
                            let r = group.response(first);
                            let other = if is_square { r } else { group.response(second) };
                            product = product.plus(r.times(other.conj()));
                        }
                        let (own, zero) = (&weights[group.samples.clone()], T::zero());
                        for (c, weight) in padded(own, zero).into_iter().enumerate() {
                            sums[c] += weight.double() * product.re[c].double();
                            blind[c] += u32::from((weight > zero) & (product.re[c] == zero));
                        }
                    },
                );
                (sums.iter().sum::<f64>(), blind.iter().sum::<u32>() as usize)
            },
        );
        (found.iter().map(|part| part.0).sum(), found.iter().map(|part| part.1).sum())
    }

    /// Samples in a part.
    fn part(&self) -> usize {
        ROWS_IN_A_PART * self.rows.freq.len()
    }

    #[inline(always)]
    fn visit(&self, (part, centre): (usize, Option<[f64; 3]>), mut work: impl FnMut(&Group<T>)) {
        let ([antennas, frequencies, entries], channels) = (self.shape, self.rows.freq.len());
        let rows = part * ROWS_IN_A_PART..self.labels.len().min((part + 1) * ROWS_IN_A_PART);
        let own = entries * channels.div_ceil(WIDTH).min(GROUPS);
        // Each antenna's gains by channel, at the time that was last asked for.
        let mut at_hand = vec![Wide::zero(); antennas * own];
        let mut fringes = vec![Wide::zero(); ROWS_IN_A_LOOP * GROUPS];
        for first in (0..channels).step_by(WIDTH * GROUPS) {
            let run = first..channels.min(first + WIDTH * GROUPS);
            let groups = run.len().div_ceil(WIDTH);
            let mut times = vec![usize::MAX; antennas];
            for row in rows.clone() {
                let place = (row - rows.start) % ROWS_IN_A_LOOP;
                if let Some(centre) = centre.filter(|_| place == 0) {
                    let uvw = &self.rows.uvw[row..rows.end.min(row + ROWS_IN_A_LOOP)];
                    fill_fringes(
                        Rows { uvw, freq: &self.rows.freq[run.clone()] },
                        centre,
                        &mut fringes,
                    );
                }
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
                for number in 0..groups {
                    let from = first + number * WIDTH;
                    work(&Group {
                        first: &at_hand[p * own + number * entries..],
                        second: &at_hand[q * own + number * entries..],
                        samples: start + from..start + run.end.min(from + WIDTH),
                        fringe: &fringes[number * ROWS_IN_A_LOOP + place],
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
    fringe: &'a Wide<T>,
}

impl<T: Real> Group<'_, T> {
    /// In one hand.
    #[inline(always)]
    fn response(&self, terms: &[Term<T>]) -> Wide<T> {
        let mut sum = Wide::zero();
        for term in terms {
            let mut product = self.first[term.first].times(self.second[term.second].conj());
            if term.factor != Complex::new(T::one(), T::zero()) {
                product = product
                    .times(Wide { re: [term.factor.re; WIDTH], im: [term.factor.im; WIDTH] });
            }
            sum = sum.plus(product);
        }
        sum
    }
}

/// `out` is (groups of channels, `ROWS_IN_A_LOOP`).
#[inline(always)]
fn fill_fringes<T: Real + Float>(rows: Rows, [l, m, height]: [f64; 3], out: &mut [Wide<T>]) {
    for (freq, out) in rows.freq.chunks(WIDTH).zip(out.chunks_mut(ROWS_IN_A_LOOP)) {
        let scales = padded(freq, 0.0).map(|freq| 2.0 * freq / SPEED_OF_LIGHT);
        for ([u, v, w], out) in rows.uvw.iter().zip(out) {
            let path = u * l + v * m + w * height;
            for (c, scale) in scales.iter().enumerate() {
                Complex { re: out.re[c], im: out.im[c] } = phasor(path * scale);
            }
        }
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
    fn scaled(self, by: [T; WIDTH]) -> Self {
        Self { re: from_fn(|c| self.re[c] * by[c]), im: from_fn(|c| self.im[c] * by[c]) }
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

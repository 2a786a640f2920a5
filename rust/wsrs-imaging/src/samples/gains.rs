//! One direction's gains and rephasing, between a polarisation and the *hands* that hold it.
//!
//! With the antennas' Jones matrices P and Q, one jansky of the polarisation σ gives the hands
//! r = P σ Qᴴ. Prediction adds r times a visibility to them, and imaging takes rᴴ times them.

use std::ops::Range;

use num_complex::Complex;
use wsrs::{Float, SPEED_OF_LIGHT, phasor};

use super::Rows;
use crate::Real;
use crate::parts::each;

/// Enough for each antenna's gains to serve many rows.
const ROWS_IN_A_PART: usize = 2048;
/// About so many samples have their gains side by side, in the nearest cache.
const BLOCK: usize = 256;
/// A row's channels are copied so many at a time, whatever their number.
const STEP: usize = 8;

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
                let (mut block, mut sum) = (Block::new(self), Split::zeros(self.block()));
                let start = part * self.part();
                for (number, out) in out.chunks_mut(self.block()).enumerate() {
                    let samples = block.take(start + number * self.block(), out.len());
                    sum.clear();
                    for (terms, hand) in pol.iter().zip(hands) {
                        let r = block.response(terms, 0).values();
                        let values = r.zip(&hand[samples.clone()]);
                        sum.add(values.map(|(r, value)| r.conj() * value));
                    }
                    let values = sum.values().zip(block.fringes(centre).values());
                    for ((out, (sum, fringe)), &weight) in
                        out.iter_mut().zip(values).zip(&weights[samples])
                    {
                        *out = sum * fringe * weight;
                    }
                }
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
                let (mut block, mut turned) = (Block::new(self), Split::zeros(self.block()));
                for (number, vis) in vis.chunks(self.block()).enumerate() {
                    let start = number * self.block();
                    block.take(part * self.part() + start, vis.len());
                    let values = block.fringes(centre).values().zip(vis);
                    turned.clear();
                    turned.add(values.map(|(fringe, value)| fringe.conj() * value));
                    for (terms, hand) in pol.iter().zip(&mut hands) {
                        let values = block.response(terms, 0).values().zip(turned.values());
                        for (out, (r, value)) in hand[start..][..vis.len()].iter_mut().zip(values) {
                            *out += r * value;
                        }
                    }
                }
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
                let (mut block, mut products) = (Block::new(self), Split::zeros(self.block()));
                let (mut sums, mut blind) = (vec![0.0; self.block()], 0);
                for (number, weights) in weights.chunks(self.block()).enumerate() {
                    block.take(part * self.part() + number * self.block(), weights.len());
                    products.clear();
                    for (first, second) in first.iter().zip(second) {
                        block.response(first, 0);
                        if !is_square {
                            block.response(second, 1);
                        }
                        let [r, other] = [0, usize::from(!is_square)].map(|n| block.r[n].values());
                        products.add(r.zip(other).map(|(r, other)| r * other.conj()));
                    }
                    for ((sum, &weight), &product) in sums.iter_mut().zip(weights).zip(&products.re)
                    {
                        *sum += weight.double() * product.double();
                        blind += usize::from((weight > T::zero()) & (product == T::zero()));
                    }
                }
                (sums.iter().sum::<f64>(), blind)
            },
        );
        (found.iter().map(|part| part.0).sum(), found.iter().map(|part| part.1).sum())
    }

    /// Samples in a part, and in a block. Both have whole rows.
    fn part(&self) -> usize {
        ROWS_IN_A_PART * self.rows.freq.len()
    }

    fn block(&self) -> usize {
        (BLOCK / self.rows.freq.len()).max(1) * self.rows.freq.len()
    }
}

/// The gains of a few rows, sample by sample, so that loops over them are plain.
struct Block<'a, T> {
    gains: &'a Gains<'a, T>,
    rows: Range<usize>,
    /// (antennas, entries, channels), each antenna at the time that it was last needed for.
    by_antenna: Split<T>,
    times: Vec<usize>,
    /// Each entry of P, and of Q.
    matrices: [Vec<Split<T>>; 2],
    /// Half wavelengths in a metre, by channel; and each sample's phase in half turns.
    scales: Vec<f64>,
    phases: Vec<f64>,
    r: [Split<T>; 2],
}

impl<'a, T: Real + Float> Block<'a, T> {
    fn new(gains: &'a Gains<T>) -> Self {
        let ([antennas, _, entries], freq) = (gains.shape, gains.rows.freq);
        let zeros = || Split::zeros(gains.block() + STEP);
        let scales = freq.iter().map(|freq| 2.0 * freq / SPEED_OF_LIGHT);
        Self {
            gains,
            rows: 0..0,
            by_antenna: Split::zeros(antennas * entries * freq.len() + STEP),
            times: vec![usize::MAX; antennas],
            matrices: [(); 2].map(|()| (0..entries).map(|_| zeros()).collect()),
            scales: scales.chain([0.0; STEP]).collect(),
            phases: vec![0.0; gains.block() + STEP],
            r: [(); 2].map(|()| Split::zeros(gains.block())),
        }
    }

    /// Goes on to these samples, and gives them.
    #[inline(always)]
    fn take(&mut self, first: usize, count: usize) -> Range<usize> {
        let (channels, entries) = (self.gains.places.len(), self.gains.shape[2]);
        self.rows = first / channels..(first + count) / channels;
        for (row, &[time, p, q]) in self.gains.labels[self.rows.clone()].iter().enumerate() {
            for (side, antenna) in [p as usize, q as usize].into_iter().enumerate() {
                if self.times[antenna] != time as usize {
                    self.look_up(antenna, time as usize);
                }
                for (entry, out) in self.matrices[side].iter_mut().enumerate() {
                    let (from, to) = ((antenna * entries + entry) * channels, row * channels);
                    for step in 0..channels.div_ceil(STEP) {
                        let (from, to) = (from + step * STEP, to + step * STEP);
                        out.re[to..to + STEP]
                            .copy_from_slice(&self.by_antenna.re[from..from + STEP]);
                        out.im[to..to + STEP]
                            .copy_from_slice(&self.by_antenna.im[from..from + STEP]);
                    }
                }
            }
        }
        first..first + count
    }

    #[inline(never)]
    fn look_up(&mut self, antenna: usize, time: usize) {
        let Gains { table, places, shape: [antennas, frequencies, entries], .. } = *self.gains;
        let own = &table[(time * antennas + antenna) * frequencies * entries..];
        for entry in 0..entries {
            for (channel, &place) in places.iter().enumerate() {
                let at = (antenna * entries + entry) * places.len() + channel;
                let gain = own[place as usize * entries + entry];
                (self.by_antenna.re[at], self.by_antenna.im[at]) = (gain.re, gain.im);
            }
        }
        self.times[antenna] = time;
    }

    /// r in one hand, which it keeps in one of its two places.
    #[inline(always)]
    fn response(&mut self, terms: &[Term<T>], place: usize) -> &Split<T> {
        let ([first, second], r) = (&self.matrices, &mut self.r[place]);
        r.clear();
        for term in terms {
            let pairs = first[term.first].values().zip(second[term.second].values());
            r.add(pairs.map(|(p, q)| p * q.conj() * term.factor));
        }
        r
    }

    /// They take the second place for r.
    #[inline(always)]
    fn fringes(&mut self, [l, m, height]: [f64; 3]) -> &Split<T> {
        let channels = self.gains.places.len();
        for (row, [u, v, w]) in self.gains.rows.uvw[self.rows.clone()].iter().enumerate() {
            let path = u * l + v * m + w * height;
            for (step, scales) in
                self.scales[..channels + STEP - 1].as_chunks::<STEP>().0.iter().enumerate()
            {
                self.phases[row * channels + step * STEP..][..STEP]
                    .copy_from_slice(&scales.map(|scale| path * scale));
            }
        }
        let Split { re, im } = &mut self.r[1];
        for ((re, im), &phase) in re.iter_mut().zip(im).zip(&self.phases) {
            Complex { re: *re, im: *im } = phasor(phase);
        }
        &self.r[1]
    }
}

/// Complex numbers with their parts apart, as vector instructions like them.
struct Split<T> {
    re: Vec<T>,
    im: Vec<T>,
}

impl<T: Real> Split<T> {
    fn zeros(count: usize) -> Self {
        Self { re: vec![T::zero(); count], im: vec![T::zero(); count] }
    }

    #[inline(always)]
    fn clear(&mut self) {
        self.re.fill(T::zero());
        self.im.fill(T::zero());
    }

    #[inline(always)]
    fn values(&self) -> impl Iterator<Item = Complex<T>> {
        self.re.iter().zip(&self.im).map(|(&re, &im)| Complex::new(re, im))
    }

    #[inline(always)]
    fn add(&mut self, values: impl Iterator<Item = Complex<T>>) {
        for ((re, im), value) in self.re.iter_mut().zip(&mut self.im).zip(values) {
            (*re, *im) = (*re + value.re, *im + value.im);
        }
    }
}

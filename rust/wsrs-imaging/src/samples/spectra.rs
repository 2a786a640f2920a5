//! What is done along each row's spectrum as it is read: the continuum is subtracted, and the
//! channels are resampled onto others, which are fixed in a moving frame.

use std::ops::Range;

use num_complex::Complex;

use super::continuum::Continuum;
use super::stokes::Piece;
use crate::Real;
use crate::parts::vectorised;

/// Of a new channel's width. A smaller overlap is only rounding.
const LEAST_SHARE: f64 = 1e-6;

/// One of the file's channels.
pub struct Source {
    /// Among those of a [`Piece`].
    pub place: usize,
    /// In Hz, in the file's frame.
    pub edges: [f64; 2],
    /// Otherwise it is read only for the continuum.
    pub is_chosen: bool,
}

/// The new channels' values and weights, as (rows, channels, correlations), and for each row and
/// correlation whether its continuum could not be fitted. `data` is empty if none is read.
pub struct Resampled<'a, T> {
    pub data: &'a mut [Complex<T>],
    pub weights: &'a mut [T],
    pub unfitted: &'a mut [bool],
}

pub struct Resampler {
    /// In rising order of frequency.
    sources: Vec<Source>,
    /// The edges of the new channels.
    targets: Vec<[f64; 2]>,
    /// Those that are wanted.
    correlations: Vec<usize>,
    continuum: Option<Continuum>,
    /// For the Doppler factor `doppler`: each target's run of `shares`, and for each of those a
    /// source, the fraction of the target that it covers, and that times the ratio of their widths.
    doppler: f64,
    runs: Vec<Range<usize>>,
    shares: Vec<(usize, f64, f64)>,
    /// One correlation of one row. Flagged samples have no weight.
    values: [Vec<f64>; 2],
    weights: Vec<f64>,
}

impl Resampler {
    pub fn new(
        sources: Vec<Source>,
        targets: Vec<[f64; 2]>,
        correlations: Vec<usize>,
        continuum: Option<Continuum>,
    ) -> Self {
        let zeros = || vec![0.0; sources.len()];
        let (values, weights) = ([zeros(), zeros()], zeros());
        let (doppler, runs, shares) = (f64::NAN, Vec::new(), Vec::new());
        Self { sources, targets, correlations, continuum, doppler, runs, shares, values, weights }
    }

    /// `dopplers` takes each row's frequencies to the frame of the new channels.
    pub fn resample<T: Real>(&mut self, piece: &Piece<T>, dopplers: &[f64], out: Resampled<T>) {
        let (count, cell) = (self.correlations.len(), self.correlations.len() * self.targets.len());
        vectorised!(for (row, &doppler) in dopplers.iter().enumerate() {
            if doppler != self.doppler {
                self.shift(doppler);
            }
            for number in 0..count {
                self.gather(piece, row, self.correlations[number]);
                out.unfitted[row * count + number] = match &mut self.continuum {
                    Some(continuum) => !continuum.subtract(&mut self.values, &self.weights),
                    None => false,
                };
                let own = row * cell + number..(row + 1) * cell;
                let data = out.data.get_mut(own.clone()).unwrap_or_default();
                self.spread(data, &mut out.weights[own]);
            }
        })
    }

    fn shift(&mut self, doppler: f64) {
        self.doppler = doppler;
        self.runs.clear();
        self.shares.clear();
        let mut first = 0;
        for target in &self.targets {
            let [low, high] = target.map(|edge| edge / doppler);
            // The targets rise or fall, so the last one's sources are near.
            while first > 0 && self.sources[first - 1].edges[1] > low {
                first -= 1;
            }
            while self.sources.get(first).is_some_and(|source| source.edges[1] <= low) {
                first += 1;
            }
            let start = self.shares.len();
            let near = self.sources[first..].iter().take_while(|source| source.edges[0] < high);
            for (number, &Source { edges: [from, to], is_chosen, .. }) in near.enumerate() {
                let share = (high.min(to) - low.max(from)) / (high - low);
                if is_chosen && share > LEAST_SHARE {
                    self.shares.push((first + number, share, share * (to - from) / (high - low)));
                }
            }
            self.runs.push(start..self.shares.len());
        }
        if let Some(continuum) = &mut self.continuum {
            continuum.shift(doppler);
        }
    }

    /// An unflagged sample that is not finite gets a weight of NaN, and so is counted later.
    #[inline(always)]
    fn gather<T: Real>(&mut self, piece: &Piece<T>, row: usize, correlation: usize) {
        let (stored, weights_step) = piece.weights_of(row);
        let [re, im] = &mut self.values;
        let outs = re.iter_mut().zip(im).zip(&mut self.weights);
        for (source, ((re, im), out)) in self.sources.iter().zip(outs) {
            let at = (row * piece.channels + source.place) * piece.correlations + correlation;
            let value = piece.data.map_or(Complex::new(T::zero(), T::zero()), |data| data[at]);
            let weight = stored[source.place * weights_step + correlation].double();
            let is_flagged = piece.flags.is_some_and(|flags| flags[at]) | (weight <= 0.0);
            let is_finite = value.re.is_finite() & value.im.is_finite() & weight.is_finite();
            (*re, *im) =
                if is_finite { (value.re.double(), value.im.double()) } else { (0.0, 0.0) };
            *out = if is_finite { weight } else { f64::NAN };
            *out = if is_flagged { 0.0 } else { *out };
        }
    }

    /// A new channel is the mean of what it overlaps, unless half of that is flagged or missing.
    /// Its weight is their harmonic mean for each hertz, so that the band's total is kept.
    #[inline(always)]
    fn spread<T: Real>(&self, data: &mut [Complex<T>], weights: &mut [T]) {
        let ([re, im], step) = (&self.values, self.correlations.len());
        for (number, run) in self.runs.iter().enumerate() {
            let (mut covered, mut variance, mut sum) = (0.0, 0.0, Complex::new(0.0, 0.0));
            for &(source, share, scaled) in &self.shares[run.clone()] {
                if self.weights[source] != 0.0 {
                    covered += share;
                    variance += scaled / self.weights[source];
                    sum += Complex::new(re[source], im[source]) * share;
                }
            }
            let is_kept = covered > 0.5;
            let scale = if is_kept { 1.0 / (covered * variance) } else { 0.0 };
            weights[number * step] = T::of(covered * covered * covered * scale);
            if let Some(out) = data.get_mut(number * step) {
                let mean = sum * (variance * scale);
                *out = Complex::new(T::of(mean.re), T::of(mean.im));
            }
        }
    }
}

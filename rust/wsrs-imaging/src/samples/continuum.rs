//! Fits a polynomial to a row's line-free channels by weighted least squares, and subtracts it.

use std::ops::Range;

pub const MOST_TERMS: usize = 8;

pub struct Continuum {
    terms: usize,
    /// Of each channel, in rising order, in the file's frame.
    freq: Vec<f64>,
    /// The line-free frequencies, and whether they are in the moving frame.
    ranges: Vec<[f64; 2]>,
    moves: bool,
    /// The channels that lie in them now.
    free: Vec<Range<usize>>,
    /// x⁰ to x²ⁿ⁻² for each channel, where x is its frequency, scaled to about ±1.
    powers: Vec<Vec<f64>>,
    /// A fit fails if its variance at any of these x exceeds so many times a sample's.
    probes: Vec<f64>,
    most_variance: f64,
    /// The weights, and those times the real and the imaginary parts.
    weighted: [Vec<f64>; 3],
}

impl Continuum {
    /// `ranges` must not overlap.
    pub fn new(
        terms: usize,
        (freq, x): (Vec<f64>, Vec<f64>),
        (ranges, moves): (Vec<[f64; 2]>, bool),
        (probes, most_variance): (Vec<f64>, f64),
    ) -> Self {
        assert!((1..=MOST_TERMS).contains(&terms));
        let powers = (0..2 * terms as i32 - 1).map(|n| x.iter().map(|x| x.powi(n)).collect());
        let (powers, weighted) = (powers.collect(), std::array::from_fn(|_| vec![0.0; x.len()]));
        Self {
            terms,
            freq,
            ranges,
            moves,
            free: Vec::new(),
            powers,
            probes,
            most_variance,
            weighted,
        }
    }

    pub fn shift(&mut self, doppler: f64) {
        let factor = if self.moves { doppler } else { 1.0 };
        self.free.clear();
        self.free.extend(self.ranges.iter().map(|&[low, high]| {
            let below = self.freq.partition_point(|freq| freq * factor < low);
            below..self.freq.partition_point(|freq| freq * factor <= high)
        }));
    }

    /// From the real and the imaginary parts. Says whether there was enough to fit.
    #[inline(always)]
    pub fn subtract(&mut self, values: &mut [Vec<f64>; 2], weights: &[f64]) -> bool {
        let (mut moments, mut sums) = ([0.0; 2 * MOST_TERMS], [[0.0; MOST_TERMS]; 2]);
        let mut count = 0;
        for run in &self.free {
            let [own, re, im] = self.weighted.each_mut().map(|each| &mut each[..run.len()]);
            let [weights, old_re, old_im] =
                [weights, &values[0], &values[1]].map(|each| &each[run.clone()]);
            for at in 0..run.len() {
                own[at] = if weights[at] > 0.0 { weights[at] } else { 0.0 };
                (re[at], im[at]) = (own[at] * old_re[at], own[at] * old_im[at]);
                count += usize::from(own[at] > 0.0);
            }
            for (n, powers) in self.powers.iter().enumerate() {
                moments[n] += dot(own, &powers[run.clone()]);
                if n < self.terms {
                    sums[0][n] += dot(re, &powers[run.clone()]);
                    sums[1][n] += dot(im, &powers[run.clone()]);
                }
            }
        }
        let normal = Cholesky::of(&moments, self.terms);
        let mean_weight = moments[0] / count as f64;
        let is_firm = |&x: &f64| normal.variance_at(x) * mean_weight <= self.most_variance;
        if count < self.terms || !self.probes.iter().all(is_firm) {
            return false;
        }
        for (values, sums) in values.iter_mut().zip(sums) {
            for (powers, coefficient) in self.powers[..self.terms].iter().zip(normal.solve(sums)) {
                values.iter_mut().zip(powers).for_each(|(value, x)| *value -= coefficient * x);
            }
        }
        true
    }
}

/// In lanes, so that it can use vectors.
#[inline(always)]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest), mut lanes) = (a.as_chunks::<8>(), b.as_chunks::<8>(), [0.0; 8]);
    for (a, b) in a.iter().zip(b) {
        lanes = std::array::from_fn(|lane| lanes[lane] + a[lane] * b[lane]);
    }
    lanes.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

/// L, where L Lᵀ is the normal matrix. Its diagonal holds reciprocals, and NaN if it is singular.
struct Cholesky {
    lower: [[f64; MOST_TERMS]; MOST_TERMS],
    size: usize,
}

impl Cholesky {
    #[inline(always)]
    fn of(moments: &[f64], size: usize) -> Self {
        let mut lower = [[0.0; MOST_TERMS]; MOST_TERMS];
        for i in 0..size {
            for j in 0..=i {
                let left = moments[i + j] - (0..j).map(|k| lower[i][k] * lower[j][k]).sum::<f64>();
                lower[i][j] = if i == j { left.sqrt().recip() } else { left * lower[j][j] };
            }
        }
        Self { lower, size }
    }

    /// L⁻¹ b
    #[inline(always)]
    fn forward(&self, mut b: [f64; MOST_TERMS]) -> [f64; MOST_TERMS] {
        for (i, row) in self.lower[..self.size].iter().enumerate() {
            b[i] = (b[i] - (0..i).map(|k| row[k] * b[k]).sum::<f64>()) * row[i];
        }
        b
    }

    #[inline(always)]
    fn solve(&self, b: [f64; MOST_TERMS]) -> [f64; MOST_TERMS] {
        let (mut x, lower) = (self.forward(b), &self.lower);
        for i in (0..self.size).rev() {
            let known: f64 = (i + 1..self.size).map(|k| lower[k][i] * x[k]).sum();
            x[i] = (x[i] - known) * lower[i][i];
        }
        x
    }

    /// Of the fitted polynomial, if the weights are inverse variances.
    #[inline(always)]
    fn variance_at(&self, x: f64) -> f64 {
        let mut power = 1.0;
        let powers = std::array::from_fn(|_| {
            let next = power * x;
            std::mem::replace(&mut power, next)
        });
        self.forward(powers)[..self.size].iter().map(|each| each * each).sum()
    }
}

//! A seeded problem and its exact sums, which share no code with the crate.

use std::f64::consts::TAU;

use wsrs::{Block, Complex, Float, ImageGeometry, Plan, PlanBuilder};

/// A precision that test data can be converted to and from.
pub trait Sample: Float + Into<f64> {
    fn nearest(value: f64) -> Self;
}

impl Sample for f32 {
    fn nearest(value: f64) -> Self {
        value as f32
    }
}

impl Sample for f64 {
    fn nearest(value: f64) -> Self {
        value
    }
}

pub struct Problem<T> {
    pub geometry: ImageGeometry,
    pub uvw: Vec<[f64; 3]>,
    pub freq: Vec<f64>,
    pub flags: Vec<bool>,
    pub vis: Vec<Complex<T>>,
    pub weights: Vec<T>,
    pub model: Vec<T>,
}

impl<T: Sample> Problem<T> {
    /// Odd, oblong, off-centre and 20° wide.
    pub fn wide() -> Self {
        Self::new(ImageGeometry::new(37, 24, -0.01, 0.012).centered_at(0.1, -0.05), 60.0)
    }

    pub fn new(geometry: ImageGeometry, longest_m: f64) -> Self {
        Self::with_channels(geometry, longest_m, vec![160e6, 140e6, 151e6])
    }

    pub fn with_channels(geometry: ImageGeometry, longest_m: f64, freq: Vec<f64>) -> Self {
        // A linear congruential generator, uniform from −1 to 1.
        let mut state = 1_u64;
        let mut random = || {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (state >> 11) as f64 / (1_u64 << 52) as f64 - 1.0
        };
        let rows = 70;
        let samples = 0..rows * freq.len();
        Self {
            geometry,
            uvw: (0..rows).map(|_| [(); 3].map(|()| longest_m * random())).collect(),
            freq,
            flags: samples.clone().map(|_| random() > 0.8).collect(),
            weights: samples.clone().map(|_| T::nearest(1.5 + random())).collect(),
            vis: samples
                .map(|_| Complex::new(T::nearest(random()), T::nearest(random())))
                .collect(),
            model: (0..geometry.pixels()).map(|_| T::nearest(random())).collect(),
        }
    }

    pub fn builder(&self) -> PlanBuilder<'_, T> {
        Plan::builder(self.geometry).block(Block::new(&self.uvw, &self.freq).flags(&self.flags))
    }

    /// An output that a call must overwrite in full.
    pub fn blank_image(&self) -> Vec<T> {
        vec![T::nearest(f64::NAN); self.model.len()]
    }

    pub fn blank_vis(&self) -> Vec<Complex<T>> {
        vec![Complex::new(T::nearest(f64::NAN), T::nearest(f64::NAN)); self.vis.len()]
    }

    pub fn dirty(&self, plan: &Plan<T>) -> Vec<T> {
        let mut image = self.blank_image();
        plan.dirty(&self.vis, Some(&self.weights), &mut image).unwrap();
        image
    }

    pub fn predict(&self, plan: &Plan<T>) -> Vec<Complex<T>> {
        let mut vis = self.blank_vis();
        plan.predict(&self.model, &mut vis).unwrap();
        vis
    }

    pub fn normal(&self, plan: &Plan<T>) -> Vec<T> {
        let mut image = self.blank_image();
        plan.normal(&self.model, Some(&self.weights), &mut image).unwrap();
        image
    }

    /// One element of the measurement matrix.
    fn fringe(&self, sample: usize, pixel: usize) -> Complex<f64> {
        let ImageGeometry { nx, ny, dl, dm, l0, m0 } = self.geometry;
        let l = l0 + ((pixel % nx) as f64 - (nx / 2) as f64) * dl;
        let m = m0 + ((pixel / nx) as f64 - (ny / 2) as f64) * dm;
        if self.flags[sample] || l * l + m * m >= 1.0 {
            return Complex::ZERO;
        }
        let [u, v, w] = self.uvw[sample / self.freq.len()];
        let metres = u * l + v * m + w * ((1.0 - l * l - m * m).sqrt() - 1.0);
        Complex::cis(-TAU * metres * self.freq[sample % self.freq.len()] / 299792458.0)
    }

    pub fn exact_predict(&self) -> Vec<Complex<f64>> {
        let term = |sample, pixel: usize| self.fringe(sample, pixel) * self.model[pixel].into();
        let sum = |sample| (0..self.model.len()).map(|pixel| term(sample, pixel)).sum();
        (0..self.vis.len()).map(sum).collect()
    }

    pub fn exact_dirty<V: Sample>(&self, vis: &[Complex<V>]) -> Vec<f64> {
        let term = |sample: usize, pixel| {
            let value: Complex<f64> = Complex::new(vis[sample].re.into(), vis[sample].im.into());
            (self.fringe(sample, pixel).conj() * value).re * self.weights[sample].into()
        };
        let sum = |pixel| (0..vis.len()).map(|sample| term(sample, pixel)).sum();
        (0..self.model.len()).map(sum).collect()
    }
}

pub fn parts<T: Copy>(vis: &[Complex<T>]) -> Vec<T> {
    vis.iter().flat_map(|value| [value.re, value.im]).collect()
}

pub fn dot<T: Sample>(a: &[T], b: &[T]) -> f64 {
    assert_eq!(a.len(), b.len());
    a.iter().zip(b).map(|(&a, &b)| a.into() * b.into()).sum()
}

#[track_caller]
pub fn assert_close<T: Sample>(actual: &[T], exact: &[f64], tolerance: f64) {
    assert_eq!(actual.len(), exact.len());
    let misfit: Vec<f64> = actual.iter().zip(exact).map(|(&a, b)| a.into() - b).collect();
    let error = (dot(&misfit, &misfit) / dot(exact, exact)).sqrt();
    assert!(error <= tolerance, "the error is {error:e}, above {tolerance:e}");
}

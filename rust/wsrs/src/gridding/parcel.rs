//! A parcel is a few thousand neighbouring samples, read once for all facets and both directions.

use bytemuck::cast_slice;
use num_complex::Complex;

use super::span::{LOOKAHEAD, Payload, STEP, Span, chunk, read_weights};
use super::taps::CHUNK;
use super::view::View;
use crate::data::Weights;
use crate::index::{MAX_RUN, Run};
use crate::observation::Observation;
use crate::real::{Float, Real, all_finite};
use crate::simd::Lanes;

/// Vector loops may read and write this far past the last sample.
pub(super) const PADDING: usize = CHUNK;

/// The most samples in a parcel. More would leave the cache, and fewer would visit tiles too often.
pub(super) fn capacity(facets: usize) -> usize {
    ((1 << 18) / facets).clamp(2 * MAX_RUN, 8192)
}

pub(super) struct Parcel<T> {
    pub samples: Samples<T>,
    /// One for each facet.
    pub views: Vec<View<T>>,
}

impl<T: Real> Parcel<T> {
    pub fn new(facets: usize) -> Self {
        let len = capacity(facets) + PADDING;
        let [weights, vis] = [(); 2].map(|()| vec![Complex::default(); len]);
        let samples =
            Samples { len: 0, coordinates: [(); 4].map(|()| vec![0.0; len]), weights, vis };
        Self { samples, views: (0..facets).map(|_| View::new(len)).collect() }
    }

    /// Sums the views' predictions and weights them. Says whether they are finite.
    #[inline(always)]
    pub fn weigh<S: Lanes>(&mut self, simd: S) -> bool {
        let vis = &mut self.samples.vis[..self.samples.len];
        vis.fill(Complex::default());
        for view in &self.views {
            view.add_to(simd, vis);
        }
        for (vis, weight) in vis.iter_mut().zip(&self.samples.weights) {
            *vis = Complex::new(vis.re * weight.re, vis.im * weight.im);
        }
        all_finite::<T>(cast_slice(vis))
    }
}

/// What is the same for every facet. Rows are reflected to w ≥ 0 both ways, so none is conjugated.
pub(super) struct Samples<T> {
    pub len: usize,
    /// u, v and w in metres, and wavelengths per metre.
    pub coordinates: [Vec<f64>; 4],
    /// Each twice, to match `vis`.
    weights: Vec<Complex<T>>,
    /// The weighted predictions.
    pub vis: Vec<Complex<T>>,
}

impl<T: Real> Samples<T> {
    /// Takes the first `count` runs. Later runs are prefetched.
    #[inline(always)]
    pub fn fill<D: Float>(
        &mut self,
        observation: &Observation,
        (runs, count): (&[Run], usize),
        weights: &[Weights<D>],
    ) {
        let [u, v, w, scales] = self.coordinates.each_mut().map(|values| &mut values[..]);
        let mut len = 0;
        for (taken, &run) in runs[..count].iter().enumerate() {
            if let Some(&ahead) = runs.get(taken + LOOKAHEAD) {
                Span::of(ahead, observation).prefetch(Payload::Weights(weights));
            }
            let span = Span::of(run, observation);
            let uvw = span.window.uvw[span.row];
            for step in (0..span.len).step_by(STEP) {
                let at = len + step;
                u[at..][..STEP].copy_from_slice(&[uvw[0]; STEP]);
                v[at..][..STEP].copy_from_slice(&[uvw[1]; STEP]);
                w[at..][..STEP].copy_from_slice(&[uvw[2]; STEP]);
                let of_run: [f64; STEP] = chunk(&span.window.scales, span.first + step);
                scales[at..][..STEP].copy_from_slice(&of_run);
            }
            read_weights(&mut self.weights[len..], span, &weights[span.number]);
            len += span.len;
        }
        self.len = len;
    }
}

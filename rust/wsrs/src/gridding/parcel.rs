//! A parcel is a few thousand neighbouring samples, read once for all facets and both directions.

use bytemuck::{Zeroable, cast_slice};
use num_complex::Complex;

use super::span::{LOOKAHEAD, Payload, STEP, Span, chunk, read_weights};
use super::taps::{CHUNK, Taps};
use super::view::{Sorter, View};
use crate::data::Weights;
use crate::index::{MAX_RUN, Run};
use crate::layout::Layout;
use crate::observation::Observation;
use crate::real::{Float, Real, all_finite};
use crate::simd::Lanes;

/// Vector loops may read and write this far past the last sample.
pub(super) const PADDING: usize = CHUNK;

/// The most samples in a parcel. More would leave the cache, and fewer would visit tiles too often.
pub(super) fn capacity(facets: usize) -> usize {
    ((1 << 18) / facets).clamp(2 * MAX_RUN, 8192)
}

/// One thread's scratch space.
pub(super) struct Parcel<T> {
    pub samples: Samples<T>,
    pub views: Vec<View<T>>,
    pub sorter: Sorter<T>,
    pub taps: Box<Taps<T>>,
}

impl<T: Real> Parcel<T> {
    pub fn new(layout: &Layout, facets: usize) -> Self {
        let len = capacity(facets) + PADDING;
        let complex = || vec![Complex::default(); len];
        let samples = Samples {
            len: 0,
            coordinates: [(); 4].map(|()| vec![0.0; len]),
            weights: complex(),
            vis: complex(),
            part: complex(),
        };
        Self {
            samples,
            views: (0..facets).map(|_| View::new(len)).collect(),
            sorter: Sorter::new(layout, len),
            taps: Box::new(Taps::zeroed()),
        }
    }
}

/// What is the same for every facet. Rows are reflected to w ≥ 0 both ways, so none is conjugated.
pub(super) struct Samples<T> {
    pub len: usize,
    /// u, v and w in metres, and wavelengths per metre.
    pub coordinates: [Vec<f64>; 4],
    /// Each twice, to match `vis`.
    weights: Vec<Complex<T>>,
    /// The sum of the facets' predictions so far.
    vis: Vec<Complex<T>>,
    /// The values for one facet, with its phase centre.
    pub part: Vec<Complex<T>>,
}

impl<T: Real> Samples<T> {
    /// Takes the first `count` runs, with nothing predicted yet. Later runs are prefetched.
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
        self.vis[..len].fill(Complex::default());
    }

    /// Adds a facet's part to the predictions.
    #[inline(always)]
    pub fn add_part<S: Lanes>(&mut self, _simd: S, [cos, sin]: &[Vec<T>; 2]) {
        let parts = self.part[..self.len].iter().zip(cos).zip(sin);
        for (vis, ((part, &cos), &sin)) in self.vis.iter_mut().zip(parts) {
            vis.re = part.re.mad::<S>(cos, part.im.mad::<S>(sin, vis.re));
            vis.im = part.im.mad::<S>(cos, part.re.mad::<S>(-sin, vis.im));
        }
    }

    /// Weights the predictions, and says whether they are then finite.
    #[inline(always)]
    pub fn weigh(&mut self) -> bool {
        for (vis, weight) in self.vis[..self.len].iter_mut().zip(&self.weights) {
            *vis = Complex::new(vis.re * weight.re, vis.im * weight.im);
        }
        all_finite::<T>(cast_slice(&self.vis[..self.len]))
    }

    /// Sets the part to the weighted predictions, moved to a facet's phase centre.
    #[inline(always)]
    pub fn set_part<S: Lanes>(&mut self, _simd: S, [cos, sin]: &[Vec<T>; 2]) {
        let all = self.vis[..self.len].iter().zip(cos).zip(sin);
        for (part, ((vis, &cos), &sin)) in self.part.iter_mut().zip(all) {
            part.re = vis.re.mad::<S>(cos, -vis.im * sin);
            part.im = vis.re.mad::<S>(sin, vis.im * cos);
        }
    }
}

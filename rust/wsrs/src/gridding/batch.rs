//! A batch of a tile's samples: their cells, offsets, phases and values, in arrays that vectorise.

use bytemuck::{Zeroable, cast_slice};
use num_complex::Complex;

use super::output::Output;
use super::span::{
    LOOKAHEAD, Payload, STEP, Span, array_at, put, read_weights, twice, weigh, weighted,
};
use crate::base::real::{Float, Real, all_finite, cos_sin};
use crate::base::simd::{Lanes, prefetch};
use crate::index::{MAX_RUN, Run};
use crate::input::{Observation, OwnedBlock};
use crate::layout::{Projection, cell_in_tile};

/// A batch stops growing at this size, and may overshoot by a run.
const TARGET: usize = 1024;
pub(super) const CAPACITY: usize = TARGET + MAX_RUN + 64;
/// Positions need double precision only until they are split into cell and offset, so few are kept.
const PENDING: usize = 96;

pub(super) struct Batch<T> {
    pub len: usize,
    /// The first tap's cell in the tile, `u * TILE + v`.
    pub cells: [u8; CAPACITY],
    /// ν along u, v and w.
    pub offsets: [[T; CAPACITY]; 3],
    pub values: [Complex<T>; CAPACITY],
    /// The cosine and sine of each sample's phase at the facet's centre.
    rotations: [[T; CAPACITY]; 2],
    /// False if those are not needed, and were not found.
    rotates: bool,
    /// For each run, −1 if its row is reflected.
    signs: [T; CAPACITY],
    /// u′, v′, w′ and the phase of the last few samples.
    pending: [[f64; PENDING + MAX_RUN + 4 * STEP]; 4],
}

// SAFETY: it holds only numbers, and a flag that may be false.
unsafe impl<T: Real> Zeroable for Batch<T> {}

impl<T: Real> Batch<T> {
    /// Takes as many of the first `count` runs as fit, and says how many. Later runs are prefetched.
    #[inline(always)]
    pub fn fill<D: Float, S: Lanes>(
        &mut self,
        _simd: S,
        observation: &Observation,
        projection: &Projection,
        (runs, count): (&[Run], usize),
        payload: Payload<D>,
    ) -> usize {
        let rotate =
            !matches!(payload, Payload::Weights(_)) && projection.shifts_phase(&observation.extent);
        self.rotates = rotate;
        self.len = 0;
        if let Some(block) = observation.only_channel() {
            while self.len < count.min(TARGET) {
                let some = PENDING.min(count - self.len);
                self.take_samples(block, projection, (&runs[self.len..], some), payload);
                self.locate::<S>(projection, some, rotate);
            }
            return self.len;
        }
        let (mut taken, mut pending) = (0, 0);
        while taken < count && self.len + pending < TARGET {
            if let Some(&ahead) = runs.get(taken + LOOKAHEAD) {
                Span::of(ahead, observation).prefetch(payload);
            }
            let span = Span::of(runs[taken], observation);
            let ray = projection.ray(span.block.uvw[span.row], span.block.span()[1]);
            let factors = [ray.position[0], ray.position[1], ray.position[2], ray.half_turns];
            self.trace(span, factors, pending);
            self.signs[taken] = T::of(ray.sign);
            let values = &mut self.values[self.len + pending..];
            match payload {
                Payload::Visibilities(vis, weights) => {
                    weigh(values, span, vis[span.number], &weights[span.number], T::of(ray.sign));
                }
                Payload::Weights(weights) => read_weights(values, span, &weights[span.number]),
                Payload::Destination(_) => {}
            }
            (taken, pending) = (taken + 1, pending + span.len);
            if pending >= PENDING || taken == count || self.len + pending >= TARGET {
                self.locate::<S>(projection, pending, rotate);
                pending = 0;
            }
        }
        taken
    }

    /// Makes `count` runs pending. With one channel each is a sample, so a vector holds many.
    #[inline(always)]
    fn take_samples<D: Float>(
        &mut self,
        block: &OwnedBlock,
        projection: &Projection,
        (runs, count): (&[Run], usize),
        payload: Payload<D>,
    ) {
        let [u, v, w, phase] = &mut self.pending;
        let (values, signs) =
            (&mut self.values[self.len..][..PENDING], &mut self.signs[self.len..][..PENDING]);
        // Each sample's place and row, and a row that is needed soon.
        let rows = || {
            let ahead = |k: usize| runs[(k + 2 * LOOKAHEAD).min(runs.len() - 1)].row();
            (0..PENDING).zip(&runs[..count]).map(move |(k, run)| (k, run.row(), ahead(k)))
        };
        let uvw = &block.uvw[..];
        for (k, row, ahead) in rows() {
            prefetch(uvw.as_ptr().wrapping_add(ahead));
            [u[k], v[k], w[k]] = uvw[row];
        }
        match payload {
            Payload::Visibilities(vis, weights) => {
                let (vis, weights) = (vis[0], weights[0]);
                for (k, row, ahead) in rows() {
                    prefetch(vis.as_ptr().wrapping_add(ahead));
                    weights.prefetch(block, ahead, 0, 1);
                    values[k] = weighted(vis[row], weights.at(block, row, 0), T::of(1.0));
                }
            }
            Payload::Weights(weights) => {
                let weights = weights[0];
                for (k, row, ahead) in rows() {
                    weights.prefetch(block, ahead, 0, 1);
                    values[k] = twice(weights.at(block, row, 0));
                }
            }
            Payload::Destination(outputs) => {
                rows().for_each(|(_, _, ahead)| prefetch(outputs[0].address(ahead)))
            }
        }
        let (projection, scale) = (*projection, block.scales[0]);
        let padded = count.next_multiple_of(STEP).min(PENDING);
        for k in 0..padded {
            let ray = projection.ray([u[k], v[k], w[k]], scale);
            [u[k], v[k], w[k]] = ray.position.map(|position| position * scale);
            (phase[k], signs[k]) = (ray.half_turns * scale, T::of(ray.sign));
        }
        if let Payload::Visibilities(..) = payload {
            for k in 0..padded {
                values[k].im = values[k].im * signs[k];
            }
        }
    }

    /// Puts a run's positions among the pending ones.
    #[inline(always)]
    fn trace(&mut self, span: Span, factors: [f64; 4], pending: usize) {
        for step in (0..span.len).step_by(STEP) {
            let scales: [f64; STEP] = array_at(&span.block.scales, span.first + step);
            for (positions, factor) in self.pending.iter_mut().zip(factors) {
                let positions = &mut positions[pending + step..][..STEP];
                for k in 0..STEP {
                    positions[k] = factor * scales[k];
                }
            }
        }
    }

    /// Turns the pending positions into cells, offsets and rotations.
    #[inline(always)]
    fn locate<S: Lanes>(&mut self, projection: &Projection, count: usize, rotate: bool) {
        const WIDE: usize = 2 * STEP;
        let projection = *projection;
        for step in (0..count).step_by(WIDE) {
            let at = self.len + step;
            let [u, v, w, phase] = &self.pending;
            let [u, v, w]: [[f64; WIDE]; 3] =
                [array_at(u, step), array_at(v, step), array_at(w, step)];
            let (mut cells, mut offsets) = ([0; WIDE], [[T::ZERO; WIDE]; 3]);
            for k in 0..WIDE {
                let (along_u, along_v) = (projection.cell(0, u[k]), projection.cell(1, v[k]));
                cells[k] = cell_in_tile([along_u.0, along_v.0]);
                offsets[0][k] = T::of(along_u.1);
                offsets[1][k] = T::of(along_v.1);
                offsets[2][k] = T::of(projection.layer(w[k]).1);
            }
            self.cells[at..][..WIDE].copy_from_slice(&cells);
            for axis in 0..3 {
                self.offsets[axis][at..][..WIDE].copy_from_slice(&offsets[axis]);
            }
            if rotate {
                let phase: [f64; WIDE] = array_at(phase, step);
                let [cos, sin] = &mut self.rotations;
                let (cos, sin) = (&mut cos[at..][..WIDE], &mut sin[at..][..WIDE]);
                for k in 0..WIDE {
                    (cos[k], sin[k]) = cos_sin::<T, S>(phase[k]);
                }
            }
        }
        self.len += count;
    }

    /// Algorithm 5, step 2 (`direction` +1), and Algorithm 6, step 5 (−1): the factor
    /// exp(±2πi w (n0 − 1)), which moves the values' phase centre to the facet's, or back.
    #[inline(always)]
    pub fn shift_phase<S: Lanes>(&mut self, _simd: S, direction: f64) {
        let [cos, sin] = &self.rotations;
        let padded = if self.rotates { self.len.next_multiple_of(2 * STEP) } else { 0 };
        for ((value, &cos), &sin) in self.values[..padded].iter_mut().zip(cos).zip(sin) {
            let sin = sin * T::of(direction);
            *value = Complex::new(
                value.re.mad::<S>(cos, -value.im * sin),
                value.re.mad::<S>(sin, value.im * cos),
            );
        }
    }

    #[inline(always)]
    pub fn is_finite(&self) -> bool {
        all_finite::<T>(cast_slice(&self.values[..self.len]))
    }

    /// Writes or adds the values to the samples of the runs that filled the batch.
    ///
    /// # Safety
    /// No other thread may use these runs' samples.
    #[inline(always)]
    pub unsafe fn deliver<D: Real>(
        &self,
        observation: &Observation,
        runs: &[Run],
        outputs: &[Output<D>],
        add: bool,
    ) {
        if observation.only_channel().is_some() {
            for ((run, &sign), &value) in runs.iter().zip(&self.signs).zip(&self.values) {
                // SAFETY: passed on to the caller.
                put(unsafe { &mut outputs[0].part(run.row(), 1)[0] }, value, sign, add);
            }
            return;
        }
        let mut values = &self.values[..];
        for (&run, &sign) in runs.iter().zip(&self.signs) {
            let span = Span::of(run, observation);
            // SAFETY: passed on to the caller.
            unsafe { span.deliver(values, &outputs[span.number], sign, add) };
            values = &values[span.len..];
        }
    }
}

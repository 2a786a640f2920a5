//! A batch of a tile's samples: their cells, offsets, phases and values, in arrays that vectorise.

use bytemuck::{Zeroable, cast_slice};
use num_complex::Complex;

use crate::data::{Output, Weights};
use crate::index::{MAX_RUN, Run};
use crate::layout::{Projection, TILE};
use crate::observation::{CHANNEL_PADDING, ChannelOrder, Observation, Window};
use crate::real::{Float, Real, all_finite, cos_sin};
use crate::simd::{Lanes, prefetch, prefetch_range};

/// A batch stops growing at this size, and may overshoot by a run.
const TARGET: usize = 1024;
/// Loops work in whole steps, and may write this far past the last sample.
const STEP: usize = CHANNEL_PADDING;
pub(super) const CAPACITY: usize = TARGET + MAX_RUN + 64;
/// Positions need double precision only until they are split into cell and offset, so few are kept.
const PENDING: usize = 96;
/// How many runs ahead memory is asked for.
const LOOKAHEAD: usize = 12;

pub(super) struct Batch<T> {
    pub len: usize,
    /// The first tap's cell in the tile, `u * TILE + v`.
    pub cells: [u8; CAPACITY],
    /// ν along u, v and w.
    pub offsets: [[T; CAPACITY]; 3],
    pub values: [Complex<T>; CAPACITY],
    /// The cosine and sine of each sample's phase at the facet's centre.
    rotations: [[T; CAPACITY]; 2],
    /// u′, v′, w′ and the phase of the last few samples.
    pending: [[f64; PENDING + MAX_RUN + 4 * STEP]; 4],
}

// SAFETY: it holds only numbers.
unsafe impl<T: Real> Zeroable for Batch<T> {}

/// What goes with each run's coordinates.
#[derive(Clone, Copy)]
pub(super) enum Payload<'a, D> {
    /// Its weighted visibilities become the batch's values.
    Visibilities(&'a [&'a [Complex<D>]], &'a [Weights<'a, D>]),
    /// Its weights become the batch's values, and phases are not needed.
    Weights(&'a [Weights<'a, D>]),
    /// Nothing, but its predictions will go here.
    Destination(&'a [Output<'a, D>]),
}

/// A run, in the terms of its window.
#[derive(Clone, Copy)]
struct Span<'a> {
    number: usize,
    window: &'a Window,
    row: usize,
    first: usize,
    len: usize,
}

impl<'a> Span<'a> {
    #[inline(always)]
    fn of(run: Run, observation: &'a Observation) -> Self {
        let number = observation.window_of_channel[run.channel()] as usize;
        let window = &observation.windows[number];
        Self {
            number,
            window,
            row: run.row(),
            first: run.channel() - window.first_channel,
            len: run.len(),
        }
    }

    /// The leftmost of the caller's columns, unless channels are shuffled.
    #[inline(always)]
    fn left(&self) -> usize {
        match self.window.order {
            ChannelOrder::Descending => self.window.channels() - self.first - self.len,
            _ => self.first,
        }
    }

    #[inline(always)]
    fn row_start(&self) -> usize {
        self.row * self.window.channels()
    }

    #[inline(always)]
    fn columns(&self) -> impl Iterator<Item = usize> {
        self.window.columns[self.first..][..self.len].iter().map(|&column| column as usize)
    }

    #[inline(always)]
    fn prefetch<D: Float>(&self, payload: Payload<D>) {
        prefetch(self.window.uvw.as_ptr().wrapping_add(self.row));
        let start = self.row_start() + self.left();
        let weights = match payload {
            Payload::Destination(outputs) => {
                return prefetch_range(outputs[self.number].address(start), self.len);
            }
            Payload::Weights(weights) => &weights[self.number],
            Payload::Visibilities(vis, weights) => {
                prefetch_range(vis[self.number].as_ptr().wrapping_add(start), self.len);
                &weights[self.number]
            }
        };
        if let Some(values) = weights.values {
            let start = weights.position(self.window, self.row, self.left());
            prefetch_range(
                values.as_ptr().wrapping_add(start),
                if weights.by_channel { self.len } else { 1 },
            );
        }
    }
}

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
        let (mut taken, mut pending) = (0, 0);
        self.len = 0;
        while taken < count && self.len + pending < TARGET {
            if let Some(&ahead) = runs.get(taken + LOOKAHEAD) {
                Span::of(ahead, observation).prefetch(payload);
            }
            let span = Span::of(runs[taken], observation);
            let ray = projection.ray(span.window.uvw[span.row]);
            let factors = [ray.position[0], ray.position[1], ray.position[2], ray.half_turns];
            for step in (0..span.len).step_by(STEP) {
                let scales: [f64; STEP] = chunk(&span.window.scales, span.first + step);
                for (positions, factor) in self.pending.iter_mut().zip(factors) {
                    let positions = &mut positions[pending + step..][..STEP];
                    for k in 0..STEP {
                        positions[k] = factor * scales[k];
                    }
                }
            }
            let values = &mut self.values[self.len + pending..];
            match payload {
                Payload::Visibilities(vis, weights) => {
                    weigh(values, span, vis[span.number], &weights[span.number], T::of(ray.sign));
                }
                Payload::Weights(weights) => {
                    for (value, column) in values.iter_mut().zip(span.columns()) {
                        let weight =
                            T::of(weights[span.number].at(span.window, span.row, column).wide());
                        *value = Complex::new(weight, weight);
                    }
                }
                Payload::Destination(_) => {}
            }
            (taken, pending) = (taken + 1, pending + span.len);
            if pending >= PENDING || taken == count || self.len + pending >= TARGET {
                self.locate::<S>(projection, pending, !matches!(payload, Payload::Weights(_)));
                pending = 0;
            }
        }
        taken
    }

    /// Turns the pending positions into cells, offsets and rotations.
    #[inline(always)]
    fn locate<S: Lanes>(&mut self, projection: &Projection, count: usize, rotate: bool) {
        const WIDE: usize = 2 * STEP;
        let projection = *projection;
        for step in (0..count).step_by(WIDE) {
            let at = self.len + step;
            let [u, v, w, phase] = &self.pending;
            let [u, v, w]: [[f64; WIDE]; 3] = [chunk(u, step), chunk(v, step), chunk(w, step)];
            let (mut cells, mut offsets) = ([0; WIDE], [[T::ZERO; WIDE]; 3]);
            for k in 0..WIDE {
                let (along_u, along_v) = (projection.cell(0, u[k]), projection.cell(1, v[k]));
                cells[k] = (along_u.0 % TILE as u32 * TILE as u32 + along_v.0 % TILE as u32) as u8;
                offsets[0][k] = T::of(along_u.1);
                offsets[1][k] = T::of(along_v.1);
                offsets[2][k] = T::of(projection.layer(w[k]).1);
            }
            self.cells[at..][..WIDE].copy_from_slice(&cells);
            for axis in 0..3 {
                self.offsets[axis][at..][..WIDE].copy_from_slice(&offsets[axis]);
            }
            if rotate {
                let phase: [f64; WIDE] = chunk(phase, step);
                let [cos, sin] = &mut self.rotations;
                let (cos, sin) = (&mut cos[at..][..WIDE], &mut sin[at..][..WIDE]);
                for k in 0..WIDE {
                    (cos[k], sin[k]) = cos_sin::<T, S>(phase[k]);
                }
            }
        }
        self.len += count;
    }

    /// Moves the values' phase centre to the facet's (`direction` +1) or back (−1).
    #[inline(always)]
    pub fn rotate<S: Lanes>(&mut self, _simd: S, direction: f64) {
        let [cos, sin] = &self.rotations;
        let padded = self.len.next_multiple_of(2 * STEP);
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
        let mut values = &self.values[..];
        for &run in runs {
            let span = Span::of(run, observation);
            let sign = T::of(1f64.copysign(span.window.uvw[span.row][2]));
            let put = |(sample, value): (&mut Complex<D>, &Complex<T>)| {
                let value = Complex::new(D::of(value.re.wide()), D::of((value.im * sign).wide()));
                *sample = if add { *sample + value } else { value };
            };
            // SAFETY: each use below covers only samples of this run, which the caller reserves.
            let samples =
                |column, len| unsafe { outputs[span.number].part(span.row_start() + column, len) };
            match span.window.order {
                ChannelOrder::Ascending => {
                    samples(span.left(), span.len).iter_mut().zip(values).for_each(put)
                }
                ChannelOrder::Descending => {
                    samples(span.left(), span.len).iter_mut().rev().zip(values).for_each(put)
                }
                ChannelOrder::Shuffled => {
                    span.columns().map(|c| &mut samples(c, 1)[0]).zip(values).for_each(put)
                }
            }
            values = &values[span.len..];
        }
    }
}

#[inline(always)]
fn chunk<E: Copy, const N: usize>(values: &[E], start: usize) -> [E; N] {
    values[start..][..N].try_into().expect("the slice has N elements")
}

/// Multiplies a run's visibilities by their weights, and conjugates them if `sign` is −1.
#[inline(always)]
fn weigh<T: Real, D: Float>(
    values: &mut [Complex<T>],
    span: Span,
    vis: &[Complex<D>],
    weights: &Weights<D>,
    sign: T,
) {
    // A choice rather than a product, so that zero weight also removes NaN.
    let weighted = |vis: Complex<D>, weight: D| {
        let vis = if weight == D::ZERO { Complex::default() } else { vis };
        let weight = T::of(weight.wide());
        Complex::new(T::of(vis.re.wide()) * weight, T::of(vis.im.wide()) * (weight * sign))
    };
    let padded = span.len.next_multiple_of(STEP);
    let vis_onward = &vis[span.row_start() + span.left()..];
    let weights_onward =
        weights.values.map(|all| &all[weights.position(span.window, span.row, span.left())..]);
    let varying = weights_onward.filter(|_| weights.by_channel);
    let can_overshoot =
        vis_onward.len() >= padded && varying.is_none_or(|weights| weights.len() >= padded);
    if span.window.order == ChannelOrder::Shuffled || weights.ignored.is_some() || !can_overshoot {
        for (value, column) in values.iter_mut().zip(span.columns()) {
            *value =
                weighted(vis[span.row_start() + column], weights.at(span.window, span.row, column));
        }
        return;
    }
    let constant = weights_onward.map_or(D::of(1.0), |weights| weights[0]);
    for step in (0..span.len).step_by(STEP) {
        let vis: [Complex<D>; STEP] = chunk(vis_onward, step);
        let weights: [D; STEP] = varying.map_or([constant; STEP], |weights| chunk(weights, step));
        let values = &mut values[step..][..STEP];
        for k in 0..STEP {
            values[k] = weighted(vis[k], weights[k]);
        }
    }
    if span.window.order == ChannelOrder::Descending {
        values[..span.len].reverse();
    }
}

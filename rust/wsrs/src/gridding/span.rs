//! A run in the caller's arrays: finding, prefetching and reading its visibilities and weights.

use num_complex::Complex;

use super::output::Output;
use crate::base::real::{Float, Real};
use crate::base::simd::{prefetch, prefetch_range};
use crate::index::Run;
use crate::input::{CHANNEL_PADDING, ChannelOrder, Observation, OwnedBlock, Weights};

/// Loops work in whole steps, and may write this far past the last sample.
pub(super) const STEP: usize = CHANNEL_PADDING;
/// How many runs ahead memory is asked for.
pub(super) const LOOKAHEAD: usize = 12;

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

/// A run, in the terms of its block.
#[derive(Clone, Copy)]
pub(super) struct Span<'a> {
    pub number: usize,
    pub block: &'a OwnedBlock,
    pub row: usize,
    pub first: usize,
    pub len: usize,
}

impl<'a> Span<'a> {
    #[inline(always)]
    pub fn of(run: Run, observation: &'a Observation) -> Self {
        let number = observation.block_of_channel[run.channel()] as usize;
        let block = &observation.blocks[number];
        Self {
            number,
            block,
            row: run.row(),
            first: run.channel() - block.first_channel,
            len: run.len(),
        }
    }

    /// The leftmost of the caller's columns, unless channels are shuffled.
    #[inline(always)]
    pub fn left(&self) -> usize {
        match self.block.order {
            ChannelOrder::Descending => self.block.channels() - self.first - self.len,
            _ => self.first,
        }
    }

    #[inline(always)]
    pub fn row_start(&self) -> usize {
        self.row * self.block.channels()
    }

    #[inline(always)]
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.block.columns[self.first..][..self.len].iter().map(|&column| column as usize)
    }

    /// Writes or adds the values to the run's samples, conjugated if `sign` is −1.
    ///
    /// # Safety
    /// No other thread may use these samples.
    #[inline(always)]
    pub unsafe fn deliver<T: Real, D: Real>(
        &self,
        values: &[Complex<T>],
        output: &Output<D>,
        sign: T,
        add: bool,
    ) {
        let put = |(sample, &value)| put(sample, value, sign, add);
        // SAFETY: each use below covers only samples of this run, which the caller reserves.
        let samples = |column, len| unsafe { output.part(self.row_start() + column, len) };
        match self.block.order {
            ChannelOrder::Ascending => {
                samples(self.left(), self.len).iter_mut().zip(values).for_each(put)
            }
            ChannelOrder::Descending => {
                samples(self.left(), self.len).iter_mut().rev().zip(values).for_each(put)
            }
            ChannelOrder::Shuffled => {
                self.columns().map(|c| &mut samples(c, 1)[0]).zip(values).for_each(put)
            }
        }
    }

    #[inline(always)]
    pub fn prefetch<D: Float>(&self, payload: Payload<D>) {
        prefetch(self.block.uvw.as_ptr().wrapping_add(self.row));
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
        weights.prefetch(self.block, self.row, self.left(), self.len);
    }
}

#[inline(always)]
pub(super) fn array_at<E: Copy, const N: usize>(values: &[E], start: usize) -> [E; N] {
    values[start..][..N].try_into().expect("the slice has N elements")
}

/// Writes or adds a prediction, conjugated if `sign` is −1.
#[inline(always)]
pub(super) fn put<T: Real, D: Real>(
    sample: &mut Complex<D>,
    value: Complex<T>,
    sign: T,
    add: bool,
) {
    let value = Complex::new(D::of(value.re.wide()), D::of((value.im * sign).wide()));
    *sample = if add { *sample + value } else { value };
}

/// A visibility times its weight, and conjugated if `sign` is −1.
#[inline(always)]
pub(super) fn weighted<T: Real, D: Float>(vis: Complex<D>, weight: D, sign: T) -> Complex<T> {
    // A choice rather than a product, so that zero weight also removes NaN.
    let vis = if weight == D::ZERO { Complex::default() } else { vis };
    let weight = T::of(weight.wide());
    Complex::new(T::of(vis.re.wide()) * weight, T::of(vis.im.wide()) * (weight * sign))
}

/// A weight as both parts of a value.
#[inline(always)]
pub(super) fn twice<T: Real, D: Float>(weight: D) -> Complex<T> {
    Complex::new(T::of(weight.wide()), T::of(weight.wide()))
}

/// Multiplies a run's visibilities by their weights, and conjugates them if `sign` is −1.
#[inline(always)]
pub(super) fn weigh<T: Real, D: Float>(
    values: &mut [Complex<T>],
    span: Span,
    vis: &[Complex<D>],
    weights: &Weights<D>,
    sign: T,
) {
    let weighted = |vis, weight| weighted(vis, weight, sign);
    let vis_onward = &vis[span.row_start() + span.left()..];
    let can_overshoot = vis_onward.len() >= span.len.next_multiple_of(STEP);
    let Some(even) = EvenWeights::of(span, weights).filter(|_| can_overshoot) else {
        for (value, column) in values.iter_mut().zip(span.columns()) {
            *value =
                weighted(vis[span.row_start() + column], weights.at(span.block, span.row, column));
        }
        return;
    };
    for step in (0..span.len).step_by(STEP) {
        let vis: [Complex<D>; STEP] = array_at(vis_onward, step);
        let (weights, values) = (even.at(step), &mut values[step..][..STEP]);
        for k in 0..STEP {
            values[k] = weighted(vis[k], weights[k]);
        }
    }
    if span.block.order == ChannelOrder::Descending {
        values[..span.len].reverse();
    }
}

/// Sets both parts of each value to its sample's weight.
#[inline(always)]
pub(super) fn read_weights<T: Real, D: Float>(
    values: &mut [Complex<T>],
    span: Span,
    weights: &Weights<D>,
) {
    let Some(even) = EvenWeights::of(span, weights) else {
        for (value, column) in values.iter_mut().zip(span.columns()) {
            *value = twice(weights.at(span.block, span.row, column));
        }
        return;
    };
    for step in (0..span.len).step_by(STEP) {
        let (weights, values) = (even.at(step), &mut values[step..][..STEP]);
        for k in 0..STEP {
            values[k] = twice(weights[k]);
        }
    }
    if span.block.order == ChannelOrder::Descending {
        values[..span.len].reverse();
    }
}

/// A run's weights from its leftmost column on, where they can be read in whole steps.
#[derive(Clone, Copy)]
struct EvenWeights<'a, D> {
    varying: Option<&'a [D]>,
    constant: D,
}

impl<'a, D: Float> EvenWeights<'a, D> {
    #[inline(always)]
    fn of(span: Span, weights: &Weights<'a, D>) -> Option<Self> {
        let onward =
            weights.values.map(|all| &all[weights.position(span.block, span.row, span.left())..]);
        let varying = onward.filter(|_| weights.by_channel);
        let is_even = span.block.order != ChannelOrder::Shuffled
            && weights.ignored.is_none()
            && varying.is_none_or(|weights| weights.len() >= span.len.next_multiple_of(STEP));
        let constant = onward.map_or(D::of(1.0), |weights| weights[0]);
        is_even.then_some(Self { varying, constant })
    }

    #[inline(always)]
    fn at(self, step: usize) -> [D; STEP] {
        self.varying.map_or([self.constant; STEP], |weights| array_at(weights, step))
    }
}

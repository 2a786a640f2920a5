//! Whole rows of one part's channels in the caller's arrays, as averaging reads and writes them.

use bytemuck::{cast_slice, cast_slice_mut};
use num_complex::Complex;

use super::output::Output;
use super::span::{STEP, Span, read_weights, weigh};
use crate::base::real::{Float, Real, all_finite};
use crate::base::simd::prefetch;
use crate::input::{ChannelOrder, Observation, Weights};
use crate::layout::{Member, Part};

/// What is done to each row.
#[derive(Clone, Copy)]
pub(super) enum Work<'a, D> {
    Average(&'a [&'a [Complex<D>]], &'a [Weights<'a, D>]),
    Expand(&'a [Output<'a, D>]),
    Reweigh(&'a [Weights<'a, D>]),
}

impl<D> Work<'_, D> {
    pub fn reads_nodes(&self) -> bool {
        !matches!(self, Self::Average(..))
    }

    pub fn writes_nodes(&self) -> bool {
        !matches!(self, Self::Expand(_))
    }
}

/// Remembers the last row's block, since the next is mostly in the same one.
pub(super) struct Rows<'a, D> {
    observation: &'a Observation,
    work: Work<'a, D>,
    /// Of the block's first row.
    span: Span<'a>,
    /// Where that row's samples and weights start, the bytes from row to row, and the bytes used.
    memory: [(*const u8, usize, usize); 2],
    /// Each sample's weight, if those and the channels can be taken in whole steps as they lie.
    weights: Option<&'a [D]>,
}

impl<'a, D: Float> Rows<'a, D> {
    #[inline(always)]
    pub fn new(
        observation: &'a Observation,
        work: Work<'a, D>,
        part: &Part,
        first: Member,
    ) -> Self {
        let (number, channels) = (first.block(), &part.channels);
        let block = &observation.blocks[number];
        let span = Span { number, block, row: 0, first: channels.start, len: channels.len() };
        let mut rows =
            Self { observation, work, span, memory: [(std::ptr::null(), 0, 0); 2], weights: None };
        rows.enter(number);
        rows
    }

    #[inline(never)]
    fn enter(&mut self, number: usize) {
        let block = &self.observation.blocks[number];
        self.span = Span { number, block, ..self.span };
        let (left, sizes) = (self.span.left(), [block.channels(), self.span.len]);
        let (samples, weights) = match self.work {
            Work::Average(vis, weights) => (Some(vis[number].as_ptr()), Some(&weights[number])),
            Work::Expand(outputs) => (Some(outputs[number].address(0)), None),
            Work::Reweigh(weights) => (None, Some(&weights[number])),
        };
        let of_samples = weights.filter(|weights| weights.is_per_sample());
        self.memory = [
            in_memory(samples, left, sizes),
            in_memory(of_samples.and_then(|w| w.values).map(<[D]>::as_ptr), left, sizes),
        ];
        let is_plain = block.order == ChannelOrder::Ascending && self.span.len.is_multiple_of(STEP);
        self.weights =
            of_samples.filter(|w| is_plain && w.ignored.is_none()).and_then(|w| w.values);
    }

    #[inline(always)]
    fn span(&mut self, member: Member) -> Span<'a> {
        if member.block() != self.span.number {
            self.enter(member.block());
        }
        Span { row: member.row(), ..self.span }
    }

    #[inline(always)]
    pub fn prefetch(&mut self, member: Member) {
        let row = self.span(member).row;
        for (start, stride, bytes) in self.memory {
            let start = start.wrapping_add(row * stride);
            let skew = start as usize % 64;
            (0..skew + bytes)
                .step_by(64)
                .for_each(|byte| prefetch(start.wrapping_add(byte).wrapping_sub(skew)));
        }
    }

    /// Does the work between a row and its `values`, and says whether a prediction was finite.
    #[inline(always)]
    pub fn work(
        &mut self,
        member: Member,
        values: &mut [Complex<D>],
        spare: &mut [Complex<D>],
    ) -> bool {
        let (span, mut is_finite) = (self.span(member), true);
        let own = span.row_start() + span.first..span.row_start() + span.first + span.len;
        match (self.work, self.weights) {
            (Work::Average(vis, _), Some(weights)) => {
                let steps = values
                    .as_chunks_mut()
                    .0
                    .iter_mut()
                    .zip(vis[span.number][own.clone()].as_chunks().0);
                for ((values, vis), weights) in steps.zip(weights[own].as_chunks().0) {
                    *values = times(vis, weights);
                }
            }
            (Work::Reweigh(_), Some(weights)) => {
                for (values, weights) in
                    values.as_chunks_mut().0.iter_mut().zip(weights[own].as_chunks().0)
                {
                    *values = times(values, weights);
                }
            }
            (Work::Average(vis, weights), None) => {
                weigh(values, span, vis[span.number], &weights[span.number], D::of(1.0));
            }
            (Work::Reweigh(weights), None) => {
                read_weights(spare, span, &weights[span.number]);
                for (value, factor) in values[..span.len].iter_mut().zip(&*spare) {
                    *value = Complex::new(value.re * factor.re, value.im * factor.im);
                }
            }
            (Work::Expand(_), _) => is_finite = all_finite::<D>(cast_slice(&values[..span.len])),
        }
        if span.block.has_flags() {
            zero_flagged(values, span);
        }
        if let Work::Expand(outputs) = self.work {
            // SAFETY: a row belongs to one segment.
            unsafe { span.deliver(values, &outputs[span.number], D::of(1.0), false) };
        }
        is_finite
    }
}

/// For an array of rows, if there is one, of which `used` elements from `left` are wanted.
fn in_memory<E>(
    array: Option<*const E>,
    left: usize,
    [row, used]: [usize; 2],
) -> (*const u8, usize, usize) {
    let found = |array: *const E| {
        (array.wrapping_add(left).cast(), row * size_of::<E>(), used * size_of::<E>())
    };
    array.map_or((std::ptr::null(), 0, 0), found)
}

/// A weight of zero also removes NaN.
#[inline(always)]
fn times<D: Real>(values: &[Complex<D>; STEP], weights: &[D; STEP]) -> [Complex<D>; STEP] {
    let mut products = weights.map(|weight| Complex::new(weight, weight));
    for (product, &part) in cast_slice_mut::<_, D>(&mut products).iter_mut().zip(cast_slice(values))
    {
        *product = if *product == D::ZERO { D::ZERO } else { *product * part };
    }
    products
}

#[inline(always)]
fn zero_flagged<D: Real>(values: &mut [Complex<D>], span: Span) {
    let channels = span.first..span.first + span.len;
    let bytes = span.block.row_flags(span.row).iter().enumerate();
    for (byte, &bits) in bytes.take(channels.end.div_ceil(8)).skip(channels.start / 8) {
        let mut bits = bits;
        while bits != 0 {
            let channel = 8 * byte + bits.trailing_zeros() as usize;
            if channels.contains(&channel) {
                values[channel - span.first] = Complex::default();
            }
            bits &= bits - 1;
        }
    }
}

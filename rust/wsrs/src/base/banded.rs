//! A real matrix whose outputs each read a range of neighbouring inputs, laid out for vectors.

use std::ops::Range;

use super::real::{Real, lanes};
use super::simd::{Lanes, load};

/// The rows of data that are multiplied together, so that their sums fill the registers.
pub(crate) const TOGETHER: usize = 8;

pub(crate) struct Banded<T> {
    /// Outputs go in groups of this many.
    pub group: usize,
    /// Each group's inputs, and where its values start.
    spans: Vec<(Range<usize>, usize)>,
    /// `[group][input][output]`, with zeros beyond the last output.
    values: Vec<T>,
}

impl<T: Real> Banded<T> {
    /// Neither end of an output's `inputs` may fall as the output rises.
    pub fn new(
        outputs: usize,
        group: usize,
        inputs: impl Fn(usize) -> Range<usize>,
        value: impl Fn(usize, usize) -> f64,
    ) -> Self {
        let (mut spans, mut values) = (Vec::new(), Vec::new());
        for first in (0..outputs).step_by(group) {
            let members = first..outputs.min(first + group);
            let (span, start) = (inputs(first).start..inputs(members.end - 1).end, values.len());
            values.resize(start + span.len() * group, T::ZERO);
            for output in members {
                for input in inputs(output) {
                    values[start + (input - span.start) * group + output - first] =
                        T::of(value(output, input));
                }
            }
            spans.push((span, start));
        }
        Self { group, spans, values }
    }

    pub fn groups(&self) -> usize {
        self.spans.len()
    }

    /// A group's inputs, and its values for each of them.
    #[inline(always)]
    pub fn of_group(&self, number: usize) -> (Range<usize>, &[T]) {
        let (span, start) = &self.spans[number];
        (span.clone(), &self.values[*start..][..span.len() * self.group])
    }

    /// A group's outputs for each row of `data`, if a group fills a vector. Rows start `stride`
    /// apart, and `splat` spreads an element over a vector.
    #[inline(always)]
    pub fn times<S: Lanes, E: Copy>(
        &self,
        simd: S,
        number: usize,
        data: (&[E], usize),
        splat: impl Fn(S, E) -> T::Vector<S>,
    ) -> [T::Vector<S>; TOGETHER] {
        self.sum(simd, self.of_group(number), data, splat)
    }

    /// As [`times`](Self::times), as a sum of short sums. Many equal terms then lose far less.
    #[inline(always)]
    pub fn times_in_pieces<S: Lanes, E: Copy>(
        &self,
        simd: S,
        number: usize,
        data: (&[E], usize),
        splat: impl Fn(S, E) -> T::Vector<S> + Copy,
    ) -> [T::Vector<S>; TOGETHER] {
        const PIECE: usize = 16;
        let (span, values) = self.of_group(number);
        let mut sums = [T::splat(simd, T::ZERO); TOGETHER];
        for (first, values) in span.clone().step_by(PIECE).zip(values.chunks(PIECE * self.group)) {
            let piece = self.sum(simd, (first..span.end.min(first + PIECE), values), data, splat);
            for row in 0..TOGETHER {
                sums[row] = T::plus(simd, sums[row], piece[row]);
            }
        }
        sums
    }

    #[inline(always)]
    fn sum<S: Lanes, E: Copy>(
        &self,
        simd: S,
        (span, values): (Range<usize>, &[T]),
        (data, stride): (&[E], usize),
        splat: impl Fn(S, E) -> T::Vector<S>,
    ) -> [T::Vector<S>; TOGETHER] {
        let lanes = lanes::<T, S>();
        assert!(lanes == self.group && (TOGETHER - 1) * stride + span.end <= data.len());
        let mut sums = [T::splat(simd, T::ZERO); TOGETHER];
        for (input, values) in span.zip(values.chunks_exact(lanes)) {
            let values = load(values);
            for row in 0..TOGETHER {
                // SAFETY: the last row's last input was checked above.
                let element = unsafe { *data.get_unchecked(row * stride + input) };
                sums[row] = T::times_plus(simd, splat(simd, element), values, sums[row]);
            }
        }
        sums
    }
}

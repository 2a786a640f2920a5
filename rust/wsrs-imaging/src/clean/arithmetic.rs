//! Sums and extremes of whole images.

use rayon::prelude::*;

use crate::Real;
use crate::parts::{PART, vectorised};

/// Partial sums that are kept side by side, so that a vector can hold them.
const LANES: usize = 16;

/// `out = kept · out + factor · image`, in double precision. A `kept` of zero ignores `out`.
pub fn mix<T: Real, U: Real>(out: &mut [U], kept: f64, image: &[T], factor: f64) {
    out.par_chunks_mut(PART).zip(image.par_chunks(PART)).for_each(|(out, image)| {
        vectorised!(if kept == 0.0 {
            for (out, value) in out.iter_mut().zip(image) {
                *out = U::of(factor * value.double());
            }
        } else {
            for (out, value) in out.iter_mut().zip(image) {
                *out = U::of(kept * out.double() + factor * value.double());
            }
        })
    });
}

/// Adds `factor` times every `step`th pixel of every `step`th row.
pub fn add_thinned<T: Real>(out: &mut [f64], image: &[T], width: usize, step: usize, factor: f64) {
    let rows = out.par_chunks_mut(width.div_ceil(step)).zip(image.par_chunks(width * step));
    rows.with_min_len(PART.div_ceil(width)).for_each(|(out, row)| {
        let pairs = out.iter_mut().zip(row.iter().step_by(step));
        pairs.for_each(|(out, value)| *out += factor * value.double());
    });
}

pub fn clear<T: Real>(image: &mut [T]) {
    image.par_chunks_mut(PART).for_each(|part| part.fill(T::zero()));
}

/// Sets to zero the pixels that are not `allowed`, and raises the rest to `lowest`.
pub fn confine<T: Real>(image: &mut [T], allowed: Option<&[bool]>, lowest: f64) {
    image.par_chunks_mut(PART).enumerate().for_each(|(task, part)| {
        part.iter_mut().for_each(|value| *value = value.max(T::of(lowest)));
        for (value, &is_allowed) in
            part.iter_mut().zip(allowed.map_or(&[][..], |a| &a[task * PART..]))
        {
            *value = if is_allowed { *value } else { T::zero() };
        }
    });
}

pub fn dot<T: Real>(a: &[T], b: &[T]) -> f64 {
    let tasks = a.par_chunks(PART).zip(b.par_chunks(PART)).map(|(a, b)| {
        vectorised!({
            let mut sums = [0.0; LANES];
            let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
            for (a, b) in a.iter().zip(b) {
                for lane in 0..LANES {
                    sums[lane] += a[lane].double() * b[lane].double();
                }
            }
            let rest = a_rest.iter().zip(b_rest).map(|(a, b)| a.double() * b.double());
            sums.into_iter().chain(rest).sum::<f64>()
        })
    });
    tasks.collect::<Vec<_>>().iter().sum()
}

/// The lowest value, the highest, the sum, and how many lie above `level`.
pub fn statistics<T: Real>(image: &[T], level: f64) -> (f64, f64, f64, usize) {
    let none = (f64::INFINITY, f64::NEG_INFINITY, 0.0, 0);
    let join = |a: (f64, f64, f64, usize), b: (f64, f64, f64, usize)| {
        (a.0.min(b.0), a.1.max(b.1), a.2 + b.2, a.3 + b.3)
    };
    let tasks = image.par_chunks(PART).map(|part| {
        vectorised!({
            let (mut lows, mut highs) = ([T::infinity(); LANES], [T::neg_infinity(); LANES]);
            let (mut sums, level) = ([0.0; LANES], T::of(level));
            let (vectors, rest) = part.as_chunks::<LANES>();
            for values in vectors {
                for lane in 0..LANES {
                    let value = values[lane];
                    lows[lane] = if value < lows[lane] { value } else { lows[lane] };
                    highs[lane] = if value > highs[lane] { value } else { highs[lane] };
                    sums[lane] += value.double();
                }
            }
            let above: u32 = part.iter().map(|&value| u32::from(value > level)).sum();
            let lanes =
                (0..LANES).map(|lane| (lows[lane].double(), highs[lane].double(), sums[lane], 0));
            let rest = rest.iter().map(|value| (value.double(), value.double(), value.double(), 0));
            lanes.chain(rest).fold((none.0, none.1, 0.0, above as usize), join)
        })
    });
    tasks.collect::<Vec<_>>().into_iter().fold(none, join)
}

/// The places of the pixels that are not zero, unless there are more than `most`.
pub fn nonzero<T: Real>(image: &[T], most: usize) -> Option<Vec<isize>> {
    let count = |part: &[T]| part.iter().map(|&value| u32::from(value != T::zero())).sum::<u32>();
    const RUN: usize = 256;
    let counts: Vec<u32> =
        image.par_chunks(RUN).with_min_len(PART / RUN).map(|run| vectorised!(count(run))).collect();
    (counts.iter().map(|&count| count as usize).sum::<usize>() <= most).then(|| {
        let runs = (0..counts.len()).filter(|&run| counts[run] > 0);
        let places = runs.flat_map(|run| run * RUN..image.len().min((run + 1) * RUN));
        places.filter(|&place| image[place] != T::zero()).map(|place| place as isize).collect()
    })
}

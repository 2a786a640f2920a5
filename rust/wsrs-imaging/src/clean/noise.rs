//! The noise of residual images, over the whole sky or around each pixel.

use rayon::prelude::*;

use super::joining::RUN;
use super::search::Planes;
use crate::parts::{PART, vectorised};

/// The median distance from the median. It reorders and overwrites `values`.
pub fn median_deviation(values: &mut [f64]) -> f64 {
    if values.is_empty() {
        return f64::NAN;
    }
    let middle = median(values);
    values.iter_mut().for_each(|value| *value = (*value - middle).abs());
    median(values)
}

fn median(values: &mut [f64]) -> f64 {
    let is_even = values.len().is_multiple_of(2);
    let (below, &mut middle, _) = values.select_nth_unstable_by(values.len() / 2, f64::total_cmp);
    if is_even { (below.iter().fold(f64::MIN, |a, &b| a.max(b)) + middle) / 2.0 } else { middle }
}

/// Fills `out`, which is (rows of blocks, 3, columns of blocks), with each square block's sum of
/// squared scores, its number of pixels on the `sky`, and its lowest signed value.
pub fn sum_blocks(planes: &Planes, sky: Option<&[bool]>, block: usize, out: &mut [f32]) {
    let (width, joining) = (planes.image_width, planes.joining);
    let (height, blocks) = (planes.values[0].len() / width, width.div_ceil(block));
    let rows = out.par_chunks_mut(3 * blocks).enumerate();
    rows.with_min_len(PART.div_ceil(block * width)).for_each(|(number, out)| {
        let (mut sums, mut counts) = (vec![0.0; width], vec![0.0; width]);
        let (mut lows, run) = (vec![f32::INFINITY; width], &mut [0.0; RUN]);
        vectorised!(for row in number * block..height.min((number + 1) * block) {
            for left in (0..width).step_by(RUN) {
                let plane = |plane: usize| &planes.values[plane][row * width + left..];
                let run = &mut run[..RUN.min(width - left)];
                joining.squared(plane, planes.gain, run);
                sums[left..].iter_mut().zip(&*run).for_each(|(sum, square)| *sum += square);
                joining.signed(plane, planes.gain, run);
                lows[left..].iter_mut().zip(&*run).for_each(|(low, &value)| *low = low.min(value));
            }
            for (column, count) in counts.iter_mut().enumerate() {
                *count += f32::from(sky.is_none_or(|sky| sky[row * width + column]));
            }
        });
        for column in 0..blocks {
            let span = column * block..width.min((column + 1) * block);
            out[column] = sums[span.clone()].iter().sum();
            out[blocks + column] = counts[span.clone()].iter().sum();
            out[2 * blocks + column] = lows[span].iter().fold(f32::INFINITY, |a, &b| a.min(b));
        }
    });
}

/// Fills `out` with the transpose of `image`, once each pixel has met its column's neighbours.
/// It takes their sum, weighted by `taps`, or else their minimum. Its own tap is the middle one.
pub fn filter_columns(
    (image, width): (&[f32], usize),
    taps: &[f32],
    is_minimum: bool,
    out: &mut [f32],
) {
    const STRIP: usize = 16;
    let (height, before) = (image.len() / width, taps.len() / 2);
    let strips = out.par_chunks_mut(STRIP * height).enumerate();
    strips.with_min_len(PART.div_ceil(height * taps.len())).for_each(|(strip, out)| {
        let count = out.len() / height;
        vectorised!(for row in 0..height {
            let mut totals = [if is_minimum { f32::INFINITY } else { 0.0 }; STRIP];
            for other in row.saturating_sub(before)..height.min(row + taps.len() - before) {
                let (tap, values) =
                    (taps[other + before - row], &image[other * width + strip * STRIP..]);
                for (total, &value) in totals.iter_mut().zip(values) {
                    *total = if is_minimum { total.min(value) } else { *total + tap * value };
                }
            }
            (0..count).for_each(|column| out[column * height + row] = totals[column]);
        })
    });
}

/// Interpolates an RMS linearly between the centres of its blocks, and fills `out` with its lowest
/// value on the `sky` over its own, or with zero where a pixel is not `allowed`. Gives that lowest.
pub fn local_factors(
    (rms, block): (&[f32], usize),
    [sky, allowed]: [Option<&[bool]>; 2],
    (out, width): (&mut [f32], usize),
) -> f32 {
    let blocks = width.div_ceil(block);
    let between = |pixel: usize, count: usize| {
        let place = ((pixel as f64 + 0.5) / block as f64 - 0.5).clamp(0.0, (count - 1) as f64);
        (place as usize, (place as usize + 1).min(count - 1), place.fract() as f32)
    };
    let columns: Vec<_> = (0..width).map(|column| between(column, blocks)).collect();
    let rows = out.par_chunks_mut(width).enumerate().with_min_len(PART.div_ceil(width));
    let lows = rows.map(|(row, out)| {
        let (first, second, part) = between(row, rms.len() / blocks);
        let pairs = rms[first * blocks..][..blocks].iter().zip(&rms[second * blocks..]);
        let line: Vec<_> = pairs.map(|(a, b)| a + part * (b - a)).collect();
        for (out, &(first, second, part)) in out.iter_mut().zip(&columns) {
            *out = line[first] + part * (line[second] - line[first]);
        }
        let on_sky = (0..width).filter(|column| sky.is_none_or(|sky| sky[row * width + column]));
        f32::from_bits(
            on_sky.fold(f32::INFINITY.to_bits(), |low, column| low.min(out[column].to_bits())),
        )
    });
    let lowest = lows.reduce(|| f32::INFINITY, f32::min);
    out.par_chunks_mut(PART).enumerate().for_each(|(task, out)| {
        out.iter_mut().for_each(|value| *value = lowest / *value);
        let pairs = out.iter_mut().zip(allowed.map_or(&[][..], |allowed| &allowed[task * PART..]));
        pairs.for_each(|(value, &is_allowed)| *value *= f32::from(is_allowed));
    });
    lowest
}

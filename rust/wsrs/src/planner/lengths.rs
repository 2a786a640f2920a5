//! The FFT lengths worth using, and what they cost.
//!
//! The rates are FFTW's with `FFTW_ESTIMATE`, on strips. Both drivers share them, so that both
//! choose the same parameters and apply the same operator.

use crate::layout::BRICK;

/// Each odd factor, with its time per point relative to a power of two: single, then double.
const ODD_FACTORS: [(usize, [f64; 2]); 7] = [
    (1, [1.0, 1.0]),
    (3, [1.4, 1.3]),
    (5, [1.1, 1.05]),
    (7, [2.0, 1.2]),
    (9, [1.8, 1.6]),
    (15, [1.45, 1.5]),
    (25, [1.5, 1.2]),
];
const OTHER_FACTORS: f64 = 2.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Length {
    pub cells: usize,
    /// Nanoseconds for one line.
    pub time: f64,
}

impl Length {
    pub fn of(cells: usize, double: bool) -> Self {
        let listed = ODD_FACTORS.iter().find(|(odd, _)| *odd == cells >> cells.trailing_zeros());
        let penalty = listed.map_or(OTHER_FACTORS, |(_, penalty)| penalty[usize::from(double)]);
        let (base, bytes) = if double { (5.4, 16.0) } else { (3.1, 8.0) };
        // The rate falls as a line outgrows the first-level cache.
        let spill = (cells as f64 * bytes / 16384.0).log2().max(0.0);
        Self { cells, time: base * (1.0 + 0.35 * spill) * penalty * cells as f64 }
    }
}

/// A length for convolving so many pixels without wrapping. Its cells take memory in every layer.
pub(crate) fn convolution_grid(pixels: usize) -> usize {
    let least = |odd: usize| odd * (2 * pixels - 1).div_ceil(odd).next_power_of_two().max(BRICK);
    [3, 5, 9, 15].map(least).into_iter().fold(least(1), usize::min)
}

/// The lengths that are quicker than all longer ones, from `least` up to at least `most`.
pub(super) fn worthwhile(least: usize, most: usize, double: bool) -> Vec<Length> {
    let (least, most) = (least.max(2 * BRICK), 2 * most.max(2 * BRICK));
    let mut lengths = Vec::new();
    for (odd, _) in ODD_FACTORS {
        let all = std::iter::successors(Some(odd * BRICK), |cells| Some(2 * cells));
        let within = all.skip_while(|&cells| cells < least).take_while(|&cells| cells <= most);
        lengths.extend(within.map(|cells| Length::of(cells, double)));
    }
    lengths.sort_by_key(|length| std::cmp::Reverse(length.cells));
    let mut quickest = f64::INFINITY;
    lengths.retain(|length| {
        quickest = quickest.min(length.time);
        length.time == quickest
    });
    lengths.reverse();
    lengths
}

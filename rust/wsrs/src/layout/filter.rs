//! The filter that interpolates a flat array's warped pixels, at any offset.

use std::f64::consts::TAU;
use std::sync::Arc;

use super::coarse::{band_for, decay};
use crate::kernel::{Cache, Interpolator};

/// Filters have a multiple of this many taps.
const TAP_STEP: usize = 8;
const MOST_TAPS: usize = 80;
/// A filter is kept as polynomials in the offset, on so many intervals of a pixel.
pub(crate) const INTERVALS: usize = 80;
/// The terms that they may have.
pub(crate) const TERMS: [usize; 3] = [3, 4, 6];
/// In a wider band, a facet's edge would magnify the misfit more than the error budget allows.
const WIDEST_BAND: f64 = 0.38;
/// The parts of the tolerance that a filter and its polynomials may each add.
const PER_FILTER: f64 = 0.125;
const PER_TABLE: f64 = 0.125;
/// The most that a filter's taps add up to, in size.
pub(super) const FILTER_LEBESGUE: f64 = 2.6;

static TABLES: Cache<Filter, Vec<Vec<f64>>> = Cache::new(4);

/// Interpolates at any offset between the middle two of its taps.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Filter {
    pub taps: usize,
    /// The terms of each polynomial.
    pub terms: usize,
    /// In cycles for each pixel.
    pub(super) band: f64,
}

impl Filter {
    /// The fewest taps that keep the tolerance over this band.
    pub fn taps_for(band: f64, tolerance: f64) -> usize {
        let taps = (PER_FILTER * tolerance).ln() / decay(band).ln();
        (taps.ceil() as usize).next_multiple_of(TAP_STEP)
    }

    /// With the widest band that keeps the tolerance, if there can be so many taps.
    pub fn new(taps: usize, tolerance: f64) -> Option<Self> {
        if !(TAP_STEP..=MOST_TAPS).contains(&taps) || !taps.is_multiple_of(TAP_STEP) {
            return None;
        }
        let band = band_for((PER_FILTER * tolerance).powf(1.0 / taps as f64)).min(WIDEST_BAND);
        let mut filters = TERMS.into_iter().map(|terms| Self { taps, terms, band });
        filters.find(|filter| filter.table_error() <= PER_TABLE * tolerance)
    }

    pub(super) fn error(&self) -> f64 {
        decay(self.band).powi(self.taps as i32) + self.table_error()
    }

    /// That of Chebyshev interpolation, on the fastest fringe.
    fn table_error(&self) -> f64 {
        let turn = 0.25 * TAU * self.band / INTERVALS as f64;
        (1..=self.terms).fold(2.0, |error, term| error * turn / term as f64)
    }

    /// For each tap and interval, a polynomial from −1 to 1 across it, from the lowest power.
    pub fn table(&self) -> Arc<Vec<Vec<f64>>> {
        TABLES.get_or_make(*self, || {
            Interpolator::on_pixels(self.taps, self.band).tabulate(0.5, INTERVALS, self.terms)
        })
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex;

    use super::super::coarse::JUMP_GAIN;
    use super::*;
    use crate::input::{LEAST_TOLERANCE, MOST_TOLERANCE};

    #[test]
    fn every_filter_keeps_its_error_and_its_gains() {
        for tolerance in (4..=12).map(|k| 0.1f64.powi(k)).chain([MOST_TOLERANCE, LEAST_TOLERANCE]) {
            for band in [0.2, 0.27, 0.33, 0.37] {
                let filter = Filter::new(Filter::taps_for(band, tolerance), tolerance).unwrap();
                assert!(filter.band >= band && filter.error() <= 0.251 * tolerance);
                let table = filter.table();
                for interval in (0..INTERVALS).step_by(3) {
                    for x in [-1.0, 0.3] {
                        let at = |tap: &Vec<f64>| {
                            let terms = &tap[interval * filter.terms..][..filter.terms];
                            terms.iter().rev().fold(0.0, |sum, term| sum * x + term)
                        };
                        let offset = (interval as f64 + 0.5 * (x + 1.0)) / INTERVALS as f64;
                        check(&filter, &Vec::from_iter(table.iter().map(at)), offset);
                    }
                }
            }
        }
    }

    fn check(filter: &Filter, taps: &[f64], offset: f64) {
        assert!(taps.iter().map(|tap| tap.abs()).sum::<f64>() <= FILTER_LEBESGUE, "{filter:?}");
        for rate in (0..=100).map(|k| TAU * filter.band * (f64::from(k) / 100.0).sqrt()) {
            let from_pixel = |tap: usize| tap as f64 + 1.0 - (filter.taps / 2) as f64 - offset;
            let term = |tap: usize| taps[tap] * Complex::cis(rate * from_pixel(tap));
            let whole: Complex<f64> = (0..filter.taps).map(term).sum();
            assert!(
                (whole - 1.0).norm() <= filter.error(),
                "{filter:?}: {:e}",
                (whole - 1.0).norm()
            );
            let mut left = Complex::ZERO;
            for tap in 0..filter.taps {
                left += term(tap);
                assert!(left.norm() + (whole - left).norm() <= JUMP_GAIN, "{filter:?}");
            }
        }
    }
}

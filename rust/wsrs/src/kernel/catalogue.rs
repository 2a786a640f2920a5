//! Kernels that are rated in advance, so that the planner can rank them without solving any.
//!
//! A least-misfit kernel is worst at the very edge of its crop. Each of these is therefore designed
//! for a slightly larger crop than it is used for: the one that gives the smallest worst error.
//!
//! The ratings are in `ratings.in`. After a change to the solver or to [`CROPS`], rewrite it with
//!
//! ```text
//! cargo test --release -p wsrs regenerate_ratings -- --ignored # about a minute
//! ```

use std::ops::RangeInclusive;

use super::Rating;
use crate::base::limits::MAX_WIDTH;

/// The widths in the catalogue.
pub(crate) const WIDTHS: RangeInclusive<usize> = 2..=MAX_WIDTH;

/// The crops in the catalogue. An index into this ladder is a *rung*. The steps are fine, since a
/// crop between two rungs is rated as the upper, and one of 0.01 can double a wide kernel's error.
pub(crate) const CROPS: [f64; 69] = {
    let (mut crops, mut rung) = ([0.0; 69], 0);
    while rung < crops.len() {
        // From 0.02 to 0.2 in steps of 0.01, and on to 0.45 in steps of 0.005.
        crops[rung] = if rung < 18 { 2 * rung + 4 } else { rung + 22 } as f64 / 200.0;
        rung += 1;
    }
    crops
};

/// Compiled in, not parsed on first use: a forked child must never find that half done.
#[allow(clippy::approx_constant, reason = "a rating of 3.14 is not π")]
static ENTRIES: &[[f64; 4]] = &include!("ratings.in");

fn entry(width: usize, rung: usize) -> [f64; 4] {
    debug_assert!(rung < CROPS.len());
    ENTRIES[(width - WIDTHS.start()) * CROPS.len() + rung]
}

/// How the kernel of [`design_crop`] does for |x| ≤ `CROPS[rung]`.
pub(crate) fn rating(width: usize, rung: usize) -> Rating {
    let [_, worst_error, rms_error, noise_gain] = entry(width, rung);
    Rating { worst_error, rms_error, noise_gain }
}

/// The crop to design for when |x| ≤ `CROPS[rung]` is used.
pub(crate) fn design_crop(width: usize, rung: usize) -> f64 {
    entry(width, rung)[0]
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;
    use std::path::Path;

    use super::*;
    use crate::base::limits::MAX_DESIGN_CROP;
    use crate::kernel::LeastMisfitKernel;

    /// Covers the table's three digits, and maths libraries that round differently.
    fn with_margin(rating: Rating) -> [f64; 3] {
        let rounding = 8.0 * f64::EPSILON * rating.noise_gain;
        [rating.worst_error + rounding, rating.rms_error + rounding, rating.noise_gain]
            .map(|figure| 1.01 * figure)
    }

    #[test]
    fn ratings_match_the_solver() {
        assert_eq!(ENTRIES.len(), WIDTHS.count() * CROPS.len());
        for width in WIDTHS {
            for (rung, &crop) in CROPS.iter().enumerate() {
                let kernel = LeastMisfitKernel::design(width, design_crop(width, rung));
                assert!(kernel.crop() >= crop);
                let (listed, actual) = (rating(width, rung), kernel.rate(crop));
                let rounding = 16.0 * f64::EPSILON * actual.noise_gain;
                for (listed, actual) in [
                    (listed.worst_error, actual.worst_error),
                    (listed.rms_error, actual.rms_error),
                    (listed.noise_gain, actual.noise_gain),
                ] {
                    assert!(
                        (actual..=1.03 * actual + rounding).contains(&listed),
                        "width {width}, crop {crop}: listed {listed:e}, actual {actual:e}"
                    );
                }
            }
        }
    }

    #[test]
    #[ignore = "rewrites ratings.in"]
    fn regenerate_ratings() {
        let mut text = String::from(
            "// Generated: see catalogue.rs. Design crop, worst error, RMS error, noise gain.\n[\n",
        );
        for width in WIDTHS {
            writeln!(text, "// Width {width}").unwrap();
            for crop in CROPS {
                // Margins of up to 13%, in the finest steps where the wide kernels have theirs.
                let (design_crop, rating) = (0..=40)
                    .map(|step| {
                        (crop * (1.0 + f64::from(step * (step + 10)) / 15e3) * 1e5).round() / 1e5
                    })
                    .filter(|&design_crop| design_crop <= MAX_DESIGN_CROP)
                    .map(|design| (design, LeastMisfitKernel::design(width, design).rate(crop)))
                    .min_by(|a, b| a.1.worst_error.total_cmp(&b.1.worst_error))
                    .unwrap();
                let [worst, rms, gain] = with_margin(rating);
                writeln!(text, "[{design_crop:.5}, {worst:.2e}, {rms:.2e}, {gain:.2e}],").unwrap();
            }
        }
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/kernel/ratings.in");
        std::fs::write(path, text + "]\n").unwrap();
    }
}

use std::f64::consts::{PI, TAU};

use super::*;

/// |L(x, ν)| as the paper writes it, from the public methods alone.
fn misfit(kernel: &LeastMisfitKernel, x: f64, offset: f64) -> f64 {
    let (mut real, mut imaginary) = (0.0, 0.0);
    for (tap, weight) in kernel.weights(offset).into_iter().enumerate() {
        let distance = tap as f64 - (kernel.width() as f64 - 1.0) / 2.0 - offset;
        real += weight * (TAU * distance * x).cos();
        imaginary += weight * (TAU * distance * x).sin();
    }
    (1.0 - kernel.correction(x) * real).hypot(kernel.correction(x) * imaginary)
}

/// The mean over [−`limit`, `limit`] by the midpoint rule.
fn mean(points: usize, limit: f64, function: impl Fn(f64) -> f64) -> f64 {
    let at = |index: usize| limit * ((2 * index + 1) as f64 / points as f64 - 1.0);
    (0..points).map(|index| function(at(index))).sum::<f64>() / points as f64
}

fn assert_close(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual / expected - 1.0).abs() <= tolerance, "{actual:e} is not {expected:e}");
}

#[test]
fn reaches_the_papers_error() {
    assert_close(LeastMisfitKernel::new(7, 0.25).unwrap().error_bound(), 1.2e-7, 0.03);
}

#[test]
fn errors_follow_their_definitions() {
    for (width, crop) in [(1, 0.3), (2, 0.45), (4, 0.05), (7, 0.25), (12, 0.375), (16, 0.42)] {
        let kernel = LeastMisfitKernel::new(width, crop).unwrap();
        let map_error = |x| mean(100, 0.5, |offset| misfit(&kernel, x, offset).powi(2));
        for x in [0.0, -0.6 * crop, crop, 0.49] {
            assert_close(kernel.map_error(x), map_error(x), 0.03);
        }
        assert_close(kernel.error_bound(), mean(1000, crop, map_error).sqrt(), 0.02);
    }
}

#[test]
fn worst_error_is_a_tight_upper_bound() {
    for (width, rung) in [(2, 68), (3, 0), (5, 28), (8, 46), (11, 18), (13, 56), (16, 68)] {
        let kernel = LeastMisfitKernel::design(width, catalogue::design_crop(width, rung));
        let crop = catalogue::CROPS[rung];
        let points = (0..=500).flat_map(|i| (-40..=40).map(move |j| (f64::from(i), f64::from(j))));
        let worst =
            points.map(|(i, j)| misfit(&kernel, crop * i / 500.0, j / 80.0)).fold(0.0, f64::max);
        let bound = catalogue::rating(width, rung).worst_error;
        assert!(worst <= bound && bound <= 1.1 * worst, "width {width}: {worst:e}, {bound:e}");
    }
}

#[test]
fn every_kernel_is_well_behaved() {
    let crops = [5e-324, 1e-9, 1e-4, 0.01, 0.04, 0.1, 0.16, 0.22, 0.28, 0.35, 0.42, 0.45, 0.47];
    for crop in crops {
        let mut narrower_error = 1.0;
        for width in 1..=MAX_WIDTH {
            let kernel = LeastMisfitKernel::design(width, crop);
            let context = format!("width {width}, crop {crop}");
            assert!(kernel.error_bound() < 0.6 * narrower_error + 4e-15, "{context}");
            narrower_error = kernel.error_bound();
            assert_eq!(kernel.correction(0.0), 1.0);
            assert!(crop > 0.25 || kernel.correction(crop) < 10.0, "{context}");
            for offset in [0.0, 0.17, 0.5] {
                let taps = kernel.weights(offset);
                assert!(taps.iter().all(|tap| (-1e-5..1.1).contains(tap)), "{context}: {taps:?}");
                let (rising, falling) = taps.split_at(width / 2);
                assert!(
                    rising.is_sorted() && falling[width % 2..].iter().rev().is_sorted(),
                    "{context}: {taps:?}"
                );
                assert!(kernel.weights(-offset).iter().eq(taps.iter().rev()), "{context}");
            }
        }
    }
}

#[test]
fn tables_give_the_public_values() {
    let solved = LeastMisfitKernel::design(7, 0.25);
    assert!(solved.polynomials().iter().all(|tap| tap.len() == 8));
    for kernel in [solved, LeastMisfitKernel::design(16, 0.1), LeastMisfitKernel::top_hat(0.5)] {
        for fraction in [0.0, 0.4, 1.0_f64] {
            let point = fraction * fraction - 0.5;
            let sum = kernel.correction_series(0.0).iter().fold(0.0, |sum, c| sum * point + c);
            assert_close(sum, kernel.correction(fraction * kernel.crop()), 1e-12);
        }
    }
}

#[test]
fn correction_is_continuous_at_the_crop() {
    let kernel = LeastMisfitKernel::new(7, 0.25).unwrap();
    assert_close(kernel.correction(0.25 + 1e-12), kernel.correction(0.25), 1e-6);
}

#[test]
fn top_hat_is_corrected_by_the_inverse_sinc() {
    let kernel = LeastMisfitKernel::top_hat(0.5);
    assert_eq!(kernel.weights(0.3), [1.0]);
    for x in [0.01, -0.3, 0.5] {
        assert_close(kernel.correction(x), PI * x / (PI * x).sin(), 1e-14);
    }
    assert_close(LeastMisfitKernel::top_hat(0.01).error_bound(), PI / 3.0 * 0.01, 1e-3);
}

#[test]
fn solving_again_gives_the_same_bits() {
    assert_eq!(LeastMisfitKernel::solve(13, 0.31), LeastMisfitKernel::solve(13, 0.31));
}

#[test]
fn refuses_widths_and_crops_out_of_range() {
    for width in [0, 17, usize::MAX] {
        assert!(matches!(LeastMisfitKernel::new(width, 0.25), Err(Error::Width { .. })));
    }
    for crop in [0.0, -0.1, 0.451, f64::NAN, f64::INFINITY] {
        assert!(matches!(LeastMisfitKernel::new(7, crop), Err(Error::Crop { .. })));
    }
}

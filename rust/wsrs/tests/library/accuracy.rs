//! Accuracy against the exact sums, and adjointness.

use wsrs::{Block, ImageGeometry, Parameters, Plan, Weights};

use crate::problem::{Problem, Sample, assert_close, dot, parts};

fn check_accuracy<T: Sample>(epsilons: &[f64]) {
    let hemisphere = Problem::new(ImageGeometry::new(21, 21, 0.11, -0.11), 6.0);
    let one_pixel = Problem::new(ImageGeometry::new(1, 1, 1e-3, 1e-3).centered_at(0.3, 0.2), 20.0);
    for problem in [Problem::<T>::wide(), hemisphere, one_pixel] {
        let (vis, image) = (problem.exact_predict(), problem.exact_dirty(&problem.vis));
        let normal = problem.exact_dirty(&vis);
        for &epsilon in epsilons {
            let plan = problem.builder().epsilon(epsilon).build().unwrap();
            assert!(plan.error_bound() <= epsilon);
            assert_close(&parts(&problem.predict(&plan)), &parts(&vis), epsilon);
            assert_close(&problem.dirty(&plan), &image, epsilon);
            assert_close(&problem.normal(&plan), &normal, 2.0 * epsilon);
        }
    }
}

#[test]
fn single_precision_is_within_epsilon() {
    check_accuracy::<f32>(&[1e-1, 1e-3, 1e-5, 1e-6]);
}

#[test]
fn double_precision_is_within_epsilon() {
    check_accuracy::<f64>(&[1e-2, 1e-5, 1e-9, 1e-12]);
}

fn check_adjoint<T: Sample>(tolerance: f64) {
    let mut problem = Problem::<T>::wide();
    problem.weights.fill(T::nearest(1.0));
    let mut faceted = Parameters::new(3, 0.3);
    faceted.facets = [2, 3];
    for parameters in [Parameters::new(4, 0.25), Parameters::original(4, 0.25, Some(5)), faceted] {
        let plan = problem.builder().parameters(parameters).build().unwrap();
        let (predicted, vis) = (parts(&problem.predict(&plan)), parts(&problem.vis));
        let gap = dot(&predicted, &vis) - dot(&problem.model, &problem.dirty(&plan));
        let scale = (dot(&predicted, &predicted) * dot(&vis, &vis)).sqrt();
        assert!(gap.abs() <= tolerance * scale, "{:e} with {parameters:?}", gap / scale);
    }
}

#[test]
fn coarse_kernels_are_still_adjoint() {
    check_adjoint::<f32>(1e-5);
    check_adjoint::<f64>(1e-12);
}

#[test]
fn blocks_add_up_and_weights_broadcast() {
    let mut problem = Problem::<f64>::wide();
    let (by_row, by_channel) = ([0.5, 2.0, 3.0, 0.0, 1.0], [4.0, 0.25, 1.0]);
    for (sample, weight) in problem.weights.iter_mut().enumerate() {
        *weight = by_row.get(sample / 3).copied().unwrap_or(by_channel[sample % 3]);
    }
    let (uvw, vis, flags) =
        (problem.uvw.split_at(5), problem.vis.split_at(15), problem.flags.split_at(15));
    let plan = Plan::builder(problem.geometry)
        .block(Block::new(uvw.0, &problem.freq).flags(flags.0))
        .block(Block::new(uvw.1, &problem.freq))
        .epsilon(1e-9)
        .build()
        .unwrap();
    let weights = [Weights::per_row(&by_row), Weights::per_channel(&by_channel).ignoring(flags.1)];
    let mut image = problem.blank_image();
    plan.dirty_blocks(&[vis.0, vis.1], &weights, &mut image, None).unwrap();
    assert_close(&image, &problem.exact_dirty(&problem.vis), 1e-9);
}

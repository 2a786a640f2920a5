//! Errors, threads, progress and cancelling.

use std::ops::ControlFlow;
use std::sync::Mutex;

use rayon::ThreadPoolBuilder;
use wsrs::{Error, ImageGeometry, Parameters, Plan, Weights};

use crate::problem::Problem;

#[test]
fn bad_requests_are_refused_with_their_values() {
    let mut problem = Problem::<f32>::wide();
    let refusal = |builder: wsrs::PlanBuilder<f32>| builder.build().unwrap_err();
    let with = |width, crop| refusal(problem.builder().parameters(Parameters::new(width, crop)));
    assert_eq!(with(17, 0.25), Error::Width { width: 17 });
    assert_eq!(with(4, 0.5), Error::Crop { crop: 0.5 });
    assert_eq!(
        refusal(problem.builder().epsilon(1e-7)),
        Error::Epsilon { epsilon: 1e-7, min: 1e-6, max: 0.1 }
    );
    let error = refusal(problem.builder().max_memory(1000));
    assert!(matches!(error, Error::Memory { limit: 1000.0, needed, .. } if needed > 1000.0));
    let error = refusal(Plan::builder(ImageGeometry::new(8, 8, 3.0, 1e-3)));
    assert!(matches!(error, Error::Invalid { name, value: 3.0, .. } if name == "dl"));

    problem.uvw.iter_mut().for_each(|uvw| uvw[2] *= 1e6);
    assert!(matches!(refusal(problem.builder()), Error::TooManyLayers { .. }));
    problem.flags.pop();
    let short = Error::Length { name: "flags", expected: 210, actual: 209 };
    assert_eq!(refusal(problem.builder()), short);
}

#[test]
fn bad_arrays_are_refused_and_the_plan_stays_usable() {
    let mut problem = Problem::<f64>::wide();
    problem.flags[7] = false;
    let plan = problem.builder().build().unwrap();
    let (before, mut image) = (problem.dirty(&plan), problem.blank_image());
    let (mut vis, mut model) = (problem.vis.clone(), problem.model.clone());

    let short = |name, expected| Err(Error::Length { name, expected, actual: expected - 1 });
    assert_eq!(plan.dirty(&vis[1..], None, &mut image), short("vis", 210));
    assert_eq!(plan.dirty(&vis, Some(&problem.weights[1..]), &mut image), short("weights", 210));
    assert_eq!(plan.dirty(&vis, None, &mut image[1..]), short("image", 888));
    assert_eq!(plan.predict(&model[1..], &mut vis), short("image", 888));
    assert_eq!(plan.predict(&model, &mut vis[1..]), short("vis", 210));
    assert_eq!(plan.normal(&model, None, &mut image[1..]), short("image", 888));

    (vis[7].im, model[2 * 37 + 5]) = (f64::NAN, f64::INFINITY);
    let not_finite = |name, index| Err(Error::NotFinite { name, block: 0, index });
    assert_eq!(plan.dirty(&vis, None, &mut image), not_finite("vis", [2, 1]));
    assert_eq!(plan.predict(&model, &mut vis), not_finite("image", [2, 5]));
    assert_eq!(problem.dirty(&plan), before);
}

#[test]
fn work_stays_on_the_callers_pool_and_its_size_changes_no_bit() {
    let problem = Problem::<f32>::wide();
    let results = [1, 2, 5].map(|threads| {
        let pool = ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        let on_pool = Mutex::new(Vec::new());
        let watch = |_| {
            on_pool.lock().unwrap().push(pool.current_thread_index().is_some());
            ControlFlow::Continue(())
        };
        let result = pool.install(|| {
            let plan = problem.builder().parameters(Parameters::new(6, 0.3)).build().unwrap();
            let mut vis = problem.blank_vis();
            plan.predict_blocks(&problem.model, &mut [&mut vis], Some(&watch)).unwrap();
            (vis, problem.dirty(&plan), problem.normal(&plan))
        });
        let on_pool = on_pool.into_inner().unwrap();
        assert!(!on_pool.is_empty() && !on_pool.contains(&false));
        result
    });
    assert!(results.iter().all(|result| *result == results[0]));
}

#[test]
fn threads_may_share_a_plan() {
    let problem = Problem::<f64>::wide();
    let plan = problem.builder().build().unwrap();
    let alone = problem.dirty(&plan);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..5).for_each(|_| assert_eq!(problem.dirty(&plan), alone)));
        }
    });
}

#[test]
fn progress_rises_and_can_cancel_at_any_point() {
    let problem = Problem::<f64>::wide();
    let stop = |_| ControlFlow::Break(());
    assert_eq!(problem.builder().progress(&stop).build().unwrap_err(), Error::Cancelled);

    let mut faceted = Parameters::new(6, 0.3);
    faceted.facets = [2, 3];
    for builder in [problem.builder(), problem.builder().parameters(faceted)] {
        check_progress_of_normal(&problem, &builder.build().unwrap());
    }
}

fn check_progress_of_normal(problem: &Problem<f64>, plan: &Plan<f64>) {
    let (whole, weights) = (problem.normal(plan), [Weights::per_sample(&problem.weights)]);
    for stop_at in [0.0, 0.3, 0.8, f64::INFINITY] {
        let (seen, mut image) = (Mutex::new(Vec::new()), problem.blank_image());
        let watch = |fraction| {
            seen.lock().unwrap().push(fraction);
            if fraction < stop_at { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let outcome = plan.normal_blocks(&problem.model, &weights, &mut image, Some(&watch));
        assert_eq!(outcome.err(), stop_at.is_finite().then_some(Error::Cancelled));
        let seen = seen.into_inner().unwrap();
        assert!(seen.is_sorted() && seen[0] >= 0.0 && seen[seen.len() - 1] <= 1.0);
        assert_eq!(problem.normal(plan), whole);
    }
}

//! The stage interface, driven with a transform that the crate knows nothing of.

use std::f64::consts::TAU;

use wsrs::{Complex, Cursor, Error, Job, Parameters, Stage, Transform, Weights};

use crate::problem::{Problem, assert_close, parts};

fn transform_by_definition(job: &Job<f64>, pass: Transform) -> Result<(), Error> {
    let step = if pass.inverse { TAU } else { -TAU } / pass.length as f64;
    let roots: Vec<_> = (0..pass.length).map(|k| Complex::cis(step * k as f64)).collect();
    let mut input = vec![Complex::<f64>::ZERO; pass.buffer_len()];
    let (mut output, mut cursor) = (input.clone(), Cursor::default());
    while job.exchange(&mut cursor, &mut input, &output)? {
        for (input, output) in input.chunks(pass.stride).zip(output.chunks_mut(pass.stride)) {
            for k in 0..pass.length {
                output[k] = (0..pass.length).map(|j| input[j] * roots[j * k % pass.length]).sum();
            }
        }
    }
    Ok(())
}

/// The image and the visibilities, of which a job writes one.
fn drive(problem: &Problem<f64>, mut job: Job<f64>) -> Result<[Vec<f64>; 2], Error> {
    let (mut image, mut vis) = (problem.blank_image(), problem.blank_vis());
    let weights = [Weights::per_sample(&problem.weights)];
    while let Some(stage) = job.next_stage()? {
        match stage {
            Stage::Index => job.index(None),
            Stage::CorrectModel => job.correct_model(&problem.model, None),
            Stage::Transform(pass) => transform_by_definition(&job, pass),
            Stage::Degrid => job.degrid(&mut [&mut vis], None),
            Stage::Regrid => job.regrid(&weights, None),
            Stage::Grid => job.grid(&[&problem.vis], &weights, None),
            Stage::CorrectImage => job.correct_image(&mut image, None),
        }?;
    }
    Ok([image, parts(&vis)])
}

#[test]
fn all_three_calls_work_with_another_transform() -> Result<(), Error> {
    let problem = Problem::wide();
    let (plan, vis) = (problem.builder().epsilon(1e-7).build()?, problem.exact_predict());
    let [dirty, _] = drive(&problem, plan.dirty_job()?)?;
    assert_close(&dirty, &problem.exact_dirty(&problem.vis), 1e-7);
    let [_, predicted] = drive(&problem, plan.predict_job()?)?;
    assert_close(&predicted, &parts(&vis), 1e-7);
    let mut faceted = Parameters::new(9, 0.25);
    faceted.facets = [3, 2];
    for plan in [plan, problem.builder().parameters(faceted).build()?] {
        let [normal, _] = drive(&problem, plan.normal_job()?.expect("a small image has room"))?;
        assert_close(&normal, &problem.exact_dirty(&vis), 2e-7);
    }
    Ok(())
}

#[test]
fn a_stage_cannot_be_skipped_or_swapped() -> Result<(), Error> {
    let problem = Problem::<f64>::wide();
    let plan = problem.builder().build()?;
    let (mut skipping, mut swapping) = (plan.dirty_job()?, plan.dirty_job()?);
    assert_eq!([skipping.next_stage()?, swapping.next_stage()?], [Some(Stage::Grid); 2]);
    assert!(matches!(skipping.next_stage(), Err(Error::OutOfOrder { .. })));
    let outcome = swapping.correct_image(&mut problem.blank_image(), None);
    assert!(matches!(outcome, Err(Error::OutOfOrder { .. })));
    Ok(())
}

//! Tracks that are averaged in time, which a problem this small must ask for.

use wsrs::{Block, Error, ImageGeometry, Plan};

use crate::problem::{Problem, assert_close, parts};

#[test]
fn labels_let_shuffled_rows_be_averaged() -> Result<(), Error> {
    let geometry = ImageGeometry::new(21, 14, -4e-4, 5e-4).centered_at(0.01, -0.005);
    let mut problem = Problem::<f64>::new(geometry, 1.0);
    let labels: Vec<u32> = (0..70).map(|row| row % 2).collect();
    for (row, uvw) in problem.uvw.iter_mut().enumerate() {
        let (sin, cos) = (1.0 + 6e-4 * (row / 2 * 13 % 35) as f64).sin_cos();
        *uvw = [cos, 0.6 * sin + 0.4, 0.3 - 0.8 * sin].map(|x| x * [90.0, 400.0][row % 2]);
    }
    problem.flags.fill(false);
    let block = Block::new(&problem.uvw, &problem.freq);
    let builder = Plan::<f64>::builder(geometry).block(block.baselines(&labels)).epsilon(1e-6);
    let (parameters, _) = builder.clone().in_shortcuts(&[(0, false)], false, true)?.unwrap();
    let plan = builder.parameters(parameters).build()?;
    assert!(plan.gridded_samples() < problem.vis.len() / 3 && plan.error_bound() <= 1e-6);
    let exact = problem.exact_predict();
    assert_close(&parts(&problem.predict(&plan)), &parts(&exact), 1e-6);
    assert_close(&problem.dirty(&plan), &problem.exact_dirty(&problem.vis), 1e-6);
    assert_close(&problem.normal(&plan), &problem.exact_dirty(&exact), 2e-6);

    let too_few = Plan::<f64>::builder(geometry).block(block.baselines(&labels[1..])).build();
    assert!(too_few.unwrap_err().to_string().contains("baselines"));
    Ok(())
}

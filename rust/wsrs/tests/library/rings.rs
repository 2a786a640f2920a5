//! Rings, averaged channels and flat arrays, which a problem this small must ask for.

use wsrs::{Error, ImageGeometry};

use crate::problem::{Problem, Sample, assert_close, dot, parts};

/// Baselines over two decades of length, and fine channels.
fn with_core<T: Sample>() -> Problem<T> {
    let geometry = ImageGeometry::new(21, 14, -4e-4, 5e-4).centered_at(0.1, -0.05);
    let freq = (0..30).map(|channel| 160e6 - 2e5 * f64::from(channel)).collect();
    let mut problem = Problem::with_channels(geometry, 2000.0, freq);
    for (row, uvw) in problem.uvw.iter_mut().enumerate() {
        *uvw = uvw.map(|metres| metres * 0.93_f64.powi(row as i32));
    }
    problem
}

const RINGS: [(usize, bool); 3] = [(0, true), (2, false), (5, true)];

fn keeps_the_promises<T: Sample>(epsilon: f64, rounding: f64, flat: bool) -> Result<(), Error> {
    let mut problem = with_core::<T>();
    if flat {
        // So small an image has fine warped pixels, and only longer rows fill all their rings.
        let flatten = |[u, v, w]: [f64; 3]| [u, v, 0.3 * u - 0.4 * v + 0.01 * w].map(|x| 10.0 * x);
        problem.uvw.iter_mut().for_each(|uvw| *uvw = flatten(*uvw));
    }
    let (parameters, _) = problem.builder().epsilon(epsilon).in_rings(&RINGS, flat)?.unwrap();
    let plan = problem.builder().parameters(parameters).build()?;
    assert_eq!(plan.parameters().ring_fields().unwrap().0.len(), RINGS.len());
    assert_eq!(plan.parameters().warp_taps() > 0, flat);
    assert!(plan.error_bound() <= epsilon);
    let (exact, predicted) = (problem.exact_predict(), parts(&problem.predict(&plan)));
    assert_close(&predicted, &parts(&exact), epsilon);
    assert_close(&problem.dirty(&plan), &problem.exact_dirty(&problem.vis), epsilon);
    assert_close(&problem.normal(&plan), &problem.exact_dirty(&exact), 2.0 * epsilon);

    let (mut image, vis) = (problem.blank_image(), parts(&problem.vis));
    plan.dirty(&problem.vis, None, &mut image)?;
    let scale = (dot(&predicted, &predicted) * dot(&vis, &vis)).sqrt();
    assert!((dot(&predicted, &vis) - dot(&problem.model, &image)).abs() < rounding * scale);
    Ok(())
}

#[test]
fn rings_are_accurate_and_adjoint() -> Result<(), Error> {
    keeps_the_promises::<f32>(1e-4, 1e-5, false)?;
    keeps_the_promises::<f64>(1e-10, 1e-12, false)
}

#[test]
fn a_flat_array_is_accurate_and_adjoint() -> Result<(), Error> {
    keeps_the_promises::<f32>(1e-4, 1e-5, true)?;
    keeps_the_promises::<f64>(1e-9, 1e-12, true)
}

#[test]
fn changing_a_field_discards_the_rings() -> Result<(), Error> {
    let problem = with_core::<f64>();
    let (mut parameters, _) = problem.builder().in_rings(&RINGS, false)?.unwrap();
    parameters.width = [3; 3];
    let plan = problem.builder().parameters(parameters).build()?;
    assert!(plan.parameters().ring_fields().is_none());
    assert!(plan.error_bound() > 1e-4);
    Ok(())
}

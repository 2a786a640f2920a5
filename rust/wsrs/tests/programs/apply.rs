//! `apply f32|f64 dirty|predict|normal` applies one call to arrays in files, for tests across
//! languages.
//!
//! It reads the raw files `uvw`, `freq`, `flags`, `vis`, `weights`, `image` and `settings` (nx, ny,
//! dl, dm, l0, m0, width and crop, as doubles) from the current folder, and writes `result`.

use std::error::Error;
use std::fs;

use bytemuck::{Pod, cast_slice, pod_read_unaligned};
use wsrs::{Block, Complex, Float, ImageGeometry, Parameters, Plan};

fn load<T: Pod>(name: &str) -> std::io::Result<Vec<T>> {
    Ok(fs::read(name)?.chunks_exact(size_of::<T>()).map(pod_read_unaligned).collect())
}

fn apply<T: Float>(call: &str) -> Result<(), Box<dyn Error>> {
    let [nx, ny, dl, dm, l0, m0, width, crop] = load::<[f64; 8]>("settings")?[0];
    let (uvw, freq) = (load("uvw")?, load("freq")?);
    let flags: Vec<bool> = fs::read("flags")?.into_iter().map(|flag| flag != 0).collect();
    let (model, weights) = (load::<T>("image")?, load::<T>("weights")?);
    let (mut image, mut vis) = (model.clone(), load::<Complex<T>>("vis")?);

    let geometry = ImageGeometry::new(nx as usize, ny as usize, dl, dm).centered_at(l0, m0);
    let plan = Plan::builder(geometry)
        .block(Block::new(&uvw, &freq).flags(&flags))
        .parameters(Parameters::new(width as usize, crop))
        .build()?;
    match call {
        "dirty" => plan.dirty(&vis, Some(&weights), &mut image)?,
        "predict" => plan.predict(&model, &mut vis)?,
        "normal" => plan.normal(&model, Some(&weights), &mut image)?,
        _ => return Err(format!("unknown call {call}").into()),
    }
    let result: &[u8] = if call == "predict" { cast_slice(&vis) } else { cast_slice(&image) };
    Ok(fs::write("result", result)?)
}

fn main() -> Result<(), Box<dyn Error>> {
    match &std::env::args().collect::<Vec<_>>()[1..] {
        [precision, call] if precision == "f32" => apply::<f32>(call),
        [precision, call] if precision == "f64" => apply::<f64>(call),
        _ => Err("usage: apply f32|f64 dirty|predict|normal".into()),
    }
}

//! Simulates one source on a spiral of baselines, images it, and finds it again.

use std::f64::consts::TAU;

use wsrs::{Block, Complex, ImageGeometry, Plan, SPEED_OF_LIGHT};

fn main() -> Result<(), wsrs::Error> {
    let freq = [140e6, 160e6];
    let uvw: Vec<[f64; 3]> = (0..500)
        .map(f64::from)
        .map(|k| [0.8 * k * k.cos(), 0.8 * k * k.sin(), 0.32 * k * k.cos() + 0.1 * k])
        .collect();
    let geometry = ImageGeometry::new(64, 64, -2e-3, 2e-3);

    // 2.5 Jy in row 20, column 45.
    let (l, m) = ((45.0 - 32.0) * geometry.dl, (20.0 - 32.0) * geometry.dm);
    let n = (1.0 - l * l - m * m).sqrt();
    let delays = uvw.iter().map(|[u, v, w]| (u * l + v * m + w * (n - 1.0)) / SPEED_OF_LIGHT);
    let vis: Vec<Complex<f64>> = delays
        .flat_map(|delay| freq.map(|freq| Complex::from_polar(2.5, -TAU * delay * freq)))
        .collect();

    let plan = Plan::builder(geometry).block(Block::new(&uvw, &freq)).epsilon(1e-6).build()?;
    let mut image = vec![0.0; geometry.pixels()];
    plan.dirty(&vis, None, &mut image)?;

    let peak = (0..image.len()).max_by(|&a, &b| image[a].total_cmp(&image[b])).unwrap_or(0);
    let (flux, row, column) = (image[peak] / vis.len() as f64, peak / 64, peak % 64);
    println!("{flux:.3} Jy in row {row}, column {column}");
    Ok(())
}

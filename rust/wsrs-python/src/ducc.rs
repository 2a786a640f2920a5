//! Two loops of the drop-in for ducc0. NumPy takes longer over them than a small call's gridding.

use numpy::{PyArray2, PyArrayMethods};
use pyo3::prelude::*;
use wsrs::ImageGeometry;

use crate::arrays::{Array, slice, slice_mut};
use crate::plan::geometry;

/// Sets the rows of `swapped` to v, u and w times `factors`, and says whether all are finite. A
/// factor of zero also removes a value that is not.
#[pyfunction]
pub fn swap_u_and_v(uvw: Array, factors: [f64; 3], swapped: Array) -> PyResult<bool> {
    let (from, to) = (slice::<f64>(&uvw)?.as_chunks().0, slice_mut::<f64>(&swapped)?);
    let mut is_finite = true;
    for (to, &[u, v, w]) in to.as_chunks_mut().0.iter_mut().zip(from) {
        let w = if factors[2] == 0.0 { 0.0 } else { w };
        *to = [v * factors[0], u * factors[1], w * factors[2]];
        is_finite &= to[0].is_finite() & to[1].is_finite() & to[2].is_finite();
    }
    Ok(is_finite)
}

/// Divides an image of any strides by n, in place. Pixels beyond the horizon are left as they are.
#[pyfunction]
pub fn divide_by_n(
    image: Array,
    #[pyo3(from_py_with = geometry)] pixels: ImageGeometry,
) -> PyResult<()> {
    let along = |count: usize, centre: f64, step: f64| {
        Vec::from_iter((0..count).map(|k| centre + (k as f64 - (count / 2) as f64) * step))
    };
    let (l, m) = (&along(pixels.nx, pixels.l0, pixels.dl), &along(pixels.ny, pixels.m0, pixels.dm));
    macro_rules! divide {
        ($real:ty) => {{
            // SAFETY: as for `arrays::slice_mut`.
            let mut pixels = unsafe { image.cast::<PyArray2<$real>>()?.as_array_mut() };
            let divide = |pixel: &mut $real, l: f64, m: f64| {
                let squared = 1.0 - (l * l + m * m);
                *pixel /= (if squared > 0.0 { squared } else { 1.0 } as $real).sqrt();
            };
            image.py().detach(|| {
                for (mut row, &m) in pixels.rows_mut().into_iter().zip(m) {
                    row.zip_mut_with(&numpy::ndarray::aview1(l), |pixel, &l| divide(pixel, l, m));
                }
            });
        }};
    }
    if image.cast::<PyArray2<f32>>().is_ok() {
        divide!(f32)
    } else {
        divide!(f64)
    }
    Ok(())
}

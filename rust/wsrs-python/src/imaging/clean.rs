//! The bindings of CLEAN's inner loop.

use pyo3::prelude::*;
use rayon::prelude::*;
use wsrs_imaging::clean::subminor::{Joining, Pixels, Psfs, RUN, Rules, clean};

use crate::arrays::{Array, slice, slice_mut, slices};
use crate::threads::run;

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_class::<Peaks>()
}

#[pyclass(frozen, module = "wsrs._core")]
pub struct Peaks {
    joining: Joining,
    threads: usize,
}

#[pymethods]
impl Peaks {
    #[new]
    fn new(
        bands: Vec<f32>,
        pols: Vec<f32>,
        squares: bool,
        non_negative: bool,
        threads: usize,
    ) -> Self {
        Self { joining: Joining { bands, pols, squares, non_negative }, threads }
    }

    /// `values` is (planes, pixels).
    fn score(&self, values: Array, out: Array) -> PyResult<()> {
        let (py, values, out) = (out.py(), slice::<f32>(&values)?, slice_mut::<f32>(&out)?);
        let count = out.len();
        run(py, self.threads, None, |_| {
            out.par_chunks_mut(RUN).enumerate().for_each(|(number, out)| {
                self.joining.score(|plane| &values[plane * count + number * RUN..], out);
            });
            Ok(())
        })
    }

    fn clean<'py>(
        &self,
        psfs: (Vec<Array<'py>>, u32, u32),
        pixels: [Array<'py>; 4],
        rules: (Array<'py>, f32, u64, bool),
        taken: Array<'py>,
    ) -> PyResult<(u64, bool)> {
        let ((bands, height, width), [rows, columns, factors, values]) = (&psfs, &pixels);
        let psfs = Psfs { bands: slices(bands)?, height: *height, width: *width };
        let pixels = Pixels {
            rows: slice(rows)?,
            columns: slice(columns)?,
            factors: slice(factors)?,
            values: slice(values)?,
        };
        let (step, floor, iterations, stop_at_negative) = &rules;
        let rules = Rules {
            step: slice(step)?,
            floor: *floor,
            iterations: *iterations,
            stop_at_negative: *stop_at_negative,
        };
        let (py, taken) = (taken.py(), slice_mut(&taken)?);
        run(py, self.threads, None, |progress| {
            let goes_on = || progress.is_none_or(|tell| tell(0.0).is_continue());
            Ok(clean(&self.joining, &psfs, &pixels, &rules, taken, goes_on))
        })
    }
}

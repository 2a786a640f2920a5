//! The search for peaks in joined planes, and the inner loop. All is in single precision.

use numpy::PyArray1;
use pyo3::prelude::*;
use wsrs_imaging::clean::joining::{Joining, RUN};
use wsrs_imaging::clean::noise::sum_blocks;
use wsrs_imaging::clean::search::{Factors, Planes};
use wsrs_imaging::clean::subminor::{Pixels, Places, Psfs, Rules, clean, subtract};

use super::mask;
use crate::arrays::{Array, slice, slice_mut, slices};
use crate::imaging::on_pool;
use crate::threads::run;

/// As the fields of [`Planes`], from `values` on.
#[derive(FromPyObject)]
struct GivenPlanes<'py>(Vec<Array<'py>>, f32, Option<Array<'py>>, usize, usize);

/// As the fields of [`Psfs`].
#[derive(FromPyObject)]
struct GivenPsfs<'py>(Vec<Array<'py>>, u32, u32, u32);

impl GivenPsfs<'_> {
    fn borrow(&self) -> PyResult<Psfs<'_>> {
        Ok(Psfs { bands: slices(&self.0)?, height: self.1, width: self.2, shift: self.3 })
    }
}

/// Rows, columns, and values or fluxes.
#[derive(FromPyObject)]
struct Listed<'py>(Array<'py>, Array<'py>, Array<'py>);

impl Listed<'_> {
    fn places(&self) -> PyResult<Places<'_>> {
        Ok(Places { rows: slice(&self.0)?, columns: slice(&self.1)? })
    }
}

#[pyclass(frozen, module = "wsrs._core")]
pub struct Peaks {
    joining: Joining,
    threads: usize,
}

impl Peaks {
    fn planes<'a>(&'a self, given: &'a GivenPlanes) -> PyResult<Planes<'a>> {
        let &GivenPlanes(ref values, gain, ref factors, image_width, step) = given;
        let factors = match factors {
            None => Factors::Ones,
            Some(all) => {
                slice(all).map(Factors::Mask).or_else(|_| slice(all).map(Factors::Values))?
            }
        };
        Ok(Planes {
            joining: &self.joining,
            values: slices(values)?,
            gain,
            factors,
            image_width,
            step,
        })
    }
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
        py.detach(|| {
            for (number, out) in out.chunks_mut(RUN).enumerate() {
                self.joining.score(|plane| &values[plane * count + number * RUN..], 1.0, out);
            }
        });
        Ok(())
    }

    fn scan<'py>(
        &self,
        py: Python<'py>,
        planes: GivenPlanes,
    ) -> PyResult<Bound<'py, PyArray1<f32>>> {
        let planes = self.planes(&planes)?;
        let width = planes.image_width.div_ceil(planes.step);
        let mut tops = vec![0.0; planes.values[0].len() / width * width.div_ceil(RUN)];
        on_pool(py, self.threads, || planes.scan(&mut tops))?;
        Ok(PyArray1::from_vec(py, tops))
    }

    fn select<'py>(
        &self,
        planes: GivenPlanes,
        tops: Array<'py>,
        lowest: f32,
        highest: f32,
        most: usize,
    ) -> PyResult<(f32, Bound<'py, PyArray1<isize>>)> {
        let (py, planes, tops) = (tops.py(), self.planes(&planes)?, slice(&tops)?);
        let (level, places) =
            on_pool(py, self.threads, || planes.select(tops, lowest, highest, most))?;
        Ok((level, PyArray1::from_vec(py, places)))
    }

    fn sum_blocks(
        &self,
        planes: GivenPlanes,
        sky: Option<Array>,
        block: usize,
        out: Array,
    ) -> PyResult<()> {
        let (py, planes, sky, out) =
            (out.py(), self.planes(&planes)?, mask(&sky)?, slice_mut(&out)?);
        on_pool(py, self.threads, || sum_blocks(&planes, sky, block, out))
    }

    fn subtract(
        &self,
        py: Python,
        psfs: GivenPsfs,
        components: Listed,
        pixels: Listed,
    ) -> PyResult<()> {
        let (psfs, fluxes, values) = (psfs.borrow()?, slice(&components.2)?, slice_mut(&pixels.2)?);
        let (components, pixels) = (components.places()?, pixels.places()?);
        on_pool(py, self.threads, || subtract(&psfs, components, fluxes, pixels, values))
    }

    fn clean(
        &self,
        psfs: GivenPsfs,
        pixels: Listed,
        factors: Array,
        rules: (Array, f32, u64, bool, usize),
        taken: Array,
        observer: Py<PyAny>,
    ) -> PyResult<(u64, bool)> {
        let (py, psfs, taken) = (taken.py(), psfs.borrow()?, slice_mut(&taken)?);
        let pixels = Pixels {
            places: pixels.places()?,
            factors: slice(&factors)?,
            values: slice(&pixels.2)?,
        };
        let (ref step, floor, iterations, stop_at_negative, kept_values) = rules;
        let rules = Rules { step: slice(step)?, floor, iterations, stop_at_negative, kept_values };
        run(py, self.threads, Some(&observer), |progress| {
            let goes_on = || progress.is_none_or(|tell| tell(0.0).is_continue());
            Ok(clean(&self.joining, &psfs, &pixels, &rules, taken, &goes_on))
        })
    }
}

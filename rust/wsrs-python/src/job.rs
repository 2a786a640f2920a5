//! The stages of one call, for the pyFFTW driver.

use std::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use numpy::Element;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use rayon::prelude::*;
use wsrs::{Axis, Complex, Cursor, Float, Stage};

use crate::arrays::{self, Array, BlockWeights, slice, slice_mut, slices, slices_mut};
use crate::errors::to_python;
use crate::threads::{Watch, attach, call, run};
use crate::{Precision, in_precision};

type AnyJob = Precision<wsrs::Job<f32>, wsrs::Job<f64>>;

impl From<wsrs::Job<f32>> for AnyJob {
    fn from(job: wsrs::Job<f32>) -> Self {
        Self::Single(job)
    }
}

impl From<wsrs::Job<f64>> for AnyJob {
    fn from(job: wsrs::Job<f64>) -> Self {
        Self::Double(job)
    }
}

/// A stage's name and, for a transform, the shape and number of its strips.
type NamedStage = (&'static str, Option<(StripShape, usize)>);
/// Whether it is in double precision, whether it is inverse, length, lines and stride.
type StripShape = (bool, bool, usize, usize, usize);

/// Its work, the part of that which cannot be shared, and the tasks that wait for it.
type Task = ([usize; 2], Vec<u32>);

#[pyclass(frozen, module = "wsrs._core")]
pub struct Job {
    /// Shared while threads exchange strips. `None` once it is closed.
    job: RwLock<Option<AnyJob>>,
    threads: usize,
}

fn unusable<E>(_: E) -> PyErr {
    PyRuntimeError::new_err("the job is closed, or in use by another thread")
}

impl Job {
    pub(crate) fn new(job: impl Into<AnyJob>, threads: usize) -> Self {
        Self { job: RwLock::new(Some(job.into())), threads }
    }

    // Neither waits, since the holder of the lock may be waiting for the GIL.
    fn read(&self) -> PyResult<RwLockReadGuard<'_, Option<AnyJob>>> {
        self.job.try_read().map_err(unusable)
    }

    fn write(&self) -> PyResult<RwLockWriteGuard<'_, Option<AnyJob>>> {
        self.job.try_write().map_err(unusable)
    }
}

/// Evaluates `$body` with exclusive use of the crate's job.
macro_rules! with_job {
    ($self:ident, |$job:ident| $body:expr) => {
        in_precision!($self.write()?.as_mut().ok_or(()).map_err(unusable)?, |$job| $body)
    };
}

#[pymethods]
impl Job {
    fn next_stage(&self, py: Python) -> PyResult<Option<NamedStage>> {
        let (stage, double) =
            with_job!(self, |job| (py.detach(|| job.next_stage()), job.works_in_double()));
        Ok(stage.map_err(to_python)?.map(|stage| match stage {
            Stage::Transform(pass) => {
                let shape = (double, pass.inverse, pass.length, pass.lines, pass.stride);
                (
                    if pass.axis == Axis::Rows { "rows" } else { "columns" },
                    Some((shape, pass.strips)),
                )
            }
            Stage::Index => ("index", None),
            Stage::CorrectModel => ("correct_model", None),
            Stage::Degrid => ("degrid", None),
            Stage::Regrid => ("regrid", None),
            Stage::Grid => ("grid", None),
            Stage::CorrectImage => ("correct_image", None),
        }))
    }

    fn tasks(&self) -> PyResult<Vec<Vec<Task>>> {
        Ok(with_job!(self, |job| job.tasks()))
    }

    fn index(&self, py: Python) -> PyResult<()> {
        with_job!(self, |job| run(py, self.threads, None, |progress| job.index(progress)))
    }

    fn correct_model(&self, py: Python, image: Array) -> PyResult<()> {
        with_job!(self, |job| {
            let image = slice(&image)?;
            run(py, self.threads, None, |progress| job.correct_model(image, progress))
        })
    }

    fn grid(&self, py: Python, vis: Vec<Array>, weights: Vec<BlockWeights>) -> PyResult<()> {
        with_job!(self, |job| {
            let (vis, weights) = (slices(&vis)?, arrays::weights(&weights)?);
            run(py, self.threads, None, |progress| job.grid(&vis, &weights, progress))
        })
    }

    fn degrid(&self, py: Python, vis: Vec<Array>) -> PyResult<()> {
        with_job!(self, |job| {
            let mut vis = slices_mut(&vis)?;
            run(py, self.threads, None, |progress| job.degrid(&mut vis, progress))
        })
    }

    fn regrid(&self, py: Python, weights: Vec<BlockWeights>) -> PyResult<()> {
        with_job!(self, |job| {
            let weights = arrays::weights(&weights)?;
            run(py, self.threads, None, |progress| job.regrid(&weights, progress))
        })
    }

    fn correct_image(&self, py: Python, image: Array) -> PyResult<()> {
        with_job!(self, |job| {
            let image = slice_mut(&image)?;
            run(py, self.threads, None, |progress| job.correct_image(image, progress))
        })
    }

    /// Does the transform that is due, with a thread of the running pool for each of `strips`.
    fn transform(&self, py: Python, strips: Vec<Py<Strips>>) -> PyResult<()> {
        let (watch, done) = (Watch::current(), with_job!(self, |job| job.fraction_done()));
        let work = |py: Python, strips: &Py<Strips>| {
            let mut strips = strips.try_borrow_mut(py)?;
            while strips.exchange(py, self)? {
                if watch.as_ref().is_some_and(|watch| watch.report(done).is_break()) {
                    return Err(to_python(wsrs::Error::Cancelled));
                }
                call(strips.execute.bind(py))?;
            }
            Ok(())
        };
        if watch.is_none() {
            return strips.iter().try_for_each(|strips| work(py, strips));
        }
        let each = strips.par_iter().with_max_len(1);
        py.detach(|| each.try_for_each(|strips| attach(|py| work(py, strips))))
    }

    /// Gives the workspace back to the plan.
    fn close(&self, py: Python) {
        py.detach(|| drop(self.job.write().map(|mut job| job.take())));
    }
}

/// One thread's pair of FFT buffers, and the function that transforms the one into the other.
#[pyclass(module = "wsrs._core")]
pub struct Strips {
    input: Py<PyAny>,
    output: Py<PyAny>,
    execute: Py<PyAny>,
    double: bool,
    cursor: Cursor,
}

#[pymethods]
impl Strips {
    #[new]
    fn new(input: Py<PyAny>, output: Py<PyAny>, execute: Py<PyAny>, double: bool) -> Self {
        Self { input, output, execute, double, cursor: Cursor::default() }
    }
}

impl Strips {
    /// Hands in the transformed strip and takes another; false when there are no more.
    fn exchange(&mut self, py: Python, job: &Job) -> PyResult<bool> {
        if self.double {
            self.exchange_as::<f64>(py, job)
        } else {
            self.exchange_as::<f32>(py, job)
        }
    }

    fn exchange_as<W: Float>(&mut self, py: Python, job: &Job) -> PyResult<bool>
    where
        Complex<W>: Element,
    {
        let (input, output) =
            (slice_mut::<Complex<W>>(self.input.bind(py))?, slice(self.output.bind(py))?);
        let cursor = &mut self.cursor;
        py.detach(|| {
            let guard = job.read()?;
            let job = guard.as_ref().ok_or(()).map_err(unusable)?;
            in_precision!(job, |job| job.exchange(cursor, input, output)).map_err(to_python)
        })
    }
}

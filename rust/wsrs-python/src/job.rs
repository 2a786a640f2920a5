//! One call of the pyFFTW driver: stage after stage without the GIL, on the plans that Python lends.

use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

use numpy::Element;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use wsrs::{Axis, Complex, Float, Stage, Transform, Weights};

use crate::arrays::{self, Array, BlockWeights, slice, slice_mut, slices, slices_mut};
use crate::errors::to_python;
use crate::strips::{Borrower, StripShape, Strips, shape_of, threads_worth_waking};
use crate::threads::{Watch, python_is_running};
use crate::{Precision, in_precision};

type Begin<T> = Box<dyn FnOnce() -> Result<wsrs::Job<T>, wsrs::Error> + Send>;

/// A job is made on the pool as it first runs, since a trip there costs a tenth of a small call.
pub struct Pending<T> {
    begin: Option<Begin<T>>,
    /// `None` again once it is finished or closed.
    job: Option<wsrs::Job<T>>,
}

impl<T> Pending<T> {
    pub fn new(begin: impl FnOnce() -> Result<wsrs::Job<T>, wsrs::Error> + Send + 'static) -> Self {
        Self { begin: Some(Box::new(begin)), job: None }
    }

    fn open(&mut self) -> PyResult<&mut wsrs::Job<T>> {
        if let Some(begin) = self.begin.take() {
            self.job = Some(begin().map_err(to_python)?);
        }
        self.job.as_mut().ok_or(()).map_err(unusable)
    }
}

type AnyJob = Precision<Pending<f32>, Pending<f64>>;

impl From<Pending<f32>> for AnyJob {
    fn from(job: Pending<f32>) -> Self {
        Self::Single(job)
    }
}

impl From<Pending<f64>> for AnyJob {
    fn from(job: Pending<f64>) -> Self {
        Self::Double(job)
    }
}

/// The names in `Plan.timings`.
const TIMED: [&str; 5] = ["index", "gridding", "columns", "rows", "correction"];

fn timed_as(stage: Stage) -> usize {
    match stage {
        Stage::Index => 0,
        Stage::Grid | Stage::Degrid | Stage::Regrid => 1,
        Stage::Transform(Transform { axis: Axis::Columns, .. }) => 2,
        Stage::Transform(_) => 3,
        Stage::CorrectModel | Stage::CorrectImage => 4,
    }
}

/// A stage's name in [`TIMED`], and its seconds.
type Record = (&'static str, f64);

/// The caller's arrays for each stage that takes any.
struct Arrays<'py> {
    correct_model: Option<(Array<'py>,)>,
    grid: (Vec<Array<'py>>, Vec<BlockWeights<'py>>),
    degrid: (Vec<Array<'py>>,),
    regrid: (Vec<BlockWeights<'py>>,),
    correct_image: Option<(Array<'py>,)>,
}

struct Slices<'a, T> {
    model: &'a [T],
    vis: Vec<&'a [Complex<T>]>,
    weights: Vec<Weights<'a, T>>,
    predicted: Vec<&'a mut [Complex<T>]>,
    normal_weights: Vec<Weights<'a, T>>,
    image: &'a mut [T],
}

impl<'py> Arrays<'py> {
    fn read(by_stage: &Bound<'py, PyDict>) -> PyResult<Self> {
        macro_rules! read {
            ($($stage:ident),*) => {
                Self {$($stage: match by_stage.get_item(stringify!($stage))? {
                    Some(arrays) => arrays.extract()?,
                    None => Default::default(),
                }),*}
            };
        }
        Ok(read!(correct_model, grid, degrid, regrid, correct_image))
    }

    fn slices<T: Float + Element>(&self) -> PyResult<Slices<'_, T>>
    where
        Complex<T>: Element,
    {
        Ok(Slices {
            model: self.correct_model.as_ref().map_or(Ok(&[][..]), |(model,)| slice(model))?,
            vis: slices(&self.grid.0)?,
            weights: arrays::weights(&self.grid.1)?,
            predicted: slices_mut(&self.degrid.0)?,
            normal_weights: arrays::weights(&self.regrid.0)?,
            image: self.correct_image.as_ref().map_or(Ok(&mut [][..]), |(out,)| slice_mut(out))?,
        })
    }
}

/// What lasts from one [`Job::run`] to the next.
#[derive(Default)]
struct Course {
    /// A transform that could not be done when it fell due.
    put_off: Option<Transform>,
    seconds: [f64; 5],
    records: Option<Vec<Record>>,
}

enum Halt {
    Finished,
    /// It needs so many more plans.
    Lacks(StripShape, usize),
    /// Only the calling thread can do this transform.
    NeedsCaller(StripShape),
}

impl Course {
    /// The loop over layers: the paper's Algorithms 5 and 6.
    fn follow<T: Float>(
        &mut self,
        job: &mut wsrs::Job<T>,
        arrays: &mut Slices<T>,
        plans: &[&Strips],
        watch: &Watch,
        may_attach: bool,
    ) -> PyResult<Halt> {
        let mut borrower = Borrower::new(plans);
        let progress: Option<wsrs::Progress> = Some(&|done| watch.report(done));
        loop {
            let stage = match self.put_off.take() {
                Some(pass) => Stage::Transform(pass),
                None => match job.next_stage().map_err(to_python)? {
                    Some(stage) => stage,
                    None => return Ok(Halt::Finished),
                },
            };
            let start = Instant::now();
            match stage {
                Stage::Index => job.index(progress),
                Stage::CorrectModel => job.correct_model(arrays.model, progress),
                Stage::Grid => job.grid(&arrays.vis, &arrays.weights, progress),
                Stage::Degrid => job.degrid(&mut arrays.predicted, progress),
                Stage::Regrid => job.regrid(&arrays.normal_weights, progress),
                Stage::CorrectImage => job.correct_image(arrays.image, progress),
                Stage::Transform(pass) => {
                    let shape = shape_of(pass, job.works_in_double());
                    let threads =
                        threads_worth_waking(shape, pass.strips).min(rayon::current_num_threads());
                    let lacking = borrower.claim(shape, threads);
                    if lacking > 0 || (!may_attach && borrower.needs_gil()) {
                        self.put_off = Some(pass);
                        return Ok(match lacking {
                            0 => Halt::NeedsCaller(shape),
                            _ => Halt::Lacks(shape, lacking),
                        });
                    }
                    Ok(borrower.transform(job, shape, threads, watch, may_attach)?)
                }
            }
            .map_err(to_python)?;
            let seconds = start.elapsed().as_secs_f64();
            self.seconds[timed_as(stage)] += seconds;
            if let Some(records) = &mut self.records {
                records.push((TIMED[timed_as(stage)], seconds));
            }
        }
    }
}

#[pyclass(frozen, module = "wsrs._core")]
pub struct Job {
    state: Mutex<(AnyJob, Course)>,
    watch: Watch,
}

fn unusable<E>(_: E) -> PyErr {
    PyRuntimeError::new_err("the job is closed, or in use by another thread")
}

impl Job {
    pub(crate) fn new(job: impl Into<AnyJob>) -> Self {
        let state = Mutex::new((job.into(), Course::default()));
        Self { state, watch: Watch::default() }
    }

    /// It does not wait, since the holder of the lock may be waiting for the GIL.
    fn state(&self) -> PyResult<MutexGuard<'_, (AnyJob, Course)>> {
        self.state.try_lock().map_err(unusable)
    }
}

#[pymethods]
impl Job {
    /// Does every stage that it can with `plans`, which other jobs may be using too. Unless that
    /// finishes the job, it gives the shape and the number of the plans that it lacks.
    fn run(
        &self,
        py: Python,
        arrays: Bound<PyDict>,
        plans: Vec<Bound<Strips>>,
        threads: usize,
        observer: Py<PyAny>,
    ) -> PyResult<Option<(StripShape, usize)>> {
        let plans: Vec<_> = plans.iter().map(Bound::get).collect();
        // No other thread can take the GIL while Python shuts down.
        let (watch, may_attach) = (&self.watch, python_is_running());
        let (arrays, (job, course)) = (Arrays::read(&arrays)?, &mut *self.state()?);
        in_precision!(job, |pending| {
            let mut arrays = arrays.slices()?;
            loop {
                let halt = watch.run(py, threads, Some(&observer), || {
                    let open = pending.open()?;
                    let halt = course.follow(open, &mut arrays, &plans, watch, may_attach)?;
                    pending.job.take_if(|_| matches!(halt, Halt::Finished));
                    Ok(halt)
                })?;
                match (halt, &pending.job) {
                    (Halt::Lacks(shape, count), _) => return Ok(Some((shape, count))),
                    (Halt::NeedsCaller(shape), Some(job)) => {
                        Borrower::new(&plans).transform_here(py, job, shape)?;
                        course.put_off = None;
                    }
                    _ => return Ok(None),
                }
            }
        })
    }

    #[getter]
    fn seconds(&self) -> PyResult<Vec<(&'static str, f64)>> {
        Ok(TIMED.into_iter().zip(self.state()?.1.seconds).collect())
    }

    /// For benchmarks: the stages since this was last asked. None are recorded before that.
    fn take_records(&self) -> PyResult<Vec<Record>> {
        Ok(self.state()?.1.records.replace(Vec::new()).unwrap_or_default())
    }

    /// Gives the workspace back to the plan, as finishing does.
    fn close(&self, py: Python) -> PyResult<()> {
        in_precision!(&mut self.state()?.0, |pending| {
            pending.begin = None;
            if let Some(job) = pending.job.take() {
                py.detach(|| drop(job));
            }
        });
        Ok(())
    }
}

//! The pyFFTW plans that Python makes, and how a job's threads share and execute them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, TryLockError};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use rayon::prelude::*;
use wsrs::{Complex, Cursor, Float, Transform};

use crate::arrays::{Array, slice_mut};
use crate::errors::to_python;
use crate::pyfftw::Executor;
use crate::threads::{Watch, attach, call, python_is_running};
use crate::{Precision, in_precision};

/// Whether it is in double precision, whether it is inverse, length, lines and stride.
pub type StripShape = (bool, bool, usize, usize, usize);

/// Each thread that joins a pass holds up the others for as long as it takes to transform this much.
const BYTES_TO_JOIN: usize = 24 << 10;

pub fn shape_of(pass: Transform, double: bool) -> StripShape {
    (double, pass.inverse, pass.length, pass.lines, pass.stride)
}

/// The n that makes a pass shortest, if it takes work / n, and n times the cost of joining.
pub fn threads_worth_waking((double, _, length, lines, _): StripShape, strips: usize) -> usize {
    let work = strips * lines * length * if double { 16 } else { 8 };
    strips.min(1 + (work / BYTES_TO_JOIN).isqrt())
}

/// The memory of a plan's input and output arrays.
struct Buffers<W>([*mut [Complex<W>]; 2]);

// SAFETY: NumPy's memory belongs to no thread.
unsafe impl<W: Send> Send for Buffers<W> {}

impl<W: Float> Buffers<W> {
    /// Hands in the transformed strip and takes another; false when there are no more.
    fn exchange<T: Float>(&mut self, job: &wsrs::Job<T>, cursor: &mut Cursor) -> PyResult<bool> {
        // SAFETY: `Strips` keeps the two arrays alive, and only the holder of its lock uses them.
        let (input, output) = unsafe { (&mut *self.0[0], &*self.0[1]) };
        job.exchange(cursor, input, output).map_err(to_python)
    }
}

/// The part of a plan that one thread at a time may use.
struct Seat {
    buffers: Precision<Buffers<f32>, Buffers<f64>>,
    executor: Option<Executor>,
    cursor: Cursor,
}

impl Seat {
    /// Executes the plan if that needs no GIL, and says whether it did.
    fn execute(&mut self) -> bool {
        // SAFETY: `Strips` keeps the plan and its arrays alive, and we hold its lock.
        self.executor.as_mut().map(|executor| unsafe { executor.execute() }).is_some()
    }
}

/// A pyFFTW plan for one thread, with its input and output.
#[pyclass(frozen, module = "wsrs._core")]
pub struct Strips {
    shape: StripShape,
    #[pyo3(get)]
    nbytes: usize,
    execute: Py<PyAny>,
    #[pyo3(get)]
    needs_gil: bool,
    seat: Mutex<Seat>,
    last_claim: AtomicU64,
    /// What the seat points into.
    _owners: [Py<PyAny>; 3],
}

#[pymethods]
impl Strips {
    /// `fft` transforms the flat `input` into `output`, and nothing else may use any of the three.
    /// Give `execute_in_nogil` only if pyFFTW is laid out as [`Executor`] assumes.
    #[new]
    fn new(
        shape: StripShape,
        fft: Bound<PyAny>,
        input: Array,
        output: Array,
        execute_in_nogil: Option<Bound<PyAny>>,
    ) -> PyResult<Self> {
        let buffers = match shape.0 {
            true => Precision::Double(Buffers([slice_mut(&input)?, slice_mut(&output)?])),
            false => Precision::Single(Buffers([slice_mut(&input)?, slice_mut(&output)?])),
        };
        let addresses = in_precision!(&buffers, |buffers| buffers.0.map(|each| each.cast()));
        let executor = execute_in_nogil.and_then(|capsule| Executor::of(&fft, &capsule, addresses));
        Ok(Self {
            shape,
            nbytes: 2 * input.getattr("nbytes")?.extract::<usize>()?,
            execute: fft.getattr("execute")?.unbind(),
            needs_gil: executor.is_none(),
            seat: Mutex::new(Seat { buffers, executor, cursor: Cursor::default() }),
            last_claim: AtomicU64::new(next_claim()),
            _owners: [fft, input, output].map(Bound::unbind),
        })
    }

    /// A number that is larger for plans that were used later; `None` while a job has this one.
    #[getter]
    fn idle_since(&self) -> Option<u64> {
        let is_claimed = matches!(self.seat.try_lock(), Err(TryLockError::WouldBlock));
        (!is_claimed).then(|| self.last_claim.load(Relaxed))
    }

    /// Executes the plan as a job would, so that the result can be checked.
    fn execute(&self, py: Python) -> PyResult<()> {
        let executed = self.seat.try_lock().map_err(|_| in_use())?.execute();
        if executed { Ok(()) } else { call(self.execute.bind(py)).map(drop) }
    }
}

fn next_claim() -> u64 {
    static CLAIMS: AtomicU64 = AtomicU64::new(0);
    CLAIMS.fetch_add(1, Relaxed)
}

fn in_use() -> PyErr {
    PyRuntimeError::new_err("the FFT's plan is in use by another thread")
}

impl Strips {
    /// Transforms strips until the pass has none left, or `stops` says so.
    fn work<T: Float>(
        &self,
        seat: &mut Seat,
        job: &wsrs::Job<T>,
        py: Option<Python>,
        stops: impl Fn() -> bool + Sync,
    ) -> PyResult<()> {
        let mut until_gil_is_needed = || {
            while in_precision!(&mut seat.buffers, |each| each.exchange(job, &mut seat.cursor))? {
                if stops() {
                    return Err(to_python(wsrs::Error::Cancelled));
                }
                if !seat.execute() {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        if !self.needs_gil {
            return until_gil_is_needed().map(drop);
        }
        // Once for the pass, not each strip: CPython can crash if a thread attaches as it ends.
        let mut with_gil = |py: Python| {
            while py.detach(&mut until_gil_is_needed)? {
                call(self.execute.bind(py))?;
            }
            Ok(())
        };
        match py {
            Some(py) => with_gil(py),
            None => attach(with_gil),
        }
    }
}

/// Claims plans as a job comes to need them, and keeps them from other jobs until it is dropped.
pub struct Borrower<'a> {
    offered: &'a [&'a Strips],
    claimed: Vec<(&'a Strips, MutexGuard<'a, Seat>)>,
}

impl<'a> Borrower<'a> {
    pub fn new(offered: &'a [&'a Strips]) -> Self {
        Self { offered, claimed: Vec::new() }
    }

    /// Tries to hold `count` plans of a shape, and says how many it still lacks.
    pub fn claim(&mut self, shape: StripShape, count: usize) -> usize {
        let held = self.claimed.iter().filter(|(plan, _)| plan.shape == shape).count();
        let (wanted, before) = (count.saturating_sub(held), self.claimed.len());
        let suited = self.offered.iter().filter(|plan| plan.shape == shape);
        let free = suited.filter_map(|&plan| Some((plan, plan.seat.try_lock().ok()?)));
        for (plan, seat) in free.take(wanted) {
            plan.last_claim.store(next_claim(), Relaxed);
            self.claimed.push((plan, seat));
        }
        wanted - (self.claimed.len() - before)
    }

    pub fn needs_gil(&self) -> bool {
        self.claimed.iter().any(|(plan, _)| plan.needs_gil)
    }

    /// Does the pass that is due on so many `threads` of the running pool, each with a claimed plan.
    pub fn transform<T: Float>(
        &mut self,
        job: &wsrs::Job<T>,
        shape: StripShape,
        threads: usize,
        watch: &Watch,
        python_was_running: bool,
    ) -> PyResult<()> {
        let suited = self.claimed.iter_mut().filter(|(plan, _)| plan.shape == shape);
        let seats: Vec<_> = suited.take(threads).map(|(plan, seat)| (*plan, &mut **seat)).collect();
        let done = job.fraction_done();
        // A daemon's call must not outlast Python, at whose end pyFFTW frees what plans point to.
        let stops = || watch.report(done).is_break() || python_was_running != python_is_running();
        let each = seats.into_par_iter().with_max_len(1);
        each.try_for_each(|(plan, seat)| plan.work(seat, job, None, stops))
    }

    /// Does the pass that is due on this thread alone.
    pub fn transform_here<T: Float>(
        mut self,
        py: Python,
        job: &wsrs::Job<T>,
        shape: StripShape,
    ) -> PyResult<()> {
        self.claim(shape, 1);
        let (plan, seat) = self.claimed.first_mut().ok_or_else(in_use)?;
        plan.work(seat, job, Some(py), || false)
    }
}

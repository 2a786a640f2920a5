//! Runs work on a rayon pool, while the calling thread waits without the GIL and hears Ctrl-C.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::ffi::{Py_IsInitialized, PyObject, PyObject_CallNoArgs};
use pyo3::prelude::*;
use wsrs::Progress;

use crate::errors::to_python;
use crate::pools::with_pool;

const BETWEEN_SIGNAL_CHECKS: Duration = Duration::from_millis(10);

/// What a call's threads share with the one that waits for them.
#[derive(Default)]
pub struct Watch {
    stop: AtomicBool,
    fraction: AtomicU64,
}

impl Watch {
    pub fn report(&self, done: f64) -> ControlFlow<()> {
        // Reading first spares the cache line; positive doubles are ordered as their bits are.
        if done.to_bits() > self.fraction.load(Relaxed) {
            self.fraction.fetch_max(done.to_bits(), Relaxed);
        }
        if self.stop.load(Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// As [`run`], for work that reports to this watch.
    pub fn run<R: Send>(
        &self,
        py: Python,
        threads: usize,
        observer: Option<&Py<PyAny>>,
        work: impl FnOnce() -> PyResult<R> + Send,
    ) -> PyResult<R> {
        let listen = || {
            py.check_signals()?;
            observer.map_or(Ok(()), |observer| {
                observer.call1(py, (f64::from_bits(self.fraction.load(Relaxed)),)).map(drop)
            })
        };
        with_pool(py, threads, |pool| {
            pool.in_place_scope(|scope| {
                let (sender, mut receiver) = channel();
                scope.spawn(move |_| drop(sender.send(work())));
                loop {
                    // Python lets this thread return from `detach` as it shuts down, but not attach.
                    let waiting = &mut receiver;
                    match py.detach(move || waiting.recv_timeout(BETWEEN_SIGNAL_CHECKS)) {
                        Ok(result) => return result,
                        Err(RecvTimeoutError::Timeout) => {
                            if let Err(error) = listen() {
                                self.stop.store(true, Relaxed);
                                // The scope would wait with the GIL, which the work may need.
                                drop(py.detach(move || receiver.recv()));
                                return Err(error);
                            }
                            // The work may have ended while a busy thread had the GIL.
                            if let Ok(result) = receiver.try_recv() {
                                return result;
                            }
                        }
                        // The work panicked, and the scope is about to pass that on.
                        Err(RecvTimeoutError::Disconnected) => {
                            return Err(PyRuntimeError::new_err("a worker failed"));
                        }
                    }
                }
            })
        })
    }
}

/// Does `work`, telling `observer` how far it is. An exception from that or a signal cancels it.
pub fn run<R: Send>(
    py: Python,
    threads: usize,
    observer: Option<&Py<PyAny>>,
    work: impl FnOnce(Option<Progress>) -> Result<R, wsrs::Error> + Send,
) -> PyResult<R> {
    let watch = Watch::default();
    watch.run(py, threads, observer, || work(Some(&|done| watch.report(done))).map_err(to_python))
}

/// False once Python has begun to shut down.
pub fn python_is_running() -> bool {
    // SAFETY: any thread may call it at any time.
    unsafe { Py_IsInitialized() != 0 }
}

/// For a pool's threads, which cannot take the GIL while Python shuts down.
pub fn attach<R>(work: impl FnOnce(Python) -> PyResult<R>) -> PyResult<R> {
    Python::try_attach(work).unwrap_or_else(|| Err(PyRuntimeError::new_err("Python has ended")))
}

/// Calls a function from a pool's thread. As Python before 3.14 shuts down, it unwinds any other
/// thread that asks for the GIL, which rayon would turn into an abort. So the thread hangs instead.
pub fn call<'py>(function: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
    struct Hang;
    impl Drop for Hang {
        fn drop(&mut self) {
            loop {
                std::thread::park();
            }
        }
    }
    type Call = unsafe extern "C" fn(*mut PyObject) -> *mut PyObject;
    type MayUnwind = unsafe extern "C-unwind" fn(*mut PyObject) -> *mut PyObject;
    // SAFETY: the two differ only in whether the compiler expects unwinding.
    let call = unsafe { std::mem::transmute::<Call, MayUnwind>(PyObject_CallNoArgs) };
    let hang = Hang;
    // SAFETY: the thread is attached, and `function` is alive.
    let result = unsafe { std::hint::black_box(call)(function.as_ptr()) };
    std::mem::forget(hang);
    // SAFETY: it is a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(function.py(), result) }
}

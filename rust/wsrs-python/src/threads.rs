//! Runs work on a rayon pool, while the calling thread waits without the GIL and hears Ctrl-C.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use wsrs::Progress;

use crate::errors::to_python;

const BETWEEN_SIGNAL_CHECKS: Duration = Duration::from_millis(10);
const MOST_POOLS: usize = 4;

/// Each with the process that made it, oldest first. Locked only with the GIL, which a fork holds.
static POOLS: Mutex<Vec<(u32, Arc<ThreadPool>)>> = Mutex::new(Vec::new());

fn pool(_gil: Python, threads: usize) -> PyResult<Arc<ThreadPool>> {
    let (mut pools, process) =
        (POOLS.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    // A forked child has none of its parent's threads, so it must not even tell them to stop.
    pools.extract_if(.., |(owner, _)| *owner != process).for_each(std::mem::forget);
    let pool = match pools.iter().position(|(_, pool)| pool.current_num_threads() == threads) {
        Some(found) => pools.remove(found).1,
        None => {
            let builder =
                ThreadPoolBuilder::new().num_threads(threads).thread_name(|k| format!("wsrs-{k}"));
            let refused = |error| {
                format!("threads is {threads}, but they could not start ({error}); ask for fewer")
            };
            Arc::new(builder.build().map_err(|error| PyRuntimeError::new_err(refused(error)))?)
        }
    };
    if pools.len() == MOST_POOLS {
        pools.remove(0);
    }
    pools.push((process, pool.clone()));
    Ok(pool)
}

/// Does `work`, telling `observer` how far it is. An exception from that or a signal cancels it.
pub fn run<R: Send>(
    py: Python,
    threads: usize,
    observer: Option<&Py<PyAny>>,
    work: impl FnOnce(Option<Progress>) -> Result<R, wsrs::Error> + Send,
) -> PyResult<R> {
    let pool = pool(py, threads)?;
    let (stop, fraction) = (AtomicBool::new(false), AtomicU64::new(0));
    let progress = |done: f64| {
        // Reading first spares the cache line; positive doubles are ordered as their bits are.
        if done.to_bits() > fraction.load(Relaxed) {
            fraction.fetch_max(done.to_bits(), Relaxed);
        }
        if stop.load(Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let listen = |py: Python| {
        py.check_signals()?;
        observer.map_or(Ok(()), |observer| {
            observer.call1(py, (f64::from_bits(fraction.load(Relaxed)),)).map(drop)
        })
    };
    py.detach(|| {
        pool.in_place_scope(|scope| {
            let ((sender, receiver), progress) = (channel(), &progress);
            scope.spawn(move |_| drop(sender.send(work(Some(progress)))));
            loop {
                match receiver.recv_timeout(BETWEEN_SIGNAL_CHECKS) {
                    Ok(result) => return result.map_err(to_python),
                    Err(RecvTimeoutError::Timeout) => {
                        Python::attach(listen).inspect_err(|_| stop.store(true, Relaxed))?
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

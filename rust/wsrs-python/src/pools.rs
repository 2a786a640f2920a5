//! Lends rayon pools, each to one call at a time.

use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;
use rayon::ThreadPool;

use crate::errors::NoThreads;

/// Idle pools are kept while they are this few, or have this few threads in all.
const MOST_IDLE: (usize, usize) = (4, 256);

/// Each with the process that made it, oldest first. Locked only with the GIL, which a fork holds.
static IDLE: Mutex<Vec<(u32, ThreadPool)>> = Mutex::new(Vec::new());

fn idle(_gil: Python) -> MutexGuard<'static, Vec<(u32, ThreadPool)>> {
    let (mut pools, process) =
        (IDLE.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    // A forked child has none of its parent's threads, so it must not even tell them to stop.
    pools.extract_if(.., |(owner, _)| *owner != process).for_each(std::mem::forget);
    pools
}

pub fn with_pool<R>(
    py: Python,
    threads: usize,
    work: impl FnOnce(&ThreadPool) -> PyResult<R>,
) -> PyResult<R> {
    let mut pools = idle(py);
    let found = pools.iter().rposition(|(_, pool)| pool.current_num_threads() == threads);
    let lent = found.map(|found| pools.remove(found));
    drop(pools);
    let (owner, pool) = lent.map_or_else(|| start(threads), Ok)?;
    let result = work(&pool);
    let mut pools = idle(py);
    pools.push((owner, pool));
    while pools.len() > MOST_IDLE.0
        && pools.iter().map(|(_, pool)| pool.current_num_threads()).sum::<usize>() > MOST_IDLE.1
    {
        pools.remove(0);
    }
    result
}

fn start(threads: usize) -> PyResult<(u32, ThreadPool)> {
    let (pool, _) =
        wsrs::start_pool(threads).map_err(|error| NoThreads::new_err(error.to_string()))?;
    Ok((std::process::id(), pool))
}

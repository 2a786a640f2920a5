//! A plan's threads.

use std::thread::JoinHandle;

use rayon::ThreadPool;

use crate::status::{Failure, Status};

/// Unlike rayon's own, its threads are gone once it is dropped.
pub(crate) struct Pool {
    // Fields drop in order: the first tells the threads to stop, and the second waits for them.
    pool: ThreadPool,
    _threads: Threads,
}

struct Threads(Vec<JoinHandle<()>>);

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|thread| drop(thread.join()));
        // On a thread of its own, so that nothing is left in the caller's thread-local storage.
        drop(std::thread::Builder::new().spawn(free_ended_threads).map(JoinHandle::join));
    }
}

/// rayon's queues keep a record of each thread, which only their later use would free. Until then
/// valgrind reports it as possibly lost.
fn free_ended_threads() {
    // One round unlinks the records, one hands them over, and two more let them expire.
    (0..4).for_each(|_| crossbeam_epoch::pin().flush());
}

impl Pool {
    /// With no count, it takes the cores that this process may use.
    pub fn new(count: usize) -> Result<Self, Failure> {
        let (pool, threads) = wsrs::start_pool(count)
            .map_err(|error| Failure(Status::TooLarge, error.to_string()))?;
        Ok(Self { pool, _threads: Threads(threads) })
    }

    pub fn run<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        self.pool.install(work)
    }

    /// As [`run`](Self::run), while the calling thread does `meanwhile`.
    pub fn run_beside<R: Send>(
        &self,
        work: impl FnOnce() -> R + Send,
        meanwhile: impl FnOnce(),
    ) -> R {
        let mut result = None;
        self.pool.in_place_scope(|scope| {
            scope.spawn(|_| result = Some(work()));
            meanwhile();
        });
        result.expect("the scope waits for the work, and passes on its panic")
    }
}

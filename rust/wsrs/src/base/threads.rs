//! Starts rayon's pools, so that threads which cannot start are an error and nothing worse.
//!
//! Left to itself, rayon panics if its global pool fails. And where address space is limited, its
//! threads' stacks take the last of it, so that the next small allocation aborts the process.

use std::io;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Barrier, OnceLock};
use std::thread::JoinHandle;

use memmap2::MmapMut;
use rayon::{ThreadBuilder, ThreadPool, ThreadPoolBuilder};

use super::error::{Error, Result};

/// More than this is a mistake, such as a negative count.
const MOST_THREADS: usize = 4096;
/// The bytes of address space that must be left beside the threads.
const HEADROOM: usize = 16 << 20;

/// A pool of `count` threads, or of rayon's usual number for 0. They end after it is dropped.
pub fn start_pool(count: usize) -> Result<(ThreadPool, Vec<JoinHandle<()>>)> {
    let (name, count) = if count == 0 { usual_count() } else { ("threads", count) };
    let mut waiting = Waiting::start(name, count)?;
    let builder = ThreadPoolBuilder::new().num_threads(count);
    let pool = builder.spawn_handler(|worker| waiting.employ(worker)).build();
    Ok((pool.map_err(|_| refusal(name, count))?, std::mem::take(&mut waiting.threads)))
}

/// Starts the global pool, if this thread would use it and the program has not started it.
pub(crate) fn check_current_pool() -> Result<()> {
    // rayon allows only one attempt.
    static GLOBAL: OnceLock<Result<()>> = OnceLock::new();
    let start = || {
        let ((name, count), mut waiting) = (usual_count(), None);
        // The handler is not called if there is a pool already.
        let builder = ThreadPoolBuilder::new().num_threads(count).spawn_handler(|worker| {
            let started = waiting.get_or_insert_with(|| Waiting::start(name, count));
            started.as_ref().map_err(|_| io::ErrorKind::Other)?.employ(worker)
        });
        drop(builder.build_global());
        waiting.map_or(Ok(()), |waiting| waiting.map(|mut waiting| waiting.threads.clear()))
    };
    if rayon::current_thread_index().is_some() { Ok(()) } else { GLOBAL.get_or_init(start).clone() }
}

/// The number, and the name by which a user can lower it.
fn usual_count() -> (&'static str, usize) {
    const VARIABLE: &str = "RAYON_NUM_THREADS";
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    match std::env::var(VARIABLE).ok().and_then(|text| text.parse().ok()) {
        None | Some(0) => ("the default number of threads", cores()),
        Some(count) => (VARIABLE, count),
    }
}

fn refusal(name: &str, count: usize) -> Error {
    let remedy = "so many cannot start: ask for fewer, or raise the limits on processes and memory";
    Error::invalid(name, count as f64, remedy)
}

/// Threads that sleep until each is given one of rayon's workers to run.
#[derive(Default)]
struct Waiting {
    senders: Vec<Sender<ThreadBuilder>>,
    threads: Vec<JoinHandle<()>>,
}

impl Waiting {
    fn start(name: &str, count: usize) -> Result<Self> {
        if count > MOST_THREADS {
            return Err(Error::invalid(name, count as f64, "the limit is 4096, so ask for fewer"));
        }
        let mut waiting = Self::default();
        (0..count).try_for_each(|_| waiting.add()).map_err(|_| refusal(name, count))?;
        Ok(waiting)
    }

    fn add(&mut self) -> io::Result<()> {
        let ((sender, receiver), is_up) = (channel::<ThreadBuilder>(), Arc::new(Barrier::new(2)));
        let (name, report) = (format!("wsrs-{}", self.threads.len()), is_up.clone());
        self.threads.push(std::thread::Builder::new().name(name).spawn(move || {
            // A thread's first allocation may reserve a heap of its own.
            drop(std::hint::black_box(Box::new(0u8)));
            report.wait();
            receiver.recv().into_iter().for_each(ThreadBuilder::run);
        })?);
        self.senders.push(sender);
        is_up.wait();
        MmapMut::map_anon(HEADROOM).map(drop)
    }

    fn employ(&self, worker: ThreadBuilder) -> io::Result<()> {
        self.senders[worker.index()].send(worker).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Drop for Waiting {
    /// After a failure, their stacks are free by the time that the caller hears of it.
    fn drop(&mut self) {
        self.senders.clear();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

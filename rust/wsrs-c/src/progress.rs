//! Takes progress from a plan's threads to the caller's, since not every language can be called
//! back on a thread that it did not start.

use std::ffi::{c_int, c_void};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use wsrs::Error;

use crate::pool::Pool;

/// Is told the finished fraction of a call, from 0 to 1. Return 0 to go on, or anything else to
/// cancel the call.
///
/// It runs on the thread that made the call: as the work begins, and then after every hundredth of
/// the work or 20 ms or so. It must return, without throwing, and must not use the plan.
pub type Progress = Option<unsafe extern "C" fn(fraction: f64, data: *mut c_void) -> c_int>;

const FRACTION_BETWEEN_REPORTS: f64 = 0.01;
const TIME_BETWEEN_REPORTS: Duration = Duration::from_millis(20);

/// The caller's function, if there is one, with its data.
#[derive(Clone, Copy)]
pub(crate) struct Callback(pub Progress, pub *mut c_void);

impl Callback {
    /// Does `work` on the pool, while this thread passes its progress to the caller.
    ///
    /// # Safety
    /// The function must be safe to call with its data.
    pub unsafe fn run<R: Send>(
        self,
        pool: &Pool,
        work: impl FnOnce(Option<wsrs::Progress>) -> Result<R, Error> + Send,
    ) -> Result<R, Error> {
        let Self(Some(function), data) = self else { return pool.run(|| work(None)) };
        let mailbox = Mailbox::default();
        let work = || {
            let reporter = Reporter { mailbox: &mailbox, last: None };
            let (reporter, cancelled) = (Mutex::new(reporter), AtomicBool::new(false));
            work(Some(&|fraction| {
                // While one thread waits for its answer, the others go on working.
                if let Ok(mut reporter) = reporter.try_lock() {
                    if !cancelled.load(Relaxed) && reporter.is_told_to_cancel(fraction) {
                        cancelled.store(true, Relaxed);
                    }
                }
                match cancelled.load(Relaxed) {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            }))
        };
        pool.run_beside(work, || {
            while let Message::Report { fraction } = mailbox.receive(|it| !it.is_answer()) {
                // SAFETY: the caller's promise.
                mailbox.send(Message::Answer { cancel: unsafe { function(fraction, data) } != 0 });
            }
        })
    }
}

/// The working threads' end of the mailbox.
struct Reporter<'a> {
    mailbox: &'a Mailbox,
    /// The fraction and the time of the last report.
    last: Option<(f64, Instant)>,
}

impl Reporter<'_> {
    /// Reports if that is due, and waits for the answer, so that no stage starts after a cancel.
    fn is_told_to_cancel(&mut self, fraction: f64) -> bool {
        let is_due = self.last.is_none_or(|(last, time)| {
            fraction >= last + FRACTION_BETWEEN_REPORTS || time.elapsed() >= TIME_BETWEEN_REPORTS
        });
        if !is_due {
            return false;
        }
        self.mailbox.send(Message::Report { fraction });
        let answer = self.mailbox.receive(Message::is_answer);
        self.last = Some((fraction, Instant::now()));
        matches!(answer, Message::Answer { cancel: true })
    }
}

impl Drop for Reporter<'_> {
    /// Frees the calling thread, even if the work panics.
    fn drop(&mut self) {
        self.mailbox.send(Message::End);
    }
}

#[derive(Clone, Copy)]
enum Message {
    Report { fraction: f64 },
    Answer { cancel: bool },
    End,
}

impl Message {
    fn is_answer(self) -> bool {
        matches!(self, Self::Answer { .. })
    }
}

/// The last message either way. A channel would leave a record in the caller's thread-local
/// storage, which valgrind reports as possibly lost.
#[derive(Default)]
struct Mailbox {
    last: Mutex<Option<Message>>,
    changed: Condvar,
}

impl Mailbox {
    fn send(&self, message: Message) {
        *self.last.lock().unwrap_or_else(PoisonError::into_inner) = Some(message);
        self.changed.notify_all();
    }

    fn receive(&self, is_wanted: impl Fn(Message) -> bool) -> Message {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            match *last {
                Some(message) if is_wanted(message) => return message,
                _ => last = self.changed.wait(last).unwrap_or_else(PoisonError::into_inner),
            }
        }
    }
}

//! The crate's own driver: the loop over a job's stages, with rustfft for the transforms.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use num_complex::Complex;
use rayon::prelude::*;
use rustfft::{Fft, FftDirection, FftPlanner};

use crate::base::error::Result;
use crate::base::pool::Pool;
use crate::base::progress::{Monitor, Progress};
use crate::base::real::Float;
use crate::job::{Job, Stage};
use crate::transform::{Axis, Cursor, Transform};

/// Where the time of a call went.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Timings {
    /// Indexing again, in a plan that had too little memory to keep its index.
    pub index: Duration,
    /// Gridding and degridding.
    pub gridding: Duration,
    /// Transforms along v, with their cropping.
    pub columns: Duration,
    /// Transforms along u, with their cropping and the layers' phases.
    pub rows: Duration,
    /// The gridding correction.
    pub correction: Duration,
}

impl Timings {
    fn of(&mut self, stage: Stage) -> &mut Duration {
        match stage {
            Stage::Index => &mut self.index,
            Stage::Grid | Stage::Degrid | Stage::Regrid => &mut self.gridding,
            Stage::Transform(Transform { axis: Axis::Columns, .. }) => &mut self.columns,
            Stage::Transform(_) => &mut self.rows,
            Stage::CorrectModel | Stage::CorrectImage => &mut self.correction,
        }
    }
}

/// Runs a job to its end. `with_arrays` does the stages that need the caller's arrays.
pub(super) fn drive<T: Float>(
    mut job: Job<T>,
    progress: Option<Progress>,
    mut with_arrays: impl FnMut(&mut Job<T>, Stage) -> Result<()>,
) -> Result<Timings> {
    let mut timings = Timings::default();
    let (mut in_single, mut in_double) = (Transformer::<f32>::new(), Transformer::<f64>::new());
    while let Some(stage) = job.next_stage()? {
        let (start, monitor) =
            (Instant::now(), Monitor { progress, fraction: job.fraction_done() });
        match stage {
            Stage::Index => job.index(progress),
            Stage::Transform(transform) if job.works_in_double() => {
                in_double.transform(&job, transform, monitor)
            }
            Stage::Transform(transform) => in_single.transform(&job, transform, monitor),
            _ => with_arrays(&mut job, stage),
        }?;
        *timings.of(stage) += start.elapsed();
    }
    Ok(timings)
}

/// One thread's input, output and FFT scratch space.
#[derive(Default)]
struct Buffers<W> {
    memory: Vec<Complex<W>>,
    cursor: Cursor,
}

type PlanFft<W> = fn(usize, FftDirection) -> Arc<dyn Fft<W>>;

// Statics, so that rustfft is compiled in this crate and not in every program that uses it.
static SINGLE: PlanFft<f32> = |length, direction| FftPlanner::new().plan_fft(length, direction);
static DOUBLE: PlanFft<f64> = |length, direction| FftPlanner::new().plan_fft(length, direction);

/// One of rustfft's, as this crate has compiled it.
pub fn plan_fft<W: Float>(length: usize, direction: FftDirection) -> Arc<dyn Fft<W>> {
    let both: [&dyn Any; 2] = [&SINGLE, &DOUBLE];
    let found = both.into_iter().find_map(|plan| plan.downcast_ref::<PlanFft<W>>());
    found.expect("there are two precisions")(length, direction)
}

struct Transformer<W: Float> {
    /// Each FFT so far; a call needs at most four.
    ffts: Vec<Arc<dyn Fft<W>>>,
    buffers: Pool<Buffers<W>>,
}

impl<W: Float> Transformer<W> {
    fn new() -> Self {
        Self { ffts: Vec::new(), buffers: Pool::new() }
    }

    /// Algorithm 5, step 3b, and Algorithm 6, step 3c: the FFTs of one pass.
    fn transform<T: Float>(
        &mut self,
        job: &Job<T>,
        transform: Transform,
        monitor: Monitor,
    ) -> Result<()> {
        let direction =
            if transform.inverse { FftDirection::Inverse } else { FftDirection::Forward };
        let suits = |fft: &Arc<dyn Fft<W>>| {
            (fft.len(), fft.fft_direction()) == (transform.length, direction)
        };
        let known = self.ffts.iter().position(suits).unwrap_or_else(|| {
            self.ffts.push(plan_fft(transform.length, direction));
            self.ffts.len() - 1
        });
        let fft = &self.ffts[known];
        let threads = rayon::current_num_threads().min(transform.strips);
        (0..threads).into_par_iter().with_max_len(1).try_for_each(|_| {
            let mut buffers = self.buffers.take(Buffers::default);
            let (len, scratch_len) = (transform.buffer_len(), fft.get_immutable_scratch_len());
            let line = 64 / size_of::<Complex<W>>();
            buffers
                .memory
                .resize(buffers.memory.len().max(2 * len + scratch_len + line), Complex::default());
            let aligned = buffers.memory.as_ptr().align_offset(64).min(line);
            let (input, rest) = buffers.memory[aligned..].split_at_mut(len);
            let (output, scratch) = rest.split_at_mut(len);
            while job.exchange(&mut buffers.cursor, input, output)? {
                monitor.check()?;
                for (input, output) in
                    input.chunks(transform.stride).zip(output.chunks_mut(transform.stride))
                {
                    fft.process_immutable_with_scratch(
                        &input[..transform.length],
                        &mut output[..transform.length],
                        scratch,
                    );
                }
            }
            self.buffers.give(buffers);
            Ok(())
        })
    }
}

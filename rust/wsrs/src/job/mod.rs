//! Floor 7: one call on a plan, taken a stage at a time by a driver that has an FFT.

mod buffers;
mod compiled;
mod due;
mod exchange;
mod schedule;
mod setup;
mod stages;
mod workspace;

use std::marker::PhantomData;
use std::sync::Arc;

use num_complex::Complex;

use self::buffers::AnyBuffers;
pub(crate) use self::compiled::Compiled;
pub(crate) use self::schedule::Call;
use self::schedule::{
    Direction, Step, Sweep, around_layer_loop, layer_loop, sweeps, transforms_alone,
};
pub(crate) use self::setup::Setup;
pub(crate) use self::workspace::{
    Capacity, fixed_bytes, thread_allowance, thread_bytes, threads_within,
};
use crate::base::either::in_either;
use crate::base::error::{Error, Result};
use crate::base::memory::Buffer;
use crate::base::real::Float;
use crate::index::{AnyPile, Index};
use crate::layout::Layout;
use crate::transform::{Axis, Correction, Lit, Queue, Screen, Transform, row_strips};

/// What a [`Job`] needs done next. Each names the method that does it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// [`Job::index`]. Occurs only if the plan had too little memory to keep its index.
    Index,
    /// [`Job::correct_model`]: Algorithm 6, step 2.
    CorrectModel,
    /// [`Job::exchange`], around the driver's FFTs: the rest of step 3 of either algorithm.
    Transform(Transform),
    /// [`Job::degrid`]: Algorithm 6, steps 4 and 5.
    Degrid,
    /// [`Job::regrid`]: `normal`'s degridding, gridding or both, with no array of the caller's.
    Regrid,
    /// [`Job::grid`]: Algorithm 5, steps 2 and 3a.
    Grid,
    /// [`Job::correct_image`]: Algorithm 5, step 5.
    CorrectImage,
}

/// One call on a [`Plan`](crate::Plan), for a driver that brings its own FFT.
///
/// Ask for [`next_stage`](Self::next_stage) and do it, until there is none. Give every stage the
/// same arrays. Dropping a job at any point cancels it. Stages run on the current rayon pool.
///
/// ```
/// use wsrs::{Block, Complex, Cursor, ImageGeometry, Plan, Stage, Weights};
///
/// let (uvw, freq, vis) = ([[120.0, -45.0, 30.0]], [150e6], [Complex::new(2.0, 0.0)]);
/// let geometry = ImageGeometry::new(32, 32, -1e-3, 1e-3);
/// let plan = Plan::<f64>::builder(geometry).block(Block::new(&uvw, &freq)).build()?;
/// let mut image = vec![0.0; geometry.pixels()];
///
/// let mut job = plan.dirty_job()?;
/// while let Some(stage) = job.next_stage()? {
///     match stage {
///         Stage::Index => job.index(None)?,
///         Stage::Grid => job.grid(&[&vis], &[Weights::unit()], None)?,
///         Stage::Transform(pass) => {
///             let fft = rustfft::FftPlanner::<f64>::new().plan_fft_inverse(pass.length);
///             let mut input = vec![Complex::default(); pass.buffer_len()];
///             let (mut output, mut cursor) = (input.clone(), Cursor::default());
///             while job.exchange(&mut cursor, &mut input, &output)? {
///                 output.copy_from_slice(&input);
///                 output.chunks_mut(pass.stride).for_each(|line| fft.process(&mut line[..pass.length]));
///             }
///         }
///         Stage::CorrectImage => job.correct_image(&mut image, None)?,
///         _ => unreachable!("the other stages belong to predict and normal"),
///     }
/// }
/// assert!((image[16 * 32 + 16] - 2.0).abs() < 1e-4);
/// # Ok::<(), wsrs::Error>(())
/// ```
pub struct Job<T> {
    setup: Arc<Setup>,
    call: Call,
    /// Present until the job is dropped.
    buffers: Option<AnyBuffers>,
    /// The nodes of averaged tracks. Without those, the predictions of rows that are not averaged,
    /// in a `normal` that is not fused.
    held: Option<Buffer<u8>>,
    /// A stream's layers, which take the place of the workspace's.
    pile: Option<Arc<AnyPile>>,
    correction: Correction,
    /// The call's sweeps, and how many are finished.
    sweeps: Vec<Sweep>,
    swept: usize,
    screen: Screen,
    lit: Lit,
    index: Option<Arc<Index>>,
    /// This sweep's steps, and how many have been handed out.
    steps: Vec<Step>,
    begun: usize,
    /// The step that was handed out and is not yet done.
    due: Option<Step>,
    /// A failed stage may be half done, so nothing may follow it.
    has_failed: bool,
    queue: Queue,
    precision: PhantomData<T>,
}

impl<T: Float> Job<T> {
    pub(crate) fn new(setup: Arc<Setup>, call: Call, pile: Option<Arc<AnyPile>>) -> Result<Self> {
        let layout = &setup.rings[0].layout;
        let holds = call == Call::Normal { fused: false }
            && setup.rings.iter().any(|ring| ring.averaging().is_none());
        let mut buffers = AnyBuffers::take(&setup, call == Call::Normal { fused: true })?;
        let held = match in_either!(&mut buffers, |buffers| buffers.workspace.nodes.take()) {
            None if holds => {
                Some(Buffer::new(size_of::<Complex<T>>() * setup.observation.samples())?)
            }
            nodes => nodes,
        };
        let mut job = Self {
            call,
            held,
            buffers: Some(buffers),
            pile,
            correction: Correction::new(layout, setup.double),
            sweeps: sweeps(call, &setup.rings, setup.tracks.is_some()),
            swept: 0,
            screen: Screen::new(layout, &layout.facets[0], setup.double),
            lit: Lit::default(),
            index: setup.indexes[0][0].clone(),
            steps: Vec::new(),
            begun: 0,
            due: None,
            has_failed: false,
            queue: Queue::new(),
            precision: PhantomData,
            setup,
        };
        job.list_steps();
        Ok(job)
    }

    /// The next stage, or `None` when the call is complete.
    ///
    /// # Errors
    /// [`Error::OutOfOrder`] if the last stage has not been done.
    pub fn next_stage(&mut self) -> Result<Option<Stage>> {
        if self.due.is_some()
            && self.transform().is_none_or(|transform| self.queue.finished() < transform.strips)
        {
            return Err(Error::OutOfOrder { attempted: "go to the next stage" });
        }
        self.due = None;
        loop {
            let Some(&step) = self.steps.get(self.begun) else {
                if self.swept + 1 == self.sweeps.len() {
                    return Ok(None);
                }
                self.begin_next_sweep();
                continue;
            };
            self.begun += 1;
            if let Step::Open { layer } = step {
                self.open(layer);
            } else {
                (self.due, self.queue) = (Some(step), Queue::new());
                return Ok(self.stage());
            }
        }
    }

    /// The finished fraction of the call, from 0 to 1.
    pub fn fraction_done(&self) -> f64 {
        let steps_done = self.begun.saturating_sub(usize::from(self.due.is_some()));
        (self.swept as f64 + steps_done as f64 / self.steps.len() as f64) / self.sweeps.len() as f64
    }

    /// Whether strips are exchanged as `f64`. They are in an `f32` job too, if the accuracy needs it.
    pub fn works_in_double(&self) -> bool {
        self.setup.double
    }

    fn sweep(&self) -> Sweep {
        self.sweeps[self.swept]
    }

    fn layout(&self) -> &Layout {
        &self.setup.rings[self.sweep().ring].layout
    }

    fn begin_next_sweep(&mut self) {
        let last_ring = self.sweep().ring;
        self.swept += 1;
        let Sweep { ring, facet, .. } = self.sweep();
        let layout = &self.setup.rings[ring].layout;
        if let Some(buffers) = self.buffers.as_mut().filter(|_| ring != last_ring) {
            self.correction = Correction::new(layout, self.setup.double);
            in_either!(buffers, |buffers| buffers.scratch.suit(layout));
        }
        self.screen = Screen::new(layout, &layout.facets[facet], self.setup.double);
        self.index = self.setup.indexes[ring][facet].clone();
        self.list_steps();
    }

    fn list_steps(&mut self) {
        let (sweep, ring) = (self.sweep(), &self.setup.rings[self.sweep().ring]);
        self.begun = 0;
        self.steps = match &self.index {
            Some(index) => {
                let [before, after] = around_layer_loop(self.call, ring, sweep);
                let layers = match self.pile {
                    Some(_) => transforms_alone(index, sweep.direction),
                    None => layer_loop(index, ring.layout.w_width(), sweep.direction),
                };
                [before, layers, after].concat()
            }
            None => vec![Step::Index],
        };
        // A ring's first facet writes its predictions, and the others add to them. Only the first
        // ring can have a facet without sky.
        let writes =
            sweep.direction == Direction::FromImage && self.swept == 0 && self.pile.is_none();
        let has_gaps = (self.call == Call::Predict && self.setup.rows().has_gaps())
            || (ring.averaging().is_none() && !self.screen.facet.surface.has_sky());
        if writes && has_gaps && self.index.is_some() {
            self.steps.insert(1, Step::ClearVisibilities);
        }
        if self.setup.warp.is_some() && self.index.is_some() {
            match sweep.direction {
                Direction::FromImage if self.swept == 0 => self.steps.insert(0, Step::Warp),
                Direction::ToImage if self.swept + 1 == self.sweeps.len() => {
                    self.steps.push(Step::Unwarp)
                }
                _ => {}
            }
        }
        if self.setup.tracks.is_some() && self.index.is_some() {
            match sweep.direction {
                Direction::ToImage if (sweep.ring, sweep.facet) == (0, 0) => {
                    self.steps.insert(0, Step::AverageTracks)
                }
                Direction::FromImage if self.swept + 1 == self.sweeps.len() => {
                    self.steps.push(Step::ExpandTracks)
                }
                _ => {}
            }
        }
    }

    fn open(&mut self, layer: usize) {
        let layout = &self.setup.rings[self.sweep().ring].layout;
        let (Some(index), Some(buffers)) = (&self.index, &mut self.buffers) else { return };
        let (number, occupancy) = &index.layers[layer];
        in_either!(buffers, |buffers| {
            for side in [&mut buffers.workspace.side].into_iter().chain(&mut buffers.second_side) {
                side.store.open(layout, *number, occupancy);
            }
        });
    }

    fn stage(&self) -> Option<Stage> {
        Some(match self.due.filter(|_| !self.has_failed)? {
            Step::Index => Stage::Index,
            Step::Warp | Step::Coarsen | Step::CorrectModel => Stage::CorrectModel,
            Step::CorrectImage | Step::Refine | Step::Unwarp => Stage::CorrectImage,
            Step::Slab { .. }
            | Step::ClearVisibilities
            | Step::ClearNodes
            | Step::Average
            | Step::AverageTracks
            | Step::Expand
            | Step::ExpandTracks => match self.call {
                Call::Dirty => Stage::Grid,
                Call::Predict => Stage::Degrid,
                Call::Normal { .. } => Stage::Regrid,
            },
            Step::Transform { .. } | Step::Open { .. } => Stage::Transform(self.transform()?),
        })
    }

    fn transform(&self) -> Option<Transform> {
        let Some(Step::Transform { layer, axis, inverse }) = self.due else { return None };
        let [along_u, along_v] = self.layout().grid;
        let (length, strips) = match axis {
            Axis::Columns => (along_v, self.index.as_ref()?.layers[layer].1.columns.len()),
            Axis::Rows => {
                let together = if self.layout().pairs_rows() { 2 } else { 1 };
                let strips =
                    if inverse { row_strips(self.screen.height()) } else { self.lit.strips.len() };
                (along_u, strips.div_ceil(together))
            }
        };
        Some(Transform::new(axis, inverse, length, strips))
    }
}

impl<T> Drop for Job<T> {
    fn drop(&mut self) {
        if let Some(mut buffers) = self.buffers.take() {
            let nodes = self.held.take().filter(|_| self.setup.tracks.is_some());
            in_either!(&mut buffers, |buffers| buffers.workspace.nodes = nodes);
            buffers.give_back(&self.setup);
        }
    }
}

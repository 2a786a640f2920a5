//! The stage interface: one call on a plan, taken a stage at a time by a driver that has an FFT.

mod exchange;
mod stages;

use std::marker::PhantomData;
use std::sync::Arc;

use num_complex::Complex;

pub use self::exchange::Cursor;
pub(crate) use self::exchange::Queue;
use crate::correction::Correction;
use crate::error::{Error, Result};
use crate::gridding::Tools;
use crate::index::Index;
use crate::lockstep::Lockstep;
use crate::observation::Window;
use crate::plan::Core;
use crate::real::Float;
use crate::schedule::{Direction, Step, Track, sweep, transforms_alone};
use crate::screen::Screen;
use crate::stream::AnyPile;
use crate::strips::{Axis, Transform, row_strips};
use crate::workspace::{Either, Workspace, in_either};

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
    /// [`Job::regrid`]: degridding and gridding in one.
    Regrid,
    /// [`Job::grid`]: Algorithm 5, steps 2 and 3a.
    Grid,
    /// [`Job::correct_image`]: Algorithm 5, step 5.
    CorrectImage,
}

struct Engine<T> {
    workspace: Workspace<T>,
    tools: Tools<T>,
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
    core: Arc<Core>,
    direction: Direction,
    /// Present until the job is dropped.
    engine: Option<Either<Engine<f32>, Engine<f64>>>,
    /// A stream's layers, which take the place of the workspace's.
    pile: Option<Arc<AnyPile>>,
    correction: Correction,
    facet: usize,
    /// The facet's place in the lockstep, if there is one.
    rank: usize,
    screen: Screen,
    index: Option<Arc<Index>>,
    /// The steps of the facet, or of all that are in lockstep, and how many have been handed out.
    steps: Vec<Step>,
    begun: usize,
    /// The step that was handed out and is not yet done.
    due: Option<Step>,
    queue: Queue,
    precision: PhantomData<T>,
}

impl<T: Float> Job<T> {
    pub(crate) fn new(
        core: Arc<Core>,
        direction: Direction,
        pile: Option<Arc<AnyPile>>,
    ) -> Result<Self> {
        let (draft, layout) = (&core.draft, &core.draft.layout);
        let workspace = match core.spare.try_lock().ok().and_then(|mut spare| spare.take()) {
            Some(workspace) => workspace,
            None if draft.double => Either::Double(Workspace::new(layout, &draft.needs)?),
            None => Either::Single(Workspace::new(layout, &draft.needs)?),
        };
        let at_once = if direction == Direction::Normal { layout.facets.len() } else { 1 };
        let engine = match workspace {
            Either::Single(workspace) => {
                Either::Single(Engine { workspace, tools: Tools::new(layout, at_once) })
            }
            Either::Double(workspace) => {
                Either::Double(Engine { workspace, tools: Tools::new(layout, at_once) })
            }
        };
        let mut job = Self {
            direction,
            engine: Some(engine),
            pile,
            correction: Correction::new(layout, draft.double),
            facet: 0,
            rank: 0,
            screen: Screen::new(layout, &layout.facets[0], draft.double),
            index: draft.indexes[0].clone(),
            steps: Vec::new(),
            begun: 0,
            due: None,
            queue: Queue::new(),
            precision: PhantomData,
            core,
        };
        job.plan_facet();
        Ok(job)
    }

    /// For `normal`; `None` if memory does not allow it.
    pub(crate) fn in_lockstep(core: &Arc<Core>) -> Result<Option<Self>> {
        let Some(lockstep) = &core.lockstep else { return Ok(None) };
        let samples: usize = core.observation.windows.iter().map(Window::samples).sum();
        let Some(arena) = lockstep.arena(samples * size_of::<Complex<T>>())? else {
            return Ok(None);
        };
        let mut job = Self::new(core.clone(), Direction::Normal, None)?;
        if let Some(engine) = &mut job.engine {
            in_either!(engine, |engine| engine.workspace.widen(
                &core.draft.layout,
                lockstep,
                arena
            ));
        }
        Ok(Some(job))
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
                if self.lockstep().is_some() || self.facet + 1 == self.core.draft.indexes.len() {
                    return Ok(None);
                }
                self.enter(self.facet + 1);
                self.plan_facet();
                continue;
            };
            self.begun += 1;
            match (step, self.lockstep()) {
                (Step::Enter { rank }, Some(lockstep)) => {
                    self.enter(lockstep.members[rank].facet);
                    self.rank = rank;
                }
                (Step::Open { layer }, _) => self.open(layer),
                _ => {
                    (self.due, self.queue) = (Some(step), Queue::new());
                    return Ok(self.stage());
                }
            }
        }
    }

    /// The finished fraction of the call, from 0 to 1.
    pub fn fraction_done(&self) -> f64 {
        let within = self.begun.saturating_sub(usize::from(self.due.is_some())) as f64
            / self.steps.len() as f64;
        match self.lockstep() {
            Some(_) => within,
            None => (self.facet as f64 + within) / self.core.draft.layout.facets.len() as f64,
        }
    }

    /// Whether strips are exchanged as `f64`. They are in an `f32` job too, if the accuracy needs it.
    pub fn works_in_double(&self) -> bool {
        self.core.draft.double
    }

    fn lockstep(&self) -> Option<&Lockstep> {
        self.core.lockstep.as_ref().filter(|_| self.direction == Direction::Normal)
    }

    fn enter(&mut self, facet: usize) {
        let draft = &self.core.draft;
        self.screen = Screen::new(&draft.layout, &draft.layout.facets[facet], draft.double);
        (self.facet, self.index) = (facet, draft.indexes[facet].clone());
    }

    fn plan_facet(&mut self) {
        let layout = &self.core.draft.layout;
        self.begun = 0;
        self.steps = match (self.lockstep(), &self.index) {
            (Some(lockstep), _) => lockstep.steps(layout),
            (_, Some(index)) if self.pile.is_some() => transforms_alone(index, self.direction),
            (_, Some(index)) => sweep(&[Track::alone(index, layout.w_width())], self.direction),
            (_, None) => vec![Step::Index],
        };

        let has_gaps = self.core.observation.has_gaps() || !self.screen.facet.surface.has_sky();
        let begins = self.facet == 0 && self.index.is_some() && self.pile.is_none();
        if self.direction == Direction::Predict && begins && has_gaps {
            self.steps.insert(1, Step::ClearVisibilities);
        }
    }

    fn open(&mut self, layer: usize) {
        let sides = self.model_side()..=self.image_side();
        let (Some(index), Some(engine)) = (&self.index, &mut self.engine) else { return };
        let ((number, occupancy), blocks) =
            (&index.layers[layer], self.core.draft.layout.block_count());
        in_either!(engine, |engine| {
            engine.workspace.sides[sides]
                .iter_mut()
                .for_each(|side| side.store.open(*number, blocks, occupancy));
        });
    }

    /// The side of the workspace that comes from the facet's model.
    fn model_side(&self) -> usize {
        2 * self.rank
    }

    /// The side that leads to its image.
    fn image_side(&self) -> usize {
        self.model_side() + usize::from(self.direction == Direction::Normal)
    }

    fn stage(&self) -> Option<Stage> {
        Some(match (self.due?, self.direction) {
            (Step::Index, _) => Stage::Index,
            (Step::CorrectModel, _) => Stage::CorrectModel,
            (Step::CorrectImage, _) => Stage::CorrectImage,
            (Step::ClearVisibilities, _) | (Step::Slab { .. }, Direction::Predict) => Stage::Degrid,
            (Step::Slab { .. }, Direction::Dirty) => Stage::Grid,
            (Step::Slab { .. }, Direction::Normal) => Stage::Regrid,
            (Step::Transform { .. } | Step::Open { .. } | Step::Enter { .. }, _) => {
                Stage::Transform(self.transform()?)
            }
        })
    }

    fn transform(&self) -> Option<Transform> {
        let Some(Step::Transform { layer, axis, inverse }) = self.due else { return None };
        let [along_u, along_v] = self.core.draft.layout.grid;
        Some(match axis {
            Axis::Columns => Transform::new(
                axis,
                inverse,
                along_v,
                self.index.as_ref()?.layers[layer].1.columns.len(),
            ),
            Axis::Rows => Transform::new(axis, inverse, along_u, row_strips(self.screen.height())),
        })
    }
}

impl<T> Drop for Job<T> {
    /// Leaves the workspace with the plan, so that the next call touches no fresh memory.
    fn drop(&mut self) {
        if let (Some(engine), Ok(mut spare)) = (self.engine.take(), self.core.spare.try_lock()) {
            *spare = Some(match engine {
                Either::Single(engine) => Either::Single(engine.workspace.narrowed()),
                Either::Double(engine) => Either::Double(engine.workspace.narrowed()),
            });
        }
    }
}

//! Floor 8: what a user holds. A plan and its three calls, streams, and the rustfft driver.

mod builder;
mod chunk;
mod convolver;
mod driver;
mod indexed;
mod limit;
mod shares;
mod sources;
mod stream;

use std::marker::PhantomData;
use std::sync::{Arc, Mutex};

use num_complex::Complex;

use self::builder::Made;
pub use self::builder::PlanBuilder;
pub use self::chunk::Chunk;
pub use self::convolver::Convolver;
use self::driver::drive;
pub use self::driver::{Timings, plan_fft};
use self::indexed::Indexed;
pub use self::shares::Shares;
pub use self::stream::Stream;
use crate::base::error::{Result, check_length};
use crate::base::progress::Progress;
use crate::base::real::Float;
use crate::base::threads::check_current_pool;
use crate::input::{
    ImageGeometry, Observation, Parameters, Weights, check_broken_rows, check_visibilities,
    check_weights,
};
use crate::job::{Call, Job, Setup, Stage, thread_allowance, thread_bytes, threads_within};
use crate::layout::gridded;
use crate::planner::{of_averaging, ring_time, warping};

/// The measurement operator for fixed coordinates and one image geometry, and its adjoint.
///
/// `T` is the precision of the caller's arrays. Calls run on the current rayon pool, so use
/// [`ThreadPool::install`](rayon::ThreadPool::install) to choose one; the result has the same bits
/// for any number of threads. A plan may be shared between threads, and its clones are the same
/// plan. It keeps the working memory of its last call until it is dropped.
///
/// A call fails if a slice has the wrong length, if a value that counts is not finite, or if it is
/// cancelled. Its output is then partly written, and the plan is still usable.
#[derive(Clone)]
pub struct Plan<T> {
    setup: Arc<Setup>,
    parameters: Parameters,
    /// Whether `normal` goes both ways in one sweep.
    fuses: bool,
    layers: usize,
    error_bound: f64,
    most_threads: usize,
    precision: PhantomData<T>,
}

impl<T: Float> std::fmt::Debug for Plan<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let mut plan = formatter.debug_struct("Plan");
        plan.field("geometry", &self.geometry())
            .field("parameters", &self.parameters())
            .finish_non_exhaustive()
    }
}

impl<T: Float> Plan<T> {
    /// Starts a plan for this image.
    ///
    /// ```
    /// use wsrs::{Block, ImageGeometry, Plan};
    ///
    /// let (uvw, freq) = ([[300.0, 20.0, 5.0], [-80.0, 410.0, -9.0]], [1.0e9, 1.1e9]);
    /// let plan = Plan::<f32>::builder(ImageGeometry::new(256, 256, -1e-4, 1e-4))
    ///     .block(Block::new(&uvw, &freq).flags(&[false, false, true, false]))
    ///     .epsilon(1e-4)
    ///     .build()?;
    /// assert!(plan.error_bound() <= 1e-4);
    /// # Ok::<(), wsrs::Error>(())
    /// ```
    pub fn builder<'a>(geometry: ImageGeometry) -> PlanBuilder<'a, T> {
        PlanBuilder::new(geometry)
    }

    fn new(
        (given, geometry): (Observation, ImageGeometry),
        Made { sources, indexed, parameters, error_bound }: Made,
        max_bytes: f64,
    ) -> Self {
        let (observation, tracks, warp) = sources.settle(given);
        let mut room = (max_bytes - indexed.bytes() as f64).max(0.0);
        let Indexed { rings, double, indexes, capacity, layers, remade_bytes, .. } = indexed;

        // Fusing spares `normal` the visibilities, and a second evaluation of their kernels, but
        // needs the layers twice. It pays in both time and memory where those are the smaller.
        let (vis, side) = (observation.samples() * size_of::<Complex<T>>(), capacity.side_bytes());
        let fuses =
            parameters.rings().is_none() && rings[0].layout.facets.len() == 1 && side <= vis;
        let for_normal = if fuses { side } else { vis } as f64;
        if for_normal <= room && tracks.is_none() {
            room -= for_normal;
        }
        let each = thread_bytes(&rings, gridded(&geometry, warp.as_ref()), double);
        let for_threads = thread_allowance(each, max_bytes) as f64 + room;
        let most_threads = threads_within(each, remade_bytes, for_threads);

        let spare = Mutex::new(None);
        let setup =
            Setup { observation, geometry, tracks, warp, rings, double, indexes, capacity, spare };
        Self {
            setup: Arc::new(setup),
            parameters,
            fuses,
            layers,
            error_bound,
            most_threads,
            precision: PhantomData,
        }
    }

    /// The dirty image of a plan's only block: Σ weight · Re(V exp(+2πi (ul + vm + w(n − 1)))).
    pub fn dirty(&self, vis: &[Complex<T>], weights: Option<&[T]>, image: &mut [T]) -> Result<()> {
        self.dirty_blocks(
            &[vis],
            &[weights.map_or(Weights::unit(), Weights::per_sample)],
            image,
            None,
        )
        .map(drop)
    }

    /// The visibilities of a plan's only block: Σ image · exp(−2πi (ul + vm + w(n − 1))).
    pub fn predict(&self, image: &[T], vis: &mut [Complex<T>]) -> Result<()> {
        self.predict_blocks(image, &mut [vis], None).map(drop)
    }

    /// The dirty image of what `model` predicts, for a plan's only block.
    ///
    /// During the call it holds an array of visibilities; or, if the plan has one facet and that is
    /// smaller, a second set of layers.
    pub fn normal(&self, model: &[T], weights: Option<&[T]>, image: &mut [T]) -> Result<()> {
        self.normal_blocks(
            model,
            &[weights.map_or(Weights::unit(), Weights::per_sample)],
            image,
            None,
        )
        .map(drop)
    }

    /// As [`dirty`](Self::dirty), with visibilities and weights for each block, and a callback.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use wsrs::{Block, Complex, Error, ImageGeometry, Plan, Weights};
    ///
    /// let uvw = [[300.0, 20.0, 5.0]];
    /// let plan = Plan::<f64>::builder(ImageGeometry::new(16, 16, -1e-4, 1e-4))
    ///     .block(Block::new(&uvw, &[1.0e9]))
    ///     .block(Block::new(&uvw, &[2.0e9, 2.1e9]))
    ///     .build()?;
    /// let ones = [Complex::new(1.0, 0.0); 2];
    /// let (vis, weights) = ([&ones[..1], &ones[..]], [Weights::unit(), Weights::per_row(&[3.0])]);
    /// let mut image = vec![0.0; 16 * 16];
    ///
    /// let stopped = plan.dirty_blocks(&vis, &weights, &mut image, Some(&|_| ControlFlow::Break(())));
    /// assert_eq!(stopped, Err(Error::Cancelled));
    /// plan.dirty_blocks(&vis, &weights, &mut image, None)?;
    /// assert!((image[8 * 16 + 8] - 7.0).abs() < 1e-4);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn dirty_blocks(
        &self,
        vis: &[&[Complex<T>]],
        weights: &[Weights<T>],
        image: &mut [T],
        progress: Option<Progress>,
    ) -> Result<Timings> {
        check_visibilities(&self.setup.observation, vis.iter().map(|vis| vis.len()))?;
        self.check_weights(weights)?;
        check_length("image", image.len(), self.geometry().pixels())?;
        drive(self.dirty_job()?, progress, |job, stage| match stage {
            Stage::Grid => job.grid(vis, weights, progress),
            _ => job.correct_image(image, progress),
        })
    }

    /// As [`predict`](Self::predict), with visibilities for each block, and a callback.
    pub fn predict_blocks(
        &self,
        image: &[T],
        vis: &mut [&mut [Complex<T>]],
        progress: Option<Progress>,
    ) -> Result<Timings> {
        check_broken_rows::<T>(&self.setup.observation, None)?;
        check_visibilities(&self.setup.observation, vis.iter().map(|vis| vis.len()))?;
        drive(self.predict_job()?, progress, |job, stage| match stage {
            Stage::CorrectModel => job.correct_model(image, progress),
            _ => job.degrid(vis, progress),
        })
    }

    /// As [`normal`](Self::normal), with weights for each block, and a callback.
    pub fn normal_blocks(
        &self,
        model: &[T],
        weights: &[Weights<T>],
        image: &mut [T],
        progress: Option<Progress>,
    ) -> Result<Timings> {
        self.check_weights(weights)?;
        check_length("image", image.len(), self.geometry().pixels())?;
        drive(self.job(Call::Normal { fused: self.fuses })?, progress, |job, stage| match stage {
            Stage::CorrectModel => job.correct_model(model, progress),
            Stage::Regrid => job.regrid(weights, progress),
            _ => job.correct_image(image, progress),
        })
    }

    /// Checks the weights' lengths, and that no sample with a non-finite `uvw` has any weight.
    ///
    /// The plan's own calls do this. A [`Job`] skips such samples, so its driver should do it first.
    pub fn check_weights(&self, weights: &[Weights<T>]) -> Result<()> {
        check_weights(&self.setup.observation, weights)?;
        check_broken_rows(&self.setup.observation, Some(weights))
    }

    /// The stages of [`dirty`](Self::dirty), for a driver with its own FFT.
    pub fn dirty_job(&self) -> Result<Job<T>> {
        self.job(Call::Dirty)
    }

    /// The stages of [`predict`](Self::predict), for a driver with its own FFT.
    pub fn predict_job(&self) -> Result<Job<T>> {
        self.job(Call::Predict)
    }

    /// The stages of [`normal`](Self::normal), for a driver with its own FFT.
    ///
    /// Every plan has such a job, so this is never `None`.
    pub fn normal_job(&self) -> Result<Option<Job<T>>> {
        self.job(Call::Normal { fused: self.fuses }).map(Some)
    }

    fn job(&self, call: Call) -> Result<Job<T>> {
        check_current_pool()?;
        Job::new(self.setup.clone(), call, None)
    }

    /// The image that the plan was made for.
    pub fn geometry(&self) -> ImageGeometry {
        self.setup.geometry
    }

    /// The parameters in use. A plan that is given them repeats this one.
    pub fn parameters(&self) -> Parameters {
        self.parameters
    }

    /// The number of layers that a call transforms, summed over rings and facets.
    pub fn layers(&self) -> usize {
        self.layers
    }

    /// A bound on the error of any one sample at any one pixel, relative to its amplitude, with an
    /// allowance for rounding. It is at most `epsilon` unless the parameters were given.
    pub fn error_bound(&self) -> f64 {
        self.error_bound
    }

    /// How many threads a call has room for within the memory limit; never fewer than four.
    pub fn most_threads(&self) -> usize {
        self.most_threads
    }

    /// Whether the arithmetic is in `f64`. It is for an `f32` plan too, if the accuracy needs it.
    pub fn works_in_double(&self) -> bool {
        self.setup.double
    }

    /// The cost model's estimate for `dirty` or `predict`, on one core.
    #[doc(hidden)]
    pub fn estimated_seconds(&self) -> f64 {
        let Setup { tracks, warp, rings, double, .. } = &*self.setup;
        let (image, precision) = (self.setup.gridded(), (*double, size_of::<T>()));
        let vector_bytes = rings[0].layout.level.vector_bytes();
        let of_warp = warp.iter().map(|warp| warping(warp, size_of::<T>() as f64, vector_bytes));
        let of_rings =
            rings.iter().map(|ring| ring_time(ring, self.setup.rows(), image, precision));
        let of_tracks = tracks.iter().map(|t| of_averaging(t, size_of::<T>() as f64, vector_bytes));
        1e-9 * of_rings.chain(of_warp).chain(of_tracks).sum::<f64>()
    }

    /// The samples or nodes that each facet of some ring grids.
    #[doc(hidden)]
    pub fn gridded_samples(&self) -> usize {
        self.setup.rings.iter().map(|ring| ring.layout.extent.samples).sum()
    }

    /// A copy of a block's `uvw`, frequencies and flags, from which the plan can be made again.
    #[doc(hidden)]
    #[allow(clippy::type_complexity)]
    pub fn block_copy(
        &self,
        number: usize,
    ) -> Option<(Vec<[f64; 3]>, Vec<f64>, Option<Vec<bool>>)> {
        let block = self.setup.observation.blocks.get(number)?;
        Some((block.given_uvw().to_vec(), block.freq.clone(), block.unpack_flags()))
    }

    /// The same for its labels of baselines, if it has any.
    #[doc(hidden)]
    pub fn baselines(&self, number: usize) -> Option<&[u32]> {
        let baselines = &self.setup.observation.blocks.get(number)?.baselines;
        (!baselines.is_empty()).then_some(baselines)
    }
}

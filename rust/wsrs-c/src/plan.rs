//! The plan and its calls, for either precision.

use std::any::{type_name, Any};

use wsrs::{Complex, Float, ImageGeometry, Parameters, Timings, Weights};

use crate::array::{read_one, Array};
use crate::pool::Pool;
use crate::progress::Callback;
use crate::status::{Failure, Status};
use crate::{Block, Geometry, Settings};

/// The measurement operator for fixed coordinates and one image, with its own threads.
///
/// Several threads may use one plan at once. A child process must make its own after `fork`.
pub struct Plan {
    /// A `wsrs::Plan` of either precision.
    operator: Box<dyn Any + Send + Sync>,
    pool: Pool,
    callback: Callback,
    /// The number of samples in each block.
    samples: Vec<usize>,
    pixels: usize,
    pub(crate) error_bound: f64,
}

/// # Safety
/// The block's arrays must be as [`Array::read`] requires.
unsafe fn borrow<'a>(block: &Block) -> Result<wsrs::Block<'a>, Failure> {
    // SAFETY: the caller's promise.
    unsafe {
        let uvw = Array::new("uvw", block.uvw.cast::<[f64; 3]>(), block.rows).read()?;
        let freq = Array::new("freq", block.freq, block.channels).read()?;
        let borrowed = wsrs::Block::new(uvw, freq);
        Ok(match Array::new("flags", block.flags, block.flags_len).given() {
            Some(flags) => borrowed.flags(flags.of_length(block.samples())?.read()?),
            None => borrowed,
        })
    }
}

impl Block {
    fn samples(&self) -> usize {
        self.rows.saturating_mul(self.channels)
    }
}

impl Plan {
    /// # Safety
    /// Every pointer must be NULL or valid, as the header describes. A failure to read the
    /// `settings` is passed in, since `*plan` must be NULL after that too.
    pub(crate) unsafe fn create<T: Float>(
        geometry: *const Geometry,
        blocks: Array<Block>,
        settings: Result<Settings, Failure>,
        plan: *mut *mut Plan,
    ) -> Result<(), Failure> {
        let plan = Array::new("plan", plan, 1).checked()?;
        // SAFETY: the caller's promise.
        let (&Geometry { nx, ny, dl, dm, l0, m0 }, blocks) = unsafe {
            plan.write(std::ptr::null_mut());
            (read_one("geometry", geometry)?, blocks.read()?)
        };
        let Settings { options, progress, progress_data, .. } = settings?;
        let geometry = ImageGeometry::new(nx, ny, dl, dm).centered_at(l0, m0);
        let mut builder = wsrs::Plan::<T>::builder(geometry);
        for block in blocks {
            // SAFETY: the caller's promise.
            builder = builder.block(unsafe { borrow(block) }?);
        }
        if options.epsilon != 0.0 {
            builder = builder.epsilon(options.epsilon);
        }
        if options.max_memory != 0 {
            builder = builder.max_memory(options.max_memory);
        }
        if options.width != 0 || options.crop != 0.0 {
            builder = builder.parameters(Parameters::new(options.width, options.crop));
        }
        let pool = Pool::new(options.threads)?;
        let callback = Callback(progress, progress_data);
        // SAFETY: the caller's promise.
        let operator = unsafe {
            callback.run(&pool, |progress| match progress {
                Some(progress) => builder.progress(progress).build(),
                None => builder.build(),
            })
        }?;
        let made = Self {
            error_bound: operator.error_bound(),
            operator: Box::new(operator),
            pool,
            callback,
            samples: blocks.iter().map(Block::samples).collect(),
            pixels: geometry.pixels(),
        };
        // SAFETY: as for the first write.
        unsafe { plan.write(Box::into_raw(Box::new(made))) };
        Ok(())
    }

    /// # Safety
    /// The arrays must be as [`Array::read`] and, for the last, [`Array::write`] require.
    pub(crate) unsafe fn dirty<T: Float>(
        &self,
        vis: Array<Complex<T>>,
        weights: Array<T>,
        image: Array<T>,
    ) -> Result<(), Failure> {
        let (operator, vis) = (self.operator::<T>()?, self.per_sample(vis)?);
        // SAFETY: the caller's promise, and the output is apart from the inputs.
        let (vis, weights, image) = unsafe {
            let (by_block, image) = (self.weights(weights)?, image.of_length(self.pixels)?);
            (
                self.split(vis.read()?),
                by_block,
                image.apart_from(vis)?.apart_from(weights)?.write()?,
            )
        };
        self.run(|progress| operator.dirty_blocks(&vis, &weights, image, progress))
    }

    /// # Safety
    /// As for [`dirty`](Self::dirty).
    pub(crate) unsafe fn predict<T: Float>(
        &self,
        image: Array<T>,
        vis: Array<Complex<T>>,
    ) -> Result<(), Failure> {
        let (operator, image) = (self.operator::<T>()?, image.of_length(self.pixels)?);
        // SAFETY: the caller's promise, and the output is apart from the input.
        let (image, mut rest) =
            unsafe { (image.read()?, self.per_sample(vis)?.apart_from(image)?.write()?) };
        let mut vis: Vec<_> =
            self.samples.iter().filter_map(|&count| rest.split_off_mut(..count)).collect();
        self.run(|progress| operator.predict_blocks(image, &mut vis, progress))
    }

    /// # Safety
    /// As for [`dirty`](Self::dirty).
    pub(crate) unsafe fn normal<T: Float>(
        &self,
        model: Array<T>,
        weights: Array<T>,
        image: Array<T>,
    ) -> Result<(), Failure> {
        let (operator, model) = (self.operator::<T>()?, model.of_length(self.pixels)?);
        // SAFETY: the caller's promise, and the output is apart from the inputs.
        let (model, weights, image) = unsafe {
            let (by_block, image) = (self.weights(weights)?, image.of_length(self.pixels)?);
            (model.read()?, by_block, image.apart_from(model)?.apart_from(weights)?.write()?)
        };
        self.run(|progress| operator.normal_blocks(model, &weights, image, progress))
    }

    fn run(
        &self,
        call: impl FnOnce(Option<wsrs::Progress>) -> Result<Timings, wsrs::Error> + Send,
    ) -> Result<(), Failure> {
        // SAFETY: whoever made the plan vouched for the callback for as long as it is used.
        unsafe { self.callback.run(&self.pool, call) }?;
        Ok(())
    }

    fn operator<T: Float>(&self) -> Result<&wsrs::Plan<T>, Failure> {
        self.operator.downcast_ref().ok_or_else(|| {
            let wanted = type_name::<T>();
            let message = format!("plan is not {wanted}; make it with wsrs_plan_new_{wanted}");
            Failure(Status::BadValue, message)
        })
    }

    fn per_sample<T>(&self, array: Array<T>) -> Result<Array<T>, Failure> {
        array.of_length(self.samples.iter().sum())
    }

    fn split<'a, T>(&self, mut rest: &'a [T]) -> Vec<&'a [T]> {
        self.samples.iter().filter_map(|&count| rest.split_off(..count)).collect()
    }

    /// # Safety
    /// As [`Array::read`].
    unsafe fn weights<'a, T: Float>(
        &self,
        weights: Array<T>,
    ) -> Result<Vec<Weights<'a, T>>, Failure> {
        let Some(weights) = weights.given() else {
            return Ok(vec![Weights::unit(); self.samples.len()]);
        };
        // SAFETY: the caller's promise.
        let weights = unsafe { self.per_sample(weights)?.read() }?;
        Ok(self.split(weights).into_iter().map(Weights::per_sample).collect())
    }
}

//! A plan, its calls with the native driver, and its jobs for the pyFFTW driver.

use numpy::{IntoPyArray, PyArray1, ToPyArray};
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;
use wsrs::{Block, Float, ImageGeometry, Parameters, RingParameters, Stacking, Timings};

use crate::arrays::{
    self, Array, BlockCoordinates, BlockWeights, slice, slice_mut, slices, slices_mut,
};
use crate::errors::to_python;
use crate::job::{Job, Pending};
use crate::threads::run;
use crate::{Precision, in_precision};

/// Width, crop, z offset, kernel crop, facets, whether stacking is to the nearest layer, layers,
/// whether tracks are averaged, the taps of a warp, rings.
pub type ParameterFields = (
    [usize; 3],
    [f64; 3],
    bool,
    Option<[f64; 3]>,
    [usize; 2],
    bool,
    Option<usize>,
    bool,
    usize,
    Option<Rings>,
);
/// With their tolerance, and whether they work in double precision.
type Rings = (Vec<RingFields>, f64, bool);
/// Step, whether it is averaged, width, crop, kernel crop, facets.
type RingFields = (usize, bool, [usize; 3], [f64; 3], [f64; 3], [usize; 2]);
type Seconds = [(&'static str, f64); 5];
type Flat<'py, E> = Bound<'py, PyArray1<E>>;

/// Under `max_memory`, planning uses a thread for each so many bytes, since each needs scratch.
const BYTES_PER_PLANNER: usize = 32 << 20;

/// What a plan is asked for, apart from its samples.
#[derive(FromPyObject)]
pub struct Request {
    #[pyo3(from_py_with = geometry)]
    pub geometry: ImageGeometry,
    pub epsilon: f64,
    pub double: bool,
    pub threads: usize,
    #[pyo3(attribute("parameter_fields"), from_py_with = parameters)]
    parameters: Option<Parameters>,
    pub max_memory: Option<usize>,
    phase_centre: [f64; 3],
}

pub fn geometry(object: &Bound<PyAny>) -> PyResult<ImageGeometry> {
    let (size, real) =
        (|name| object.getattr(name)?.extract(), |name| object.getattr(name)?.extract());
    Ok(ImageGeometry::new(size("nx")?, size("ny")?, real("dl")?, real("dm")?)
        .centered_at(real("l0")?, real("m0")?))
}

fn parameters(object: &Bound<PyAny>) -> PyResult<Option<Parameters>> {
    let Some(fields) = object.extract::<Option<ParameterFields>>()? else { return Ok(None) };
    let (width, crop, z_offset, kernel_crop, facets, nearest, layers, tracks, taps, rings) = fields;
    let mut parameters = Parameters::new(1, 0.25);
    (parameters.width, parameters.crop, parameters.z_offset) = (width, crop, z_offset);
    (parameters.kernel_crop, parameters.facets) = (kernel_crop, facets);
    parameters.stacking = if nearest { Stacking::Nearest { layers } } else { Stacking::Improved };
    let Some((list, tolerance, double)) = rings else { return Ok(Some(parameters)) };
    let ring = |(step, averaged, width, crop, kernel_crop, facets)| RingParameters {
        step,
        averaged,
        width,
        crop,
        kernel_crop,
        facets,
    };
    let list: Vec<_> = list.into_iter().map(ring).collect();
    Ok(Some(
        parameters
            .with_rings(&list, tolerance, double)
            .map_err(to_python)?
            .with_warp(taps)
            .with_tracks(tracks),
    ))
}

impl Request {
    pub fn builder<'a, T: Float>(
        &self,
        blocks: &[Block<'a>],
        progress: Option<wsrs::Progress<'a>>,
    ) -> wsrs::PlanBuilder<'a, T> {
        let mut builder =
            wsrs::Plan::builder(self.geometry).epsilon(self.epsilon).rephased_to(self.phase_centre);
        builder = blocks.iter().fold(builder, |builder, &block| builder.block(block));
        if let Some(parameters) = self.parameters {
            builder = builder.parameters(parameters);
        }
        if let Some(bytes) = self.max_memory {
            builder = builder.max_memory(bytes);
        }
        if let Some(progress) = progress {
            builder = builder.progress(progress);
        }
        builder
    }
}

#[pyclass(frozen, module = "wsrs._core")]
pub struct Plan {
    plan: Precision<wsrs::Plan<f32>, wsrs::Plan<f64>>,
    #[pyo3(get)]
    threads: usize,
}

#[pymethods]
impl Plan {
    #[new]
    fn new(py: Python, blocks: Vec<BlockCoordinates>, request: Request) -> PyResult<Self> {
        let blocks = arrays::blocks(&blocks)?;
        let affordable = request.max_memory.map_or(usize::MAX, |max| max / BYTES_PER_PLANNER);
        let plan = run(py, request.threads.min(affordable.max(4)), None, |progress| match request
            .double
        {
            true => request.builder(&blocks, progress).build().map(Precision::Double),
            false => request.builder(&blocks, progress).build().map(Precision::Single),
        })?;
        let threads = request.threads.min(in_precision!(&plan, |plan| plan.most_threads()));
        Ok(Self { plan, threads })
    }

    #[getter]
    fn parameter_fields(&self) -> ParameterFields {
        fields(in_precision!(&self.plan, |plan| plan.parameters()))
    }

    #[staticmethod]
    fn alternatives(
        py: Python,
        blocks: Vec<BlockCoordinates>,
        request: Request,
    ) -> PyResult<Vec<(ParameterFields, f64)>> {
        let blocks = arrays::blocks(&blocks)?;
        let all = run(py, request.threads, None, |_| match request.double {
            true => request.builder::<f64>(&blocks, None).alternatives(),
            false => request.builder::<f32>(&blocks, None).alternatives(),
        })?;
        Ok(all.into_iter().map(|(parameters, seconds)| (fields(parameters), seconds)).collect())
    }

    #[staticmethod]
    #[pyo3(signature = (blocks, request, rings, flat, tracks=false))]
    fn in_rings(
        py: Python,
        blocks: Vec<BlockCoordinates>,
        request: Request,
        rings: Vec<(usize, bool)>,
        flat: bool,
        tracks: bool,
    ) -> PyResult<Option<(ParameterFields, f64)>> {
        let blocks = arrays::blocks(&blocks)?;
        let found = run(py, request.threads, None, |_| match request.double {
            true => request.builder::<f64>(&blocks, None).in_shortcuts(&rings, flat, tracks),
            false => request.builder::<f32>(&blocks, None).in_shortcuts(&rings, flat, tracks),
        })?;
        Ok(found.map(|(parameters, seconds)| (fields(parameters), seconds)))
    }

    #[getter]
    fn layers(&self) -> usize {
        in_precision!(&self.plan, |plan| plan.layers())
    }

    #[getter]
    fn gridded_samples(&self) -> usize {
        in_precision!(&self.plan, |plan| plan.gridded_samples())
    }

    #[getter]
    fn error_bound(&self) -> f64 {
        in_precision!(&self.plan, |plan| plan.error_bound())
    }

    #[getter]
    fn seconds(&self) -> f64 {
        in_precision!(&self.plan, |plan| plan.estimated_seconds())
    }

    #[allow(clippy::type_complexity)]
    fn block_copy<'py>(
        &self,
        py: Python<'py>,
        block: usize,
    ) -> PyResult<(Flat<'py, f64>, Flat<'py, f64>, Option<Flat<'py, bool>>, Option<Flat<'py, u32>>)>
    {
        let copy = py.detach(|| in_precision!(&self.plan, |plan| plan.block_copy(block)));
        let (uvw, freq, flags) = copy.ok_or_else(|| PyIndexError::new_err(block))?;
        Ok((
            uvw.into_flattened().into_pyarray(py),
            freq.into_pyarray(py),
            flags.map(|flags| flags.into_pyarray(py)),
            in_precision!(&self.plan, |plan| plan.baselines(block)).map(|each| each.to_pyarray(py)),
        ))
    }

    fn dirty(
        &self,
        py: Python,
        vis: Vec<Array>,
        weights: Vec<BlockWeights>,
        image: Array,
        observer: Py<PyAny>,
    ) -> PyResult<Seconds> {
        in_precision!(&self.plan, |plan| {
            let (vis, weights, image) =
                (slices(&vis)?, arrays::weights(&weights)?, slice_mut(&image)?);
            run(py, self.threads, Some(&observer), |progress| {
                plan.dirty_blocks(&vis, &weights, image, progress)
            })
        })
        .map(seconds)
    }

    fn predict(
        &self,
        py: Python,
        image: Array,
        vis: Vec<Array>,
        observer: Py<PyAny>,
    ) -> PyResult<Seconds> {
        in_precision!(&self.plan, |plan| {
            let (image, mut vis) = (slice(&image)?, slices_mut(&vis)?);
            run(py, self.threads, Some(&observer), |progress| {
                plan.predict_blocks(image, &mut vis, progress)
            })
        })
        .map(seconds)
    }

    fn normal(
        &self,
        py: Python,
        model: Array,
        weights: Vec<BlockWeights>,
        image: Array,
        observer: Py<PyAny>,
    ) -> PyResult<Seconds> {
        in_precision!(&self.plan, |plan| {
            let (model, weights, image) =
                (slice(&model)?, arrays::weights(&weights)?, slice_mut(&image)?);
            run(py, self.threads, Some(&observer), |progress| {
                plan.normal_blocks(model, &weights, image, progress)
            })
        })
        .map(seconds)
    }

    fn check_weights(&self, weights: Vec<BlockWeights>) -> PyResult<()> {
        in_precision!(&self.plan, |plan| plan
            .check_weights(&arrays::weights(&weights)?)
            .map_err(to_python))
    }

    fn dirty_job(&self) -> Job {
        in_precision!(self.plan.clone(), |plan| Job::new(Pending::new(move || plan.dirty_job())))
    }

    fn predict_job(&self) -> Job {
        in_precision!(self.plan.clone(), |plan| Job::new(Pending::new(move || plan.predict_job())))
    }

    fn normal_job(&self) -> Job {
        in_precision!(self.plan.clone(), |plan| {
            let begin = move || Ok(plan.normal_job()?.expect("every plan has one"));
            Job::new(Pending::new(begin))
        })
    }
}

pub fn fields(parameters: Parameters) -> ParameterFields {
    let Parameters { width, crop, z_offset, kernel_crop, facets, stacking, .. } = parameters;
    let (nearest, layers) = match stacking {
        Stacking::Nearest { layers } => (true, layers),
        _ => (false, None),
    };
    let ring = |r: RingParameters| (r.step, r.averaged, r.width, r.crop, r.kernel_crop, r.facets);
    let rings = (parameters.ring_fields())
        .map(|(list, tolerance, double)| (list.into_iter().map(ring).collect(), tolerance, double));
    (
        width,
        crop,
        z_offset,
        kernel_crop,
        facets,
        nearest,
        layers,
        parameters.has_tracks(),
        parameters.warp_taps(),
        rings,
    )
}

fn seconds(timings: Timings) -> Seconds {
    let Timings { index, gridding, columns, rows, correction, .. } = timings;
    [
        ("index", index),
        ("gridding", gridding),
        ("columns", columns),
        ("rows", rows),
        ("correction", correction),
    ]
    .map(|(stage, time)| (stage, time.as_secs_f64()))
}

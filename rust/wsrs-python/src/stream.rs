//! Chunks that share their transforms.

use pyo3::prelude::*;
use wsrs::Forecast;

use crate::arrays::{
    self, Array, BlockCoordinates, BlockWeights, slice, slice_mut, slices, slices_mut,
};
use crate::errors::to_python;
use crate::job::{Job, Pending};
use crate::plan::{ParameterFields, Request, fields};
use crate::threads::run;
use crate::{Precision, in_precision};

#[pyclass(frozen, module = "wsrs._core")]
pub struct Chunk(wsrs::Chunk);

#[pymethods]
impl Chunk {
    #[getter]
    fn gridded_samples(&self) -> usize {
        self.0.gridded_samples()
    }
}

#[pyclass(module = "wsrs._core")]
pub struct Stream {
    stream: Precision<wsrs::Stream<f32>, wsrs::Stream<f64>>,
    threads: usize,
}

#[pymethods]
impl Stream {
    #[new]
    fn new(
        py: Python,
        blocks: Vec<BlockCoordinates>,
        request: Request,
        forecast: (f64, f64, usize, f64, bool, bool),
    ) -> PyResult<Self> {
        let (samples, chunk_samples, planes, headroom, is_covered, by_angle) = forecast;
        let (blocks, forecast) = (
            arrays::blocks(&blocks)?,
            Forecast { samples, chunk_samples, planes, headroom, is_covered, by_angle },
        );
        let stream = run(py, request.threads, None, |progress| match request.double {
            true => request.builder(&blocks, progress).stream(forecast).map(Precision::Double),
            false => request.builder(&blocks, progress).stream(forecast).map(Precision::Single),
        })?;
        Ok(Self { stream, threads: request.threads })
    }

    #[getter]
    fn layers(&self) -> usize {
        in_precision!(&self.stream, |stream| stream.layers())
    }

    #[getter]
    fn seconds(&self) -> f64 {
        in_precision!(&self.stream, |stream| stream.estimated_seconds())
    }

    #[getter]
    fn parameter_fields(&self) -> ParameterFields {
        fields(in_precision!(&self.stream, |stream| stream.parameters()))
    }

    fn chunk(&self, py: Python, blocks: Vec<BlockCoordinates>) -> PyResult<Option<Chunk>> {
        let blocks = arrays::blocks(&blocks)?;
        run(py, self.threads, None, |progress| {
            in_precision!(&self.stream, |stream| stream.chunk(&blocks, progress))
        })
        .map(|chunk| chunk.map(Chunk))
    }

    fn reserve(&mut self, py: Python, chunk: &Chunk) -> PyResult<bool> {
        py.detach(|| in_precision!(&mut self.stream, |stream| stream.reserve(&chunk.0)))
            .map_err(to_python)
    }

    fn clear(&mut self) -> PyResult<()> {
        in_precision!(&mut self.stream, |stream| stream.clear()).map_err(to_python)
    }

    fn grid(
        &mut self,
        py: Python,
        plane: usize,
        chunk: &Chunk,
        vis: Vec<Array>,
        weights: Vec<BlockWeights>,
    ) -> PyResult<()> {
        in_precision!(&mut self.stream, |stream| {
            let (vis, weights) = (slices(&vis)?, arrays::weights(&weights)?);
            run(py, self.threads, None, |progress| {
                stream.grid(plane, &chunk.0, &vis, &weights, progress)
            })
        })
    }

    fn degrid(&mut self, py: Python, plane: usize, chunk: &Chunk, vis: Vec<Array>) -> PyResult<()> {
        in_precision!(&mut self.stream, |stream| {
            let mut vis = slices_mut(&vis)?;
            run(py, self.threads, None, |progress| {
                stream.degrid(plane, &chunk.0, &mut vis, progress)
            })
        })
    }

    fn image(&mut self, py: Python, plane: usize, image: Array) -> PyResult<()> {
        in_precision!(&mut self.stream, |stream| {
            let image = slice_mut(&image)?;
            run(py, self.threads, None, |progress| stream.image(plane, image, progress))
        })
    }

    fn set_model(&mut self, py: Python, plane: usize, image: Array) -> PyResult<()> {
        in_precision!(&mut self.stream, |stream| {
            let image = slice(&image)?;
            run(py, self.threads, None, |progress| stream.set_model(plane, image, progress))
        })
    }

    fn image_job(&mut self, py: Python, plane: usize) -> PyResult<Job> {
        in_precision!(&mut self.stream, |stream| {
            let job = run(py, self.threads, None, |_| stream.image_job(plane))?;
            Ok(Job::new(Pending::new(|| Ok(job))))
        })
    }

    fn model_job(&mut self, py: Python, plane: usize) -> PyResult<Job> {
        in_precision!(&mut self.stream, |stream| {
            let job = run(py, self.threads, None, |_| stream.model_job(plane))?;
            Ok(Job::new(Pending::new(|| Ok(job))))
        })
    }
}

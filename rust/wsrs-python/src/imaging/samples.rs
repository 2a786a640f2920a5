//! The bindings of the loops over samples.

use numpy::{Element, PyArray1};
use pyo3::prelude::*;
use wsrs::Complex;
use wsrs_imaging::samples::continuum::Continuum;
use wsrs_imaging::samples::density::Cells;
use wsrs_imaging::samples::spectra::{self, Resampled, Source};
use wsrs_imaging::samples::stokes::{Channel, Combination, Conversion, Piece, RowFacts, Tally};
use wsrs_imaging::samples::weights::{Weighting, power};
use wsrs_imaging::samples::{Rows, rank_filter, stokes};

use super::{pass, typed};
use crate::arrays::{Array, slice, slice_mut, slices};

/// As a number of pixels in a plain pass.
pub(super) const WORK_OF_A_SAMPLE: usize = 8;

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_class::<Converter>()?;
    module.add_class::<Resampler>()?;
    module.add_function(wrap_pyfunction!(correlate, module)?)?;
    module.add_function(wrap_pyfunction!(add_to_density, module)?)?;
    module.add_function(wrap_pyfunction!(occupied_cells, module)?)?;
    module.add_function(wrap_pyfunction!(filter_ranks, module)?)?;
    module.add_function(wrap_pyfunction!(apply_weights, module)?)?;
    module.add_function(wrap_pyfunction!(weighted_power, module)?)
}

/// The first row, the shape, the data, the weights, the flags and what is unfitted.
type PieceFields<'py> =
    (usize, [usize; 3], Option<Array<'py>>, Array<'py>, Option<Array<'py>>, Option<Array<'py>>);

fn piece_of<'a, T: Element>(fields: &'a PieceFields) -> PyResult<Piece<'a, T>>
where
    Complex<T>: Element,
{
    let &(first, [rows, channels, correlations], ref data, ref weights, ref flags, ref unfitted) =
        fields;
    Ok(Piece {
        rows: first..first + rows,
        channels,
        correlations,
        data: data.as_ref().map(slice).transpose()?,
        weights: slice(weights)?,
        flags: flags.as_ref().map(slice).transpose()?,
        unfitted: unfitted.as_ref().map(slice).transpose()?,
    })
}

/// The arguments of [`Continuum::new`].
type ContinuumFields = (usize, (Vec<f64>, Vec<f64>), (Vec<[f64; 2]>, bool), (Vec<f64>, f64));

#[pyclass(module = "wsrs._core")]
struct Resampler(spectra::Resampler);

#[pymethods]
impl Resampler {
    #[new]
    fn new(
        sources: Vec<(usize, f64, f64, bool)>,
        targets: Vec<[f64; 2]>,
        correlations: Vec<usize>,
        continuum: Option<ContinuumFields>,
    ) -> Self {
        let source =
            |(place, low, high, is_chosen)| Source { place, edges: [low, high], is_chosen };
        let continuum =
            continuum.map(|(terms, at, free, limit)| Continuum::new(terms, at, free, limit));
        let sources = sources.into_iter().map(source).collect();
        Self(spectra::Resampler::new(sources, targets, correlations, continuum))
    }

    fn resample<'py>(
        &mut self,
        piece: PieceFields<'py>,
        dopplers: Array<'py>,
        out: [Array<'py>; 3],
    ) -> PyResult<()> {
        let (py, dopplers, [data, weights, unfitted]) = (dopplers.py(), slice(&dopplers)?, &out);
        typed!(weights, T => {
            let (piece, unfitted) = (piece_of::<T>(&piece)?, slice_mut(unfitted)?);
            let out = Resampled { data: slice_mut(data)?, weights: slice_mut(weights)?, unfitted };
            py.detach(|| self.0.resample(&piece, dopplers, out));
        });
        Ok(())
    }
}

/// Converts one chunk, a piece at a time, and keeps the tallies.
#[pyclass(module = "wsrs._core")]
struct Converter {
    conversion: Conversion,
    tallies: Vec<Tally>,
}

#[pymethods]
impl Converter {
    #[new]
    fn new(
        pols: Vec<(usize, Option<usize>, f64, [f64; 2])>,
        hands: Vec<usize>,
        channels: Vec<(usize, f64, f64, f64)>,
        bands: Vec<usize>,
        weight_of_lighter_hand: bool,
        uv_range: [f64; 2],
        pixel: [f64; 2],
    ) -> Self {
        let pols = Vec::from_iter(pols.into_iter().map(|(first, second, sign, [re, im])| {
            Combination { first, second, sign, factor: Complex::new(re, im) }
        }));
        let channels =
            Vec::from_iter(channels.into_iter().map(|(place, per_metre, low, high)| Channel {
                place,
                per_metre,
                edges: [low, high],
            }));
        Self {
            tallies: vec![Tally::default(); pols.len() * bands.len()],
            conversion: Conversion {
                pols,
                hands,
                channels,
                bands,
                weight_of_lighter_hand,
                uv_range,
                pixel,
            },
        }
    }

    fn convert<'py>(
        &mut self,
        rows: [Array<'py>; 3],
        piece: PieceFields<'py>,
        out: [Array<'py>; 2],
    ) -> PyResult<()> {
        let [uvw, times, faults] = &rows;
        let facts = RowFacts {
            uvw: slice(uvw)?.as_chunks().0,
            times: slice(times)?,
            faults: slice(faults)?,
        };
        typed!(out[1], T => {
            let (piece, out) = (piece_of::<T>(&piece)?, (slice_mut(&out[0])?, slice_mut(&out[1])?));
            uvw.py().detach(|| self.conversion.convert(&facts, &piece, out, &mut self.tallies));
        });
        Ok(())
    }

    #[getter]
    fn tallies(&self) -> Vec<([usize; 5], [f64; 4], [bool; 2])> {
        Vec::from_iter(self.tallies.iter().map(|t| {
            let counts = [t.used, t.not_finite, t.outside_uv_range, t.unfitted, t.beyond_nyquist];
            (
                counts,
                [t.times[0], t.times[1], t.edges[0], t.edges[1]],
                [t.has_values, t.has_baselines],
            )
        }))
    }
}

#[pyfunction]
fn correlate(vis: Array, factors: Vec<Array>, out: Array, threads: usize) -> PyResult<()> {
    let factors = slices(&factors)?;
    let (py, vis, out) = (out.py(), slice(&vis)?, slice_mut(&out)?);
    pass(py, (threads, out.len()), || stokes::correlate(vis, &factors, out))
}

/// The fields of [`Cells`].
type CellFields = ([f64; 2], usize, usize, bool);

fn cells((scales, row_length, count, are_centred): CellFields) -> Cells {
    Cells { scales, row_length, count, are_centred }
}

pub(super) fn rows_of<'a>([uvw, freq]: &'a [Array; 2]) -> PyResult<Rows<'a>> {
    Ok(Rows { uvw: slice(uvw)?.as_chunks().0, freq: slice(freq)? })
}

#[pyfunction]
fn add_to_density(
    grid: CellFields,
    sums: Array,
    rows: [Array; 2],
    weights: Array,
    threads: usize,
) -> PyResult<()> {
    let (py, rows, sums) = (sums.py(), rows_of(&rows)?, slice_mut(&sums)?);
    typed!(weights, T => {
        let weights = slice::<T>(&weights)?;
        pass(py, (threads, WORK_OF_A_SAMPLE * weights.len()), || cells(grid).add(rows, weights, sums))
    })
}

#[pyfunction]
fn occupied_cells(sums: Array, threads: usize) -> PyResult<(Array, Array)> {
    let (py, sums) = (sums.py(), slice(&sums)?);
    let (cells, sums) = pass(py, (threads, sums.len()), || rank_filter::occupied(sums))?;
    Ok((PyArray1::from_vec(py, cells).into_any(), PyArray1::from_vec(py, sums).into_any()))
}

#[pyfunction]
fn filter_ranks<'py>(
    cells: Array<'py>,
    factors: Array,
    filter: (usize, usize, f64),
    threads: usize,
) -> PyResult<Array<'py>> {
    let (py, cells, factors) = (cells.py(), slice(&cells)?, slice(&factors)?);
    let (columns, half, limit) = filter;
    let work = || rank_filter::filter(cells, factors, columns, half, limit);
    Ok(PyArray1::from_vec(py, pass(py, (threads, WORK_OF_A_SAMPLE * cells.len()), work)?)
        .into_any())
}

#[pyfunction]
fn apply_weights(
    grid: Option<(CellFields, Array)>,
    taper: f64,
    gains: Array,
    rows: [Array; 2],
    weights: Array,
    threads: usize,
) -> PyResult<[f64; 5]> {
    let grid = grid.as_ref().map(|(grid, factors)| slice(factors).map(|own| (cells(*grid), own)));
    let weighting = Weighting { grid: grid.transpose()?, taper, gains: slice(&gains)? };
    let (py, rows) = (weights.py(), rows_of(&rows)?);
    let sums = typed!(weights, T => {
        let weights = slice_mut::<T>(&weights)?;
        pass(py, (threads, WORK_OF_A_SAMPLE * weights.len()), || weighting.apply(rows, weights))?
    });
    Ok([sums.weight, sums.variance, sums.natural, sums.heaviest, sums.longest])
}

#[pyfunction]
fn weighted_power(
    py: Python,
    vis: Array,
    weights: Array,
    threads: usize,
) -> PyResult<(usize, f64, f64)> {
    typed!(weights, T => {
        let (vis, weights) = (slice(&vis)?, slice::<T>(&weights)?);
        pass(py, (threads, WORK_OF_A_SAMPLE * weights.len()), || power(vis, weights))
    })
}

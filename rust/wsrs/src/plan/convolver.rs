//! A Hessian as a sum of convolutions, each between a phase screen and its conjugate:
//!
//! ```text
//! H x = Re Σ_t s_t · (PSF_t ∗ (x · conj s_t)),        s_t = exp(2πi w_t · height)
//! ```
//!
//! Each PSF is Hermitian, so its transform is real, and H is symmetric whatever the PSFs' errors.

use std::sync::Arc;

use num_complex::Complex;
use rayon::prelude::*;
use rustfft::{Fft, FftDirection};

use super::driver::plan_fft;
use crate::base::error::{Error, Result, check_length};
use crate::base::memory::Buffer;
use crate::base::pool::Pool;
use crate::base::progress::{Monitor, Progress};
use crate::base::real::{Float, all_finite, cos_sin};
use crate::base::simd::{Lanes, Level, with_simd};
use crate::index::Brick;
use crate::layout::BRICK;
use crate::planner::{convolution_grid, convolution_time};
use crate::transform::copy_transposed;

/// Sizes and axes are x and then y.
pub struct Convolver<T: Float> {
    size: [usize; 2],
    grid: [usize; 2],
    /// Each pixel's n − 1, less any plane; NaN beyond the horizon.
    heights: Vec<f64>,
    /// Each layer's w, and its PSF's transform as `[x][y]`, divided by the number of cells.
    layers: Vec<(f64, Buffer<T>)>,
    forward: [Arc<dyn Fft<T>>; 2],
    inverse: [Arc<dyn Fft<T>>; 2],
    level: Level,
}

/// One thread's strip of lines, and its FFTs' scratch space.
struct Strip<T> {
    lines: Vec<Complex<T>>,
    scratch: Vec<Complex<T>>,
}

/// Rows that are transformed along x, as bricks of `[x][y]` by strip of rows and then of columns.
struct Halfway<T> {
    bricks: Buffer<Brick<T>>,
    rows: usize,
    columns: usize,
}

impl<T: Float> Convolver<T> {
    /// The cells of the transforms, and the estimated seconds for each layer on one core.
    pub fn cost(size: [usize; 2]) -> Result<(usize, f64)> {
        let grid = size.map(convolution_grid);
        let time = convolution_time(size, grid, T::DOUBLE, Level::from_environment()?);
        Ok((grid[0] * grid[1], 1e-9 * time))
    }

    /// With no layers yet.
    pub fn new(size: [usize; 2], heights: Vec<f64>) -> Result<Self> {
        check_length("heights", heights.len(), size[0] * size[1])?;
        let grid = size.map(convolution_grid);
        let [forward, inverse] = [FftDirection::Forward, FftDirection::Inverse]
            .map(|direction| grid.map(|length| plan_fft(length, direction)));
        let level = Level::from_environment()?;
        Ok(Self { size, grid, heights, layers: Vec::new(), forward, inverse, level })
    }

    /// Adds a layer. `psf` is the sum of the real and imaginary parts of its PSF, on 2 n − 1 pixels
    /// along each axis; the transform of a Hermitian function is the Hartley transform of that sum.
    pub fn push(&mut self, w: f64, psf: &[T], progress: Option<Progress>) -> Result<()> {
        let ([nx, ny], [cells_x, cells_y]) = (self.size, self.grid);
        let (monitor, strips) = (Monitor::at_start(progress), Pool::new());
        check_length("psf", psf.len(), (2 * nx - 1) * (2 * ny - 1))?;
        let mut halfway = Halfway::new(cells_y, cells_x)?;
        self.along_x(&mut halfway, &strips, monitor, |row, line| {
            let Some(pixels) = psf.chunks(2 * nx - 1).nth((row + ny - 1) % cells_y) else { return };
            line.iter_mut().zip(pixels).for_each(|(cell, &pixel)| cell.re = pixel);
            line.rotate_left(nx - 1);
        })?;
        let mut spectrum = Buffer::new(cells_x * cells_y)?;
        let scale = T::of(1.0 / (cells_x * cells_y) as f64);
        let pieces = spectrum.as_mut_slice().par_chunks_mut(BRICK * cells_y).enumerate();
        pieces.try_for_each(|(column, spectrum): (_, &mut [T])| {
            self.with_strip(&strips, monitor, |strip| {
                // SAFETY: nothing writes the bricks during this pass.
                unsafe { self.read_columns(&halfway, column, strip) };
                for (values, line) in spectrum.chunks_mut(cells_y).zip(self.lines(strip)) {
                    values.iter_mut().zip(line).for_each(|(to, f)| *to = (f.re - f.im) * scale);
                }
            })
        })?;
        self.layers.push((w, spectrum));
        Ok(())
    }

    /// Sets `image` to the Hessian of `model`.
    pub fn apply(&self, model: &[T], image: &mut [T], progress: Option<Progress>) -> Result<()> {
        let ([nx, ny], strips) = (self.size, Pool::new());
        check_length("image", model.len(), nx * ny)?;
        check_length("image", image.len(), nx * ny)?;
        let mut halfway = Halfway::new(ny, self.grid[0])?;
        image.fill(T::ZERO);
        for (number, (w, spectrum)) in self.layers.iter().enumerate() {
            let monitor = Monitor { progress, fraction: number as f64 / self.layers.len() as f64 };
            self.along_x(&mut halfway, &strips, monitor, |row, line| {
                if let Some(pixels) = model.chunks(nx).nth(row) {
                    let heights = &self.heights[row * nx..];
                    with_simd!(self.level, |simd| screen(simd, *w, heights, pixels, line));
                }
            })?;
            self.along_y(&mut halfway, spectrum, &strips, monitor)?;
            self.back_along_x(&halfway, *w, image, &strips, monitor)?;
        }
        if all_finite(image) {
            return Ok(());
        }
        let is_bad = |k: &usize| !self.heights[*k].is_nan() && !all_finite(&[model[*k]]);
        Err((0..nx * ny).find(is_bad).map_or(Error::Overflow { name: "image" }, |k| {
            Error::NotFinite { name: "image", block: 0, index: [k / nx, k % nx] }
        }))
    }

    /// The padding keeps lines of a power-of-two length out of each other's cache sets.
    fn stride(&self) -> usize {
        self.grid[0].max(self.grid[1]) + BRICK
    }

    fn lines<'a>(&self, strip: &'a mut Strip<T>) -> impl Iterator<Item = &'a mut [Complex<T>]> {
        strip.lines.chunks_mut(self.stride())
    }

    fn with_strip(
        &self,
        strips: &Pool<Strip<T>>,
        monitor: Monitor,
        work: impl FnOnce(&mut Strip<T>),
    ) -> Result<()> {
        let mut strip = strips.take(|| {
            let ffts = self.forward.iter().chain(&self.inverse);
            let scratch = ffts.map(|fft| fft.get_inplace_scratch_len()).max().unwrap_or(0);
            let [lines, scratch] = [BRICK * self.stride(), scratch].map(|n| vec![zero(); n]);
            Strip { lines, scratch }
        });
        work(&mut strip);
        strips.give(strip);
        monitor.check()
    }

    fn transform(&self, fft: &Arc<dyn Fft<T>>, Strip { lines, scratch }: &mut Strip<T>) {
        for line in lines.chunks_mut(self.stride()) {
            fft.process_with_scratch(&mut line[..fft.len()], scratch);
        }
    }

    /// Transforms each row, which `fill` puts in a line of zeros.
    fn along_x(
        &self,
        halfway: &mut Halfway<T>,
        strips: &Pool<Strip<T>>,
        monitor: Monitor,
        fill: impl Fn(usize, &mut [Complex<T>]) + Sync,
    ) -> Result<()> {
        let pieces = halfway.bricks.as_mut_slice().par_chunks_mut(halfway.columns).enumerate();
        pieces.try_for_each(|(rows, bricks)| {
            self.with_strip(strips, monitor, |strip| {
                strip.lines.fill(zero());
                for (row, line) in (rows * BRICK..).zip(self.lines(strip)) {
                    fill(row, &mut line[..self.grid[0]]);
                }
                self.transform(&self.forward[0], strip);
                with_simd!(
                    self.level,
                    |simd| for (column, brick) in bricks.iter_mut().enumerate() {
                        let from = &strip.lines[column * BRICK..];
                        copy_transposed(simd, (from, self.stride()), (brick, BRICK));
                    }
                );
            })
        })
    }

    /// Pads a strip of columns and transforms it.
    ///
    /// # Safety
    /// No thread may be writing this strip's bricks.
    unsafe fn read_columns(&self, halfway: &Halfway<T>, column: usize, strip: &mut Strip<T>) {
        self.lines(strip).for_each(|line| line[halfway.rows * BRICK..].fill(zero()));
        for rows in 0..halfway.rows {
            // SAFETY: passed on to the caller.
            let brick = unsafe { &halfway.bricks.part(rows * halfway.columns + column, 1)[0] };
            for (line, cells) in self.lines(strip).zip(brick.as_chunks::<BRICK>().0) {
                line[rows * BRICK..][..BRICK].copy_from_slice(cells);
            }
        }
        self.transform(&self.forward[1], strip);
    }

    /// Convolves each column in place.
    fn along_y(
        &self,
        halfway: &mut Halfway<T>,
        spectrum: &Buffer<T>,
        strips: &Pool<Strip<T>>,
        monitor: Monitor,
    ) -> Result<()> {
        let (halfway, cells) = (&*halfway, self.grid[1]);
        (0..halfway.columns).into_par_iter().try_for_each(|column| {
            self.with_strip(strips, monitor, |strip| {
                // SAFETY: `halfway` is borrowed exclusively, and each strip of columns goes to one
                // thread. A spectrum is never written once it is made.
                let factors = unsafe {
                    self.read_columns(halfway, column, strip);
                    spectrum.part(column * BRICK * cells, BRICK * cells)
                };
                with_simd!(self.level, |_simd| {
                    for (line, factors) in self.lines(strip).zip(factors.chunks(cells)) {
                        for (cell, &factor) in line.iter_mut().zip(factors) {
                            *cell = Complex::new(cell.re * factor, cell.im * factor);
                        }
                    }
                });
                self.transform(&self.inverse[1], strip);
                for rows in 0..halfway.rows {
                    let place = rows * halfway.columns + column;
                    // SAFETY: as above.
                    let brick = unsafe { &mut halfway.bricks.part_mut(place, 1)[0] };
                    for (line, cells) in self.lines(strip).zip(brick.as_chunks_mut::<BRICK>().0) {
                        cells.copy_from_slice(&line[rows * BRICK..][..BRICK]);
                    }
                }
            })
        })
    }

    /// Transforms each row back, and adds it to the image through the screen.
    fn back_along_x(
        &self,
        halfway: &Halfway<T>,
        w: f64,
        image: &mut [T],
        strips: &Pool<Strip<T>>,
        monitor: Monitor,
    ) -> Result<()> {
        let nx = self.size[0];
        let pieces = image.par_chunks_mut(BRICK * nx).zip(self.heights.par_chunks(BRICK * nx));
        pieces.enumerate().try_for_each(|(rows, (pixels, heights))| {
            self.with_strip(strips, monitor, |strip| {
                // SAFETY: nothing writes the bricks during this pass.
                let bricks =
                    unsafe { halfway.bricks.part(rows * halfway.columns, halfway.columns) };
                with_simd!(self.level, |simd| for (column, brick) in bricks.iter().enumerate() {
                    let to = &mut strip.lines[column * BRICK..];
                    copy_transposed(simd, (brick, BRICK), (to, self.stride()));
                });
                self.transform(&self.inverse[0], strip);
                let rows = pixels.chunks_mut(nx).zip(heights.chunks(nx));
                for ((pixels, heights), line) in rows.zip(self.lines(strip)) {
                    with_simd!(self.level, |simd| unscreen(simd, w, heights, line, pixels));
                }
            })
        })
    }
}

impl<T: Float> Halfway<T> {
    fn new(rows: usize, cells: usize) -> Result<Self> {
        let (rows, columns) = (rows.div_ceil(BRICK), cells / BRICK);
        Ok(Self { bricks: Buffer::new(rows * columns)?, rows, columns })
    }
}

fn zero<T: Float>() -> Complex<T> {
    Complex::default()
}

/// Sets a line to a row of pixels times the screen's conjugate.
#[inline(always)]
fn screen<T: Float, S: Lanes>(
    _: S,
    w: f64,
    heights: &[f64],
    pixels: &[T],
    line: &mut [Complex<T>],
) {
    for ((cell, &pixel), height) in line.iter_mut().zip(pixels).zip(heights) {
        let (cos, sin) = cos_sin::<T, S>(2.0 * w * height);
        let [re, im] = [cos, -sin].map(|part| if height.is_nan() { T::ZERO } else { pixel * part });
        *cell = Complex::new(re, im);
    }
}

/// The adjoint of [`screen`], added to the pixels.
#[inline(always)]
fn unscreen<T: Float, S: Lanes>(
    _: S,
    w: f64,
    heights: &[f64],
    line: &[Complex<T>],
    pixels: &mut [T],
) {
    for ((pixel, cell), height) in pixels.iter_mut().zip(line).zip(heights) {
        let (cos, sin) = cos_sin::<T, S>(2.0 * w * height);
        *pixel += if height.is_nan() { T::ZERO } else { cell.re * cos - cell.im * sin };
    }
}

//! Finds the correction h and the taps C that minimise the paper's 𝓔.
//!
//! Multiplied by exp(2πiνx), the misfit is exp(2πiνx) − h(x) Σₛ C(s − ν) exp(2πisx). Given h, the
//! best taps are therefore a linear least-squares fit whose matrix is the same for every ν. Its
//! real part holds only the half of the taps that is even in s, and its imaginary part the odd
//! half, so two small QR factorisations serve all offsets. Damped Gauss–Newton then moves log h to
//! shrink what those fits leave over (variable projection, with Kaufman's Jacobian).

use std::f64::consts::{PI, TAU};

use nalgebra::{DMatrix, DVector, Dyn, QR};

use super::series::{bessel, chebyshev, chebyshev_monomials, even_quadrature, interpolate};

/// Chebyshev terms in log h. Only the widest kernels at the largest crops need all of them.
pub(super) const TERMS: usize = 18;
/// Quadrature nodes with x > 0.
const POSITIONS: usize = 32;
/// Quadrature nodes with ν > 0.
const OFFSETS: usize = 4;
/// Beyond this degree in ν, the terms of exp(2πiνx) are below the rounding of a double.
const MAX_DEGREE: usize = 16;
const MAX_STEPS: usize = 25;

/// The two halves into which the fit separates.
#[derive(Clone, Copy, PartialEq)]
enum Parity {
    Even,
    Odd,
}

impl Parity {
    fn wave(self, turns: f64) -> f64 {
        match self {
            Self::Even => (TAU * turns).cos(),
            Self::Odd => (TAU * turns).sin(),
        }
    }

    /// The number of free taps, counted from the outermost. The centre tap has no odd part.
    fn unknowns(self, width: usize) -> usize {
        match self {
            Self::Even => width.div_ceil(2),
            Self::Odd => width / 2,
        }
    }
}

/// One half of the fit. Rows are positions x, scaled by the roots of their quadrature weights.
struct Half {
    /// A column for each pair of taps ±s, before h is applied.
    waves: DMatrix<f64>,
    /// A column for each offset ν.
    targets: DMatrix<f64>,
}

/// The fit of one half for a given h.
struct Fit {
    matrix: DMatrix<f64>,
    factors: QR<f64, Dyn, Dyn>,
}

impl Fit {
    /// The best taps for each column of `targets`.
    fn solve(&self, targets: &DMatrix<f64>) -> DMatrix<f64> {
        let mut rotated = targets.clone();
        self.factors.q_tr_mul(&mut rotated);
        let mut taps = rotated.rows(0, self.matrix.ncols()).into_owned();
        self.factors.r().solve_upper_triangular_mut(&mut taps);
        taps
    }

    /// The sum that `taps` give at each position.
    fn apply(&self, taps: &DMatrix<f64>) -> DMatrix<f64> {
        // A matrix product would round differently from one processor to the next.
        DMatrix::from_fn(POSITIONS, taps.ncols(), |row, column| {
            self.matrix.row(row).tr_dot(&taps.column(column))
        })
    }

    /// The part of each column that no taps can reach, in an orthonormal basis.
    fn leftover(&self, mut columns: DMatrix<f64>) -> DMatrix<f64> {
        self.factors.q_tr_mul(&mut columns);
        columns.remove_rows(0, self.matrix.ncols())
    }
}

/// The least-misfit problem for one width and crop.
pub(super) struct Problem {
    width: usize,
    crop: f64,
    /// Each x with its quadrature weight.
    positions: Vec<(f64, f64)>,
    /// Tₖ(2(x/crop)² − 1) − Tₖ(−1) for k ≥ 1: the changes to log h that keep h(0) = 1.
    shapes: DMatrix<f64>,
    halves: [Half; 2],
}

/// A trial correction and what it leaves over.
struct Trial {
    coefficients: DVector<f64>,
    fits: [Fit; 2],
    residual: DVector<f64>,
    error: f64,
}

impl Problem {
    pub(super) fn new(width: usize, crop: f64) -> Self {
        let positions = even_quadrature(POSITIONS, crop);
        let offsets = even_quadrature(OFFSETS, 0.5);
        let shapes = DMatrix::from_fn(POSITIONS, TERMS - 1, |row, column| {
            let mut unit = [0.0; TERMS];
            unit[column + 1] = 1.0;
            let t = 2.0 * (positions[row].0 / crop).powi(2) - 1.0;
            chebyshev(&unit, t) - chebyshev(&unit, -1.0)
        });
        let halves = [Parity::Even, Parity::Odd].map(|parity| Half {
            waves: DMatrix::from_fn(POSITIONS, parity.unknowns(width), |row, tap| {
                let (x, weight) = positions[row];
                let s = tap as f64 - (width - 1) as f64 / 2.0;
                let taps_in_pair = if s == 0.0 { 1.0 } else { 2.0 };
                taps_in_pair * weight.sqrt() * parity.wave(s * x)
            }),
            targets: DMatrix::from_fn(POSITIONS, OFFSETS, |row, column| {
                let ((x, x_weight), (offset, offset_weight)) = (positions[row], offsets[column]);
                (x_weight * offset_weight).sqrt() * parity.wave(offset * x)
            }),
        });
        Self { width, crop, positions, shapes, halves }
    }

    /// The best log h, as Chebyshev coefficients in 2(x/crop)² − 1.
    pub(super) fn log_correction(&self) -> Vec<f64> {
        let mut trial = self.trial(self.kaiser_bessel());
        let (mut least_error, mut best) = (trial.error, trial.coefficients.clone());
        for _ in 0..MAX_STEPS {
            let factors = self.jacobian(&trial).qr();
            factors.q_tr_mul(&mut trial.residual);
            let removable = trial.residual.rows(0, TERMS - 1).into_owned();
            if removable.norm() < 0.003 * trial.error + 2.0 * f64::EPSILON {
                break;
            }
            // Uphill steps are taken too. The minimum lies in a narrow, curved valley, along which
            // strict descent crawls for hundreds of steps when the kernel is wide.
            let damping = 0.1 * least_error + 4.0 * f64::EPSILON;
            trial = self.trial(trial.coefficients + damped_step(&factors.r(), &removable, damping));
            if trial.error < least_error {
                (least_error, best) = (trial.error, trial.coefficients.clone());
            }
        }
        // The series is summed for every pixel, so terms that change nothing are dropped.
        let needed = best.iter().rposition(|term| term.abs() > 0.003 * least_error);
        let mut series = vec![0.0];
        series.extend(&best.as_slice()[..=needed.unwrap_or(0)]);
        series[0] = -chebyshev(&series, -1.0);
        series
    }

    /// The best taps for `log_correction`, for each degree in ν from 0 up: `[degree][tap][power]`.
    ///
    /// The taps are linear in the target, so each term of the Jacobi–Anger series
    /// exp(2πiνx) = J₀(πx) + 2 Σ iᵏ Jₖ(πx) Tₖ(2ν) is fitted on its own. Cutting that series short
    /// costs no more than the terms left out, however large h is.
    pub(super) fn tables(&self, log_correction: &[f64]) -> Vec<Vec<Vec<f64>>> {
        let mut coefficients = DVector::zeros(TERMS - 1);
        coefficients.as_mut_slice()[..log_correction.len() - 1]
            .copy_from_slice(&log_correction[1..]);
        let fits = self.fits(&coefficients);
        let mut table = vec![Vec::new(); self.width];
        let mut tables = Vec::new();
        for (degree, monomials) in chebyshev_monomials(MAX_DEGREE).iter().enumerate() {
            let scale = if degree == 0 {
                1.0
            } else if degree % 4 < 2 {
                2.0
            } else {
                -2.0
            };
            let target = DMatrix::from_fn(POSITIONS, 1, |row, _| {
                let (x, weight) = self.positions[row];
                scale * weight.sqrt() * bessel(degree, PI * x)
            });
            let fit = &fits[degree % 2];
            let mut taps = fit.solve(&target);
            // One round of refinement matters to kernels near the rounding floor.
            taps += fit.solve(&(target - fit.apply(&taps)));

            table.iter_mut().for_each(|polynomial| polynomial.push(0.0));
            for (tap, amplitude) in taps.iter().enumerate() {
                for power in (degree % 2..=degree).step_by(2) {
                    let value = table[tap][power] + amplitude * monomials[power];
                    table[tap][power] = value;
                    table[self.width - 1 - tap][power] =
                        if power % 2 == 0 { value } else { -value };
                }
            }
            tables.push(table.clone());
        }
        tables
    }

    /// The correction of the Kaiser–Bessel kernel whose main lobe ends at the first alias.
    fn kaiser_bessel(&self) -> DVector<f64> {
        let series = interpolate(TERMS, |t| {
            let x_squared = self.crop.powi(2) * (t + 1.0) / 2.0;
            let root = PI * self.width as f64 * ((1.0 - self.crop).powi(2) - x_squared).sqrt();
            (root / root.sinh()).ln()
        });
        DVector::from_column_slice(&series[1..])
    }

    fn fits(&self, coefficients: &DVector<f64>) -> [Fit; 2] {
        let correction =
            DVector::from_fn(POSITIONS, |row, _| self.shapes.row(row).tr_dot(coefficients).exp());
        self.halves.each_ref().map(|half| {
            let matrix = half.waves.map_with_location(|row, _, wave| correction[row] * wave);
            Fit { factors: matrix.clone().qr(), matrix }
        })
    }

    fn trial(&self, coefficients: DVector<f64>) -> Trial {
        let fits = self.fits(&coefficients);
        let [even, odd] = [0, 1].map(|half| fits[half].leftover(self.halves[half].targets.clone()));
        let residual =
            DVector::from_iterator(even.len() + odd.len(), even.iter().chain(&odd).copied());
        Trial { coefficients, fits, error: residual.norm(), residual }
    }

    /// How fast the residual falls as each coefficient rises.
    fn jacobian(&self, trial: &Trial) -> DMatrix<f64> {
        let mut jacobian = DMatrix::zeros(trial.residual.len(), TERMS - 1);
        let mut first_row = 0;
        for (half, fit) in self.halves.iter().zip(&trial.fits) {
            let fitted = fit.apply(&fit.solve(&half.targets));
            let changes =
                fit.leftover(DMatrix::from_fn(POSITIONS, OFFSETS * (TERMS - 1), |row, column| {
                    self.shapes[(row, column / OFFSETS)] * fitted[(row, column % OFFSETS)]
                }));
            let rows = changes.nrows() * OFFSETS;
            jacobian.rows_mut(first_row, rows).copy_from_slice(changes.as_slice());
            first_row += rows;
        }
        jacobian
    }
}

/// The step that minimises ‖triangle · step − residual‖² + ‖damping · step‖².
fn damped_step(triangle: &DMatrix<f64>, residual: &DVector<f64>, damping: f64) -> DVector<f64> {
    let size = residual.len();
    let mut matrix = triangle.clone().resize_vertically(2 * size, 0.0);
    matrix.rows_mut(size, size).fill_diagonal(damping);
    let mut rotated = residual.clone().resize_vertically(2 * size, 0.0);
    let factors = matrix.qr();
    factors.q_tr_mul(&mut rotated);
    let mut step = rotated.rows(0, size).into_owned();
    factors.r().solve_upper_triangular_mut(&mut step);
    step
}

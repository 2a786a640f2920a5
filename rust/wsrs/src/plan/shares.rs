//! The layers of a Hessian, and each sample's share in them.
//!
//! Between two pixels whose heights differ by Δn, a sample's w-term is exp(2πi w Δn). That is a sum,
//! with real coefficients L_t(w), of the same factor at a few values w_t.

use std::f64::consts::PI;

use num_complex::Complex;
use rayon::prelude::*;

use crate::base::error::Result;
use crate::base::progress::{Monitor, Progress};
use crate::base::real::Float;
use crate::kernel::{Interpolator, WIDEST_BAND};

/// Each L_t is kept as a polynomial with so many terms, on each of so many intervals.
const TERMS: usize = 8;
const INTERVALS: usize = 256;
/// Samples in a piece of work.
const PIECE: usize = 1 << 15;

/// The range of |w| is cut into equal parts, which have their nodes at the same places.
pub struct Shares {
    lowest: f64,
    part_width: f64,
    parts: usize,
    /// From −1 to 1 across a part.
    nodes: Vec<f64>,
    /// For each node and interval, the coefficients from the lowest power.
    tables: Vec<Vec<[f64; TERMS]>>,
}

impl Shares {
    /// For |w| within a range and |Δn| up to `depth`. `None` if no nodes keep the tolerance.
    pub fn new([lowest, highest]: [f64; 2], depth: f64, tolerance: f64) -> Option<Self> {
        // The margin keeps the extreme samples inside despite rounding.
        let margin = 1e-12 * highest + 1e-30;
        let (lowest, width) = (lowest - margin, highest - lowest + 2.0 * margin);
        let band = PI * width * depth;
        if band <= tolerance {
            let whole = std::array::from_fn(|power| f64::from(power == 0));
            let tables = vec![vec![whole; INTERVALS]];
            return Some(Self { lowest, part_width: width, parts: 1, nodes: vec![0.0], tables });
        }
        let parts = (1.1 * band / WIDEST_BAND).ceil();
        let found = Interpolator::on_interval(band / parts, tolerance);
        let interpolator = (*found).as_ref()?;
        let tables = interpolator.tabulate(1.0, INTERVALS, TERMS);
        Some(Self {
            lowest,
            part_width: width / parts,
            parts: parts as usize,
            nodes: interpolator.nodes.clone(),
            tables: tables.iter().map(|table| table.as_chunks().0.to_vec()).collect(),
        })
    }

    /// The number of layers.
    pub fn layers(&self) -> usize {
        self.parts.saturating_mul(self.nodes.len())
    }

    /// A layer's w_t.
    pub fn w_of_layer(&self, layer: usize) -> f64 {
        let (part, node) = (layer / self.nodes.len(), self.nodes[layer % self.nodes.len()]);
        self.lowest + self.part_width * (part as f64 + 0.5 * (node + 1.0))
    }

    /// Sets each sample to L_t(|w|) (1 ∓ i), with the sign opposite to that of w. The real dirty
    /// image of these has the real part of the layer's complex PSF as its even part, and the
    /// imaginary part as its odd part. A sample's w is its row's times its channel's scale.
    pub fn fill<T: Float>(
        &self,
        layer: usize,
        (w, scales): (&[f64], &[f64]),
        vis: &mut [Complex<T>],
        progress: Option<Progress>,
    ) -> Result<()> {
        let (part, table) = (layer / self.nodes.len(), &self.tables[layer % self.nodes.len()]);
        let (per_w, channels) = (INTERVALS as f64 / self.part_width, scales.len().max(1));
        let (first, rows) = ((part * INTERVALS) as i64, PIECE.div_ceil(channels));
        let share = |w: f64| {
            let place = (w - self.lowest) * per_w;
            let (interval, mut sum) = (place as i64, 0.0);
            if let Some(terms) = table.get(interval.wrapping_sub(first) as usize) {
                let x = 2.0 * (place - interval as f64) - 1.0;
                let (x2, pair) = (x * x, |k: usize| terms[k] + x * terms[k + 1]);
                sum = (pair(0) + x2 * pair(2)) + x2 * x2 * (pair(4) + x2 * pair(6));
            }
            sum
        };
        vis.par_chunks_mut(rows * channels).zip(w.par_chunks(rows)).try_for_each(|(vis, w)| {
            for (vis, &w) in vis.chunks_mut(channels).zip(w) {
                let sign = T::of(-1f64.copysign(w));
                for (sample, scale) in vis.iter_mut().zip(scales) {
                    let share = T::of(share(w.abs() * scale));
                    *sample = Complex::new(share, share * sign);
                }
            }
            Monitor::at_start(progress).check()
        })
    }
}

//! A facet is a rectangle of the image with its own normalised coordinates (x, y, z).
//!
//! Over a facet centred on (lc, mc), n − 1 = a (l − lc) + b (m − mc) + g(l, m). The tilt (a, b)
//! moves into u and v, so the layers need only span the curvature g, which falls as the square of
//! the facet's size. For a whole, centred image the tilt is zero and this is the paper's section 5.

use std::f64::consts::TAU;
use std::ops::Range;

use crate::input::{Extent, ImageGeometry, Parameters, Stacking, n_minus_one};

/// The part of a facet that depends on the image alone.
#[derive(Debug, Clone)]
pub(crate) struct Surface {
    pub columns: Range<usize>,
    pub rows: Range<usize>,
    /// l and m of the pixel at x = y = 0.
    pub center: [f64; 2],
    pub tilt: [f64; 2],
    /// Bounds on g over the pixels above the horizon.
    pub g_range: [f64; 2],
    /// The range of l² + m².
    pub r2_range: [f64; 2],
}

impl Surface {
    /// Cuts the image into about `counts` pieces along x and y, of equal size but for the last.
    pub fn cut(geometry: &ImageGeometry, counts: [usize; 2], tilted: bool) -> Vec<Self> {
        let pieces = |size: usize, count: usize| {
            let step = size.div_ceil(count);
            (0..size).step_by(step).map(move |start| start..size.min(start + step))
        };
        let mut surfaces = Vec::new();
        for rows in pieces(geometry.ny, counts[1]) {
            for columns in pieces(geometry.nx, counts[0]) {
                surfaces.push(Self::new(geometry, columns, rows.clone(), tilted));
            }
        }
        surfaces
    }

    fn new(
        geometry: &ImageGeometry,
        columns: Range<usize>,
        rows: Range<usize>,
        tilted: bool,
    ) -> Self {
        let l = [geometry.l(columns.start), geometry.l(columns.end - 1)];
        let m = [geometry.m(rows.start), geometry.m(rows.end - 1)];
        let center = [
            geometry.l(columns.start + columns.len() / 2),
            geometry.m(rows.start + rows.len() / 2),
        ];
        let nearest = |[a, b]: [f64; 2]| if a * b <= 0.0 { 0.0 } else { (a * a).min(b * b) };
        let farthest = |[a, b]: [f64; 2]| (a * a).max(b * b);
        let r2_range = [nearest(l) + nearest(m), farthest(l) + farthest(m)];
        let g_range = [n_minus_one(r2_range[1]), n_minus_one(r2_range[0])];
        let level = Self { columns, rows, center, tilt: [0.0; 2], g_range, r2_range };
        if !tilted || r2_range[1] >= 1.0 {
            return level;
        }
        // g is concave: greatest where the plane touches the sphere, and least in a corner.
        let top = n_minus_one(center[0] * center[0] + center[1] * center[1]);
        let tilt = center.map(|cosine| -cosine / (1.0 + top));
        let g = |l: f64, m: f64| {
            n_minus_one(l * l + m * m) - tilt[0] * (l - center[0]) - tilt[1] * (m - center[1])
        };
        let bottom = (0..4).map(|corner| g(l[corner % 2], m[corner / 2])).fold(top, f64::min);
        if top - bottom < level.depth() {
            Self { tilt, g_range: [bottom, top], ..level }
        } else {
            level
        }
    }

    /// The range of g: the paper's n_max − n_min.
    pub fn depth(&self) -> f64 {
        self.g_range[1] - self.g_range[0]
    }

    pub fn has_sky(&self) -> bool {
        self.r2_range[0] < 1.0
    }
}

/// A [`Surface`] with its layers. Layer t lies at w = `w_origin` + (t + ½) `spacing`.
///
/// With `w_origin` zero, layer −1 − t is the mirror image of layer t. As the image is real, it is
/// folded onto that layer and never transformed.
#[derive(Debug, Clone)]
pub(crate) struct Facet {
    pub surface: Surface,
    /// g at z = 0: the paper's n0 − 1.
    pub g_center: f64,
    /// Wavelengths between layers: the paper's 1 / n_scale. Then z = (g − `g_center`) `spacing`.
    pub spacing: f64,
    pub w_origin: f64,
}

impl Facet {
    /// Algorithm 5, step 1, and Algorithm 6, step 1: determines n0 and the layers.
    pub fn place_layers(surface: Surface, parameters: &Parameters, extent: &Extent) -> Self {
        let [bottom, top] = surface.g_range;
        let g_center = if parameters.z_offset { 0.5 * (bottom + top) } else { top };
        let (spacing, w_origin) = match parameters.stacking {
            Stacking::Improved => {
                // Layers far beyond the data would save none, and would magnify rounding in g.
                let widest = (2.001 * extent.max[2]).max(1.0);
                ((parameters.crop[2] / (g_center - bottom)).min(widest), 0.0)
            }
            Stacking::Nearest { layers } => {
                let by_rule = (TAU * surface.depth() * extent.w_span()).ceil().max(1.0);
                // The margin keeps the extreme samples inside the outer layers despite rounding.
                let margin = 1e-12 * extent.max[2] + 1e-30;
                let span = extent.w_span() + 2.0 * margin;
                let lowest = extent.w_min.min(extent.max[2]);
                (span / layers.map_or(by_rule, |layers| layers as f64), lowest - margin)
            }
        };
        Self { surface, g_center, spacing, w_origin }
    }

    pub fn w_of_layer(&self, layer: usize) -> f64 {
        self.w_origin + (layer as f64 + 0.5) * self.spacing
    }

    /// The largest |z| of any pixel.
    pub fn z_max(&self) -> f64 {
        (self.g_center - self.surface.g_range[0]) * self.spacing
    }
}

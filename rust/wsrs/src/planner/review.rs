//! The cost of a layout that is already made, whether the planner or a user chose it.

use super::cost::{self, Design};
use super::lengths::Length;
use super::survey::Survey;
use crate::input::{ImageGeometry, Observation};
use crate::layout::{Layout, Ring};

/// Nanoseconds on one core for a ring's part in a call, on a caller's numbers of `real_bytes`.
pub(crate) fn ring_time(
    ring: &Ring,
    given: &Observation,
    image: &ImageGeometry,
    (double, real_bytes): (bool, usize),
) -> f64 {
    let (layout, (observation, selection)) = (&ring.layout, ring.samples(given));
    let (real_bytes, vector_bytes) = (real_bytes as f64, layout.level.vector_bytes());
    let survey = Survey::of_rows(observation, selection);
    let mut time = cost::estimate(&design_of(layout, double), &layout.geometry, &survey).time;
    if let Some(coarse) = &ring.coarse {
        time += cost::resampling(coarse, image, real_bytes, vector_bytes);
    }
    if let Some(averaging) = ring.averaging() {
        time += cost::of_averaging(averaging, real_bytes, vector_bytes);
    }
    time
}

fn design_of(layout: &Layout, double: bool) -> Design {
    let with_sky = || layout.facets.iter().filter(|facet| facet.surface.has_sky());
    let (facets, w_width) = (with_sky().count().max(1) as f64, layout.w_width());
    let per_w = with_sky().map(|facet| 1.0 / facet.spacing).sum::<f64>() / facets;
    let each = (layout.extent.w_span() * per_w + 0.5 * w_width as f64).round();
    Design {
        facets,
        facet_size: layout.facet_size(),
        grid: layout.grid.map(|cells| Length::of(cells, double)),
        uv_width: layout.uv_width(),
        w_width,
        per_w: if w_width == 1 { 0.0 } else { per_w },
        layers: facets * each.min((layout.extent.samples * w_width) as f64).max(1.0),
        double,
        vector_bytes: layout.level.vector_bytes(),
    }
}

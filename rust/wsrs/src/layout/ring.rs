//! A ring is the rows within a range of baseline length, with a layout of their own.
//!
//! Most samples lie on short baselines, which need neither the longest one's pixels and layers nor
//! all their channels. The plain method is a single ring of all the rows.

use super::{Averaging, Coarse, Layout};
use crate::base::error::Result;
use crate::base::progress::Monitor;
use crate::base::simd::{Level, with_simd};
use crate::input::{
    Extent, ImageGeometry, Observation, Parameters, RingParameters, RowSet, SET_ROWS, Selection,
};

pub(crate) enum Rows {
    All,
    Some(Selection),
    Averaged(Box<Averaging>),
}

pub(crate) struct Ring {
    pub rows: Rows,
    /// Present if the layout's pixels are not the image's.
    pub coarse: Option<Coarse>,
    pub layout: Layout,
}

impl Ring {
    pub fn whole(layout: Layout) -> Self {
        Self { rows: Rows::All, coarse: None, layout }
    }

    /// The rings that have any rows, from the outermost; always at least one.
    pub fn lay_out(
        observation: &Observation,
        image: ImageGeometry,
        parameters: Parameters,
        level: Level,
        monitor: Monitor,
    ) -> Result<Vec<Self>> {
        let Some(rings) = parameters.rings().filter(|_| observation.extent.samples > 0) else {
            let layout = Layout::new(image, parameters.without_rings(), observation.extent, level)?;
            return Ok(vec![Self::whole(layout)]);
        };
        let list = rings.list();
        let ladder = Ladder::new(&image, list.iter().map(|ring| ring.step), rings.tolerance);
        let selections = ladder.split(observation, level, monitor)?;
        let all = list.into_iter().zip(ladder.pixels).zip(selections);
        let filled = all.filter(|(_, selection)| selection.extent.samples > 0);
        let laid_out = filled.map(|((ring, coarse), selection)| {
            let tolerance = rings.for_channels(&ring);
            Self::empty(&image, &ring, coarse, selection.extent, level)?.with_rows(
                (observation, selection),
                &image,
                tolerance,
                monitor,
            )
        });
        laid_out.collect()
    }

    /// A ring with room for rows within `extent`, and no selection of them yet.
    pub fn empty(
        image: &ImageGeometry,
        parameters: &RingParameters,
        coarse: Option<Coarse>,
        extent: Extent,
        level: Level,
    ) -> Result<Self> {
        let geometry = coarse.as_ref().map_or(*image, |coarse| coarse.geometry);
        let layout = Layout::new(geometry, parameters.plain(), extent, level)?;
        Ok(Self { rows: Rows::All, coarse, layout })
    }

    /// The same pixels, grids and layers.
    pub fn without_rows(&self) -> Self {
        Self { rows: Rows::All, coarse: self.coarse.clone(), layout: self.layout.clone() }
    }

    /// The same for these rows, which are averaged if there is a `tolerance` for that.
    pub fn with_rows(
        &self,
        (observation, selection): (&Observation, Selection),
        image: &ImageGeometry,
        tolerance: Option<f64>,
        monitor: Monitor,
    ) -> Result<Self> {
        let (extent, rows) = match tolerance {
            None => (selection.extent, Rows::Some(selection)),
            Some(tolerance) => {
                let averaging = Averaging::new(observation, &selection, image, tolerance, monitor)?;
                (averaging.nodes.extent, Rows::Averaged(Box::new(averaging)))
            }
        };
        Ok(Self { rows, coarse: self.coarse.clone(), layout: self.layout.with_extent(extent)? })
    }

    pub fn averaging(&self) -> Option<&Averaging> {
        if let Rows::Averaged(averaging) = &self.rows { Some(averaging) } else { None }
    }

    /// What the ring grids, given the caller's samples; and which rows of that, unless all.
    pub fn samples<'a>(
        &'a self,
        given: &'a Observation,
    ) -> (&'a Observation, Option<&'a Selection>) {
        match &self.rows {
            Rows::All => (given, None),
            Rows::Some(selection) => (given, Some(selection)),
            Rows::Averaged(averaging) => (&averaging.nodes, None),
        }
    }

    /// The visibilities that a call holds for it.
    pub fn nodes(&self) -> usize {
        self.averaging().map_or(0, |averaging| averaging.nodes.extent.samples)
    }

    pub fn bytes(&self) -> usize {
        match &self.rows {
            Rows::All => 0,
            Rows::Some(selection) => selection.bytes(),
            Rows::Averaged(averaging) => averaging.bytes(),
        }
    }
}

/// Ever coarser pixels, from the image's own.
pub(crate) struct Ladder {
    pub pixels: Vec<Option<Coarse>>,
}

impl Ladder {
    /// For rising steps from 0, as far as the horizon allows.
    pub fn new(image: &ImageGeometry, steps: impl Iterator<Item = usize>, tolerance: f64) -> Self {
        let coarser = steps.skip(1).map_while(|step| Coarse::new(image, step, tolerance));
        Self { pixels: [None].into_iter().chain(coarser.map(Some)).collect() }
    }

    /// Gives each row to the coarsest pixels that it fits.
    pub fn split(
        &self,
        observation: &Observation,
        level: Level,
        monitor: Monitor,
    ) -> Result<Vec<Selection>> {
        self.split_within(observation, &vec![f64::INFINITY; self.pixels.len()], level, monitor)
    }

    /// The same, but a row goes further out if its |w| is above the limit for those pixels.
    pub fn split_within(
        &self,
        observation: &Observation,
        w_limits: &[f64],
        level: Level,
        monitor: Monitor,
    ) -> Result<Vec<Selection>> {
        let classes_of = |set: &RowSet, highest: f64| {
            with_simd!(level, |_simd| self.classes_of(set, highest, w_limits))
        };
        Selection::split(observation, self.pixels.len(), classes_of, monitor)
    }

    #[inline(always)]
    fn classes_of(&self, set: &RowSet, highest: f64, w_limits: &[f64]) -> [u32; SET_ROWS] {
        // A row must fit all finer pixels too. Choices here would become slow, masked stores.
        let (mut classes, mut fitting) = ([0; SET_ROWS], [1; SET_ROWS]);
        for (class, coarse) in (1..).zip(self.pixels.iter().flatten()) {
            let w_limit = w_limits[class as usize];
            for k in 0..SET_ROWS {
                let uvw = set.uvw(k);
                fitting[k] &= u32::from(coarse.fits(uvw, highest));
                let joins = fitting[k] & u32::from(uvw[2].abs() * highest <= w_limit);
                classes[k] = classes[k].max(class * joins);
            }
        }
        classes
    }
}

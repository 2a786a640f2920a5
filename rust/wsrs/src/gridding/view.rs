//! A view is a parcel as one facet sees it: located once, and sorted into that facet's tiles.

use std::ops::Range;

use num_complex::Complex;

use super::cube::Cube;
use super::sums::{self, Chunk};
use super::taps::{CHUNK, Tables, Taps};
use super::worker::SORT_FROM;
use crate::index::Tile;
use crate::real::Real;
use crate::simd::Lanes;

/// The samples of a view that share a tile and a first layer.
#[derive(Clone)]
pub(super) struct Bin {
    /// Its number in the frame.
    pub number: u32,
    pub first_layer: i32,
    /// Its `runs` are the view's sorted samples.
    pub tile: Tile,
}

pub(super) struct View<T> {
    pub bins: Vec<Bin>,
    /// The cosine and sine of each sample's phase at the facet's centre, in the parcel's order.
    pub rotations: [Vec<T>; 2],
    /// Where each of the parcel's samples lies in the sorted arrays below.
    pub places: Vec<u16>,
    /// By bin, and by cell within a full bin.
    pub cells: Vec<u8>,
    pub offsets: [Vec<T>; 3],
    pub values: Vec<Complex<T>>,
}

impl<T: Real> View<T> {
    pub fn new(len: usize) -> Self {
        Self {
            bins: Vec::new(),
            rotations: [(); 2].map(|()| vec![T::ZERO; len]),
            places: vec![0; len],
            cells: vec![0; len],
            offsets: [(); 3].map(|()| vec![T::ZERO; len]),
            values: vec![Complex::default(); len],
        }
    }

    /// Adds its values to the parcel's `vis`, moved from the facet's phase centre.
    #[inline(always)]
    pub fn add_to<S: Lanes>(&self, _simd: S, vis: &mut [Complex<T>]) {
        let ([cos, sin], values) = (&self.rotations, &self.values[..]);
        let mut parts = [Complex::default(); CHUNK];
        for (start, vis) in (0..).step_by(CHUNK).zip(vis.chunks_mut(CHUNK)) {
            for (part, &place) in parts.iter_mut().zip(&self.places[start..][..vis.len()]) {
                *part = values[usize::from(place)];
            }
            for (((vis, part), &cos), &sin) in
                vis.iter_mut().zip(&parts).zip(&cos[start..]).zip(&sin[start..])
            {
                vis.re = part.re.mad::<S>(cos, part.im.mad::<S>(sin, vis.re));
                vis.im = part.im.mad::<S>(cos, part.re.mad::<S>(-sin, vis.im));
            }
        }
    }

    /// Sets its values to the parcel's `vis`, moved to the facet's phase centre.
    #[inline(always)]
    pub fn set_from<S: Lanes>(&mut self, _simd: S, vis: &[Complex<T>]) {
        let ([cos, sin], values) = (&self.rotations, &mut self.values[..]);
        let mut parts = [Complex::default(); CHUNK];
        for (start, vis) in (0..).step_by(CHUNK).zip(vis.chunks(CHUNK)) {
            for (((vis, part), &cos), &sin) in
                vis.iter().zip(&mut parts).zip(&cos[start..]).zip(&sin[start..])
            {
                part.re = vis.re.mad::<S>(cos, -vis.im * sin);
                part.im = vis.re.mad::<S>(sin, vis.im * cos);
            }
            for (&part, &place) in parts.iter().zip(&self.places[start..][..vis.len()]) {
                values[usize::from(place)] = part;
            }
        }
    }

    /// Starts a pass through its bins, with kernels of this `width`.
    pub fn walk<'a>(
        &'a mut self,
        tables: &'a Tables<T>,
        taps: &'a mut Taps<T>,
        width: usize,
    ) -> Walk<'a, T> {
        let Self { bins, cells, offsets, values, .. } = self;
        Walk { bins, cells, offsets, values, tables, taps, width, evaluated: 0..0 }
    }
}

/// A pass through a view's bins, in order. Small bins share one evaluation of their taps.
pub(super) struct Walk<'a, T> {
    pub bins: &'a [Bin],
    cells: &'a [u8],
    offsets: &'a [Vec<T>; 3],
    values: &'a mut [Complex<T>],
    tables: &'a Tables<T>,
    taps: &'a mut Taps<T>,
    width: usize,
    /// The sorted samples whose taps are known.
    evaluated: Range<usize>,
}

impl<T: Real> Walk<'_, T> {
    /// Sets the values of a bin from `source`. It may spoil those of later bins.
    #[inline(always)]
    pub fn degrid<S: Lanes>(&mut self, simd: S, bin: usize, source: &Cube) {
        for start in self.bins[bin].tile.runs.clone().step_by(CHUNK) {
            let (chunk, values) = self.chunk(simd, bin, start);
            sums::interpolate(simd, chunk, source, values);
        }
    }

    /// Adds the values of a bin to `sink`.
    #[inline(always)]
    pub fn grid<S: Lanes>(&mut self, simd: S, bin: usize, sink: &mut Cube) {
        let tile = &self.bins[bin].tile;
        for start in tile.runs.clone().step_by(CHUNK) {
            let (chunk, values) = self.chunk(simd, bin, start);
            let values = &values[..chunk.cells.len()];
            if tile.samples >= SORT_FROM {
                sums::spread_sorted(simd, chunk, values, sink);
            } else {
                sums::spread(simd, chunk, values, sink);
            }
        }
    }

    /// A bin's next samples with their taps, and the values from there on.
    #[inline(always)]
    fn chunk<S: Lanes>(
        &mut self,
        simd: S,
        bin: usize,
        start: usize,
    ) -> (Chunk<'_, T>, &mut [Complex<T>]) {
        let end = self.bins[bin].tile.runs.end.min(start + CHUNK);
        if end > self.evaluated.end {
            let ends = self.bins[bin + 1..].iter().map(|bin| bin.tile.runs.end);
            let last = ends.take_while(|&end| end <= start + CHUNK).last().unwrap_or(end);
            let [u, v, w] = self.offsets;
            self.taps.evaluate(
                simd,
                self.tables,
                [&u[start..], &v[start..], &w[start..]],
                last - start,
            );
            self.evaluated = start..last;
        }
        let chunk = Chunk {
            taps: self.taps,
            first: start - self.evaluated.start,
            cells: &self.cells[start..end],
            width: self.width,
            planes: self.tables.planes,
        };
        (chunk, &mut self.values[start..])
    }
}

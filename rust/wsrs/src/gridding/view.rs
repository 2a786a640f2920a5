//! A view is a parcel as one facet sees it: located once, and sorted into that facet's tiles.

use std::ops::Range;

use num_complex::Complex;

use super::cube::Cube;
use super::parcel::Samples;
use super::span::{STEP, chunk};
use super::sums::{self, Chunk};
use super::taps::{CHUNK, Tables, Taps};
use super::worker::SORT_FROM;
use crate::index::{Tile, reach_of};
use crate::layout::{Layout, Projection, TILE, cell_in_tile};
use crate::lockstep::Frame;
use crate::real::{Real, cos_sin};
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
    /// By bin, and by cell within a full bin: each sample's place in the parcel, cell and offsets.
    order: Vec<u16>,
    cells: Vec<u8>,
    offsets: [Vec<T>; 3],
}

/// What making a view needs, in the parcel's order.
pub(super) struct Sorter<T> {
    bins: Vec<u32>,
    cells: Vec<u8>,
    offsets: [Vec<T>; 3],
    by_cell: Vec<u16>,
    /// For each bin of the frame, where its next sample goes.
    next: Vec<u16>,
    reach_of_cell: [u16; TILE * TILE],
}

impl<T: Real> Sorter<T> {
    pub fn new(layout: &Layout, len: usize) -> Self {
        let last_tap = layout.uv_width() as u32 - 1;
        let reach = |cell: usize| reach_of([(cell / TILE) as u32, cell as u32], last_tap) as u16;
        Self {
            bins: vec![0; len],
            cells: vec![0; len],
            offsets: [(); 3].map(|()| vec![T::ZERO; len]),
            by_cell: vec![0; len],
            next: Vec::new(),
            reach_of_cell: std::array::from_fn(reach),
        }
    }

    /// Finds each sample's bin, cell, offsets and rotation.
    #[inline(always)]
    pub fn locate<S: Lanes>(
        &mut self,
        _simd: S,
        samples: &Samples<T>,
        (projection, frame): (Projection, Frame),
        [cos, sin]: &mut [Vec<T>; 2],
    ) {
        const WIDE: usize = 2 * STEP;
        for at in (0..samples.len).step_by(WIDE) {
            let [u, v, w, scales] = &samples.coordinates;
            let [u, v, w, scales]: [[f64; WIDE]; 4] =
                [chunk(u, at), chunk(v, at), chunk(w, at), chunk(scales, at)];
            let (mut bins, mut cells) = ([0; WIDE], [0; WIDE]);
            let (mut offsets, mut phase) = ([[T::ZERO; WIDE]; 3], [0.0; WIDE]);
            for k in 0..WIDE {
                let ray = projection.ray([u[k], v[k], w[k]]);
                let along_u = projection.cell(0, ray.position[0] * scales[k]);
                let along_v = projection.cell(1, ray.position[1] * scales[k]);
                let along_w = projection.layer(ray.position[2] * scales[k]);
                bins[k] = frame.bin(along_w.0, [along_u.0, along_v.0]);
                cells[k] = cell_in_tile([along_u.0, along_v.0]);
                offsets[0][k] = T::of(along_u.1);
                offsets[1][k] = T::of(along_v.1);
                offsets[2][k] = T::of(along_w.1);
                phase[k] = ray.half_turns * scales[k];
            }
            self.bins[at..][..WIDE].copy_from_slice(&bins);
            self.cells[at..][..WIDE].copy_from_slice(&cells);
            for axis in 0..3 {
                self.offsets[axis][at..][..WIDE].copy_from_slice(&offsets[axis]);
            }
            let (cos, sin) = (&mut cos[at..][..WIDE], &mut sin[at..][..WIDE]);
            for k in 0..WIDE {
                (cos[k], sin[k]) = cos_sin::<T, S>(phase[k]);
            }
        }
    }

    /// Puts the first `len` located samples into the view, by counting sorts.
    pub fn sort(&mut self, len: usize, frame: &Frame, view: &mut View<T>) {
        let (bins, cells) = (&self.bins[..len], &self.cells[..len]);
        self.next.clear();
        self.next.resize(frame.bins(), 0);
        let next = &mut self.next[..];
        // The rounds rely on the frames, so a sample outside its frame must not pass.
        bins.iter().for_each(|&bin| next[bin as usize] += 1);
        view.bins.clear();
        let mut start = 0;
        for (number, next) in (0..).zip(&mut *next).filter(|(_, count)| **count > 0) {
            let samples = usize::from(std::mem::replace(next, start as u16));
            let (first_layer, place) = frame.tile(number);
            let tile = Tile { place, reach: 0, samples, runs: start..start + samples };
            view.bins.push(Bin { number, first_layer, tile });
            start += samples;
        }
        let order = &mut view.order[..len];
        let mut place = |sample: u16| {
            let next = &mut next[bins[usize::from(sample)] as usize];
            order[usize::from(*next)] = sample;
            *next += 1;
        };
        if view.bins.iter().any(|bin| bin.tile.samples >= SORT_FROM) {
            super::worker::sort_by_cell(cells, &mut self.by_cell);
            self.by_cell[..len].iter().for_each(|&sample| place(sample));
        } else {
            (0..len as u16).for_each(place);
        }
        let [u, v, w] = self.offsets.each_ref().map(|offsets| &offsets[..len]);
        let [to_u, to_v, to_w] = view.offsets.each_mut().map(|offsets| &mut offsets[..len]);
        let to_cells = &mut view.cells[..len];
        for Bin { tile, .. } in &mut view.bins {
            let mut reach = 0;
            for k in tile.runs.start..tile.runs.end.min(len) {
                let sample = usize::from(order[k]);
                (to_cells[k], to_u[k], to_v[k], to_w[k]) =
                    (cells[sample], u[sample], v[sample], w[sample]);
                reach |= self.reach_of_cell[usize::from(cells[sample])];
            }
            tile.reach = reach;
        }
    }
}

/// Walks through a view's bins in order. Small bins share one evaluation of their taps.
pub(super) struct Walk<'a, T> {
    pub view: &'a View<T>,
    pub tables: &'a Tables<T>,
    pub taps: &'a mut Taps<T>,
    pub width: usize,
    /// The sorted samples whose taps are known.
    pub evaluated: Range<usize>,
}

impl<T: Real> Walk<'_, T> {
    /// Sets the values of a bin's samples from `source`.
    #[inline(always)]
    pub fn degrid<S: Lanes>(
        &mut self,
        simd: S,
        bin: usize,
        source: &Cube,
        values: &mut [Complex<T>],
    ) {
        let view = self.view;
        let mut found = [Complex::default(); CHUNK];
        for start in view.bins[bin].tile.runs.clone().step_by(CHUNK) {
            let chunk = self.chunk(simd, bin, start);
            sums::interpolate(simd, chunk, source, &mut found);
            for (&sample, &value) in view.order[start..][..chunk.cells.len()].iter().zip(&found) {
                values[usize::from(sample)] = value;
            }
        }
    }

    /// Adds the values of a bin's samples to `sink`.
    #[inline(always)]
    pub fn grid<S: Lanes>(&mut self, simd: S, bin: usize, values: &[Complex<T>], sink: &mut Cube) {
        let (view, tile) = (self.view, &self.view.bins[bin].tile);
        let mut sorted = [Complex::default(); CHUNK];
        for start in tile.runs.clone().step_by(CHUNK) {
            let chunk = self.chunk(simd, bin, start);
            let sorted = &mut sorted[..chunk.cells.len()];
            for (value, &sample) in sorted.iter_mut().zip(&view.order[start..]) {
                *value = values[usize::from(sample)];
            }
            if tile.samples >= SORT_FROM {
                sums::spread_sorted(simd, chunk, sorted, sink);
            } else {
                sums::spread(simd, chunk, sorted, sink);
            }
        }
    }

    /// A bin's next samples from `start`, with their taps.
    #[inline(always)]
    fn chunk<S: Lanes>(&mut self, simd: S, bin: usize, start: usize) -> Chunk<'_, T> {
        let View { bins, cells, offsets: [u, v, w], .. } = self.view;
        let end = bins[bin].tile.runs.end.min(start + CHUNK);
        if end > self.evaluated.end {
            let ends = bins[bin + 1..].iter().map(|bin| bin.tile.runs.end);
            let last = ends.take_while(|&end| end <= start + CHUNK).last().unwrap_or(end);
            self.taps.evaluate(
                simd,
                self.tables,
                [&u[start..], &v[start..], &w[start..]],
                last - start,
            );
            self.evaluated = start..last;
        }
        Chunk {
            taps: self.taps,
            first: start - self.evaluated.start,
            cells: &cells[start..end],
            width: self.width,
            planes: self.tables.planes,
        }
    }
}

impl<T: Real> View<T> {
    pub fn new(len: usize) -> Self {
        Self {
            bins: Vec::new(),
            rotations: [(); 2].map(|()| vec![T::ZERO; len]),
            order: vec![0; len],
            cells: vec![0; len],
            offsets: [(); 3].map(|()| vec![T::ZERO; len]),
        }
    }
}

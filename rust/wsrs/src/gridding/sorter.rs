//! Makes a facet's view of a parcel: locates the samples, and sorts them by counting.

use super::parcel::Samples;
use super::span::{STEP, chunk};
use super::view::{Bin, View};
use super::worker::SORT_FROM;
use crate::index::{Tile, reach_of};
use crate::layout::{Projection, TILE, cell_in_tile};
use crate::lockstep::Frame;
use crate::real::{Real, cos_sin};
use crate::simd::Lanes;

const CELLS: usize = TILE * TILE;

/// Scratch space, in the parcel's order.
pub(super) struct Sorter<T> {
    bins: Vec<u32>,
    cells: Vec<u8>,
    offsets: [Vec<T>; 3],
    /// For each bin of the frame: its count, and then its [`Counters`].
    counters_of: Vec<Counters>,
    /// A counter for each small bin, and for each cell of a full one.
    counters: Vec<u16>,
}

/// A sample's counter is `first` plus its cell's bits in `mask`.
#[derive(Clone, Copy, Default)]
struct Counters {
    first: u16,
    mask: u16,
}

impl<T: Real> Sorter<T> {
    pub fn new(len: usize) -> Self {
        Self {
            bins: vec![0; len],
            cells: vec![0; len],
            offsets: [(); 3].map(|()| vec![T::ZERO; len]),
            counters_of: Vec::new(),
            counters: Vec::new(),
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

    /// Puts the first `len` located samples into the view, for kernels of this `width`.
    #[inline(always)]
    pub fn sort(&mut self, len: usize, frame: &Frame, width: usize, view: &mut View<T>) {
        self.list_bins(len, frame, &mut view.bins);
        let (cells, places) = (&self.cells[..len], &mut view.places[..len]);
        let (counters_of, counters) = (&self.counters_of[..], &mut self.counters[..]);
        for ((key, &bin), &cell) in places.iter_mut().zip(&self.bins).zip(cells) {
            let Counters { first, mask } = counters_of[bin as usize];
            *key = first + (u16::from(cell) & mask);
            counters[usize::from(*key)] += 1;
        }
        let mut total = 0;
        for counter in &mut *counters {
            total += std::mem::replace(counter, total);
        }
        let [u, v, w] = self.offsets.each_ref().map(|offsets| &offsets[..len]);
        let [to_u, to_v, to_w] = view.offsets.each_mut().map(|offsets| &mut offsets[..len]);
        let to_cells = &mut view.cells[..len];
        for k in 0..len {
            let counter = &mut counters[usize::from(places[k])];
            let place = usize::from(*counter);
            (places[k], *counter) = (*counter, *counter + 1);
            (to_cells[place], to_u[place], to_v[place], to_w[place]) = (cells[k], u[k], v[k], w[k]);
        }
        for Bin { tile, .. } in &mut view.bins {
            tile.reach = reach_of_all(&to_cells[tile.runs.clone()], width);
        }
    }

    /// Lists the bins that hold anything, and gives them zeroed counters.
    #[inline(always)]
    fn list_bins(&mut self, len: usize, frame: &Frame, bins: &mut Vec<Bin>) {
        self.counters_of.clear();
        self.counters_of.resize(frame.bins(), Counters::default());
        let counters_of = &mut self.counters_of[..];
        // The rounds rely on the frames, so a sample outside its frame must fail this index.
        for group in self.bins[..len].chunks(STEP) {
            if group.len() == STEP && group.iter().fold(true, |same, &bin| same & (bin == group[0]))
            {
                counters_of[group[0] as usize].first += STEP as u16;
            } else {
                group.iter().for_each(|&bin| counters_of[bin as usize].first += 1);
            }
        }
        bins.clear();
        let (mut start, mut used) = (0, 0);
        for (number, counters) in (0..).zip(counters_of).filter(|(_, count)| count.first > 0) {
            let samples = usize::from(counters.first);
            let count = if samples >= SORT_FROM { CELLS } else { 1 };
            *counters = Counters { first: used as u16, mask: count as u16 - 1 };
            let (first_layer, place) = frame.tile(number);
            let tile = Tile { place, reach: 0, samples, runs: start..start + samples };
            bins.push(Bin { number, first_layer, tile });
            (start, used) = (start + samples, used + count);
        }
        self.counters.clear();
        self.counters.resize(used, 0);
    }
}

#[inline(always)]
fn reach_of_all(cells: &[u8], width: usize) -> u16 {
    let of_cell = |cell: u32| reach_of([cell / TILE as u32, cell], width as u32 - 1);
    cells.iter().fold(0, |reach, &cell| reach | of_cell(cell.into())) as u16
}

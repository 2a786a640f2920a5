//! The plan's own copy of the coordinates and flags.

use std::mem::MaybeUninit;

use rayon::prelude::*;

use super::Frame;
use crate::base::bits::pack_bits;
use crate::base::error::{Error, Result, check_length, in_block};
use crate::base::memory::large_vec;
use crate::base::progress::Monitor;
use crate::base::real::{all_finite, larger};

/// In metres per second. With this as its only frequency, a block's `uvw` is in wavelengths.
pub const SPEED_OF_LIGHT: f64 = 299_792_458.0;

/// Spare channels after the last, so that vector loops may overshoot.
pub(crate) const CHANNEL_PADDING: usize = 8;
/// Runs hold a channel number in 24 bits.
const MAX_CHANNELS: usize = 1 << 24;
/// The rows that are taken in between chances to cancel.
const BETWEEN_REPORTS: usize = 1 << 21;
/// Rows in a piece of work.
pub(super) const PIECE: usize = 1 << 13;

/// Rows that share their frequencies, such as one spectral window.
///
/// Its visibilities, weights and flags are row-major: `[row * freq.len() + channel]`.
#[derive(Debug, Clone, Copy)]
pub struct Block<'a> {
    uvw: &'a [[f64; 3]],
    freq: &'a [f64],
    flags: Option<&'a [bool]>,
    baselines: Option<&'a [u32]>,
}

impl<'a> Block<'a> {
    /// Baselines in metres, and frequencies in Hz in any order.
    pub fn new(uvw: &'a [[f64; 3]], freq: &'a [f64]) -> Self {
        Self { uvw, freq, flags: None, baselines: None }
    }

    /// Marks with `true` the samples to ignore. They are predicted as zero.
    pub fn flags(self, flags: &'a [bool]) -> Self {
        Self { flags: Some(flags), ..self }
    }

    /// Gives each row a number for its baseline, so that a plan can follow the tracks in any order
    /// of rows. It needs none for rows in order of time or of baseline. Wrong ones cost only speed.
    pub fn baselines(self, baselines: &'a [u32]) -> Self {
        Self { baselines: Some(baselines), ..self }
    }

    pub(crate) fn samples(&self) -> usize {
        self.uvw.len().saturating_mul(self.freq.len())
    }
}

/// How a block's channels, taken by rising frequency, lie in the caller's arrays.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ChannelOrder {
    Ascending,
    Descending,
    Shuffled,
}

/// A [`Block`], owned. Within the crate, channels are numbered by rising frequency.
#[derive(Clone)]
pub(crate) struct OwnedBlock {
    pub uvw: Vec<[f64; 3]>,
    /// The caller's `uvw`, if that has been turned; otherwise empty.
    unturned: Vec<[f64; 3]>,
    pub freq: Vec<f64>,
    /// Wavelengths per metre for each channel, padded.
    pub scales: Vec<f64>,
    /// The caller's column for each channel.
    pub columns: Vec<u32>,
    pub order: ChannelOrder,
    /// The number of channels in earlier blocks.
    pub first_channel: usize,
    /// A bit for each channel, in whole bytes for each row; empty if nothing is flagged.
    flags: Vec<u8>,
    /// The caller's number for each row's baseline; empty if there are none.
    pub baselines: Vec<u32>,
    /// Rows with unflagged samples and non-finite `uvw`. A call must give them zero weight.
    pub broken_rows: Vec<usize>,
}

impl OwnedBlock {
    /// Checks the block, and takes all but its `uvw`.
    fn new(block: Block, number: usize, first_channel: usize) -> Result<Self> {
        let (rows, channels) = (block.uvw.len(), block.freq.len());
        if rows > u32::MAX as usize || first_channel + channels > MAX_CHANNELS {
            let remedy = "a plan takes 2^32 rows in a block and 2^24 channels; split the data";
            let count = rows.max(first_channel + channels);
            return Err(Error::invalid("the number of rows or channels", count as f64, remedy));
        }
        if let Some(bad) = block.freq.iter().position(|f| !(f.is_finite() && *f > 0.0)) {
            let name = format!("freq[{bad}]{}", in_block(number));
            return Err(Error::invalid(
                name,
                block.freq[bad],
                "give a finite, positive value in Hz",
            ));
        }
        let mut columns: Vec<u32> = (0..channels as u32).collect();
        columns.sort_by(|&a, &b| block.freq[a as usize].total_cmp(&block.freq[b as usize]));
        let order = if columns.is_sorted() {
            ChannelOrder::Ascending
        } else if columns.iter().rev().is_sorted() {
            ChannelOrder::Descending
        } else {
            ChannelOrder::Shuffled
        };
        let mut scales: Vec<f64> =
            columns.iter().map(|&column| block.freq[column as usize] / SPEED_OF_LIGHT).collect();
        scales.resize(channels + CHANNEL_PADDING, 0.0);
        let flags = match block.flags {
            Some(flags) => {
                check_length("flags", flags.len(), rows * channels)?;
                pack_flags(flags, &columns)
            }
            None => Vec::new(),
        };
        check_length("baselines", block.baselines.map_or(rows, <[u32]>::len), rows)?;
        Ok(Self {
            uvw: large_vec(rows),
            unturned: Vec::new(),
            freq: block.freq.to_vec(),
            scales,
            columns,
            order,
            first_channel,
            flags,
            baselines: block.baselines.unwrap_or_default().to_vec(),
            broken_rows: Vec::new(),
        })
    }

    /// Copies the block's next rows, and gives their extent.
    fn append(&mut self, uvw: &[[f64; 3]]) -> Extent {
        let first = self.uvw.len();
        let room = self.uvw.spare_capacity_mut()[..uvw.len()].par_chunks_mut(PIECE);
        let copy = |(to, from): (&mut [MaybeUninit<[f64; 3]>], &[[f64; 3]])| {
            to.iter_mut().zip(from).for_each(|(to, from)| _ = to.write(*from));
            Sizes::of(from)
        };
        let sizes = room.zip(uvw.par_chunks(PIECE)).map(copy).reduce(|| Sizes::NONE, Sizes::join);
        // SAFETY: so many more have been written.
        unsafe { self.uvw.set_len(first + uvw.len()) };
        if all_finite(&sizes.max) && !self.has_flags() && self.channels() > 0 {
            let (samples, [low, high]) = (uvw.len() * self.channels(), self.span());
            return Extent {
                samples,
                w_min: sizes.w_min * low,
                max: sizes.max.map(|size| size * high),
            };
        }
        let broken: Vec<usize> = (uvw.par_chunks(PIECE).enumerate())
            .filter(|(_, piece)| !all_finite(piece.as_flattened()))
            .flat_map_iter(|(number, piece)| (first + number * PIECE..).take(piece.len()))
            .filter(|&row| !all_finite(&self.uvw[row]) && self.unflagged(row).next().is_some())
            .collect();
        self.broken_rows.extend(broken);
        Extent::of(self, first)
    }

    /// A row that is not finite stays as it was, so that an error can name its axis.
    fn turned(&self, frame: Frame) -> Self {
        let turn = |&uvw: &[f64; 3]| {
            if all_finite(&uvw) { frame.turn(uvw) } else { uvw }
        };
        let mut block = self.clone();
        block.unturned = self.uvw.par_iter().with_min_len(PIECE).map(turn).collect();
        std::mem::swap(&mut block.uvw, &mut block.unturned);
        block
    }

    /// In the caller's axes.
    pub fn given_uvw(&self) -> &[[f64; 3]] {
        if self.unturned.is_empty() { &self.uvw } else { &self.unturned }
    }

    #[inline(always)]
    pub fn channels(&self) -> usize {
        self.columns.len()
    }

    pub fn samples(&self) -> usize {
        self.uvw.len() * self.channels()
    }

    /// The lowest and highest scale, in a block that has channels.
    #[inline(always)]
    pub fn span(&self) -> [f64; 2] {
        [self.scales[0], self.scales[self.channels() - 1]]
    }

    pub fn has_flags(&self) -> bool {
        !self.flags.is_empty()
    }

    /// The row's flags, a bit for each channel; empty if the block has none.
    #[inline(always)]
    pub fn row_flags(&self, row: usize) -> &[u8] {
        let bytes = self.channels().div_ceil(8);
        self.flags.get(row * bytes..(row + 1) * bytes).unwrap_or(&[])
    }

    pub fn unflagged(&self, row: usize) -> impl DoubleEndedIterator<Item = usize> {
        let flags = self.row_flags(row);
        (0..self.channels())
            .filter(|c| flags.get(c / 8).is_none_or(|byte| byte >> (c % 8) & 1 == 0))
    }

    /// Whether every sample is gridded.
    #[inline(always)]
    pub fn is_whole(&self) -> bool {
        !self.has_flags() && self.broken_rows.is_empty()
    }

    /// How many of the row's samples are gridded, if any.
    #[inline(always)]
    pub fn row_samples(&self, row: usize) -> Option<usize> {
        let mut samples = self.channels();
        if !self.is_whole() {
            let flagged: u32 = self.row_flags(row).iter().map(|byte| byte.count_ones()).sum();
            samples = if all_finite(&self.uvw[row]) { samples - flagged as usize } else { 0 };
        }
        (samples > 0).then_some(samples)
    }

    /// The lowest and highest scale at which the row is gridded, and how many samples it has.
    pub fn row_span(&self, row: usize) -> Option<([f64; 2], usize)> {
        let samples = self.row_samples(row)?;
        let (first, last) = (self.unflagged(row).next()?, self.unflagged(row).next_back()?);
        Some(([self.scales[first], self.scales[last]], samples))
    }

    /// The flags as the caller gave them.
    pub fn unpack_flags(&self) -> Option<Vec<bool>> {
        self.has_flags().then(|| {
            let mut flags = vec![true; self.samples()];
            for (row, flags) in flags.chunks_mut(self.channels()).enumerate() {
                self.unflagged(row)
                    .for_each(|channel| flags[self.columns[channel] as usize] = false);
            }
            flags
        })
    }
}

fn pack_flags(flags: &[bool], columns: &[u32]) -> Vec<u8> {
    if !flags.par_chunks(1 << 16).any(|chunk| chunk.iter().fold(false, |any, flag| any | flag)) {
        return Vec::new();
    }
    let (bytes, in_order) = (columns.len().div_ceil(8), columns.is_sorted());
    let mut packed = vec![0; flags.len() / columns.len() * bytes];
    packed.par_chunks_mut(bytes).zip(flags.par_chunks(columns.len())).for_each(
        |(packed, flags)| {
            for (k, (byte, columns)) in packed.iter_mut().zip(columns.chunks(8)).enumerate() {
                *byte = match flags[8 * k..].first_chunk::<8>() {
                    Some(eight) if in_order => pack_bits(eight.map(u8::from)),
                    _ => columns
                        .iter()
                        .rev()
                        .fold(0, |bits, &c| bits << 1 | u8::from(flags[c as usize])),
                };
            }
        },
    );
    packed
}

/// The least |w| of some rows, and the largest |u|, |v| and |w|. Those are NaN unless all are finite.
#[derive(Clone, Copy)]
struct Sizes {
    w_min: f64,
    max: [f64; 3],
}

impl Sizes {
    const NONE: Self = Self { w_min: f64::INFINITY, max: [0.0; 3] };

    fn of(rows: &[[f64; 3]]) -> Self {
        let (mut w_min, mut max, mut sum) = (f64::INFINITY, [0.0; 3], 0.0);
        for sizes in rows.iter().map(|uvw| uvw.map(f64::abs)) {
            w_min = if sizes[2] < w_min { sizes[2] } else { w_min };
            max = [0, 1, 2].map(|axis| larger(max[axis], sizes[axis]));
            sum += sizes[0] + sizes[1] + sizes[2];
        }
        Self { w_min, max: max.map(|size| size + 0.0 * sum) }
    }

    fn join(self, other: Self) -> Self {
        let max = |k: usize| larger(self.max[k], other.max[k]) + 0.0 * other.max[k];
        Self { w_min: self.w_min.min(other.w_min), max: [0, 1, 2].map(max) }
    }
}

/// The range of the samples that are gridded, in wavelengths.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Extent {
    pub samples: usize,
    /// The smallest |w|; infinite without samples.
    pub w_min: f64,
    /// The largest |u|, |v| and |w|.
    pub max: [f64; 3],
}

impl Extent {
    pub const EMPTY: Self = Self { samples: 0, w_min: f64::INFINITY, max: [0.0; 3] };

    #[inline(always)]
    pub fn join(self, other: Self) -> Self {
        Self {
            samples: self.samples + other.samples,
            w_min: if other.w_min < self.w_min { other.w_min } else { self.w_min },
            max: std::array::from_fn(|axis| larger(self.max[axis], other.max[axis])),
        }
    }

    pub fn w_span(&self) -> f64 {
        (self.max[2] - self.w_min).max(0.0)
    }

    #[inline(always)]
    pub fn of_row(uvw: [f64; 3], [low, high]: [f64; 2], samples: usize) -> Self {
        let uvw = uvw.map(f64::abs);
        Self { samples, w_min: uvw[2] * low, max: uvw.map(|value| value * high) }
    }

    /// Of the block's rows from `first`.
    fn of(block: &OwnedBlock, first: usize) -> Self {
        let of_piece = |(number, piece): (usize, &[[f64; 3]])| {
            if block.is_whole() && block.channels() > 0 {
                let (span, samples) = (block.span(), block.channels());
                let each = piece.iter().map(|&uvw| Self::of_row(uvw, span, samples));
                return each.fold(Self::EMPTY, Self::join);
            }
            let each = (first + number * PIECE..).zip(piece).filter_map(|(row, &uvw)| {
                block.row_span(row).map(|(span, samples)| Self::of_row(uvw, span, samples))
            });
            each.fold(Self::EMPTY, Self::join)
        };
        let pieces = block.uvw[first..].par_chunks(PIECE).enumerate();
        pieces.map(of_piece).reduce(|| Self::EMPTY, Self::join)
    }
}

/// All of a plan's samples.
pub(crate) struct Observation {
    pub blocks: Vec<OwnedBlock>,
    /// The block of each channel, counting channels through all blocks.
    pub block_of_channel: Vec<u32>,
    pub extent: Extent,
    /// The axes of `uvw`, unless they are the caller's.
    pub frame: Option<Frame>,
    /// l, m and n − 1 of the point at which every sample's phase is zero.
    pub phase_centre: [f64; 3],
}

impl Observation {
    pub fn new(given: &[Block], monitor: Monitor) -> Result<Self> {
        let mut extent = Extent::EMPTY;
        let (mut blocks, mut block_of_channel) = (Vec::new(), Vec::new());
        for (number, &block) in given.iter().enumerate() {
            let mut owned = OwnedBlock::new(block, number, block_of_channel.len())?;
            for uvw in block.uvw.chunks(BETWEEN_REPORTS) {
                monitor.check()?;
                extent = extent.join(owned.append(uvw));
            }
            blocks.push(owned);
            block_of_channel.extend(block.freq.iter().map(|_| number as u32));
        }
        Ok(Self { blocks, block_of_channel, extent, frame: None, phase_centre: [0.0; 3] })
    }

    /// The same samples in other axes.
    pub fn turned(&self, frame: Frame, monitor: Monitor) -> Result<Self> {
        let turn = |block: &OwnedBlock| monitor.check().map(|()| block.turned(frame));
        let blocks: Vec<_> = self.blocks.iter().map(turn).collect::<Result<_>>()?;
        let extents = blocks.iter().map(|block| Extent::of(block, 0));
        let [l, m, height] = self.phase_centre;
        let [l, m, n] = frame.turn([l, m, 1.0 + height]);
        Ok(Self {
            extent: extents.fold(Extent::EMPTY, Extent::join),
            blocks,
            block_of_channel: self.block_of_channel.clone(),
            frame: Some(frame),
            phase_centre: [l, m, n - 1.0],
        })
    }

    /// The block, if there is just one and it has one channel.
    #[inline(always)]
    pub fn only_channel(&self) -> Option<&OwnedBlock> {
        self.blocks.first().filter(|block| self.blocks.len() == 1 && block.channels() == 1)
    }

    /// Whether any sample is left out of the index.
    pub fn has_gaps(&self) -> bool {
        !self.blocks.iter().all(OwnedBlock::is_whole)
    }

    /// Flagged or not.
    pub fn samples(&self) -> usize {
        self.blocks.iter().map(OwnedBlock::samples).sum()
    }

    /// Each block's part of an array that has them all in turn.
    pub fn cut<'a, E>(&self, mut values: &'a mut [E]) -> Vec<&'a mut [E]> {
        let part = |block: &OwnedBlock| values.split_off_mut(..block.samples());
        self.blocks.iter().map_while(part).collect()
    }

    pub fn bytes(&self) -> usize {
        let of_block = |block: &OwnedBlock| {
            24 * (block.uvw.len() + block.unturned.len() + block.channels())
                + block.flags.len()
                + 4 * block.baselines.len()
        };
        self.blocks.iter().map(of_block).sum()
    }
}

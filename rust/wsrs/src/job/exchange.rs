//! Hands the strips of a transform to the driver's threads.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use bytemuck::{try_cast_slice, try_cast_slice_mut};
use num_complex::Complex;

use super::Job;
use super::buffers::Buffers;
use crate::compiled::Compiled;
use crate::error::{Error, Result, check_length};
use crate::real::{Float, Real};
use crate::schedule::Step;
use crate::simd::with_simd;
use crate::store::Store;
use crate::strips::{Pass, Transform};
use crate::workspace::Either;

/// One thread's place in a [`Stage::Transform`](super::Stage::Transform). It belongs with one pair
/// of buffers, and may be used again for later stages.
#[derive(Debug, Default)]
pub struct Cursor {
    /// The queue that it last drew from.
    queue: u64,
    /// The strip that is in the buffers.
    strip: Option<usize>,
    /// Which blocks of the input buffer are not zero.
    filled: Vec<bool>,
}

pub(crate) struct Queue {
    /// Unique in the process, so that a cursor can never deliver a strip to another pass.
    id: u64,
    next: AtomicUsize,
    finished: AtomicUsize,
}

impl Queue {
    pub fn new() -> Self {
        static IDS: AtomicU64 = AtomicU64::new(1);
        Self {
            id: IDS.fetch_add(1, Relaxed),
            next: AtomicUsize::new(0),
            finished: AtomicUsize::new(0),
        }
    }

    pub fn finished(&mut self) -> usize {
        *self.finished.get_mut()
    }
}

impl<T: Float> Job<T> {
    /// Takes the cursor's last strip from `output`, and puts a new one in `input`. If this returns
    /// true, transform `input` into `output` and call it again; if false, no strips are left.
    ///
    /// Any number of threads may do this at once, each with its own cursor and buffers. `W` is
    /// `f64` if [`works_in_double`](Self::works_in_double), and otherwise `f32`.
    ///
    /// # Errors
    /// If no transform is due, or the buffers have the wrong length or precision.
    pub fn exchange<W: Float>(
        &self,
        cursor: &mut Cursor,
        input: &mut [Complex<W>],
        output: &[Complex<W>],
    ) -> Result<bool> {
        let (Some(transform), Some(buffers)) = (self.transform(), &self.buffers) else {
            return Err(Error::OutOfOrder { attempted: "exchange a strip" });
        };
        check_length("input", input.len(), transform.buffer_len())?;
        check_length("output", output.len(), transform.buffer_len())?;
        let strip = (cursor, input, output);
        let done = match (buffers, self.pile.as_deref()) {
            (Either::Single(buffers), Some(Either::Single(pile))) => {
                self.exchange_as(buffers, Some(&pile.stores), transform, strip)
            }
            (Either::Double(buffers), Some(Either::Double(pile))) => {
                self.exchange_as(buffers, Some(&pile.stores), transform, strip)
            }
            (Either::Single(buffers), _) => self.exchange_as(buffers, None, transform, strip),
            (Either::Double(buffers), _) => self.exchange_as(buffers, None, transform, strip),
        };
        let remedy = "the buffers' precision must follow works_in_double()";
        done.ok_or_else(|| {
            Error::invalid("the number of bytes in a float", size_of::<W>() as f64, remedy)
        })
    }

    /// `None` unless `A` and `W` are the same type.
    fn exchange_as<A: Real, W: Float>(
        &self,
        buffers: &Buffers<A>,
        piled: Option<&[Store<A>]>,
        transform: Transform,
        (cursor, input, output): (&mut Cursor, &mut [Complex<W>], &[Complex<W>]),
    ) -> Option<bool> {
        let (Some(Step::Transform { layer, .. }), true) = (self.due, A::DOUBLE == W::DOUBLE) else {
            return None;
        };
        let side = if transform.inverse { buffers.image_side() } else { &buffers.workspace.side };
        let store = piled.map_or(&side.store, |stores| &stores[self.sweep().facet]);
        let layer_number = self.index.as_ref()?.layers[layer].0;
        let pass = Pass {
            transform,
            layout: &self.setup.layout,
            screen: &self.screen,
            layer: store.layer(layer_number),
            layer_number,
            first: layer == 0,
            halfway: &buffers.workspace.halfway,
            pixels: &side.pixels,
        };
        let (input, output) = (try_cast_slice_mut(input).ok()?, try_cast_slice(output).ok()?);
        Some((Compiled::<A, T>::get().exchange)(&self.queue, &pass, cursor, input, output))
    }
}

impl Queue {
    pub(crate) fn exchange<A: Real>(
        &self,
        pass: &Pass<A>,
        cursor: &mut Cursor,
        input: &mut [Complex<A>],
        output: &[Complex<A>],
    ) -> bool {
        let (level, is_new) = (pass.layout.level, cursor.queue != self.id);
        if let Some(strip) = cursor.strip.take().filter(|_| !is_new) {
            // SAFETY: this queue gave the strip to this cursor alone, and anything else that
            // touches the workspace needs the job exclusively.
            unsafe { with_simd!(level, |simd| pass.empty(simd, strip, output)) };
            self.finished.fetch_add(1, Relaxed);
        }
        let strip = self.next.fetch_add(1, Relaxed);
        if strip >= pass.transform.strips {
            return false;
        }
        if is_new {
            input.fill(Complex::default());
            cursor.filled.clear();
            cursor.filled.resize(pass.layout.blocks()[1], false);
        }
        (cursor.queue, cursor.strip) = (self.id, Some(strip));
        // SAFETY: as above.
        unsafe { with_simd!(level, |simd| pass.fill(simd, strip, input, &mut cursor.filled)) };
        true
    }
}

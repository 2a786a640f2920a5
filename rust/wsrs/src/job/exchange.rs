//! Hands the strips of a transform to the driver's threads.

use bytemuck::{try_cast_slice, try_cast_slice_mut};
use num_complex::Complex;

use super::Job;
use super::buffers::Buffers;
use super::compiled::Compiled;
use super::schedule::Step;
use super::workspace::Places;
use crate::base::either::Either;
use crate::base::error::{Error, Result, check_length};
use crate::base::real::{Float, Real};
use crate::index::{Brick, Store};
use crate::transform::{Cursor, Pass, Transform};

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
        piled: Option<&[Vec<Store<A>>]>,
        transform: Transform,
        (cursor, input, output): (&mut Cursor, &mut [Complex<W>], &[Complex<W>]),
    ) -> Option<bool> {
        let (Some(Step::Transform { layer, .. }), true) = (self.due, A::DOUBLE == W::DOUBLE) else {
            return None;
        };
        let side = if transform.inverse { buffers.image_side() } else { &buffers.workspace.side };
        let store =
            piled.map_or(&side.store, |stores| &stores[self.sweep().ring][self.sweep().facet]);
        let layer_number = self.index.as_ref()?.layers[layer].0;
        let ring = &self.setup.rings[self.sweep().ring];
        let pass = Pass {
            transform,
            layout: self.layout(),
            screen: &self.screen,
            layer: store.layer(layer_number),
            layer_number,
            first: layer == 0,
            halfway: &buffers.workspace.passing,
            halfway_start: Places::of(ring, size_of::<T>()).halfway / size_of::<Brick<A>>(),
            pixels: &side.pixels,
            lit: &self.lit,
        };
        let (input, output) = (try_cast_slice_mut(input).ok()?, try_cast_slice(output).ok()?);
        Some((Compiled::<A, T>::get().exchange)(&self.queue, &pass, cursor, input, output))
    }
}

//! The precision of the arithmetic, which is chosen at run time.

/// A value in whichever precision the arithmetic is done.
pub(crate) enum Either<Single, Double> {
    Single(Single),
    Double(Double),
}

/// Evaluates `$body` with `$inner` bound to the contents of an [`Either`].
macro_rules! in_either {
    ($either:expr, |$inner:ident| $body:expr) => {
        match $either {
            $crate::base::either::Either::Single($inner) => $body,
            $crate::base::either::Either::Double($inner) => $body,
        }
    };
}
pub(crate) use in_either;

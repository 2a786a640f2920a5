//! The public interface, as another crate sees it. One program, so that it is compiled once.

mod accuracy;
mod calls;
mod own_fft;
mod problem;
mod rings;
mod tracks;

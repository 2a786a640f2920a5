//! Passes over finished images.

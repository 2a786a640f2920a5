//! From correlations to weighted samples.

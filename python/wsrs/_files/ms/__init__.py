"""Measurement Sets, through casacore."""

"""The measurement operator on arrays: plans, streams, their checks and the pyFFTW driver."""

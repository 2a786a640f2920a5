"""Predicts models into the columns of Measurement Sets."""

"""Reconstruct the sky from visibilities, by maximum entropy or CLEAN, on one wide-field plan."""

from wsrs.reconstruct._clean.arrays import clean
from wsrs.reconstruct._entropy.search import maximum_entropy
from wsrs.reconstruct._result import CleanResult, MaximumEntropyResult

__all__ = ["CleanResult", "MaximumEntropyResult", "clean", "maximum_entropy"]

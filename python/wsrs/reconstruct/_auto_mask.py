"""When an automatic mask closes, and CLEAN goes on to its final threshold inside it.

The mask's level is a multiple of the RMS, which at first is that of sidelobes. A mask that closed
then would shut out the faint sources for good.
"""

import math
from dataclasses import replace

from wsrs.reconstruct._minor_cycle import Limits

#: An RMS that has fallen below this fraction was not yet that of the noise.
_SETTLED = 0.9


class NoMask:
    """A threshold in σ is not final either, while the RMS is falling."""

    def __init__(self) -> None:
        self._rms = 0.0

    def goes_on(self, has_more: bool, peak: float, rms: float, has_model: bool) -> bool:
        """Call this once a cycle. `has_more` is false if Radler has reached its `limits`."""
        is_falling, self._rms = rms < _SETTLED * self._rms, rms
        return has_more or is_falling

    def limits(self, final: Limits, peak: float, rms: float) -> Limits:
        """For the next minor cycle."""
        return final


class PointMask:
    """It is made here, since Radler keeps the one of its first cycle, and misses later sources."""

    def __init__(self, sigmas: float) -> None:
        self._sigmas, self._rms, self._is_closed = sigmas, math.inf, False

    def goes_on(self, has_more: bool, peak: float, rms: float, has_model: bool) -> bool:
        is_settled, self._rms = rms >= _SETTLED * self._rms, rms
        if has_more or self._is_closed:
            return has_more
        self._is_closed = is_settled
        return has_model

    def limits(self, final: Limits, peak: float, rms: float) -> Limits:
        if self._is_closed:
            return replace(final, is_masked=True)
        return replace(final, sigmas=self._sigmas)


class ScaleMasks:
    """Only Radler knows each component's scale, so it makes these. They may have to be reopened."""

    def __init__(self, sigmas: float) -> None:
        self._sigmas, self._attempt = sigmas, 0
        self._closing_rms: float | None = None

    def goes_on(self, has_more: bool, peak: float, rms: float, has_model: bool) -> bool:
        was_early = rms < _SETTLED * (self._closing_rms or 0) and peak > self._sigmas * rms
        if was_early and not has_more:
            self._attempt, self._closing_rms = self._attempt + 1, None
        return has_more or was_early

    def limits(self, final: Limits, peak: float, rms: float) -> Limits:
        if self._closing_rms is None and (1 - final.depth) * peak <= self._sigmas * rms:
            self._closing_rms = rms
        return replace(final, attempt=self._attempt)

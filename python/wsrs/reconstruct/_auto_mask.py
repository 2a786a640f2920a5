"""When an automatic mask closes, and CLEAN goes on to its final threshold inside it.

The mask's level is a multiple of the RMS, which at first is that of sidelobes. A mask that closed
then would shut out the faint sources for good.
"""

import math
from dataclasses import replace

from wsrs.reconstruct._minor_cycle import Limits, Survey

#: An RMS that has fallen below this fraction was not yet that of the noise.
_SETTLED = 0.9


class NoMask:
    """A threshold in σ is not final either, while the RMS is falling."""

    is_closed = False

    def __init__(self) -> None:
        self._rms = 0.0

    def goes_on(self, has_more: bool, rms: float, has_model: bool) -> bool:
        """Call this once a cycle. `has_more` is false if the minor cycle reached its `limits`."""
        is_falling, self._rms = rms < _SETTLED * self._rms, rms
        return has_more or is_falling

    def limits(self, final: Limits, survey: Survey) -> Limits:
        """For the next minor cycle."""
        return final


class AutoMask:
    def __init__(self, sigmas: float | None, flux: float | None) -> None:
        """It closes at the higher of the two levels."""
        self._sigmas, self._flux = sigmas, flux or 0.0
        self._rms, self.is_closed = math.inf, False

    def goes_on(self, has_more: bool, rms: float, has_model: bool) -> bool:
        is_settled, self._rms = rms >= _SETTLED * self._rms, rms
        if has_more or self.is_closed:
            return has_more
        self.is_closed = is_settled
        return has_model

    def limits(self, final: Limits, survey: Survey) -> Limits:
        if self.is_closed:
            return replace(final, is_masked=True)
        level = max(final.threshold, self._flux, survey.level(self._sigmas))
        return replace(final, threshold=level)

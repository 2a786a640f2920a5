"""AIPS's flag table: each row is a rule that flags some samples. A zero in it means all."""

from dataclasses import dataclass

import numpy as np

#: Seconds. The table's times and the rows' are single-precision days.
_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class RowLabels:
    """What the rules ask about each of some rows."""

    #: Seconds from MJD 0, in the file's own time system.
    times: np.ndarray
    first: np.ndarray
    second: np.ndarray
    subarrays: np.ndarray


@dataclass(frozen=True, eq=False)
class FlagRules:
    """Each array has a row for each rule. IFs, channels and antennas count from 1."""

    sources: np.ndarray
    subarrays: np.ndarray
    setups: np.ndarray
    #: These four have two columns. All but the antennas are ranges, with both ends.
    antennas: np.ndarray
    times: np.ndarray
    bands: np.ndarray
    channels: np.ndarray
    #: A truth value for each place on the STOKES axis.
    correlations: np.ndarray

    def concerning(self, source: int | None, setup: int, band: int) -> np.ndarray:
        """The numbers of the rules for one field, if the file has several, and one window."""
        low, high = self.bands.T
        applies = (low <= band + 1) & ((band + 1 <= high) | (high <= 0))
        applies &= (self.setups <= 0) | (self.setups == setup)
        if source is not None:
            applies &= (self.sources <= 0) | (self.sources == source)
        return np.flatnonzero(applies)

    def flags(self, rules: np.ndarray, rows: RowLabels, shape: tuple[int, int]) -> np.ndarray:
        """(rows, channels, correlations), where `shape` is of a whole row."""
        flags = np.zeros((len(rows.times), *shape), bool)
        order = np.argsort(rows.times)
        begins = np.searchsorted(rows.times[order], self.times[rules, 0] - _TOLERANCE)
        ends = np.searchsorted(rows.times[order], self.times[rules, 1] + _TOLERANCE, "right")
        for place in np.flatnonzero(begins < ends):
            rule, chosen = rules[place], order[begins[place] : ends[place]]
            for antenna in self.antennas[rule][self.antennas[rule] > 0]:
                chosen = chosen[(rows.first[chosen] == antenna) | (rows.second[chosen] == antenna)]
            if self.antennas[rule, 0] == self.antennas[rule, 1] > 0:
                chosen = chosen[rows.first[chosen] == rows.second[chosen]]
            if self.subarrays[rule] > 0:
                chosen = chosen[rows.subarrays[chosen] == self.subarrays[rule]]
            low, high = self.channels[rule].tolist()
            channels = slice(max(low - 1, 0), high if high > 0 else None)
            flags[chosen, channels] |= self.correlations[rule, : shape[1]]
        return flags

"""The primary beams of a run's inputs, with the times at which each was observed."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wsrs._beams.interface import BeamChoice, PrimaryBeam
from wsrs._data.inputs import Input
from wsrs._data.selection import Selection
from wsrs._progress import Lines
from wsrs._settings.units import format_few


@dataclass(frozen=True, eq=False)
class Observed:
    """Of one input."""

    beam: PrimaryBeam
    #: By interval, its rows' distinct times. Empty if the beam is steady.
    stamps: Mapping[int, np.ndarray]

    def epochs(self, interval: int, seconds: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Runs of times, within which the beam is taken to be steady: the last time in each, the
        mean, and each one's share of the times.
        """
        if (stamps := self.stamps.get(interval)) is None:
            return np.zeros(1), np.zeros(1), np.ones(1)
        _, firsts, counts = np.unique((stamps - stamps[0]) // seconds, True, False, True)
        means = stamps[0] + np.add.reduceat(stamps - stamps[0], firsts) / counts
        return stamps[firsts + counts - 1], means, counts / len(stamps)


@dataclass(frozen=True, eq=False)
class Beams:
    """It can be sent to a worker."""

    by_name: Mapping[tuple[Path, int], Observed]

    def of(self, each: Input) -> Observed:
        return self.by_name[each.dataset.path, each.field.number]

    @property
    def entries(self) -> int:
        return max(each.beam.entries for each in self.by_name.values())

    @property
    def stations(self) -> int:
        return max(each.beam.stations for each in self.by_name.values())

    @property
    def is_simple(self) -> bool:
        """Whether each input's is the same for all its rows. Such beams are quick to compute."""
        return self.stations == 1 and all(each.beam.is_steady for each in self.by_name.values())

    def labelled(self, selection: Selection) -> Selection:
        """Its samples have what the beams depend on. A simple beam gains nothing from facets."""
        if (settings := selection.settings).rules.beam_in_facets is None and self.is_simple:
            rules = replace(settings.rules, beam_in_facets=False)
            selection = replace(selection, settings=replace(settings, rules=rules))
        is_needed = len(selection.inputs) > 1 or not self.is_simple
        return replace(selection, has_labels=selection.has_labels or is_needed)

    def summary(self) -> Lines:
        names = dict.fromkeys(each.beam.name for each in self.by_name.values())
        return [("primary", f"beam of {format_few(names)}")]


def open_beams(selection: Selection) -> Beams | None:
    """None if the settings ask for none. An unknown telescope or band is refused here."""
    settings, rules, found = selection.settings, selection.settings.rules, {}
    if not settings.has_beam_model:
        return None
    from wsrs._beams.choose import open_beam  # the models take a twentieth of a small job to load

    choice = BeamChoice(
        model=settings.primary_beam_model,
        is_differential=rules.use_differential_lofar_beam,
        mode=rules.beam_mode,
        normalisation=rules.beam_normalisation_mode,
        mwa_path=None if rules.mwa_path is None else Path(rules.mwa_path).absolute(),
    )
    for each in (each for each in selection.inputs if each.windows):
        freq = np.concatenate([channels.freq for channels in each.windows.values()])
        beam = open_beam(each.dataset, each.field, freq, choice, each.column)
        stamps = {} if beam.is_steady else _stamps(selection, each)
        found[each.dataset.path, each.field.number] = Observed(beam, stamps)
    return Beams(found)


def _stamps(selection: Selection, of: Input) -> dict[int, np.ndarray]:
    found = defaultdict(list)
    for interval, chunk in selection.chunks(of, range(of.dataset.rows), of.dataset.chunk_samples):
        if (times := (times := np.unique(chunk.times()))[np.isfinite(times)]).size:
            found[interval].append(times)
    return {interval: np.unique(np.concatenate(parts)) for interval, parts in found.items()}

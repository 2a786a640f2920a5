"""Tells of samples that were dropped, and of files that gave none."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from wsrs._data.inputs import Input
from wsrs._data.samples import DropReason, Extent, SampleCounts
from wsrs._data.selection import PlaneKey, Selection
from wsrs._data.spectral_frames import warn_of_drift
from wsrs._flags import flag
from wsrs._settings.stokes import PARALLEL_HANDS
from wsrs._settings.units import format_few, format_numbers

_ADVICE = {
    DropReason.NOT_FINITE: "their value, weight or uvw is NaN or infinite, yet they are unflagged",
    DropReason.NO_CONTINUUM: "too many of their line-free channels are flagged",
    DropReason.BEYOND_NYQUIST: "a smaller {scale} would keep them",
}


class Losses:
    """Warns of each kind of loss when it is first seen, and again at the end if it has grown."""

    def __init__(self, selection: Selection) -> None:
        self._selection, self._is_concluded = selection, False
        self._counts: dict[PlaneKey, SampleCounts] = {}
        self._told = Counter[DropReason]()

    def note(self, counts: Mapping[PlaneKey, SampleCounts]) -> None:
        """A plane's counts may come more than once."""
        self._counts |= counts
        new = SampleCounts.total(counts.values())
        if new.used and any(new.dropped[why] and not self._told[why] for why in _ADVICE):
            self._warn(SampleCounts.total(self._counts.values()))

    def conclude(self) -> None:
        """Once every plane is counted."""
        if not self._is_concluded:
            self._is_concluded, total = True, SampleCounts.total(self._counts.values())
            require_samples(self._selection, total, self._selection.settings.rules.allows_empty)
            self._warn(total)
            _warn_of_empty_inputs(self._selection, total.extents)
            warn_of_drift(self._selection, total.extents)
            _warn_of_empty_planes(self._selection, self._counts)

    def _warn(self, total: SampleCounts) -> None:
        for why, advice in _ADVICE.items():
            if (count := total.dropped[why]) > self._told[why]:
                some = f"{count:,} samples {why.value}" + " in all" * bool(self._told[why])
                warnings.warn(f"dropped {some}: {advice.format(scale=flag.scale)}", stacklevel=2)
                self._told[why] = count


def require_samples(selection: Selection, counts: SampleCounts, only_warns: bool = False) -> None:
    if counts.used:
        return
    causes = ", ".join(f"{count:,} are {why}" for count, why in counts.causes)
    remedy = f"; use a smaller {flag.scale}" * bool(counts.dropped[DropReason.BEYOND_NYQUIST])
    if counts.dropped[DropReason.NO_CONTINUUM]:
        remedy += f"; give {flag.continuum_channels} that are not flagged"
    if counts.dropped[DropReason.FLAGGED] and not remedy:
        found = (_why_flagged(selection, each) for each in selection.inputs)
        remedy = "".join(f"; {cause}" for cause in dict.fromkeys(found) if cause)
    problem = f"nothing to image in {selection.names}: of {counts.read:,} samples, {causes}{remedy}"
    if not only_warns:
        raise ValueError(problem)
    warnings.warn(problem, stacklevel=2)  # a pipeline goes on to its next file


def _why_flagged(selection: Selection, of: Input) -> str | None:
    """The column that leaves no sample of a correlation that is needed, if one does. It reads."""
    # By the file's name for each: the correlations for which it lets some sample through.
    weighted, unflagged = defaultdict[str, set[str]](set), defaultdict[str, set[str]](set)
    needed, has_rows = set[str](), False
    for _, whole in selection.chunks(of, range(of.dataset.rows), 1 << 22):
        channels, names = of.windows[whole.window], of.dataset.windows[whole.window].correlations
        if whole.is_autocorrelation.all():
            continue
        needed |= {names[hand] for each in channels.combinations.values() for hand in each.hands}
        chunk = whole.take(~(whole.is_autocorrelation | whole.is_flagged))
        has_rows |= bool(len(chunk.uvw))
        span = slice(int(channels.numbers.min()), int(channels.numbers.max()) + 1)
        for piece in chunk.pieces(None, span) if len(chunk.uvw) else ():
            weighted[piece.names[0]].update(
                np.compress((piece.weights > 0).any(axis=(0, 1)), names)
            )
            is_clear = [True] * len(names) if piece.flags is None else ~piece.flags.all(axis=(0, 1))
            unflagged[piece.names[1]].update(np.compress(is_clear, names))
    if needed and not has_rows:
        return "FLAG_ROW is set in every row"
    for passed, fault in (
        (unflagged, "flags every sample"),
        (weighted, "is zero or less throughout"),
    ):
        if lost := sorted(needed.difference(*passed.values())):
            cause = f"{' and '.join(passed)} {fault}"
            if others := sorted(needed.difference(lost)):
                usable = next((n for n in others if n in PARALLEL_HANDS), ",".join(others))
                return f"{cause} for {' and '.join(lost)}; try {flag.pol} {usable}"
            is_spectrum = list(passed) == ["WEIGHT_SPECTRUM"]
            return cause + "; fill that column, or remove it so that WEIGHT is used" * is_spectrum
    return None


def _warn_of_empty_planes(selection: Selection, counts: Mapping[PlaneKey, SampleCounts]) -> None:
    """Those that are empty in every interval and polarisation."""
    filled = {key.band for key, own in counts.items() if own.used}
    empty = set(range(len(selection.bands))) - filled
    if not filled or not empty or selection.settings.rules.counts_channels:
        return
    gaps = {band for band in empty if not selection.keys(0, [band])}
    for bands, cause in (gaps, "no channel lies"), (empty - gaps, "every sample is dropped"):
        if bands:
            numbers = format_few(format_numbers(bands).split(","), 12)
            problem = f"{cause} in plane{'s' * (len(bands) > 1)} {numbers}"
            warnings.warn(f"{problem}, which the cube has as NaN", stacklevel=2)


def _warn_of_empty_inputs(selection: Selection, extents: Mapping[int, Extent]) -> None:
    """`extents` has those that gave any sample."""
    settings = selection.settings
    # A polarised part, or a difference from a model, may truly be zero.
    expects_flux = settings.subtract is None and not {"I", *PARALLEL_HANDS}.isdisjoint(
        settings.pols
    )
    for number, each in enumerate(selection.inputs if extents else ()):
        name, extent = each.dataset.path.name, extents.get(number)
        if selection.paths.count(each.dataset.path) > 1:
            name = f"field {each.field.number} of {name}"
        if extent is None and each.windows:
            cause = _why_flagged(selection, each)
            warnings.warn(f"{name} gives no sample" + f": {cause}" * bool(cause), stacklevel=2)
        if extent is not None and expects_flux and not extent.has_values:
            others = [column for column in each.dataset.columns if column != each.column]
            remedy = f"; {flag.column} can be {', '.join(others)}" * bool(others)
            warnings.warn(f"{each.column} of {name} is all zero{remedy}", stacklevel=2)
        if extent is not None and not extent.has_baselines:
            warnings.warn(f"the uvw of {name} are all zero; compute them first", stacklevel=2)

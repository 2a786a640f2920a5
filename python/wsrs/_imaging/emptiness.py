"""Says why files gave nothing. It reads them again, so it is asked only when they did."""

import warnings
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from wsrs._imaging.extent import Extent
from wsrs._imaging.selection import Input, Selection
from wsrs._imaging.stokes import PARALLEL_HANDS


def why_flagged(selection: Selection, of: Input) -> str | None:
    """The column that leaves no sample of a correlation that is needed, if one does."""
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
        span = slice(int(channels.numbers[0]), int(channels.numbers[-1]) + 1)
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
                return f"{cause} for {' and '.join(lost)}; try --pol {others[0]}"
            is_spectrum = list(passed) == ["WEIGHT_SPECTRUM"]
            return cause + "; fill that column, or remove it so that WEIGHT is used" * is_spectrum
    return None


def warn_of_empty_inputs(selection: Selection, extents: Mapping[int, Extent]) -> None:
    """`extents` has those that gave any sample."""
    options = selection.options
    # A polarised part, or a difference from a model, may truly be zero.
    expects_flux = options.subtract is None and not {"I", *PARALLEL_HANDS}.isdisjoint(options.pols)
    for number, each in enumerate(selection.inputs if extents else ()):
        name, extent = each.dataset.path.name, extents.get(number)
        if selection.paths.count(each.dataset.path) > 1:
            name = f"field {each.field.number} of {name}"
        if extent is None and each.windows:
            cause = why_flagged(selection, each)
            warnings.warn(f"{name} gives no sample" + f": {cause}" * bool(cause), stacklevel=2)
        if extent is not None and expects_flux and not extent.has_values:
            others = [column for column in each.dataset.columns if column != each.column]
            remedy = f"; --column can be {', '.join(others)}" * bool(others)
            warnings.warn(f"{each.column} of {name} is all zero{remedy}", stacklevel=2)
        if extent is not None and not extent.has_baselines:
            warnings.warn(f"the uvw of {name} are all zero; compute them first", stacklevel=2)

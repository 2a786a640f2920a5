"""Divides the rows of files between workers."""

from collections.abc import Sequence

from wsrs._imaging.selection import Source

#: A source's place in its selection, and some of its rows.
Rows = tuple[int, range]

_STRIPES = 16


def divide(sources: Sequence[Source], workers: int) -> list[list[Rows]]:
    """At most `workers` shares of about as many samples, which together hold each row once."""
    # Neighbouring rows occupy the fewest tiles and layers. But where other fields or windows are
    # left out, the wanted rows may lie together anywhere, so workers get stripes from all over.
    is_even = all(s.rows in (0, sum(s.dataset.contents.values())) for s in sources)
    pieces = workers * (1 if is_even else _STRIPES)
    total, before = sum(source.samples for source in sources), 0
    shares: list[list[Rows]] = [[] for _ in range(workers)]
    for number, source in enumerate(sources):
        if not (samples := source.samples):
            continue
        rows = source.dataset.rows
        first, last = (edge * pieces // total for edge in (before, before + samples))
        for piece in range(first, last + 1):
            start, stop = (
                min(rows, max(0, (edge * total // pieces - before) * rows // samples))
                for edge in (piece, piece + 1)
            )
            if start < stop:
                shares[piece % workers].append((number, range(start, stop)))
        before += samples
    return [share for share in shares if share]

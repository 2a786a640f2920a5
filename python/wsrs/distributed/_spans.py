"""Divides the rows of files between workers."""

from collections.abc import Sequence

from wsrs._imaging.selection import Input, Span

_STRIPES = 16


def divide(inputs: Sequence[Input], workers: int) -> list[list[Span]]:
    """At most `workers` partitions of about as many samples, which together hold each row once."""
    # Neighbouring rows occupy the fewest tiles and layers. But where other fields or windows are
    # left out, the wanted rows may lie together anywhere, so workers get stripes from all over.
    is_even = all(i.rows in (0, sum(i.dataset.contents.values())) for i in inputs)
    pieces = workers * (1 if is_even else _STRIPES)
    total, before = sum(each.samples for each in inputs), 0
    partitions: list[list[Span]] = [[] for _ in range(workers)]
    for number, each in enumerate(inputs):
        if not (samples := each.samples):
            continue
        rows = each.dataset.rows
        first, last = (edge * pieces // total for edge in (before, before + samples))
        for piece in range(first, last + 1):
            start, stop = (
                min(rows, max(0, (edge * total // pieces - before) * rows // samples))
                for edge in (piece, piece + 1)
            )
            if start < stop:
                partitions[piece % workers].append((number, range(start, stop)))
        before += samples
    return [spans for spans in partitions if spans]

"""The partition that holds its samples in memory, and grids each band with one plan."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from wsrs import Plan
from wsrs._imaging.beam import Spacings, with_spacings
from wsrs._imaging.partition import Counts, Gridded, KeepingPartition, Setup, Totals, Use
from wsrs._imaging.psf import Kind, values_of, weights_of
from wsrs._imaging.reader import Reader
from wsrs._imaging.samples import Samples
from wsrs._imaging.selection import ImageKey, Selection, Span
from wsrs._imaging.weights import Weighting
from wsrs._progress import report


class HeldPartition(KeepingPartition):
    def __init__(self, selection: Selection, spans: Sequence[Span]) -> None:
        super().__init__(selection, spans)
        # All by `ImageKey.coordinates`.
        self._samples: dict[tuple[int, int], list[Samples]] = {}
        self.plans: dict[tuple[int, int], Plan] = {}
        self._seconds: dict[tuple[int, int], float] = {}
        self._is_cut = False

    def load(self, setup: Setup) -> Totals[None]:
        super().load(Setup(setup.room))  # the survey may come before the pixels are known
        assert self._reader is not None
        if setup.geometry is not None and not self._is_cut:
            for samples in self._of(self.selection.keys):
                self._reader.drop_beyond_nyquist(samples, setup.geometry)
            self._is_cut = True
        return super().load(setup)

    def _keep(self, setup: Setup, reader: Reader) -> None:
        kept = defaultdict(list)
        total, _ = self._size(reader, 1, False)
        size, done = max(each.dataset.chunk_samples for each in reader.inputs), 0
        for samples in self._read(reader, size, with_values=True):
            kept[samples.keys[0].coordinates].append(samples)
            report(min(1.0, (done := done + samples.size) / total))
        self._samples = dict(kept)

    def _visit(
        self, setup: Setup, keys: Sequence[ImageKey], use: Use, *, with_values: bool
    ) -> Counts:
        counts, held = self.load(setup).counts, self._of(keys)
        for done, samples in enumerate(held, start=1):
            use([samples])
            report(done / len(held))
        return {key: counts[key] for key in keys if key in counts}

    def _for_changing(self, setup: Setup, weighting: Weighting) -> Iterator[Samples]:
        return iter(self._of(weighting.keys))

    def _image(self, setup: Setup, key: ImageKey, kind: Kind) -> Gridded:
        plan, held = self._plan(setup, key), self._samples[key.coordinates]
        image = plan.dirty(values_of(held, key, kind, setup.pixels), weights_of(held, key))
        is_wanted = kind is (Kind.PSF if self.selection.options.wsclean else Kind.DIRTY)
        spacings = with_spacings(Spacings(), held * is_wanted, key, setup.pixels)
        return Gridded({kind: image}, spacings=spacings, layers=plan.layers)

    def _normal(self, setup: Setup, key: ImageKey, model: np.ndarray) -> np.ndarray:
        weights = weights_of(self._samples[key.coordinates], key)
        return self._plan(setup, key).normal(model, weights)

    def _normal_seconds(self, setup: Setup, key: ImageKey) -> float:
        if key.coordinates not in self._seconds:
            self._plan(setup, key)
        return 2 * self._seconds[key.coordinates]

    def _drop_plans(self) -> None:
        self.plans.clear()

    def _of(self, keys: Sequence[ImageKey]) -> list[Samples]:
        wanted = set(keys)
        nearby = (self._samples.get(c, []) for c in sorted({key.coordinates for key in keys}))
        return [own for some in nearby for each in some if (own := each.only(wanted)).keys]

    def _plan(self, setup: Setup, key: ImageKey) -> Plan:
        """The last is kept, as the next call is likely to want it."""
        if key.coordinates not in self.plans:
            self.plans.clear()
            held, options = self._samples[key.coordinates], self.selection.options
            self.plans[key.coordinates] = Plan.from_blocks(
                [(each.uvw, each.freq) for each in held],
                setup.pixels,
                flags=[each.dead_row_flags() for each in held],
                max_memory=setup.room - options.image_bytes(setup.pixels.shape),
                **options.for_gridder,
            )
            self._seconds[key.coordinates] = self.plans[key.coordinates]._core.seconds
        return self.plans[key.coordinates]

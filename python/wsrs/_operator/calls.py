"""Takes a user's arrays through an engine, one plane of their leading axes at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, Protocol

import numpy as np

from wsrs import _progress
from wsrs._operator.arrays import Array, Numbers, Output, Shape, flat, leading_shape, numbers
from wsrs._operator.blocks import Block, BlockWeights, Weights
from wsrs._operator.errors import NotFinite
from wsrs._operator.geometry import ImageGeometry

Observer = Callable[[float], None]
# Pairs of a stage's name and its seconds.
Seconds = Iterable[tuple[str, float]]


class Engine(Protocol):
    """Does one plane, on flat arrays of the right type, and raises `NotFinite`."""

    def dirty(
        self, vis: list[Array], weights: list[Weights], image: Array, observer: Observer, /
    ) -> Seconds: ...

    def predict(self, image: Array, vis: list[Array], observer: Observer, /) -> Seconds: ...


class Normal(Protocol):
    def normal(
        self, model: Array, weights: list[Weights], image: Array, observer: Observer, /
    ) -> Seconds: ...


class NormalEngine(Engine, Normal, Protocol): ...


class ComplexImages:
    """An engine for complex images, whose two parts go through a real one in turn."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def dirty(
        self, vis: list[Array], weights: list[Weights], image: Array, observer: Observer
    ) -> Seconds:
        part = np.empty(image.shape, image.real.dtype)
        seconds = [*self._engine.dirty(vis, weights, part, _part_of(observer, 0, 2))]
        image.real = part
        with np.errstate(invalid="ignore"):  # a sample that is ignored may be infinite
            turned = [-1j * each for each in vis]  # Im z = Re(−i z)
        seconds += self._engine.dirty(turned, weights, part, _part_of(observer, 1, 2))
        image.imag = part
        return seconds

    def predict(self, image: Array, vis: list[Array], observer: Observer) -> Seconds:
        others = list(map(np.empty_like, vis))
        seconds = [*self._engine.predict(image.real.copy(), vis, _part_of(observer, 0, 2))]
        seconds += self._engine.predict(image.imag.copy(), others, _part_of(observer, 1, 2))
        for total, other in zip(vis, others, strict=True):
            other *= 1j
            total += other
        return seconds


class Call:
    """One call. If `listed`, the user gives and gets lists, with an array for each block."""

    def __init__(
        self, blocks: Sequence[Block], listed: bool, geometry: ImageGeometry, dtype: np.dtype[Any]
    ) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._blocks, self._listed, self._geometry = blocks, listed, geometry
        self._complex, self._real = dtype, np.finfo(dtype).dtype
        # The user's arrays by name and block, for naming a bad value and keeping outputs apart.
        self._inputs: dict[tuple[str, int], Array] = {}

    def dirty(self, engine: Engine, vis: Any, weights: Any, out: Any) -> Array:
        return self._image(engine, vis, weights, out, self._real)

    def adjoint(self, engine: Engine, vis: Any, weights: Any) -> Array:
        return self._image(ComplexImages(engine), vis, weights, None, self._complex)

    def _image(self, engine: Engine, vis: Any, weights: Any, out: Any, dtype: Any) -> Array:
        given, leading = self.visibilities(vis)
        all_weights = self.weights(weights, leading, [mask for _, mask in given])
        image = self._output("out", out, leading + self._geometry.shape, dtype)
        for plane, observer in _planes(leading):
            planes = [flat(values[plane], self._complex) for values, _ in given]
            plane_weights = [each.plane(plane, self._real) for each in all_weights]
            pixels = image.begin(plane)
            with self.naming_faults(plane):
                self._count(engine.dirty(planes, plane_weights, pixels, observer))
            image.finish(plane, pixels)
        return image.result

    def predict(self, engine: Engine, image: Any, out: Any) -> Any:
        model, leading = self.model(image, complex_too=True)
        engine = ComplexImages(engine) if np.iscomplexobj(model.values) else engine
        return self.predict_read(engine, model, leading, out)

    def predict_read(self, engine: Engine, model: Numbers, leading: Shape, out: Any = None) -> Any:
        self._inputs["image", 0] = model.values
        flags, outputs = [block.flags(leading) for block in self._blocks], []
        for number, (block, given) in enumerate(self._with_blocks("out", out)):
            shape = leading + block.shape
            outputs.append(self._output(f"out{block.label}", given, shape, self._complex))
            self._inputs["out", number] = outputs[-1].result
        for plane, observer in _planes(leading):
            planes = [output.begin(plane) for output in outputs]
            with self.naming_faults(plane):
                self._count(engine.predict(self.pixels(model, plane), planes, observer))
            for output, written, flagged in zip(outputs, planes, flags, strict=True):
                if flagged is not None:
                    written[flagged[plane].ravel()] = 0
                output.finish(plane, written)
        results = [output.result for output in outputs]
        return results if self._listed else results[0]

    def normal(self, engine: Normal, image: Any, weights: Any) -> Array:
        model, leading = self.model(image)
        all_weights = self.weights(weights, leading, [None] * len(self._blocks))
        result = np.empty(leading + self._geometry.shape, self._real)
        for plane, observer in _planes(leading):
            plane_weights = [each.plane(plane, self._real) for each in all_weights]
            pixels, target = self.pixels(model, plane), result[plane].reshape(-1)
            with self.naming_faults(plane):
                self._count(engine.normal(pixels, plane_weights, target, observer))
        return result

    def visibilities(self, vis: Any) -> tuple[list[Numbers], Shape]:
        """Each block's visibilities, and the shape of their leading axes."""
        read = [block.visibilities(each) for block, each in self._with_blocks("vis", vis)]
        shapes = {leading for _, leading in read}
        if len(shapes) > 1:
            raise ValueError(f"vis has leading axes {sorted(shapes)}; give all blocks the same")
        self._inputs |= {("vis", number): each.values for number, (each, _) in enumerate(read)}
        return [each for each, _ in read], shapes.pop() if shapes else ()

    def weights(
        self, weights: Any, leading: Shape, masks: list[Array | None]
    ) -> list[BlockWeights]:
        pairs = zip(self._with_blocks("weights", weights), masks, strict=True)
        read = [block.weights(each, leading, mask) for (block, each), mask in pairs]
        for number, (values, _) in enumerate(read):
            if values is not None:
                self._inputs["weights", number] = values
        return read

    def model(self, image: Any, *, complex_too: bool = False) -> tuple[Numbers, Shape]:
        model = numbers("image", image, complex_too=complex_too)
        self._inputs["image", 0] = model.values
        return model, leading_shape("image", model.values, self._geometry.shape, "(ny, nx)")

    def pixels(self, model: Numbers, plane: Shape) -> Array:
        values = model.values[plane]
        if model.mask is not None:
            values = np.where(model.mask[plane], 0, values)
        return flat(values, self._complex if np.iscomplexobj(values) else self._real)

    @contextmanager
    def naming_faults(self, plane: Shape) -> Iterator[None]:
        """Restates a non-finite value's place in the user's own terms."""
        try:
            yield
        except NotFinite as fault:
            place = fault.name, fault.block, fault.row, fault.column
            raise NotFinite(self._describe(plane, *place), *place) from None

    def _describe(self, plane: Shape, name: str, block: int, row: int, column: int) -> str:
        label, index, remedy = "", (*plane, row, column), "replace or mask it"
        if name != "image":
            label, remedy = self._blocks[block].label, "flag the sample or give it zero weight"
            index = index[: len(plane) + len(self._blocks[block].shape)]
        if name == "uvw":
            return f"uvw{label}[{row}, {column}] is not finite; flag the row"
        value = self._inputs[name, block][index]
        problem = f"too large for {self._real}" if np.isfinite(value) else "not finite"
        return f"{name}{label}{list(index)} is {value}, which is {problem}; {remedy}"

    def _with_blocks(self, name: str, value: Any) -> list[tuple[Block, Any]]:
        values = per_block(name, value, len(self._blocks)) if self._listed else [value]
        return list(zip(self._blocks, values, strict=True))

    def _output(self, name: str, out: Any, shape: Shape, dtype: np.dtype[Any]) -> Output:
        return Output(name, out, shape, dtype, list(self._inputs.values()))

    def _count(self, seconds: Seconds) -> None:
        for stage, duration in seconds:
            self.seconds[stage] += duration


def per_block(name: str, value: Any, count: int) -> Sequence[Any]:
    if value is None:
        return [None] * count
    remedy = f"give a list with an item for each of the {count} blocks"
    if not isinstance(value, Sequence):
        raise TypeError(f"{name} is a {type(value).__name__}; {remedy}")
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} items; {remedy}")
    return value


def _part_of(observer: Observer, number: int, parts: int) -> Observer:
    """An observer for one of several equal parts of the work."""
    return lambda fraction: observer((number + fraction) / parts)


def _planes(leading: Shape) -> Iterator[tuple[Shape, Observer]]:
    for number, plane in enumerate(product(*map(range, leading))):
        yield plane, _part_of(_progress.report, number, math.prod(leading))
    _progress.report(1.0)

"""Reads amplitudes and phases from an H5parm, the format of DP3's and LoSoTo's solutions."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsrs._files.output import stamp_of
from wsrs._files.sky import unit_vectors

#: In the order in which they are read, whatever the file's.
AXES = ("time", "freq", "ant", "dir", "pol")
_KINDS = ("amplitude", "phase")
#: A matrix's entries, row by row. With any other labels, the file's order is taken to be that.
_POLS = (["XX", "YY"], ["RR", "LL"], ["XX", "XY", "YX", "YY"], ["RR", "RL", "LR", "LL"])


class _Unusable(ValueError):
    """Its message is whole, unlike those of h5py and NumPy."""


@dataclass(frozen=True, eq=False)
class Soltab:
    name: str
    kind: str
    #: Each axis's values, in the file's order of axes: seconds from MJD 0, Hz, or names.
    axes: Mapping[str, np.ndarray]

    def values(self, axis: str) -> np.ndarray:
        """Along an axis that the table lacks, one solution serves everywhere."""
        return self.axes.get(axis, np.zeros(1))

    @property
    def entries(self) -> np.ndarray:
        """The place of each of a matrix's 1, 2 or 4 entries along the axis pol."""
        labels = [str(label).upper() for label in self.values("pol")]
        order = next((known for known in _POLS if sorted(known) == sorted(labels)), None)
        return np.array(list(map(labels.index, order)) if order else range(len(labels)))


@dataclass(frozen=True, eq=False)
class H5parm:
    """It holds nothing open, so it can be sent to another process."""

    path: Path
    stamp: str
    soltabs: Sequence[Soltab]
    #: Their names, and their unit vectors in J2000.
    directions: Sequence[str]
    positions: np.ndarray

    @property
    def entries(self) -> int:
        """Of each gain: 1 for a scalar, 2 for a diagonal matrix, or 4."""
        return max(len(soltab.entries) for soltab in self.soltabs)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The place of the direction that is nearest to each of some unit vectors."""
        return np.array([((self.positions - at) ** 2).sum(axis=1).argmin() for at in points])

    @np.errstate(all="ignore")
    def read(self, soltab: Soltab, chosen: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
        """Factors of the gains at these places along each of `AXES`, with zero for flagged ones."""
        places = dict(zip(AXES, chosen, strict=True))
        spans = {axis: slice(own.min(), own.max() + 1) for axis, own in places.items()}
        span = tuple(spans.get(axis, 0) for axis in soltab.axes)
        with _opened(self.path) as file:
            if stamp_of([self.path]) != self.stamp:
                raise _Unusable(f"{self.path} has changed since the run began; begin it afresh")
            group = file[soltab.name]
            values = group["val"][span]
            is_good = np.isfinite(values)
            if "weight" in group:
                is_good &= group["weight"][span] > 0
        if soltab.kind == "phase":
            phases, values = values.astype(np.finfo(dtype).dtype), np.empty(values.shape, dtype)
            values.real, values.imag = np.cos(phases), np.sin(phases)
        values[~is_good] = 0
        stored = [axis for axis in soltab.axes if axis in AXES]
        stored += [axis for axis in AXES if axis not in stored]
        values = values.reshape(*values.shape, *[1] * (len(AXES) - values.ndim))
        values = values.transpose([stored.index(axis) for axis in AXES])
        for number, (axis, own) in enumerate(places.items()):
            if not np.array_equal(own - spans[axis].start, range(values.shape[number])):
                values = values.take(own - spans[axis].start, axis=number)
        return np.asarray(values)


def open_h5parm(path: Path, names: Sequence[str] | None, option: str) -> H5parm:
    """`names` are as in phase000 or sol001/phase000. Without any, the file must leave no doubt.
    `option` is what the user gives them with.
    """
    with _opened(path) as file:
        groups = {
            f"{name}/{own}": group
            for name, solset in file.items()
            for own, group in getattr(solset, "items", tuple)()
            if hasattr(group, "keys") and "val" in group
        }
        chosen = _chosen(path, list(groups), names, option)
        soltabs = [_soltab(path, name, groups[name], option) for name in chosen]
        directions = soltabs[0].axes["dir"].tolist()
        positions = _positions(path, file[chosen[0].split("/")[0]], directions)
    kinds = [soltab.kind for soltab in soltabs]
    if len(set(kinds)) < len(kinds):
        problem = f"{', '.join(chosen)} hold {max(kinds, key=kinds.count)}s more than once"
        raise ValueError(f"{path}: {problem}; name one table of each kind with {option}")
    entries = {soltab.kind: len(soltab.entries) for soltab in soltabs}
    if 4 in entries.values() and (entries.get("amplitude") != 4 or entries.get("phase") == 2):
        problem = "full Jones matrices need amplitudes and phases of the same four polarisations"
        raise ValueError(f"{path}: {problem}; name both tables with {option}")
    for soltab in soltabs[1:]:
        if lacking := set(directions) ^ set(soltab.axes["dir"].tolist()):
            problem = f"only one of {' and '.join(chosen)} has the direction {min(lacking)!r}"
            raise ValueError(f"{path}: {problem}; give tables of the same directions")
    return H5parm(path, stamp_of([path]), soltabs, directions, positions)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file; give an H5parm that this machine can read")
    try:
        # Another program that has it open would hold the lock.
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except _Unusable:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        cause = " ".join(str(error).strip("'\"").split())
        raise ValueError(
            f"{path} is damaged, or is no H5parm ({cause}); give a whole one"
        ) from None


def _chosen(path: Path, present: list[str], names: Sequence[str] | None, option: str) -> list[str]:
    listed = ", ".join(present[:20])
    if not present:
        raise _Unusable(f"{path} has no table of solutions; give an H5parm")
    chosen = [] if names else present
    for name in names or ():
        if not (found := [each for each in present if name in (each, each.split("/")[1])]):
            raise _Unusable(f"{path} has no table {name!r}; {option} can name {listed}")
        chosen += found
    if len({name.split("/")[0] for name in chosen}) > 1:
        remedy = f"with {option}, name tables of one in full: {listed}"
        raise _Unusable(f"{path} has several solution sets; {remedy}")
    return chosen


def _soltab(path: Path, name: str, group: Any, option: str) -> Soltab:
    title = _text(group.attrs.get("TITLE", "")) or name.split("/")[1].rstrip("0123456789")
    where, kind = f"{path}: {name}", next((k for k in _KINDS if title.lower().endswith(k)), None)
    if kind is None:
        remedy = f"turn it into phases, or name only amplitudes and phases with {option}"
        raise _Unusable(f"{where} holds {title!r}, which cannot be applied; {remedy}")
    order = [axis.strip() for axis in _text(group["val"].attrs["AXES"]).split(",")]
    axes = {axis: np.atleast_1d(group[axis][()]) for axis in order}
    shape = tuple(map(len, axes.values()))
    for array in (group[key] for key in ("val", "weight") if key in group):
        if array.shape != shape or 0 in shape or array.dtype.kind not in "fiub":
            problem = f"has {array.dtype} of shape {array.shape} on the axes {shape}"
            raise _Unusable(f"{where} {problem}; the file is damaged")
    for axis in "ant", "dir":
        if axis not in axes:
            raise _Unusable(f"{where} has no axis {axis}; give solutions by antenna and direction")
    for axis, values in axes.items():
        if axis in AXES[:2]:
            axes[axis] = values.astype(float)
        else:
            axes[axis] = np.array([_text(value) for value in values])
        if axis in AXES[:2] and not np.isfinite(axes[axis]).all():
            raise _Unusable(f"{where} has a {axis} that is not finite; the file is damaged")
        if axis in AXES[2:4] and len(set(axes[axis])) < len(values):
            raise _Unusable(f"{where} has a name twice on its axis {axis}; give each its own")
        if len(values) not in {"pol": (1, 2, 4)}.get(axis, (1,)) and axis not in AXES[:4]:
            problem = f"has {len(values)} values on the axis {axis}"
            raise _Unusable(f"{where} {problem}; give scalar, diagonal or full Jones gains")
    return Soltab(name, kind, axes)


def _positions(path: Path, solset: Any, directions: Sequence[str]) -> np.ndarray:
    rows = solset["source"][()] if "source" in solset else ()
    known = {_text(row["name"]).strip("[]"): np.ravel(row["dir"]).astype(float) for row in rows}
    for name in directions:
        where = known.get(name.strip("[]"), np.empty(0))
        if where.shape != (2,) or not (np.abs(where) <= [4 * np.pi, np.pi / 2 + 1e-6]).all():
            problem = f"the direction {name!r} has no position in the table source"
            raise _Unusable(f"{path}: {problem}; give each its RA and Dec in radians")
    return unit_vectors(np.array([known[name.strip("[]")] for name in directions]))


def _text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return text.partition("\0")[0].strip() if isinstance(text, str) else ""

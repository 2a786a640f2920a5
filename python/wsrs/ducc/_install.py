"""Puts our functions into ducc0's own modules, so that every way of importing them finds ours."""

import sys
import warnings
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType

from wsrs.ducc import _wgridder, experimental

_REPLACED = {
    "ducc0": [],
    "ducc0.wgridder": ["dirty2ms", "dirty2vis", "ms2dirty", "vis2dirty"],
    "ducc0.wgridder.experimental": experimental.__all__,
}


def install() -> None:
    """Replaces the functions of `ducc0.wgridder` with these, in this process and its forks.

    The rest of ducc0 is left alone. If ducc0 is not installed, a module with only these functions
    stands in for it. Call this before importing code that has `from ducc0.wgridder import …`;
    a warning names the modules for which it is too late. Calling it again does nothing.

    `python -m wsrs.ducc COMMAND` does the same in every Python process that a command starts.
    """
    displaced = []
    for path, names in _REPLACED.items():
        module = _import_or_stand_in(path)
        for name in names:
            ours = getattr(_wgridder, name)
            if (theirs := getattr(module, name, ours)) is not ours:
                displaced.append(theirs)
            setattr(module, name, ours)
    if displaced and (late := _modules_holding(displaced)):
        problem = f"ducc0's own gridder stays in use in {', '.join(late)}"
        remedy = "call wsrs.ducc.install() before it is imported there"
        warnings.warn(f"{problem}; {remedy}", RuntimeWarning, stacklevel=2)


def _import_or_stand_in(path: str) -> ModuleType:
    try:
        return import_module(path)
    except ModuleNotFoundError as error:
        if error.name != path:
            raise
    module = sys.modules[path] = module_from_spec(ModuleSpec(path, None, is_package=True))
    parent, _, name = path.rpartition(".")
    if parent:
        setattr(sys.modules[parent], name, module)
    return module


def _modules_holding(functions: list[object]) -> list[str]:
    wanted = set(map(id, functions))
    return sorted(
        name
        for name, module in sys.modules.copy().items()
        # Looking into a lazy module, which is of a subclass, would load it.
        if type(module) is ModuleType and name.partition(".")[0] != "ducc0"
        if not wanted.isdisjoint(map(id, vars(module).copy().values()))
    )

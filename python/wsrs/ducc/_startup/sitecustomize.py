"""`python -m wsrs.ducc` puts this folder on PYTHONPATH, so that each Python runs this at its start.

It imports wsrs only once ducc0 is imported: most processes need neither, and a program may have to
set variables before NumPy is loaded. Pythons older than wsrs's own must be able to run it.
"""

from __future__ import annotations

import os
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType


class _Finder:
    def find_spec(self, name: str, path: None = None, target: None = None) -> ModuleSpec | None:
        if name != "ducc0":
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]  # type: ignore[arg-type]
        specs = (each.find_spec(name, path, target) for each in later if hasattr(each, "find_spec"))
        spec = next(filter(None, specs), None) or ModuleSpec(name, None, is_package=True)
        spec.loader = _Loader(spec)  # type: ignore[assignment]
        return spec


class _Loader:
    """Loads ducc0 as usual, if there is one, and then installs wsrs in it."""

    def __init__(self, spec: ModuleSpec) -> None:
        self._spec, self._usual = spec, spec.loader

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._usual.create_module(spec) if self._usual else None

    def exec_module(self, module: ModuleType) -> None:
        if self._usual:
            module.__loader__ = self._spec.loader = self._usual
            self._usual.exec_module(module)
        try:
            from wsrs.ducc import install
        except ImportError as error:
            problem = f"wsrs is to replace ducc0.wgridder, but {sys.executable} cannot import it"
            raise ImportError(f"{problem} ({error}); install wsrs for that Python") from error
        install()


def _run_the_hidden_sitecustomize() -> None:
    here = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != here]
    ours = sys.modules.pop(__name__)
    try:
        import_module(__name__)
    except ModuleNotFoundError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, ours)


if __name__ == "sitecustomize":
    try:
        _run_the_hidden_sitecustomize()
    finally:
        sys.meta_path.insert(0, _Finder())  # type: ignore[arg-type]

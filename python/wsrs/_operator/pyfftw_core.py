"""pyFFTW's compiled module, without the package around it.

`import pyfftw` also imports SciPy and Dask where they are installed, which takes most of a second.
"""

import sys
from importlib import import_module
from importlib.machinery import ExtensionFileLoader, PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

_NAME = "pyfftw.pyfftw"


def _load() -> ModuleType:
    package = None if "pyfftw" in sys.modules else find_spec("pyfftw")
    spec = package and PathFinder.find_spec(_NAME, package.submodule_search_locations)
    if spec and isinstance(spec.loader, ExtensionFileLoader):
        try:
            module = module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
        except ImportError:
            pass  # some builds need the package to find their libraries
        finally:
            # A later `import pyfftw` then takes its usual course, and gets this same module.
            sys.modules.pop(_NAME, None)
    return import_module("pyfftw")


_module = _load()
FFTW, empty_aligned = _module.FFTW, _module.empty_aligned

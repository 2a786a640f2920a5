"""JAX's checks run in a process of their own, since its threads are unsafe where other tests fork.

`.ci/check-torch` runs PyTorch's, in `torch_checks.py`.
"""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import wsrs
from differentiable import PLAN, PROBLEM


@pytest.mark.skipif(not find_spec("jax"), reason="this needs the extra wsrs[jax]")
def test_jax():
    checks = Path(__file__).with_name("jax_checks.py")
    subprocess.run([sys.executable, "-m", "pytest", "-q", checks], check=True)


@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_a_missing_framework_names_the_extra(framework, monkeypatch):
    monkeypatch.setitem(sys.modules, framework, None)
    with pytest.raises(ImportError, match=rf"pip install 'wsrs\[{framework}\]'"):
        getattr(wsrs, framework).predict(PLAN, PROBLEM.image)

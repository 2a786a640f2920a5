"""A fast wide-field gridder and imager for radio interferometry.

    predict:  V[r, c] = Σ image[i, j] · exp(−2πi (u l + v m + w (n − 1)))
    dirty:    image[i, j] = Σ weights[r, c] · Re(V[r, c] · exp(+2πi (u l + v m + w (n − 1))))

Here (u, v, w) = uvw[r] · freq[c] / 299792458, n = sqrt(1 − l² − m²), and an `ImageGeometry` gives
each pixel's l and m. Use `dirty` and `predict` once, or make a `Plan` to use many times.
"""

from wsrs import _core, direct, streaming, theory
from wsrs import jax as jax  # not in __all__, where it would hide the framework
from wsrs import torch as torch
from wsrs._operator.geometry import ImageGeometry
from wsrs._operator.hessian import Hessian
from wsrs._operator.kernel import LeastMisfitKernel
from wsrs._operator.parameters import Parameters
from wsrs._operator.plan import Plan, dirty, predict
from wsrs._operator.solvers import dot_test

__all__ = [
    "Hessian",
    "ImageGeometry",
    "LeastMisfitKernel",
    "Parameters",
    "Plan",
    "direct",
    "dirty",
    "dot_test",
    "predict",
    "streaming",
    "theory",
]
__version__: str = _core.VERSION

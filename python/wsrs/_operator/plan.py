"""A plan for many calls, and the functions that plan and run once."""

from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from wsrs._operator.arrays import Array, either, numbers
from wsrs._operator.bare_plan import BarePlan
from wsrs._operator.geometry import ImageGeometry
from wsrs._operator.hessian import Hessian, Method
from wsrs._operator.request import Options, type_for
from wsrs._operator.solvers import linear_operator

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class Plan(BarePlan):
    """`predict` and its exact adjoint `dirty`, prepared for many calls.

    A plan keeps its own copy of the coordinates and flags. It can be shared between threads,
    pickled, and used in a forked child. Calls release the GIL, and Ctrl-C stops them.

    Args:
        uvw: Baselines, `(rows, 3)`: in metres, or in wavelengths if `freq` is None.
        freq: Frequencies in Hz, `(channels,)`, in any order. Visibilities then have shape
            `(rows, channels)`, or `(rows,)` if this is None.
        geometry: The image's pixels.
        epsilon: The largest RMS error of an image as a fraction of Σ |weights · vis|, and of a
            prediction as a fraction of Σ |image|. Unless the exact sum nearly cancels, the relative
            L2 error is within it too. From 1e-1 down to 1e-6 for complex64, or to 1e-13 for
            complex128.
        dtype: The visibilities' type. Images and weights have the matching real type.
        flags: True for samples to ignore; it broadcasts. They are predicted as zero.
        baselines: An integer, or two antenna numbers, for each row. They let the plan follow and
            average tracks in any order of rows; it needs none for rows in order of time or of
            baseline. Wrong ones cost only speed.
        threads: The default is `RAYON_NUM_THREADS`, else `OMP_NUM_THREADS`, else the cores that
            this process may use.
        fft: `"fftw"` for pyFFTW, or `"native"` for the Rust crate's own driver.
        parameters: Kernels and crops to use exactly, whatever error they give.
        max_memory: The bytes that the plan and a call may use, the caller's arrays aside. A low
            limit costs speed, and perhaps threads, but never accuracy. The default is the memory
            available.

    Raises:
        ValueError, TypeError: For an argument that cannot be used; the message names it.
        MemoryError: If the work cannot be done within the memory.
    """

    def hessian(self, weights: Any = None, *, method: Method = "auto") -> Hessian:
        """`normal` for these weights, as a callable that is prepared for many calls.

        Args:
            weights: As for `dirty`. Leave them unchanged, since the result may refer to them.
            method: `"layers"` is a sum of convolutions that equals `normal` to 2 `epsilon`, and
                visits no sample. `"normal"` calls `normal`. `"auto"` takes layers if they are
                quicker and fit in `max_memory`, or else in half of the free memory. `"psf"` is one
                convolution, which ignores the w-term and so is wrong in a wide field.

        Layers are in double precision below an `epsilon` of 1e-5. Their FFTs are the crate's own,
        whatever `fft` is.
        """
        return Hessian(self, weights, method)

    def as_linear_operator(self) -> "LinearOperator":
        """`predict` as a real SciPy `LinearOperator`, whose transpose is `dirty`.

        It maps `image.ravel()` to `vis.ravel().view(real_type)`, in which real and imaginary parts
        alternate. Blocks follow one another. The rows of flagged samples are zero.
        """
        return linear_operator(self)


def dirty(
    uvw: ArrayLike,
    freq: ArrayLike | None,
    vis: ArrayLike,
    geometry: ImageGeometry,
    *,
    weights: ArrayLike | None = None,
    out: Array | None = None,
    **options: Unpack[Options],
) -> Array:
    """The dirty image; see `Plan.dirty`. The options are `Plan`'s, and `dtype` follows `vis`."""
    options.setdefault("dtype", type_for(vis))
    try:
        plan = Plan(uvw, freq, geometry, **options)
    except (ValueError, MemoryError):
        # Ignored rows may hold any uvw. Finding them costs a pass, so it waits until now.
        flags = _with_ignored_flagged(options.get("flags"), vis, weights)
        if flags is None:
            raise
        plan = Plan(uvw, freq, geometry, **(options | Options(flags=flags)))
    return plan.dirty(vis, weights, out)


def predict(
    uvw: ArrayLike,
    freq: ArrayLike | None,
    image: ArrayLike,
    geometry: ImageGeometry,
    *,
    out: Array | None = None,
    **options: Unpack[Options],
) -> Array:
    """The visibilities; see `Plan.predict`. The options are `Plan`'s; `dtype` follows `image`."""
    options.setdefault("dtype", type_for(image))
    return Plan(uvw, freq, geometry, **options).predict(image, out)


def _with_ignored_flagged(
    flags: ArrayLike | None, vis: ArrayLike, weights: ArrayLike | None
) -> Array | None:
    """None if no sample is masked or without weight."""
    values, mask = numbers("weights", 1 if weights is None else weights)
    ignored = either(values == 0, mask, numbers("vis", vis, complex_too=True).mask)
    if ignored is None or not ignored.any():
        return None
    given = numbers("flags", False if flags is None else flags)
    return either(ignored, given.values != 0, given.mask)

"""WSClean's conventions, which a caller may ask for in place of wsrs's own."""

import math
from dataclasses import dataclass, fields

from wsrs._operator.scalars import real_number, whole_number


@dataclass(frozen=True, kw_only=True)
class WSCleanConventions:
    """Weight, divide and clean the data as WSClean does. The defaults are WSClean's.

    Weights are counted on a padded grid that all polarisations share, and are filtered and tapered
    by cell. Bands have equal numbers of channels, and intervals equal numbers of time steps. The
    beam is fitted to the PSF's pixels. With the polarisations XY and YX, the images are the real
    and the imaginary part of XY's.
    """

    #: The weights' grid is this many times the image's size.
    padding: float = 1.2
    #: No cell's factor exceeds this multiple of the mean in a box of so many cells.
    #: Below 1, there is no limit.
    rank_filter: float = 3.0
    rank_filter_size: int = 16
    #: Whether all bands share one grid of weights. None follows `join_channels`.
    mf_weighting: bool | None = None
    #: Limits on the length of (u, v), and the widths of raised cosines just inside them.
    min_uv_lambda: float = 0.0
    max_uv_lambda: float = math.inf
    inner_tukey_lambda: float = 0.0
    outer_tukey_lambda: float = 0.0
    #: Limits on the length of (u, v, w).
    min_uvw_metres: float = 0.0
    max_uvw_metres: float = math.inf
    #: Among the channels of all files and windows, in order of frequency.
    channel_range: range | None = None
    #: Among the time steps of each file.
    time_steps: range | None = None
    #: The side of the box in which the beam is fitted, in fringes of the longest baseline. With 0,
    #: the beam is one such fringe wide.
    beam_fitting_size: float = 10.0
    circular_beam: bool = False
    #: For CLEAN's minor cycles, if not `threads`.
    deconvolution_threads: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            least = 1 if name == "padding" else 0
            if field.type is float and not real_number(name, value) >= least:
                raise ValueError(f"{name} is {value}; it must be {least} or more")
        for name in "channel_range", "time_steps":
            run = getattr(self, name)
            if not (
                run is None
                or (isinstance(run, range) and run.stop > run.start >= 0 and run.step == 1)
            ):
                raise ValueError(f"{name} is {run}; give a range such as range(4, 60)")
        whole_number("rank_filter_size", self.rank_filter_size, 2, 1 << 20)
        if self.deconvolution_threads is not None:
            whole_number("deconvolution_threads", self.deconvolution_threads, 1, 4096)
        if self.padding > 16:
            raise ValueError(f"padding is {self.padding}; it must be 16 at most")
        if self.outer_tukey_lambda and math.isinf(self.max_uv_lambda):
            raise ValueError("outer_tukey_lambda lies just inside max_uv_lambda; give that too")

    @property
    def has_uv_taper(self) -> bool:
        inner = self.min_uv_lambda or self.inner_tukey_lambda
        return bool(inner) or math.isfinite(self.max_uv_lambda)

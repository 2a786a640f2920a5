"""ducc0's wgridder interface: `from wsrs import ducc as wgridder`.

Images have shape `(npix_x, npix_y)`, and with (u, v, w) in wavelengths and no flips,

    dirty[i, j] = Σ wgt · Re(vis · exp(2πi (u l + v m − w (n − 1)))) / n
    l = center_x + (i − npix_x // 2) · pixsize_x        m likewise

Without w-gridding, w is taken as 0 and n as 1. A flip mirrors the pixels about the centre, or
changes the sign of w. The arguments that tune ducc0 are accepted and have no effect: `nu`, `nv`,
`sigma_min`, `sigma_max`, `allow_nshift` and `double_precision_accumulation`.
"""

from wsrs.ducc import experimental as experimental
from wsrs.ducc._install import install
from wsrs.ducc._wgridder import dirty2ms, dirty2vis, ms2dirty, vis2dirty

__all__ = ["dirty2ms", "dirty2vis", "install", "ms2dirty", "vis2dirty"]

"""The two functions that programs import from `ducc0.wgridder.experimental`."""

from wsrs.ducc._wgridder import dirty2vis, vis2dirty

__all__ = ["dirty2vis", "vis2dirty"]

"""`dirty`, `predict` and `normal` over Dask arrays, on the current Dask client's workers.

The rows are cut into *shares*, as few as keep the workers busy and fit their memory. A share's
chunks are gridded together, so they share each layer's transform. The shares' images are summed
in a tree, and visibilities never pass through the client. Results are Dask arrays.
"""

try:
    import dask.array  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"a cluster needs Dask ({error}); install it with: pip install 'wsrs[dask]'"
    ) from None

from wsrs.distributed._operator import Plan, dirty, normal, predict

__all__ = ["Plan", "dirty", "normal", "predict"]

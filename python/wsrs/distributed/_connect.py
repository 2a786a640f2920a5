"""Connects the command line to a Dask cluster, or starts one on this machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster

_LOOPBACK = "127.0.0.1"


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """A cluster of processes that cannot be reached from another machine."""
    # Allocating and freeing layers is much slower under Dask's eager trimming of the heap.
    with dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=None,
            # Without a dashboard there is still a health page, by default on a fixed port.
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            # wsrs keeps its own budget, and spilling a share would only slow it.
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@contextmanager
def remote_client(address: str) -> Iterator[Client]:
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"--scheduler {address} cannot be reached ({error}); give the address that "
            "`dask scheduler` prints, as in tcp://10.0.0.1:8786"
        ) from None
    with client:
        yield client

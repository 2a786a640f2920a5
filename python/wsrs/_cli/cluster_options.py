"""The options that move the work to a Dask cluster, for every subcommand that images files."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from wsrs import _core

if TYPE_CHECKING:
    from wsrs.distributed._cluster import Cluster


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "cluster", "Workers read their own rows. Limits on threads and memory are then for each."
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--scheduler", metavar="ADDRESS", help="use this Dask cluster, as in tcp://HOST:8786")
    add("--workers", type=int, metavar="N", help="start N Dask workers on this machine")


@contextmanager
def cluster_of(arguments: argparse.Namespace) -> Iterator["Cluster | None"]:
    """The cluster that was asked for, if any. One that is started here is stopped at the end."""
    address, workers = arguments.scheduler, arguments.workers
    if address is None and workers is None:
        yield None
        return
    most = max(8, 2 * _core.available_threads())
    if workers is not None and not 1 <= workers <= most:
        raise ValueError(f"--workers {workers} is impossible here; give a number from 1 to {most}")

    from wsrs.distributed._cluster import Cluster
    from wsrs.distributed._connect import local_client, remote_client

    with remote_client(address) if workers is None else local_client(workers) as client:
        yield Cluster(client)

"""The client's view of its workers: where work goes, and how its results are summed.

Nothing is scattered. All that a worker holds was made by a task that the scheduler can run again
elsewhere, and that is how a worker's death is survived.
"""

import operator
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import dask
from distributed import Client, Future, get_worker

import wsrs
from wsrs import _core

T = TypeVar("T")

_WAIT_SECONDS = 60
_turn = threading.Lock()


@dataclass(frozen=True)
class Workers:
    """The workers that were connected when the work began."""

    client: Client
    addresses: tuple[str, ...]
    #: The smallest worker's memory limit in bytes, if any has a limit.
    memory: int | None
    most_on_a_host: int

    @classmethod
    def of(cls, client: Client) -> "Workers":
        try:
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except TimeoutError:
            raise TimeoutError(
                f"no worker joined the Dask scheduler in {_WAIT_SECONDS} s; "
                "start some with `dask worker ADDRESS`"
            ) from None
        found = _describe_workers(client)
        limits = [limit for _, limit in found.values() if limit]
        crowd = max(Counter(host for host, _ in found.values()).values())
        return cls(client, tuple(sorted(found)), min(limits, default=None), crowd)

    def place(self, share: int) -> dict[str, Any]:
        """Dask's options that send a share's tasks to its own worker, while that one lives."""
        return {
            "workers": [self.addresses[share % len(self.addresses)]],
            "allow_other_workers": True,
        }

    def submit(self, share: int, function: Callable[..., Any], *arguments: Any) -> Future:
        return self.client.submit(function, *arguments, pure=False, **self.place(share))

    def send(self, value: Any) -> Future:
        """Sends a large argument once. The workers then fetch it from one another."""
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self.client.submit(_Parcel(value).open, pure=False)

    def add(self, first: Future, second: Future) -> Future:
        return self.client.submit(operator.add, first, second, pure=False)


@dataclass
class _Parcel:
    """Keeps Dask from searching a value for tasks."""

    value: Any

    def open(self) -> Any:
        return self.value


def _describe_workers(client: Client) -> dict[str, tuple[str, int | None]]:
    """Each worker's host and memory limit, once it is known to have the client's wsrs."""

    # A nested function is pickled whole, so it runs even where wsrs is not installed.
    def describe(dask_worker: Any) -> tuple[str, str, int | None]:
        import socket

        try:
            from wsrs import __version__ as version
        except ImportError:
            version = ""
        return version, socket.gethostname(), dask_worker.memory_manager.memory_limit

    found = client.run(describe, on_error="ignore")  # a worker may die just now
    if not found:
        raise ConnectionError("no Dask worker answered; see the workers' logs")
    for address, (version, *_) in found.items():
        if version != wsrs.__version__:
            raise ImportError(
                f"the Dask worker at {address} has {f'wsrs {version}' if version else 'no wsrs'}; "
                f"install wsrs {wsrs.__version__} for the scheduler and every worker"
            )
    return {address: (host, limit) for address, (_, host, limit) in found.items()}


def in_a_tree(parts: Sequence[T], add: Callable[[T, T], T]) -> T:
    """Sums neighbours pair by pair, in a fixed order, so no machine receives all the parts."""
    if len(parts) == 1:
        return parts[0]
    middle = (len(parts) + 1) // 2
    return add(in_a_tree(parts[:middle], add), in_a_tree(parts[middle:], add))


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """A share uses all of its worker's cores and working memory, so a worker's tasks take turns."""
    with _turn:
        yield


def own_threads(workers_on_host: int) -> int:
    """On a worker: its part of the host's cores, or fewer if it has been confined to fewer."""
    return max(1, min(_core.available_threads(), (os.cpu_count() or 1) // workers_on_host))


def own_memory() -> int | None:
    """On a worker: the bytes that one task may use. Dask starts to spill at 60% of its limit."""
    try:
        limit = get_worker().memory_manager.memory_limit
    except ValueError:
        return None
    return limit // 2 if limit else None

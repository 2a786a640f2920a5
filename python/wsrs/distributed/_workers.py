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
from functools import partial
from typing import Any, NamedTuple, TypeVar

import dask
from distributed import Client, Future, get_worker

import wsrs
from wsrs import _core
from wsrs._operator.threads import THREAD_VARIABLES, threads_in_environment

T = TypeVar("T")

_WAIT_SECONDS = 60
# Dask starts to spill at 60% of a worker's memory limit.
_FRACTION_OF_LIMIT = 0.5
_turn = threading.Lock()


@dataclass(frozen=True)
class Workers:
    """The workers that were connected when the work began."""

    client: Client
    addresses: tuple[str, ...]
    #: The bytes that a task may use on the smallest worker.
    budget: float
    #: The most that a user may ask for.
    available: float
    #: The most workers that run on the same cores.
    sharing_cores: int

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
        on_host = Counter(each.host for each in found.values())
        budget = min(
            each.limit * _FRACTION_OF_LIMIT or each.free / on_host[each.host]
            for each in found.values()
        )
        crowd = max(Counter((each.host, each.cores) for each in found.values()).values())
        available = min(each.available for each in found.values())
        return cls(client, tuple(sorted(found)), budget, available, crowd)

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
        if self.client.status == "closed":  # it gave up on the scheduler since the last call
            raise ConnectionError("the connection to the Dask scheduler was lost")
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self.client.submit(_Parcel(value).open, pure=False)

    def sum(self, parts: Sequence[Future]) -> Future:
        return in_a_tree(parts, partial(self.client.submit, operator.add, pure=False))


class _Description(NamedTuple):
    host: str
    cores: tuple[int, ...]
    #: Dask's memory limit in bytes, or 0.
    limit: int
    #: The bytes that wsrs would use if it were alone on the host.
    free: float
    #: All the bytes that the host has available.
    available: float


@dataclass
class _Parcel:
    """Keeps Dask from searching a value for tasks."""

    value: Any

    def open(self) -> Any:
        return self.value


def _describe_workers(client: Client) -> dict[str, _Description]:
    """By address, once each is known to have the client's wsrs."""

    # A nested function is pickled whole, so it runs even where wsrs is not installed.
    def describe(dask_worker: Any) -> tuple[Any, ...]:
        import os
        import socket

        try:
            from wsrs import __version__ as version
            from wsrs._imaging.budget import Budget
        except ImportError:
            return ("",)
        cores = tuple(sorted(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else ()
        limit = dask_worker.memory_manager.memory_limit or 0
        free, available = (Budget.of(asked).bytes for asked in (None, float("inf")))
        return version, socket.gethostname(), cores, limit, free, available

    found = client.run(describe, on_error="ignore")  # a worker may die just now
    if not found:
        raise ConnectionError("no Dask worker answered; see the workers' logs")
    for address, (version, *_) in found.items():
        if version != wsrs.__version__:
            raise ImportError(
                f"the Dask worker at {address} has {f'wsrs {version}' if version else 'no wsrs'}; "
                f"install wsrs {wsrs.__version__} for the scheduler and every worker"
            )
    return {address: _Description(*facts) for address, (_, *facts) in found.items()}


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


def own_threads(sharing_cores: int) -> int:
    """On a worker: what its environment says, or else its part of the cores that it may use."""
    # Dask gives its workers OMP_NUM_THREADS=1 unasked.
    names = THREAD_VARIABLES[: 1 if os.environ.get("OMP_NUM_THREADS") == "1" else None]
    return threads_in_environment(names) or max(1, _core.available_threads() // sharing_cores)


def own_memory() -> int | None:
    """On a worker: the bytes that one task may use."""
    try:
        limit = get_worker().memory_manager.memory_limit
    except ValueError:
        return None
    return int(limit * _FRACTION_OF_LIMIT) if limit else None

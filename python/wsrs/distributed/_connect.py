"""Connects to a Dask cluster, or starts one on this machine."""

import asyncio
import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker

import dask
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster, Security, rpc
from distributed.utils import silence_logging_cmgr

from wsrs._flags import flag
from wsrs._operator.threads import threads_in_environment
from wsrs._signals import signals_put_off

_LOOPBACK = "127.0.0.1"


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """A cluster of processes that cannot be reached from another machine."""
    with ExitStack() as stack:
        # The cluster's own silence ends before its last connections do.
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        scheduler_log = logging.getLogger("distributed.scheduler")
        scheduler_log.addFilter(_is_news)
        stack.callback(scheduler_log.removeFilter, _is_news)
        # Allocating and freeing layers is much slower under Dask's eager trimming of the heap.
        # It would also set OMP_NUM_THREADS, in this process too.
        names = "MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS"
        unset = {f"distributed.nanny.pre-spawn-environ.{name}": None for name in names}
        threads = threads_in_environment()
        with dask.config.set(unset), _shielded_from_ctrl_c():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                env={"RAYON_NUM_THREADS": str(threads)} if threads else {},
                host=_LOOPBACK,
                dashboard_address=None,
                # Without a dashboard there is still a health page, by default on a fixed port.
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                # wsrs keeps its own budget, and spilling a share would only slow it.
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client


def _is_news(record: logging.LogRecord) -> bool:
    """A worker may report its progress just as a stopped run hangs up, which is harmless."""
    return not str(record.msg).startswith("Closed comm")


@contextmanager
def _shielded_from_ctrl_c() -> Iterator[None]:
    """Puts off signals until the end, and keeps a terminal's from the processes started meanwhile.

    A terminal signals the workers too. They would die with tracebacks; we stop them in order.
    """
    with signals_put_off():
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
        try:
            resource_tracker.ensure_running()  # starting it unblocks SIGINT
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def remote_client(address: str) -> Iterator[Client]:
    try:
        asyncio.run(_greet(address))
    except Exception as error:  # Dask raises many kinds, for a bad address or a stranger's answer
        raise ConnectionError(
            f"{flag.scheduler} {address} cannot be reached ({str(error) or 'no answer'}); "
            "give the address that `dask scheduler` prints, as in tcp://HOST:8786"
        ) from None
    with silence_logging_cmgr(logging.CRITICAL), Client(address, set_as_default=False) as client:
        yield client


async def _greet(address: str) -> None:
    """A `Client` that fails to start may hang for a minute at exit, so try the address first."""
    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    security = Security().get_connection_args("client")
    async with rpc(address, connection_args=security, timeout=seconds) as server:
        identity = await asyncio.wait_for(server.identity(), 2 * seconds)
    if identity["type"] != "Scheduler":
        raise ConnectionError(f"it is a Dask {identity['type']}")

"""A Dask cluster of two processes."""

import time

import pytest

from wsrs.distributed._connect import local_client


@pytest.fixture(scope="module")
def cluster():
    def report_everything():  # or tasks as short as the tests' would never report their progress
        from wsrs.distributed import _watch

        _watch._REPORT_SECONDS = 0

    with local_client(2) as client:
        client.run(report_everything)
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=60)
    with cluster.as_current():
        yield cluster


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)

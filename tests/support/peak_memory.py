"""Measures how far a call raises the resident memory."""

from pathlib import Path

import pytest


def peak_growth(call):
    """Bytes by which this process's resident memory peaks above its present size during `call`."""

    def status(field):
        return 1024 * int(Path("/proc/self/status").read_text().split(field)[1].split()[0])

    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        pytest.skip("this system cannot reset a process's peak memory")
    before = status("VmRSS:")
    call()
    return status("VmHWM:") - before

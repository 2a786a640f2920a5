import signal
import sys
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption(
        "--no-skips", action="store_true", help="fail any test that lacks its data or its tools"
    )


def pytest_configure():
    # A script's background job inherits an ignored SIGINT, and would pass it on to the commands
    # that tests start. Tests of Ctrl-C need it as it is at a terminal.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # likewise under nohup


def fail_if_skipped(report, config):
    if report.skipped and not hasattr(report, "wasxfail") and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"{report.longrepr[2]}, despite --no-skips"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return fail_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return fail_if_skipped((yield), collector.config)


@pytest.fixture(autouse=True)
def patient_log(monkeypatch):
    """A log's first line then does not depend on how slowly this machine gets to a refusal."""
    if console := sys.modules.get("wsrs._cli.console"):
        monkeypatch.setattr(console, "_FIRST_LINE", 600)


@pytest.fixture(scope="session")
def shared():
    """The reference data, which is kept beside the checkout and not in it."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data is not in ../shared/data")
    return SHARED

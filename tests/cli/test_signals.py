import signal
import subprocess
import sys
import time

import pytest

from wsrs._signals import stopping_in_order


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_that_lands_in_a_finaliser_still_stops_the_run(number):
    class Finalised:
        def __del__(self):
            signal.raise_signal(number)

    def work():
        Finalised()
        time.sleep(20)

    with pytest.raises(KeyboardInterrupt) as stopped, stopping_in_order():
        work()
    assert getattr(stopped.value, "number", signal.SIGINT) == number


STOPPED_IN_A_CONSTRUCTOR = """
import signal, sys
from wsrs import _cli

class Future:
    def __init__(self, *_):
        signal.raise_signal(signal.SIGTERM)
        self.client = None

    def __del__(self):
        self.client

_cli._COMMANDS = [lambda parser: Future]
sys.argv[1:] = ["<lambda>"]
sys.exit(_cli.main())
"""


def test_what_a_stop_leaves_half_made_adds_no_traceback():
    command = [sys.executable, "-c", STOPPED_IN_A_CONSTRUCTOR]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (143, "wsrs <lambda>: stopped by SIGTERM\n")

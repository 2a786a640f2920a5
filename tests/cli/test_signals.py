import signal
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

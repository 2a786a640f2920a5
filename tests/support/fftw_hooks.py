"""Ways into the pyFFTW driver's plans."""

from wsrs._operator import fftw


def execute_through(monkeypatch, hook, *, with_gil=True):
    """Gives the driver new plans, which call `hook` whenever Python executes one."""

    class Hooked(fftw.FFTW):
        def execute(self):
            hook()
            super().execute()

    monkeypatch.setattr(fftw, "FFTW", Hooked)
    monkeypatch.setattr(fftw, "_cache", fftw._PlanCache())
    if with_gil:
        monkeypatch.setattr(fftw, "_execute_in_nogil", lambda: None)

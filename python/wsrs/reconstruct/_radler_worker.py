"""The process in which Radler runs. It is run as a script and imports nothing of wsrs.

Standard input carries pickles: the set-up, and then one request for each minor cycle. The images
lie in a file that both processes have open.
"""

import mmap
import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from functools import reduce
from typing import Any, BinaryIO

#: Radler takes the first two major cycles deeper than it is asked to.
_PLAIN_CYCLE = 3


def serve(requests: BinaryIO, replies: BinaryIO) -> None:
    import numpy as np

    setup = pickle.load(requests)
    pages = mmap.mmap(setup["images"], 0)
    images = np.frombuffer(pages, np.float32).reshape(setup["shape"])
    solver: Any = None
    while True:
        try:
            settings = pickle.load(requests)
        except EOFError:
            return
        if settings is not None:
            solver = _make_solver(setup, settings, images)
        with ThreadPoolExecutor(1) as thread:
            running = thread.submit(solver.perform, _PLAIN_CYCLE)
            # Radler works on copies, so the file's pages need not stay in this process.
            while not wait([running], timeout=0.01).done:
                if os.getppid() != setup["parent"]:  # it was killed, and no one wants the result
                    os._exit(1)
                pages.madvise(mmap.MADV_DONTNEED)
        has_more, listed = running.result(), ""
        if setup["list"] is not None:
            path, pixel = f"/dev/fd/{setup['list']}", setup["pixel"]
            solver.component_list.write_sources(solver, path, pixel, pixel, setup["ra"], 0.0)
            with open(path) as file:
                file.seek(0)
                listed = file.read()
        pages.madvise(mmap.MADV_DONTNEED)
        pickle.dump((has_more, solver.iteration_number, listed), replies)
        replies.flush()


def _make_solver(setup: dict[str, Any], chosen: dict[str, Any], images: Any) -> Any:
    """`images` is (bands, 1 + 2 pols, ny, nx): the PSF, the residuals and then the models."""
    import numpy as np
    import radler

    kinds = {
        "algorithm_type": radler.AlgorithmType,
        "local_rms.method": radler.LocalRmsMethod,
        "multiscale.shape": radler.MultiscaleShape,
        "spectral_fitting.mode": radler.SpectralFittingMode,
    }
    settings = radler.Settings()
    for name, value in chosen.items():
        *groups, last = name.split(".")
        value = getattr(kinds[name], value) if name in kinds else value
        setattr(reduce(getattr, groups, settings), last, value)
    # Without this, thread_count alone leaves Radler on one thread.
    radler.Radler.worker_thread_count = settings.thread_count

    names = [f"stokes_{pol}" if len(pol) == 1 else pol for pol in setup["pols"]]
    pols = [getattr(radler.Polarization, name.lower()) for name in names]
    table = radler.WorkTable(np.zeros((0, 2), np.uint64), len(images), 0)
    for band, own in enumerate(images):
        for place, pol in enumerate(pols):
            entry = radler.WorkTableEntry()
            if place == 0:
                entry.psfs.append(own[0])
            entry.residual, entry.model = own[1 + place], own[1 + len(pols) + place]
            entry.original_channel_index, entry.polarization = band, pol
            entry.band_start_frequency = entry.band_end_frequency = setup["frequencies"][band]
            entry.image_weight = setup["weights"][band]
            table.add_entry(entry)
    return radler.Radler(settings, table, setup["beam"])


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Radler's log cannot be turned off
        serve(sys.stdin.buffer, pipe)

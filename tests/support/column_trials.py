"""Seeded trials of a prediction that is killed, or whose disk fills. It prints their outcomes.

It is a program because it forks, which is quick, and safe only before any thread has started.
"""

import json
import os
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path

import astropy.wcs  # noqa: F401, so that no child has to
import numpy as np
from casacore import tables

from model_columns import (
    STORES,
    another_program,
    contents,
    is_same,
    observation,
    point_model,
    predicted,
    strays,
)
from wsrs import imaging
from wsrs._files import open_dataset
from wsrs._run.column import model_column

REFUSED = 3


def predict(model, path, meanwhile=lambda: None):
    """Starts a child, and returns once it begins on the column."""
    begun, begins = os.pipe()
    if child := os.fork():
        os.close(begins)
        os.read(begun, 1)
        os.close(begun)
        return child
    writing = model_column.writing_column

    def announced(*arguments):
        os.write(begins, b".")
        meanwhile()
        return writing(*arguments)

    model_column.writing_column, status = announced, 1
    try:
        with warnings.catch_warnings(action="ignore"):
            imaging.predict(model, path, field=0, overwrite=True, threads=1)
        status = 0
    except OSError as error:
        status = REFUSED if "\n" not in str(error) and path.parent.name in str(error) else 1
    finally:
        os._exit(status)


def status_of(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def judge(path, before, may_be_marked):
    is_marked = "MODEL_DATA" in open_dataset(path).marks
    others, model = contents(path, with_model=not is_marked)
    assert others == before[0]
    with tables.table(str(path), ack=False, lockoptions="user") as table:
        table.lock(False)
    if is_marked:
        assert may_be_marked
        return "marked"
    if is_same(model, before[1]):
        return "old"
    assert is_same(model, predicted(path, before[1], 0))
    return "new"


def mend(model, path, before):
    assert status_of(predict(model, path)) == 0
    assert judge(path, before, may_be_marked=False) == "new"
    assert strays(path.parent) == []


def fresh_copy(original, path):
    shutil.rmtree(path.parent, ignore_errors=True)
    shutil.copytree(original.parent, path.parent)


def killed(rng, seconds, model, original, path, holding):
    before = contents(original)
    for latest in seconds / 1.5 ** np.arange(40):
        fresh_copy(original, path)
        with holding(path) as is_shared:
            child = predict(model, path)
            time.sleep(rng.uniform(0, latest))
            os.kill(child, signal.SIGKILL)
            status = status_of(child)
        if status == -signal.SIGKILL:  # otherwise it came too late, and does not count
            outcome = judge(path, before, may_be_marked=is_shared)
            mend(model, path, before)
            return outcome
        assert status == 0
    raise AssertionError("no kill arrived in time")


def fill(file, leaving):
    with suppress(OSError), file.open("ab", buffering=0) as filler:
        while (room := shutil.disk_usage(file.parent).free - leaving) > 0:
            filler.write(bytes(room))


def filled(rng, seconds, model, original, path, holding):
    before, filler = contents(original), path.parents[1] / "filler"
    fresh_copy(original, path)
    fill(filler, rng.randrange(1_500_000))
    # Half of the time, another job takes all that is left at some moment.
    later = threading.Timer(rng.uniform(0, seconds), fill, [filler, 0])
    with holding(path):
        status = status_of(predict(model, path, later.start if rng.random() < 0.5 else int))
    assert status in (0, REFUSED, -signal.SIGABRT)
    outcome = judge(path, before, may_be_marked=status != 0)
    assert status or outcome == "new"
    filler.unlink(missing_ok=True)
    mend(model, path, before)
    return {0: "written", REFUSED: f"refused, {outcome}"}.get(status, f"aborted, {outcome}")


@contextmanager
def held_by(program, path):
    program(f"table = tables.table({str(path)!r}, ack=False); table.unlock()")
    yield True
    program("table.close()")


def duration(model, original, path):
    fresh_copy(original, path)
    child, start = predict(model, path), time.monotonic()
    assert status_of(child) == 0
    return time.monotonic() - start


def main(trial, runs, folder):
    outcomes, known = Counter(), {}
    with tempfile.TemporaryDirectory() as scratch, another_program("", opens=False) as other:
        model = point_model(Path(scratch, "model.fits"))
        for seed in range(runs):
            rng = random.Random(seed)
            kind = rng.choice(list(STORES)), rng.choice([1, 1, 2])
            if kind not in known:
                original = observation(Path(scratch, str(len(known))), *kind, times=4)
                path = folder / "trial" / original.name
                known[kind] = 1.2 * duration(model, original, path), model, original, path
            is_shared = rng.random() < 0.4
            holding = partial(held_by, other) if is_shared else lambda _: nullcontext(False)
            try:
                outcome = trial(rng, *known[kind], holding)
            except Exception as error:
                error.add_note(f"seed {seed}: {kind}, shared: {is_shared}")
                raise
            outcomes[f"{'shared' if is_shared else 'alone'}: {outcome}"] += 1
    print(json.dumps(outcomes, sort_keys=True))


if __name__ == "__main__":
    main({"kill": killed, "fill": filled}[sys.argv[1]], int(sys.argv[2]), Path(sys.argv[3]))

"""Measurement Sets with a model column in each state that users' sets have, and other programs."""

import json
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
from astropy.io import fits
from casacore import tables

from simulated_files import open_table, simulate, write_measurement_set

#: The old column's value, and the flux of the model, which is a point at the phase centre.
OLD, FLUX = 7, 2
TILED = {"TYPE": "TiledShapeStMan", "NAME": "Tiles", "SPEC": {"DEFAULTTILESHAPE": [4, 4, 64]}}
OWN = {"TYPE": "StandardStMan", "NAME": "Own", "SPEC": {}}
#: The storage manager, the description, the channels that are written, and the fraction of rows.
STORES = {
    "absent": None,
    "tiled": (TILED, {}, 4, 1),
    "fixed": (TILED | {"TYPE": "TiledColumnStMan"}, {"shape": [4, 4]}, 4, 1),
    "own": (OWN, {}, 4, 1),
    "shared": ({}, {}, 4, 1),
    "half written": (TILED, {}, 4, 0.4),
    "half written, shared": ({}, {}, 4, 0.4),
    "empty": (TILED, {}, 4, 0),
    "empty, shared": ({}, {}, 4, 0),
    "other shape": (TILED, {}, 3, 1),
    "other fixed shape": (OWN, {"shape": [2, 4]}, 2, 1),
}


def observation(folder, store="tiled", parts=1, **simulated):
    """With several parts it is a multi-MS. Every other time step is of a second field."""
    folder.mkdir()
    simulation = simulate(**{"times": 2, "fields": [("a", 60, 40), ("b", 60, 40)]} | simulated)
    paths = [write_measurement_set(folder / f"{n}.ms", simulation) for n in range(parts)]
    for path in paths if STORES[store] is not None else ():
        manager, description, channels, fraction = STORES[store]
        model = tables.makearrcoldesc(
            "MODEL_DATA", 0j, ndim=2, valuetype="complex", keywords={"UNIT": "Jy"}, **description
        )
        with open_table(path) as table:
            table.addcols(tables.maketabdesc(model), manager)
            if rows := int(fraction * table.nrows()):
                table.putcol("MODEL_DATA", np.full((rows, channels, 4), OLD, "c8"), 0, rows)
    if parts == 1:
        return paths[0]
    with tables.table(list(map(str, paths)), ack=False) as table:
        table.rename(str(folder / "all.mms"))
    return folder / "all.mms"


def point_model(path, flux=FLUX):
    pixels = np.zeros((8, 8), np.float32)
    pixels[4, 4] = flux
    cards = {"RADESYS": "FK5", "EQUINOX": 2000.0, "BUNIT": "Jy/pixel"}
    cards |= {"CTYPE1": "RA---SIN", "CRVAL1": 60.0, "CRPIX1": 5, "CDELT1": -0.05}
    cards |= {"CTYPE2": "DEC--SIN", "CRVAL2": 40.0, "CRPIX2": 5, "CDELT2": 0.05}
    fits.writeto(path, pixels, fits.Header(cards), overwrite=True)
    return path


def model_of(table, name="MODEL_DATA"):
    """Each row's first value, rounded: NaN if its cell is empty, and -1 if of another shape."""
    if name not in table.colnames():
        return None
    values = np.full(table.nrows(), np.nan)
    for row in filter(lambda row: table.iscelldefined(name, row), range(table.nrows())):
        cell = table.getcell(name, row)
        is_flat = cell.shape == (4, 4) and np.abs(cell[:, ::3] - cell[0, 0]).max() < 1e-3
        values[row] = round(float(cell[0, 0].real), 3) if is_flat else -1
    return values


def contents(path, with_model=True):
    """The bytes of every column but the model's, and the model."""
    with tables.table(str(path), ack=False) as table:
        names = [n for n in table.colnames() if n != "MODEL_DATA" and not n.startswith("WSRS")]
        others = {n: table.getcol(n).tobytes() for n in names if table.iscelldefined(n, 0)}
        return others, model_of(table) if with_model else None


def predicted(path, old, field=None):
    """What `model_of` should give after a prediction for one field, or for all."""
    with tables.table(str(path), ack=False) as table:
        fields = table.getcol("FIELD_ID")
    kept = 0 if old is None else np.where(old == OLD, OLD, 0)
    return np.where((fields == field) | (field is None), FLUX, kept)


def is_same(model, other):
    return model is other if model is None or other is None else np.array_equal(model, other, True)


def strays(folder):
    """What wsrs should not leave."""
    found = [p for p in folder.rglob("*") if p.name.startswith("WSRS") or p.is_symlink()]
    return [path.name for path in found]


#: Runs the command, and sends it a signal just after the first call of a table's method.
SIGNALLED = """
import os, sys
from casacore.tables import table
from wsrs._cli import main

name, number, *arguments = sys.argv[1:]
method = getattr(table, name)
def signalled(self, *args, **kwargs):
    setattr(table, name, method)
    method(self, *args, **kwargs)
    os.kill(os.getpid(), int(number))
setattr(table, name, signalled)
sys.exit(main(arguments))
"""
_SERVE = """
import json, sys
import numpy as np
from casacore import tables
names = {"np": np, "tables": tables, "path": sys.argv[1]}
for line in sys.stdin:
    exec(json.loads(line), names)
    print(json.dumps(names.pop("result", None)), flush=True)
"""


class Program:
    """Another casacore program. It runs the code that it is sent, and answers with `result`."""

    def __init__(self, process):
        self._process = process

    def send(self, code):
        print(json.dumps(code), file=self._process.stdin, flush=True)

    def answer(self):
        line = self._process.stdout.readline()
        assert line, "the other program has failed"
        return json.loads(line)

    def __call__(self, code):
        self.send(code)
        return self.answer()


@contextmanager
def another_program(path, opens=True):
    """If it `opens` the set, that is as `table`, unlocked, as in dask-ms."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _SERVE, path], **pipes) as process:
        try:
            program = Program(process)
            if opens:
                program("table = tables.table(path, readonly=False, ack=False); table.unlock()")
            yield program
        except BaseException:
            process.kill()
            raise

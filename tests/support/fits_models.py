"""FITS models, their exact visibilities, and the columns that hold those."""

import numpy as np
from astropy.io import fits

from file_reference import SPEED_OF_LIGHT, direction_cosines, tables

HEADER = {
    **{"CTYPE1": "RA---SIN", "CRVAL1": 60.0, "CRPIX1": 21, "CDELT1": -0.05},
    **{"CTYPE2": "DEC--SIN", "CRVAL2": 40.0, "CRPIX2": 16, "CDELT2": 0.05},
    **{"RADESYS": "FK5", "EQUINOX": 2000.0, "BUNIT": "Jy/pixel"},
}

X, Y, FLUX = np.array([0, 40, 17]), np.array([0, 3, 29]), np.array([1.0, -0.5, 2.0])


def write_model(path, factors=1.0, **cards):
    """Three sources in each plane, times `factors`. A card of None is left out."""
    pixels = np.zeros((30, 41), np.float32)
    pixels[Y, X] = FLUX
    header = fits.Header({k: v for k, v in (HEADER | cards).items() if v is not None})
    fits.writeto(path, np.multiply.outer(factors, pixels), header, overwrite=True)
    return path


def fringes(model, simulation, key=0, field=0):
    """(rows, channels), for the sources of `write_model`."""
    cosines = direction_cosines(fits.getheader(model), X, Y, simulation.fields[field][1:])
    delays = simulation.uvw @ cosines / SPEED_OF_LIGHT
    return np.exp(2j * np.pi * delays[:, None] * simulation.windows[key].freq[:, None]) @ FLUX


def column(path, name="MODEL_DATA", key=0):
    with tables.table(str(path), ack=False) as table, table.query(f"DATA_DESC_ID=={key}") as rows:
        return rows.getcol(name)


def contents(path):
    with tables.table(str(path), ack=False) as table:
        names = [name for name in table.colnames() if table.iscelldefined(name, 0)]
        return {name: table.getcol(name).tobytes() for name in names}

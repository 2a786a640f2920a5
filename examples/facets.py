"""Direction-dependent calibration: DP3 solves for four directions, and wsrs images with them.

    pip install dp3
    python examples/facets.py FOLDER

It simulates an observation whose gains differ across the field, and leaves in FOLDER the data, the
regions, the solutions, the images and a picture of before and after.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables
from matplotlib.figure import Figure

import wsrs
from wsrs import imaging

SIZE, ARCSEC, RA, DEC = 512, 30, 150.0, 50.0
ANTENNAS, DUMPS, FREQ = 24, 120, np.linspace(140e6, 150e6, 8)
#: Column, row and Jy. The first four are the directions, one in each quarter of the image.
SOURCES = [(130, 120, 10), (390, 140, 8), (120, 380, 6), (370, 400, 5)]
SOURCES += [(60, 200, 0.3), (200, 60, 0.2), (450, 70, 0.3), (310, 210, 0.1), (200, 450, 0.2)]
SOURCES += [(70, 300, 0.1), (300, 320, 0.2), (460, 330, 0.3)]
CLEAN = {"size": SIZE, "scale": f"{ARCSEC}asec", "weight": "briggs", "max_cycles": 8}

SKY = WCS(naxis=2)
SKY.wcs.ctype, SKY.wcs.crval = ["RA---SIN", "DEC--SIN"], [RA, DEC]
SKY.wcs.crpix, SKY.wcs.cdelt = [SIZE // 2 + 1] * 2, [-ARCSEC / 3600, ARCSEC / 3600]


def quarter_of(column: int, row: int) -> int:
    return 2 * (row >= SIZE // 2) + (column >= SIZE // 2)


def observe(path: Path) -> None:
    """Each quarter has its own drifting phases, as from an ionosphere, and its own amplitudes."""
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(ANTENNAS, 1)
    positions, hours = rng.normal(0, [500, 700, 400], (ANTENNAS, 3)), np.linspace(-4, 4, DUMPS)
    east, (sin, cos) = np.radians(15 * hours), (f(np.radians(DEC)) for f in (np.sin, np.cos))
    x, y, z = (positions[second] - positions[first]).T[:, None]
    out = np.cos(east)[:, None] * x - np.sin(east)[:, None] * y
    u = np.sin(east)[:, None] * x + np.cos(east)[:, None] * y
    uvw = np.dstack([u, cos * z - sin * out, sin * z + cos * out]).reshape(-1, 3)
    rate, start, level = rng.uniform(-1, 1, (3, 4, 1, ANTENNAS))
    gains = (1 + 0.2 * level) * np.exp(1j * np.sin(0.3 * rate * hours[:, None] + 3 * start))
    data = rng.normal(0, 0.1, (len(uvw), len(FREQ), 8)).view(complex)
    for column, row, flux in SOURCES:
        l, m = np.radians(ARCSEC / 3600) * np.array([SIZE // 2 - column, row - SIZE // 2])
        own = gains[quarter_of(column, row)]
        vis = wsrs.direct.predict(-uvw, FREQ, [[flux]], wsrs.ImageGeometry(1, 1, 1, 1, l, m))
        data[..., ::3] += (vis * (own[:, first] * own[:, second].conj()).reshape(-1, 1))[..., None]

    times, step = 60000 * 86400 + 3600 * hours, 3600 * (hours[1] - hours[0])
    rows, widths = len(uvw), np.full(len(FREQ), FREQ[1] - FREQ[0])
    main = {"UVW": uvw, "DATA": data, "FLAG": np.zeros(data.shape, bool)}
    main |= {"ANTENNA1": np.tile(first, DUMPS), "ANTENNA2": np.tile(second, DUMPS)}
    main |= dict.fromkeys(["TIME", "TIME_CENTROID"], np.repeat(times, len(first)))
    main |= dict.fromkeys(["INTERVAL", "EXPOSURE"], np.full(rows, step))
    main |= dict.fromkeys(["WEIGHT", "SIGMA"], np.ones((rows, 4)))
    contents = {
        "": main,
        "ANTENNA": {
            "NAME": [f"ST{n:02}" for n in range(ANTENNAS)],
            "POSITION": positions + np.array([3826577.0, 461022.0, 5064892.0]),
            "DISH_DIAMETER": np.full(ANTENNAS, 30.0),
        },
        "FIELD": dict.fromkeys(
            ["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"], np.radians([[[RA, DEC]]])
        ),
        "SPECTRAL_WINDOW": {"NUM_CHAN": [len(FREQ)], "CHAN_FREQ": FREQ[None]}
        | {"MEAS_FREQ_REF": [5], "REF_FREQUENCY": [FREQ.mean()]}
        | dict.fromkeys(["CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"], widths[None]),
        "POLARIZATION": {"NUM_CORR": [4], "CORR_TYPE": np.int32([[9, 10, 11, 12]])},
        "DATA_DESCRIPTION": {"POLARIZATION_ID": [0]},
        "OBSERVATION": {"TIME_RANGE": times[None, [0, -1]], "TELESCOPE_NAME": ["SIMULATED"]},
    }
    column = tables.makearrcoldesc("DATA", 0j, shape=data.shape[1:], valuetype="complex")
    tables.default_ms(str(path), tables.maketabdesc(column)).close()
    for name, columns in contents.items():
        with tables.table(str(path / name), readonly=False, ack=False) as table:
            table.addrows(len(next(iter(columns.values()))))
            for key, values in columns.items():
                table.putcol(key, values)


def write_directions(sky_model: Path, regions: Path) -> None:
    """Each quarter is a patch of sources for DP3, and a polygon for wsrs."""
    model, lines = ["FORMAT = Name, Type, Patch, Ra, Dec, I"], ["fk5"]
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    for number, (column, row, flux) in enumerate(SOURCES):
        ra, dec = SKY.pixel_to_world_values(column, row)
        if number < 4:
            model += [f", , P{number}, {ra}deg, {dec}deg"]
            corners = SKY.wcs_pix2world((square + divmod(number, 2)[::-1]) * SIZE // 2, 0)
            lines += [f"polygon({','.join(map(str, corners.flat))})", f"point({ra},{dec})"]
        model += [f"S{number}, POINT, P{quarter_of(column, row)}, {ra}deg, {dec}deg, {flux}"]
    sky_model.write_text("\n".join(model) + "\n")
    regions.write_text("\n".join(lines) + "\n")


def calibrate(folder: Path) -> None:
    steps = "msin=obs.ms msout= steps=[solve] solve.type=ddecal solve.sourcedb=sky.txt"
    solve = "solve.mode=diagonal solve.solint=1 solve.nchan=0 solve.h5parm=gains.h5"
    dp3 = [sys.executable, "-c", "import dp3; dp3.entrypoint()", *f"{steps} {solve}".split()]
    subprocess.run(dp3, cwd=folder, check=True, stdout=subprocess.DEVNULL)


def before_and_after(folder: Path) -> dict[str, tuple[float, float]]:
    """For each image: the residual's RMS, and the worst relative error in a source's flux."""
    folder.mkdir()
    observe(folder / "obs.ms")
    write_directions(folder / "sky.txt", folder / "facets.reg")
    calibrate(folder)
    directions = {"facets": folder / "facets.reg", "solutions": folder / "gains.h5"}
    figure, found = Figure(figsize=(11, 5.2), dpi=100, layout="compressed"), {}
    columns, rows, fluxes = np.transpose(SOURCES)
    for axes, name in zip(figure.subplots(1, 2), ("before", "after"), strict=True):
        options = CLEAN | (directions if name == "after" else {})
        result = imaging.reconstruct(folder / "obs.ms", output=folder / name, **options)
        image = 1e3 * fits.getdata(folder / f"{name}-image.fits")[0, 0]
        errors = image[rows.astype(int), columns.astype(int)] / 1e3 / fluxes - 1
        found[name] = float(result.residual.std()), float(np.abs(errors).max())
        shown = axes.imshow(image, origin="lower", cmap="inferno", vmin=-10, vmax=60)
        axes.set(title=f"{name}: RMS {1e3 * found[name][0]:.2g} mJy/beam", xticks=[], yticks=[])
    figure.colorbar(shown, ax=figure.axes, label="mJy/beam")
    figure.savefig(folder / "facets.png")
    return found


if __name__ == "__main__":
    for name, (rms, error) in before_and_after(Path(sys.argv[1])).items():
        print(f"{name}: residual RMS {1e3 * rms:.3g} mJy/beam, fluxes within {error:.1%}")

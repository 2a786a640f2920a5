"""A small sky whose facets have gains of their own: its files, and its sums written out in full.

Everything here is in the files' sign convention, and shares no code with wsrs.
"""

from dataclasses import dataclass
from functools import lru_cache

import h5py
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from simulated_files import (
    CIRCULAR,
    LINEAR,
    PIXEL,
    SIZE,
    SPEED_OF_LIGHT,
    correlate,
    simulate,
    write_measurement_set,
)

POLS = {"scalar": [], "diagonal": ["XX", "YY"], "jones": list(LINEAR)}
#: Columns and rows. They cover the image, and reach beyond it.
POLYGONS = (
    [(-5, -5), (30, -5), (37, 29), (-5, 40)],
    [(30, -5), (70, -5), (70, 22), (37, 29)],
    [(-5, 40), (37, 29), (70, 22), (70, 70), (-5, 70)],
)
POINTS = ((15, 12), (50, 10), (35, 50))
#: Column, row, and Stokes I, Q, U and V. One lies in each facet.
SOURCES = ((18, 20, (3, 0.6, -0.4, 0.2)), (53, 11, (2, 0, 0, 0.1)), (40, 49, (1, -0.2, 0.1, 0)))
UNPOLARISED = tuple((x, y, (stokes[0], 0, 0, 0)) for x, y, stokes in SOURCES)


def sky_wcs(ra=60.0, dec=40.0):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.lonpole = ["RA---SIN", "DEC--SIN"], [ra, dec], 180
    wcs.wcs.crpix, wcs.wcs.cdelt = [SIZE // 2 + 1] * 2, np.degrees([-PIXEL, PIXEL])
    return wcs


def region_text(polygons=POLYGONS, points=POINTS, centre=(60.0, 40.0)):
    lines = ["# Region file format: DS9 version 4.1", "global color=green", "fk5"]
    for number, polygon in enumerate(polygons):
        for shape, corners in ("polygon", polygon), ("point", points[number : number + 1]):
            if len(corners):
                sky = sky_wcs(*centre).wcs_pix2world(corners, 0)
                lines.append(f"{shape}({','.join(f'{x:.9f}' for x in sky.flat)})")
    return "\n".join(lines) + "\n"


def owners(polygons=POLYGONS, size=SIZE):
    """The facet of each pixel, or −1, by the rules that the manual gives."""
    owner = np.full((size, size), -1)
    for number, polygon in enumerate(polygons):
        corners = [np.array(corner, float) for corner in polygon]
        for axis, sign, wall in (0, 1, 0), (0, -1, size), (1, 1, 0), (1, -1, size):
            corners, old = [], corners
            for a, b in zip(old, old[1:] + old[:1], strict=True):
                before, after = sign * (a[axis] - wall), sign * (b[axis] - wall)
                corners += [a] * int(before >= 0)
                if before * after < 0:
                    corners.append(a + (b - a) * before / (before - after))
        corners = [np.floor(corner + 1e-9).astype(int) for corner in corners]
        inside = np.zeros(owner.shape, bool)
        for (x0, y0), (x1, y1) in zip(corners, corners[1:] + corners[:1], strict=True):
            for y in range(min(y0, y1), max(y0, y1)):
                inside[y, : x0 + (y - y0) * (x1 - x0) // (y1 - y0)] ^= True
        owner[inside] = number
    return owner


def write_h5parm(path, axes, tables, positions, order=None, solset="sol000"):
    """In LoSoTo's layout. `tables` maps names to values on the `axes`, and `positions` maps the
    directions' names to degrees. `order` is that of the axes in the file.
    """
    order = order or list(axes)
    with h5py.File(path, "a") as file:
        group = file.require_group(solset)
        group.attrs["h5parm_version"] = np.bytes_("1.0")
        if "source" not in group:
            rows = [(name, np.radians(at)) for name, at in positions.items()]
            group["source"] = np.array(rows, [("name", "S32"), ("dir", "f4", 2)])
            rows = [(name, (0, 0, 0)) for name in axes["ant"]]
            group["antenna"] = np.array(rows, [("name", "S16"), ("position", "f4", 3)])
        for name, values in tables.items():
            table = group.create_group(name)
            table.attrs["TITLE"] = np.bytes_(name.rstrip("0123456789"))
            for axis, own in axes.items():
                table[axis] = np.array(own, float if axis in ("time", "freq") else "S32")
            values = values.transpose([list(axes).index(axis) for axis in order])
            table["val"], table["weight"] = values, np.ones(values.shape, "f2")
            table["val"].attrs["AXES"] = table["weight"].attrs["AXES"] = np.bytes_(",".join(order))
    return path


def fringes(uvw, freq, x, y):
    l, m = (SIZE // 2 - np.ravel(x)) * PIXEL, (np.ravel(y) - SIZE // 2) * PIXEL
    delays = uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1] / SPEED_OF_LIGHT
    return np.exp(2j * np.pi * delays[:, None] * freq[:, None])


@lru_cache(2)
def all_fringes(uvw, freq):
    """From their bytes. Most scenes have the same, and they take longer than all the rest."""
    y, x = np.indices((SIZE, SIZE))
    return fringes(np.frombuffer(uvw).reshape(-1, 3), np.frombuffer(freq), x, y)


@dataclass
class Scene:
    folder: object
    simulation: object
    axes: dict
    #: (times, frequencies, antennas, directions, entries)
    gains: np.ndarray
    positions: dict

    @property
    def ms(self):
        return self.folder / "obs.ms"

    @property
    def files(self):
        return {"facets": self.folder / "facets.reg", "solutions": self.folder / "gains.h5"}

    @property
    def flags(self):
        """For WSClean."""
        regions, gains = self.files.values()
        return f"-facet-regions {regions} -apply-facet-solutions {gains} amplitude000,phase000"

    def write_gains(self, gains=None, path=None, axes=None, **more):
        gains, axes = self.gains if gains is None else gains, self.axes | (axes or {})
        gains = gains.reshape([len(own) for own in axes.values()])
        (path := path or self.files["solutions"]).unlink(missing_ok=True)
        tables = {"amplitude000": np.abs(gains), "phase000": np.angle(gains)}
        return write_h5parm(path, axes, tables, self.positions, **more)

    def jones(self, window, direction):
        """P and Q, each (rows, channels, 2, 2)."""
        own, simulation = self.gains[:, :, :, direction], self.simulation
        own = (
            own.reshape(*own.shape[:3], 2, 2) if own.shape[-1] == 4 else own[..., None] * np.eye(2)
        )
        times = np.abs(simulation.mjd[:, None] * 86400 - self.axes["time"]).argmin(axis=1)
        own = own[:, np.abs(window.freq[:, None] - self.axes["freq"]).argmin(axis=1)]
        return own[times, :, simulation.antenna1], own[times, :, simulation.antenna2]

    def hands(self, window, direction, stokes):
        """(rows, channels, correlations) of a source at the phase centre."""
        feeds = LINEAR if window.correlations[0] in LINEAR else CIRCULAR
        brightness = np.reshape([correlate(stokes, name) for name in feeds], (2, 2))
        first, second = self.jones(window, direction)
        seen = np.einsum("rcib,rcjb->rcij", np.tensordot(first, brightness, 1), second.conj())
        return seen.reshape(*seen.shape[:2], 4)[..., list(map(feeds.index, window.correlations))]

    def fringes(self, window, x, y):
        """(rows, channels, pixels)"""
        return fringes(self.simulation.uvw, window.freq, x, y)

    def predicted(self, window, sources, owner=None):
        owner, total = owners() if owner is None else owner, np.zeros(window.data.shape, complex)
        for x, y, stokes in sources:
            if owner[y, x] >= 0:
                total += self.hands(window, owner[y, x], stokes) * self.fringes(window, x, y)
        return total

    def gridded(self, direction, pols="I"):
        """With natural weights: (pols, ny, nx) of the whole image with one direction's gains, over
        the sum of the weights; and the mean Mueller matrix.
        """
        images, mueller, total = 0, 0, 0
        for window in self.simulation.windows:
            units = np.eye(4)[["IQUV".index(pol) for pol in pols]]
            hands = np.array([self.hands(window, direction, unit) for unit in units])
            weights = window.weights[..., 0] * ~window.flags[..., 0]
            vis = np.einsum("prck,rck,rc->prc", hands.conj(), window.data, weights) / 2
            waves = all_fringes(self.simulation.uvw.tobytes(), window.freq.tobytes())
            images += np.tensordot(vis.conj(), waves, 2).real
            mueller += np.einsum("prck,qrck,rc->pq", hands.conj(), hands, weights).real / 2
            total += weights.sum(dtype=float)
        return images.reshape(-1, SIZE, SIZE) / total, mueller / total

    def true_dirty(self, pols="I", owner=None):
        owner, image = owners() if owner is None else owner, np.zeros((len(pols), SIZE, SIZE))
        for direction in np.unique(owner[owner >= 0]):
            gridded, mueller = self.gridded(direction, pols)
            image[:, owner == direction] = np.linalg.solve(mueller, gridded[:, owner == direction])
        return image

    def responses(self):
        return np.sqrt([self.gridded(n)[1].item() for n in range(len(self.positions))])


def make_scene(folder, kind="jones", sources=SOURCES, centre=(60.0, 40.0), seed=2, **options):
    """All the correlations of a sample have one weight and one flag."""
    simulation = simulate(sources=(), fields=[("target", *centre)], **options)
    rng, times = np.random.default_rng(seed), np.unique(simulation.mjd) * 86400
    freq = np.concatenate([window.freq for window in simulation.windows])
    axes = {
        "time": np.linspace(times[0] + 700, times[-1] - 200, 3),
        "freq": np.linspace(freq.min() + 1e5, freq.max() - 2e5, 3),
        "ant": [f"A{n}" for n in range(simulation.antenna2.max() + 1)],
        "dir": [f"[Dir{n}]" for n in range(len(POINTS))],
    } | ({"pol": POLS[kind]} if POLS[kind] else {})
    level = {"scalar": [1], "diagonal": [1.1, 0.8], "jones": [1.1, 0.2, 0.15, 0.8]}[kind]
    shape = (3, 3, len(axes["ant"]), len(POINTS), len(level))
    # A part that all antennas share leaves leakage in the mean.
    phases = rng.uniform(-3, 3, (*shape[:-1], 1)) + rng.uniform(-2, 2, shape[-2:])
    amplitudes = rng.uniform(0.7, 1.3, shape) * np.outer([0.6, 1, 1.5], level)
    positions = dict(zip(axes["dir"], sky_wcs(*centre).wcs_pix2world(POINTS, 0), strict=True))
    gains = amplitudes * np.exp(1j * (phases + rng.normal(0, 0.2, shape)))
    scene = Scene(folder, simulation, axes, gains, positions)
    for window in simulation.windows:
        window.weights[...], window.flags[...] = window.weights[..., :1], window.flags[..., :1]
        window.data += scene.predicted(window, sources)
    folder.mkdir(exist_ok=True)
    write_measurement_set(scene.ms, simulation)
    scene.files["facets"].write_text(region_text(centre=centre))
    scene.write_gains()
    return scene


def write_model(path, sources, pols="I"):
    cube, header = np.zeros((len(pols), 1, SIZE, SIZE)), sky_wcs().to_header()
    for x, y, stokes in sources:
        cube[:, 0, y, x] = stokes[: len(pols)]
    header.update(WCSAXES=4, CTYPE3="FREQ", CRVAL3=143e6, CRPIX3=1, CDELT3=1e7, BUNIT="Jy/pixel")
    header.update(CTYPE4="STOKES", CRVAL4=1, CRPIX4=1, CDELT4=1)
    fits.writeto(path, cube, header, overwrite=True)
    return path

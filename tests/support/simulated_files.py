"""Simulates small observations and writes them as Measurement Sets and UVFITS files.

    simulation = simulate()                      # change its arrays as a test needs
    write_measurement_set(tmp_path / "obs.ms", simulation)
    write_uvfits(tmp_path / "obs.uvfits", simulation)

Everything here is in the files' sign convention, and shares no code with wsrs's readers.
"""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from casacore import tables

from wsrs._simulate import earth_rotation_uvw, vla_like_array

SPEED_OF_LIGHT = 299792458.0
LINEAR = ("XX", "XY", "YX", "YY")
CIRCULAR = ("RR", "RL", "LR", "LL")
START_MJD = 60000.0
#: The sources lie on pixels of this size, and within an image of this many of them.
SCALE, PIXEL, SIZE = "2amin", np.radians(2 / 60), 64
PIXELS = {"size": SIZE, "scale": SCALE}
#: Pixels to the east and to the north of the phase centre, and Stokes I, Q, U and V in Jy.
SOURCES = (
    (10, -6, (3.0, 0.6, -0.4, 0.2)),
    (-21, 17, (2.0, 0.0, 0.0, 0.0)),
    (-4, -25, (1.0, 0.0, 0.0, 0.0)),
)

_MS_CODES = dict(zip((*"IQUV", *CIRCULAR, *LINEAR), range(1, 13), strict=True))
_FITS_ORDER = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "RL": -3, "LR": -4}
_FITS_ORDER |= {"XX": -5, "YY": -6, "XY": -7, "YX": -8}


@dataclass
class Window:
    freq: np.ndarray
    correlations: tuple
    #: These three have shape (rows, channels, correlations).
    data: np.ndarray = None
    weights: np.ndarray = None
    flags: np.ndarray = None

    @property
    def width(self):
        return self.freq[1] - self.freq[0] if len(self.freq) > 1 else 1e6


@dataclass
class Simulation:
    #: The name, and RA and Dec in degrees, of each field.
    fields: list
    windows: list
    #: The rest have an entry for each row. Every window has every row.
    uvw: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    mjd: np.ndarray
    field: np.ndarray


def correlate(stokes, correlation):
    i, q, u, v = stokes
    linear, circular = (
        (i + q, u + 1j * v, u - 1j * v, i - q),
        (i + v, q + 1j * u, q - 1j * u, i - v),
    )
    return dict(zip((*"IQUV", *LINEAR, *CIRCULAR), (*stokes, *linear, *circular), strict=True))[
        correlation
    ]


def simulate(
    *,
    bands=((140e6, 146e6, 4),),
    correlations=LINEAR,
    fields=(("target", 60.0, 40.0),),
    sources=SOURCES,
    antennas=12,
    times=8,
    arm_length_m=400.0,
    noise=0.01,
    flagged=0.05,
    seed=1,
):
    """`bands` holds the first and last frequency and the channel count of each window.

    Fields take turns, and each has the same sources. Weights vary, and are inverse variances.
    """
    rng = np.random.default_rng(seed)
    layout = vla_like_array(arm_length_m)[np.linspace(0, 26, antennas).round().astype(int)]
    first, second = np.triu_indices(antennas, 1)
    hours = np.linspace(-4, 4, times)
    field = np.arange(times) % len(fields)
    uvw = np.concatenate(
        [earth_rotation_uvw(layout, h, fields[f][2]) for h, f in zip(hours, field, strict=True)]
    )
    windows = []
    for band in bands:
        freq = np.linspace(*band)
        shape = (len(uvw), len(freq), len(correlations))
        variances = rng.uniform(0.5, 2, shape)
        data = noise * np.sqrt(variances) * (rng.normal(size=(*shape, 2)) @ [1, 1j])
        for east, north, stokes in sources:
            l, m = east * PIXEL, north * PIXEL
            delay = uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1] / SPEED_OF_LIGHT
            fringe = np.exp(2j * np.pi * np.outer(delay, freq))
            data += fringe[..., None] * [correlate(stokes, name) for name in correlations]
        weights = (1 / variances / (noise or 1) ** 2).astype(np.float32)
        flags = rng.random(shape) < flagged
        windows.append(Window(freq, tuple(correlations), data.astype(np.complex64), weights, flags))
    return Simulation(
        fields=list(fields),
        windows=windows,
        uvw=uvw,
        antenna1=np.tile(first, times),
        antenna2=np.tile(second, times),
        mjd=np.repeat(START_MJD + (hours + 4) / 24, len(first)),
        field=np.repeat(field, len(first)),
    )


def open_table(path, subtable=""):
    """Open for writing."""
    return tables.table(f"{path}/{subtable}".rstrip("/"), readonly=False, ack=False)


def create_measurement_set(path, fields, windows, antennas):
    """An open Measurement Set with its subtables filled in, and no rows."""
    shapes = {(len(window.freq), len(window.correlations)) for window in windows}
    # As real writers do, tile the bulky columns where all rows have one shape.
    shape = list(shapes.pop()) if len(shapes) == 1 else []
    columns = {"DATA": 0j, "WEIGHT_SPECTRUM": 0.0, "FLAG": False}
    types = {"DATA": "complex", "WEIGHT_SPECTRUM": "float", "FLAG": "boolean"}
    manager = "TiledShapeStMan" if shape else "StandardStMan"
    description = tables.maketabdesc(
        [
            tables.makearrcoldesc(name, zero, 2, [], manager, name, valuetype=types[name])
            for name, zero in columns.items()
        ]
    )
    tile = {"DEFAULTTILESHAPE": np.int32([*shape[::-1], max(1, 32768 // int(np.prod(shape)))])}
    managers = tables.makedminfo(description, dict.fromkeys(columns, tile) if shape else None)
    main = tables.default_ms(str(path), description, managers)

    def fill(name, rows):
        with open_table(path, name) as table:
            table.addrows(len(rows))
            for number, row in enumerate(rows):
                for column, value in row.items():
                    table.putcell(column, number, value)

    site = np.array([-1601185.4, -5041977.5, 3554875.9])
    fill(
        "ANTENNA",
        [
            {"NAME": f"A{n}", "MOUNT": "ALT-AZ", "DISH_DIAMETER": 25.0, "POSITION": site + 30 * n}
            for n in range(antennas)
        ],
    )
    start = START_MJD * 86400
    fill("OBSERVATION", [{"TELESCOPE_NAME": "SIMULATED", "TIME_RANGE": np.full(2, start)}])
    directions = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")
    fill("FIELD", [{"NAME": n} | dict.fromkeys(directions, np.radians([c])) for n, *c in fields])
    fill(
        "SPECTRAL_WINDOW",
        [
            {"NUM_CHAN": len(w.freq), "CHAN_FREQ": w.freq, "REF_FREQUENCY": w.freq[0]}
            | {"MEAS_FREQ_REF": 5, "TOTAL_BANDWIDTH": abs(w.width) * len(w.freq)}
            | dict.fromkeys(
                ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), np.full(len(w.freq), w.width)
            )
            for w in windows
        ],
    )
    fill(
        "POLARIZATION",
        [
            {
                "NUM_CORR": len(w.correlations),
                "CORR_TYPE": np.int32([_MS_CODES[name] for name in w.correlations]),
                "CORR_PRODUCT": np.zeros((len(w.correlations), 2), np.int32),
            }
            for w in windows
        ],
    )
    links = ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID")
    fill("DATA_DESCRIPTION", [dict.fromkeys(links, key) for key in range(len(windows))])
    return main


def put_rows(table, simulation, key, first, step=1, *, spectrum=True):
    """Write one window's rows, from row `first` of the table and `step` apart."""
    window, count = simulation.windows[key], len(simulation.uvw)
    columns = {
        "UVW": simulation.uvw,
        "ANTENNA1": simulation.antenna1,
        "ANTENNA2": simulation.antenna2,
        "TIME": simulation.mjd * 86400,
        "TIME_CENTROID": simulation.mjd * 86400,
        "INTERVAL": np.ones(count),
        "FIELD_ID": simulation.field,
        "DATA_DESC_ID": np.full(count, key),
        "FLAG_ROW": np.zeros(count, bool),
        "DATA": window.data,
        "FLAG": window.flags,
        "WEIGHT": window.weights[:, 0],
        "SIGMA": np.ones_like(window.weights[:, 0]),
    }
    if spectrum:
        columns["WEIGHT_SPECTRUM"] = window.weights
    with table.selectrows(range(first, first + count * step, step)) as rows:
        for name, values in columns.items():
            rows.putcol(name, np.ascontiguousarray(values))


def write_measurement_set(path, simulation, *, interleaved=False, without_spectrum=()):
    """WEIGHT holds the first channel's weights. `without_spectrum` lists windows."""
    count, windows = len(simulation.uvw), simulation.windows
    antennas = int(simulation.antenna2.max()) + 1
    with create_measurement_set(path, simulation.fields, windows, antennas) as table:
        table.addrows(count * len(windows))
        for key in range(len(windows)):
            first, step = (key, len(windows)) if interleaved else (key * count, 1)
            put_rows(table, simulation, key, first, step, spectrum=key not in without_spectrum)
    return path


def add_sources(path, rows):
    """A SOURCE table of (source, window, rest frequencies). Each field is a source of its own."""
    description = tables.complete_ms_desc("SOURCE")
    with tables.default_ms_subtable("SOURCE", f"{path}/SOURCE", description) as sources:
        sources.addrows(len(rows))
        for row, (source, window, lines) in enumerate(rows):
            sources.putcell("SOURCE_ID", row, source)
            sources.putcell("SPECTRAL_WINDOW_ID", row, window)
            if lines:
                sources.putcell("REST_FREQUENCY", row, np.array(lines))
    with open_table(path) as main, open_table(path, "FIELD") as fields:
        main.putkeyword("SOURCE", f"Table: {path}/SOURCE")
        fields.putcol("SOURCE_ID", np.arange(fields.nrows()))


def write_uvfits(
    path,
    simulation,
    *,
    bitpix=-32,
    suffix="",
    split=False,
    baselines="small",
    axes=("COMPLEX", "STOKES", "FREQ", "IF", "RA", "DEC"),
    cards=None,
):
    """Windows become IFs, so they must have one shape.

    `suffix` follows UU, VV and WW, and `split` stores each in two parts. `baselines` is "small",
    "large", "mixed" or "antennas". `cards` are added to the header or replace its own.
    """
    windows = simulation.windows
    names = sorted(windows[0].correlations, key=lambda name: abs(_FITS_ORDER[name]))
    order = [windows[0].correlations.index(name) for name in names]
    samples = np.stack(
        [
            np.stack([w.data.real, w.data.imag, np.where(w.flags, -w.weights, w.weights)], axis=-1)
            for w in windows
        ],
        axis=1,
    )[:, None, None, :, :, order].astype(np.float64)
    natural = ["DEC", "RA", "IF", "FREQ", "STOKES", "COMPLEX"]
    wanted = [name for name in natural if name not in axes] + list(axes[::-1])
    samples = samples.transpose(0, *(1 + natural.index(name) for name in wanted))
    _, ra, dec = simulation.fields[0]
    code = _FITS_ORDER[names[0]]
    # The reference pixel is not the first, as in most real files.
    scales = {"STOKES": (code, 1, np.sign(code)), "RA": (ra, 1, 1), "DEC": (dec, 1, 1)}
    scales["FREQ"] = (windows[0].freq[0] + windows[0].width, 2, windows[0].width)

    parameters = _parameters(simulation, suffix, split, baselines)
    header = fits.Header({"SIMPLE": True, "BITPIX": bitpix, "NAXIS": len(axes) + 1, "NAXIS1": 0})
    for number, length in enumerate(samples.shape[::-1][: len(axes)], start=2):
        header[f"NAXIS{number}"] = length
    header.update(EXTEND=True, GROUPS=True, PCOUNT=len(parameters), GCOUNT=len(samples))
    for number, name in enumerate(axes, start=2):
        header[f"CTYPE{number}"] = name
        for key, value in zip(("CRVAL", "CRPIX", "CDELT"), scales.get(name, (1,) * 3), strict=True):
            header[f"{key}{number}"] = float(value)
    header.update(OBJECT=ascii(simulation.fields[0][0])[1:-1], TELESCOP="SIMULATED", EPOCH=2000.0)

    def stored(values, scale_key, scale):
        if bitpix > 0 and (values != values.round()).any():
            scale = float(f"{np.abs(values).max() / 2 ** (bitpix - 2):.6g}")
        header[scale_key] = scale
        return (values / scale).round() if bitpix > 0 else values / scale

    columns = []
    for number, (name, values, scale, zero) in enumerate(parameters, start=1):
        header[f"PTYPE{number}"], header[f"PZERO{number}"] = name, zero
        columns.append(stored(values - zero, f"PSCAL{number}", scale))
    columns.append(stored(samples.reshape(len(samples), -1), "BSCALE", 1.0))
    header.update(cards or {})
    dtype = f">{'i' if bitpix > 0 else 'f'}{abs(bitpix) // 8}"
    groups = np.column_stack(columns).astype(dtype).tobytes()
    path.write_bytes(header.tostring().encode() + groups + bytes(-len(groups) % 2880))
    for name, table in _tables(simulation, "IF" in axes).items():
        fits.append(path, table, fits.Header({"EXTNAME": name}), verify=False)
    return path


def _parameters(simulation, suffix, split, baselines):
    """The name, values, PSCAL and PZERO of each."""
    parameters = []
    for name, seconds in zip(("UU", "VV", "WW"), simulation.uvw.T / SPEED_OF_LIGHT, strict=True):
        coarse = seconds.round(7) if split else 0
        for part in [coarse] * split + [seconds - coarse]:
            parameters.append((name + suffix, part, 1e-8, 0.0))
    parameters.append(("DATE", simulation.mjd + 2400000.5, 1.0, START_MJD + 2400000.5))
    first, second = simulation.antenna1 + 1.0, simulation.antenna2 + 1.0
    small, large = 256 * first + second, 2048 * first + second + 65536
    labels = {
        "small": {"BASELINE": small},
        "large": {"BASELINE": large},
        "mixed": {"BASELINE": np.where(np.arange(len(small)) % 2, small, large)},
        "antennas": {"ANTENNA1": first, "ANTENNA2": second},
    }[baselines]
    if len(simulation.fields) > 1:
        labels["SOURCE"] = simulation.field + 1.0
    return parameters + [(name, values, 1.0, 0.0) for name, values in labels.items()]


def _tables(simulation, has_ifs):
    windows, found = simulation.windows, {}
    if has_ifs:
        widths = np.array([w.width for w in windows])
        references = np.array([w.freq[0] for w in windows]) + widths
        each = (len(windows),)
        found["AIPS FQ"] = np.array(
            [(1, references - references[0], widths)],
            [("FRQSEL", "i4"), ("IF FREQ", "f8", each), ("CH WIDTH", "f4", each)],
        )
    if len(simulation.fields) > 1:
        found["AIPS SU"] = np.array(
            [(n + 1, f[0].encode(), *f[1:], 2000) for n, f in enumerate(simulation.fields)],
            [("ID. NO.", "i4"), ("SOURCE", "S20")]
            + [(name, "f8") for name in ("RAEPO", "DECEPO", "EPOCH")],
        )
    return found

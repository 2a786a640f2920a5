"""Damaged UVFITS files give an image or a clear error, and never a hang or a crash."""

import faulthandler
import gzip
import os
import subprocess
import sys

import numpy as np
import pytest

from simulated_files import simulate, write_uvfits
from wsrs._cli import main

#: Raise this for a longer run.
MUTATIONS = int(os.environ.get("WSRS_MUTATIONS", 100))
VALUES = "0 -1 1 2 3 7 64 -32 999 2147483648 99999999999999999999 0.5 1E-300 1E300 -1E38 1E999 T F"
VALUES = [
    *VALUES.split(),
    "NaN",
    "''",
    "'FREQ'",
    "'IF'",
    "'UU'",
    "'99999999J'",
    "'1PE(9)'",
    "'",
    "",
]
FORMS = [
    ({}, {}),
    ({"bands": [(140e6, 146e6, 3), (170e6, 160e6, 3)]}, {"bitpix": -64, "split": True}),
    ({"fields": [("a", 60, 40), ("b", 10, 50)]}, {"bitpix": 32, "baselines": "antennas"}),
]


def mutate(original, rng):
    data = bytearray(original)
    cards = [at for at in range(0, len(data), 80) if data[at + 8 : at + 10] == b"= "]
    filled = np.flatnonzero(~np.isin(np.frombuffer(original, np.uint8), (0, 32)))
    for _ in range(rng.integers(1, 4)):
        card, other, at = *rng.choice(cards, 2), int(rng.choice(filled))
        match rng.integers(10):
            case 0 | 1 | 2 | 3:
                data[card + 10 : card + 80] = f"{rng.choice(VALUES):>20}".ljust(70).encode()
            case 4:
                data[card : card + 80] = b" " * 80
            case 5:
                data[card : card + 8] = data[other : other + 8]
            case 6 | 7:
                data[at : at + 4] = rng.bytes(4)
            case 8:
                word = np.array(rng.choice([np.nan, np.inf, 3e38, -3e38, 1e-44, 1e9]), ">f4")
                data[at - at % 4 : at - at % 4 + 4] = word.tobytes()
            case 9:
                data[at:] = data[at + rng.choice([1, 80, 2880, len(data)]) :]
    if rng.random() < 0.1:
        data = bytearray(gzip.compress(data, mtime=0))
        data[rng.integers(len(data))] ^= rng.integers(2)
    return data


@pytest.mark.parametrize("form", range(len(FORMS)))
def test_mutations(tmp_path, capfd, form):
    simulation = simulate(antennas=4, times=4, **FORMS[form][0])
    path, output = tmp_path / "obs.uvfits", tmp_path / "out.fits"
    original = write_uvfits(path, simulation, **FORMS[form][1]).read_bytes()
    image = ["image", str(path), "-o", str(output), "--size", "16", "--threads", "1"]
    image += ["--field", "2"] * (len(simulation.fields) > 1)
    commands = [image, [*image, "--scale", "2amin", "--weight", "briggs"], ["info", str(path)]]
    statuses = []
    for seed in range(MUTATIONS):
        path.write_bytes(mutate(original, np.random.default_rng([form, seed])))
        command = commands[seed % len(commands)]
        faulthandler.dump_traceback_later(60, exit=True, file=sys.__stderr__)
        try:
            statuses.append(main(command))
        except Exception as error:
            raise AssertionError(f"seed {seed} crashed") from error
        finally:
            faulthandler.cancel_dump_traceback_later()
        said = capfd.readouterr().err
        if statuses[-1]:
            assert said.count("\n") == 1, seed
            assert path.name in said, seed
        assert "encountered in" not in said, seed
        assert output.exists() == (statuses[-1] == 0 and command[0] == "image"), seed
        output.unlink(missing_ok=True)
    assert 0.1 < np.mean(statuses) < 0.9


#: Prints the processor time that each file's refusal takes, under a 1 GB cap.
CAPPED = """
import resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
import astropy.io.fits
from wsrs._cli import main

for path in sys.argv[1:]:
    start = time.process_time()
    assert main(["image", path, "-o", path + ".out"]) == 1
    print(time.process_time() - start)
"""


def test_absurd_sizes_are_refused_at_once_in_little_memory(tmp_path):
    original = write_uvfits(tmp_path / "good", simulate(antennas=4, times=4)).read_bytes()
    paths = []
    for key in ("GCOUNT", "PCOUNT", "NAXIS", "NAXIS1", "NAXIS2", "NAXIS4", "NAXIS5", "TFIELDS"):
        places = [
            at
            for at in range(0, len(original), 80)
            if original[at : at + 8].strip() == key.encode()
        ]
        for at in places:
            data = original[: at + 10] + b"2000000000".rjust(20) + original[at + 30 :]
            for pack in (bytes, gzip.compress):
                paths.append(tmp_path / f"{key}-{at}-{pack.__name__}")
                paths[-1].write_bytes(pack(data))
    result = subprocess.run(
        [sys.executable, "-c", CAPPED, *paths],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert result.returncode == 0, result.stderr
    for path, line in zip(paths, result.stderr.splitlines(), strict=True):
        assert path.name in line
        assert "memory" not in line
    assert max(map(float, result.stdout.split())) < 1

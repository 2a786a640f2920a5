"""Standalone Rust, C and C++ programs, and their agreement with Python."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import manual
import wsrs
from exact_sum import PRECISIONS, ROUNDING, norm, relative_error, small_problem

BUILD_LOG = manual.ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "programs.jsonl"
C_CRATE = manual.ROOT / "rust/wsrs-c"
FOUND = "2.500 Jy in row 20, column 45\n"
# The kernel's error is far above rounding, so only the very same operator passes a dot test.
WIDTH, CROP = 4, 0.25


def run(*command, **options):
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def built(pattern):
    """The file with such a name that `make test` had cargo build."""
    if not BUILD_LOG.exists():
        pytest.skip("the Rust programs and C libraries are not built; run make test")
    messages = map(json.loads, BUILD_LOG.read_text().splitlines())
    files = [Path(file) for message in messages for file in message.get("filenames", [])]
    return [file for file in files if file.match(pattern)][-1]


def compile_program(source, folder, *flags, linking="shared"):
    archive = built("libwsrs_c.a")
    libraries = {
        "shared": [f"-L{archive.parent}", f"-Wl,-rpath,{archive.parent}", "-lwsrs_c", "-lm"],
        "static": [archive, "-lm", "-lpthread", "-ldl"],
    }
    compiler = ["c++", "-std=c++11"] if source.suffix == ".cpp" else ["cc", "-std=c99"]
    if not shutil.which(compiler[0]):
        pytest.skip(f"there is no {compiler[0]}")
    program = folder / source.stem
    strict = ["-g", "-Wall", "-Wextra", "-Wpedantic", "-Werror", f"-I{C_CRATE}/include"]
    run(*compiler, *strict, *flags, source, "-o", program, *libraries[linking])
    return program


def under_valgrind(*command, **options):
    if not shutil.which("valgrind"):
        pytest.skip("valgrind is not installed")
    return run(
        "valgrind", "--quiet", "--error-exitcode=9", "--leak-check=full", *command, **options
    )


def test_the_rust_example_finds_its_source():
    assert run(built("image_a_source")) == FOUND


@pytest.mark.parametrize("linking", ["shared", "static"])
def test_the_c_example_finds_its_source(linking, tmp_path):
    program = compile_program(C_CRATE / "examples/image_a_source.c", tmp_path, linking=linking)
    assert run(program) == FOUND


def test_the_c_example_is_clean_under_valgrind(tmp_path):
    assert under_valgrind(compile_program(C_CRATE / "examples/image_a_source.c", tmp_path)) == FOUND


@pytest.mark.parametrize("runner", [run, under_valgrind])
def test_misuse_of_the_c_interface_gives_errors(runner, tmp_path):
    program = compile_program(C_CRATE / "tests/misuse.cpp", tmp_path)
    assert runner(program) == f"0 failures in wsrs {wsrs.__version__}\n"


@pytest.mark.parametrize("runner", [run, under_valgrind])
def test_c_progress_cancelling_and_settings_of_other_versions(runner, tmp_path):
    program = compile_program(C_CRATE / "tests/settings.cpp", tmp_path, "-pthread")
    assert runner(program) == "0 failures\n"


def test_the_manuals_cpp_example_runs(tmp_path):
    [(_, code)] = manual.examples(manual.ROOT / "docs/embedding.md", ["cpp"])
    (tmp_path / "example.cpp").write_text(code)
    assert run(compile_program(tmp_path / "example.cpp", tmp_path)) == ""


def test_the_manuals_rust_example_runs_with_the_manuals_dependencies(tmp_path):
    """Cargo resolves them. To save compiling them again, rustc is given those that are built."""
    page = dict(manual.examples(manual.ROOT / "docs/embedding.md", ["toml", "rust"]))
    (tmp_path / "wsrs").symlink_to(manual.ROOT)
    (own := tmp_path / "own" / "src").mkdir(parents=True)
    (own / "main.rs").write_text(page["rust"])
    package = '[package]\nname = "own"\nedition = "2024"\n'
    own.with_name("Cargo.toml").write_text(package + page["toml"])
    shutil.copy(manual.ROOT / "Cargo.lock", own.parent)
    folder = built("libwsrs-*.rlib").parent
    _, *crates = run(
        "cargo", "tree", "--offline", "--depth=1", "--prefix=none", cwd=own
    ).splitlines()
    names = [line.split()[0].replace("-", "_") for line in crates]
    externs = [f"--extern={name}={built(f'lib{name}-*.rlib')}" for name in names]
    run(
        "rustc",
        "--edition=2024",
        "-Dwarnings",
        f"-Ldependency={folder}",
        *externs,
        "main.rs",
        cwd=own,
    )
    assert run(own / "main") == ""


@pytest.mark.parametrize("count", ["2000", "1000000"])
@pytest.mark.parametrize("language", ["rust", "c"])
def test_threads_that_cannot_start_are_an_error(language, count, tmp_path):
    if language == "rust":
        program = built("image_a_source")
    else:
        program = compile_program(C_CRATE / "examples/image_a_source.c", tmp_path)
    done = subprocess.run(
        ["sh", "-c", 'ulimit -v 500000 && exec "$0"', program],
        env=os.environ | {"RAYON_NUM_THREADS": count},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert all(words in line for words in ("RAYON_NUM_THREADS", count, "ask for fewer"))


class Pair:
    """One operator, in Python on pyFFTW and in another program."""

    def __init__(self, language, dtype, folder):
        self.problem = problem = small_problem(rows=200)
        self.vis, self.weights, self.image = problem.data(dtype)
        self.flags = np.random.default_rng(2).random(self.vis.shape) < 0.1
        self.tolerance, self.folder = ROUNDING[dtype], folder
        parameters = wsrs.Parameters(WIDTH, CROP)
        self.python = problem.plan(dtype=dtype, flags=self.flags, parameters=parameters, fft="fftw")

        real, suffix = ("float", "f32") if dtype == np.complex64 else ("double", "f64")
        if language == "rust":
            self.command = [built("apply"), suffix]
        else:
            flags = [f"-DREAL={real}", f"-DSUFFIX={suffix}"]
            self.command = [compile_program(C_CRATE / "tests/apply.c", folder, *flags)]
        geometry = [
            getattr(problem.geometry, name) for name in ("nx", "ny", "dl", "dm", "l0", "m0")
        ]
        arrays = {"settings": [*geometry, WIDTH, CROP], "uvw": problem.uvw, "freq": problem.freq}
        arrays |= {name: getattr(self, name) for name in ("flags", "vis", "weights", "image")}
        for name, array in arrays.items():
            np.asarray(array).tofile(folder / name)

    def other(self, call):
        run(*self.command, call, cwd=self.folder)
        like = self.vis if call == "predict" else self.image
        return np.fromfile(self.folder / "result", like.dtype).reshape(like.shape)

    def mismatch(self, predicted, dirty):
        weighted = self.vis.astype(complex) * self.weights
        forward = np.vdot(predicted, weighted).real
        backward = np.vdot(self.image.astype(float), dirty)
        return abs(forward - backward) / (norm(predicted) * norm(weighted))


@pytest.fixture(
    scope="module",
    params=[(language, dtype) for language in ("rust", "c") for dtype in PRECISIONS],
    ids=lambda case: f"{case[0]}-{case[1].__name__}",
)
def pair(request, tmp_path_factory):
    return Pair(*request.param, tmp_path_factory.mktemp("pair"))


def test_their_predict_is_adjoint_to_pythons_dirty(pair):
    predicted = pair.other("predict")
    assert pair.mismatch(predicted, pair.python.dirty(pair.vis, pair.weights)) <= pair.tolerance
    exact = pair.problem.predict(pair.problem.image) * ~pair.flags
    assert 1e-4 < relative_error(predicted, exact) < 1e-2


def test_their_dirty_is_adjoint_to_pythons_predict(pair):
    dirty = pair.other("dirty")
    assert pair.mismatch(pair.python.predict(pair.image), dirty) <= pair.tolerance
    exact = pair.problem.dirty(pair.vis, pair.weights * ~pair.flags)
    assert 1e-4 < relative_error(dirty, exact) < 1e-2


def test_every_call_equals_pythons_to_rounding(pair):
    ours = {
        "dirty": pair.python.dirty(pair.vis, pair.weights),
        "predict": pair.python.predict(pair.image),
        "normal": pair.python.normal(pair.image, pair.weights),
    }
    for call, expected in ours.items():
        assert relative_error(pair.other(call), expected) <= pair.tolerance

"""The examples in the README and the docs run, and their links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys

import pytest

import manual


def name_of(page):
    return page.name


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """Where `python` and `wsrs` are those under test, whatever else is installed."""
    folder = tmp_path_factory.mktemp("bin")
    programs = {"python": "", "wsrs": "-m wsrs", "wsrs-wsclean": "-m wsrs wsclean"}
    for name, arguments in programs.items():
        (folder / name).write_text(
            f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {arguments} "$@"'
        )
        (folder / name).chmod(0o755)
    return os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "agg"}


def write_inputs(page, folder):
    """The simulated files that the page's examples name."""
    code = "".join(code for _, code in manual.examples(page))
    if "obs." in code:
        pytest.importorskip("casacore")
        from simulated_files import simulate, write_measurement_set, write_uvfits

        write_measurement_set(folder / "obs.ms", simulate())
        write_uvfits(folder / "obs.uvfits", simulate())
    if "track1.ms" in code:
        pytest.importorskip("casacore")
        import galaxy

        for number, path in enumerate(galaxy.observe(folder, dumps=2), 1):
            path.rename(folder / f"track{number}.ms")


@pytest.mark.parametrize("page", list(filter(manual.examples, manual.PAGES)), ids=name_of)
def test_examples_run(page, environment, tmp_path):
    write_inputs(page, tmp_path)
    # -P keeps the tests' own modules out of the examples' reach.
    command = [sys.executable, "-P", manual.__file__, page]
    assert subprocess.run(command, cwd=tmp_path, env=environment, timeout=600).returncode == 0


@pytest.mark.parametrize("language", ["python", "sh"])
def test_a_broken_example_is_noticed(language, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"- In a list:\n  ```{language}\n  broken\n  True\n  ```\n")
    done = subprocess.run([sys.executable, manual.__file__, page], capture_output=True, text=True)
    assert done.returncode != 0
    assert "line 3" in done.stderr


def prose(page):
    return manual.FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", manual.PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    text = re.sub(r"`[^`]*`", "", prose(page))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page():
    readme, *pages = manual.PAGES
    assert [page.name for page in pages if f"(docs/{page.name})" not in prose(readme)] == []

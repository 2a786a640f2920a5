"""Puts `wsrs-wsclean` on the path as `wsclean`, for pipelines that know no other name."""

import argparse
import os
import shlex
import shutil
import sys
import sysconfig
import warnings
from pathlib import Path

from wsrs._cli.commands import Command
from wsrs._cli.console import printable, write_line

_NAME, _PROGRAM = "wsclean", "wsrs-wsclean"


def link_wsclean(parser: argparse.ArgumentParser) -> Command:
    """Make `wsclean` run wsrs here, or undo that."""
    add, usual = parser.add_argument, f"default: the one that holds {_PROGRAM}"
    add("folder", nargs="?", type=Path, metavar="FOLDER", help=f"where the link goes; {usual}")
    add("--remove", action="store_true", help="remove the link")

    def run(arguments: argparse.Namespace) -> None:
        folder = (arguments.folder or _program().parent).absolute()
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder} is not a folder; give one that is on the PATH")
        act = _unlink if arguments.remove else _link
        try:
            write_line(sys.stdout, printable(act(folder / _NAME)))
        except OSError as error:
            if error.errno is None:
                raise
            raise OSError(
                f"cannot change {folder}: {error.strerror}; give another FOLDER"
            ) from None

    return run


def _program() -> Path:
    """That of this installation, whatever the PATH holds."""
    schemes = sysconfig.get_default_scheme(), sysconfig.get_preferred_scheme("user")
    folders = [Path(sys.argv[0]).resolve().parent]
    folders += (Path(sysconfig.get_path("scripts", scheme)) for scheme in schemes)
    for folder in folders:
        if (folder / _PROGRAM).is_file():
            return folder / _PROGRAM
    raise FileNotFoundError(f"{folders[1]} has no {_PROGRAM}; install wsrs with pip")


def _link(link: Path) -> str:
    program, undo = _program(), f"wsrs link-wsclean --remove {shlex.quote(str(link.parent))}"
    if not _is_there(link, "give another FOLDER, and put that first on the PATH"):
        # Beside the program, it survives a move of the environment.
        link.symlink_to(program.name if link.parent.samefile(program.parent) else program)
    elif link.resolve() != program.resolve():
        raise FileExistsError(f"{link} runs another wsrs, {link.readlink()}; first run: {undo}")
    found = shutil.which(_NAME)
    if found is None or not link.samefile(found):
        problem = f"the PATH leads to {found or f'no {_NAME}'}"
        warnings.warn(f"{problem}; put {link.parent} first on it", stacklevel=1)
    return f"{link} runs wsrs; to undo that: {undo}"


def _unlink(link: Path) -> str:
    if not _is_there(link, "only a link that wsrs made can be removed"):
        return f"{link.parent} has no {_NAME} to remove"
    link.unlink()
    return f"removed {link}"


def _is_there(link: Path, remedy: str) -> bool:
    """Any other `wsclean` is refused."""
    if not os.path.lexists(link):
        return False
    if link.is_symlink() and link.readlink().name == _PROGRAM:
        return True
    raise FileExistsError(f"{link} is not a link to {_PROGRAM}, so it is left alone; {remedy}")

"""usage: python -m wsrs.ducc COMMAND [ARGUMENT ...]

Runs a command, or a script whose name ends in .py, with wsrs in the place of ducc0.wgridder.
That holds in every Python process that it starts, unless one ignores or replaces PYTHONPATH.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

_STARTUP = str(Path(__file__).resolve().with_name("_startup"))


def _refuse(message: str, status: int) -> int:
    print(f"python -m wsrs.ducc: error: {message}", file=sys.stderr)
    return status


def _run(command: list[str]) -> int:
    if command[:1] in (["-h"], ["--help"]):
        print(__doc__, end="")
        return 0
    command = command[1:] if command[:1] == ["--"] else command
    name = command[0] if command else ""
    if not name or name.startswith("-"):
        problem = f"COMMAND is {name!r}" if command else "COMMAND is missing"
        return _refuse(f"{problem}; give a program or a script, as in: python -m MODULE", 2)
    if name.endswith(".py") and os.path.isfile(name):
        command = [sys.executable, *command]
    # An empty entry would stand for the working directory.
    paths = filter(None, [_STARTUP, os.environ.get("PYTHONPATH")])
    os.environ["PYTHONPATH"] = os.pathsep.join(paths)
    try:
        if os.name != "posix":
            return subprocess.call(command)
        # Python ignores these two, and the command would inherit that.
        for number in signal.SIGPIPE, signal.SIGXFSZ:
            signal.signal(number, signal.SIG_DFL)
        # The command takes this process over, and so its signals and exit status too.
        os.execvp(command[0], command)
    except FileNotFoundError:
        return _refuse(f"COMMAND is {name!r}, which is not found; give its path", 127)
    except OSError as error:
        problem = f"COMMAND is {name!r}, which cannot be run ({error.strerror})"
        return _refuse(f"{problem}; put its interpreter before it", 126)


if __name__ == "__main__":
    sys.exit(_run(sys.argv[1:]))

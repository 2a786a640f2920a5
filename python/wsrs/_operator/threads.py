"""How many threads to use when the caller does not say."""

import os

from wsrs import _core

#: In order of precedence. Batch systems set the second.
THREAD_VARIABLES = ("RAYON_NUM_THREADS", "OMP_NUM_THREADS")


def threads_in_environment(names: tuple[str, ...] = THREAD_VARIABLES) -> int | None:
    for name in names:
        # OpenMP's is a list, whose first number is for the outermost level. To rayon, 0 is all.
        text = os.environ.get(name, "").partition(",")[0].strip()
        if text.isascii() and text.isdigit() and int(text):
            return min(int(text), 4096)
    return None


def default_threads() -> int:
    return threads_in_environment() or _core.available_threads()

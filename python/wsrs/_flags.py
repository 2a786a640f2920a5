"""How messages name options. The front that the user called decides the spelling."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from wsrs._progress import setting


def long_flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


_spelling: ContextVar[Callable[[str], str]] = ContextVar("spelling", default=long_flag)


def spelling(spell: Callable[[str], str]) -> Any:
    """Within it, `spell` gives the name of each keyword."""
    return setting(_spelling, spell)


class _Flags:
    """`flag.temp_dir` and `flag["temp_dir"]` are "--temp-dir", or the front's own name for it."""

    def __getitem__(self, keyword: str) -> str:
        return _spelling.get()(keyword)

    def __getattr__(self, keyword: str) -> str:
        if keyword.startswith("_"):
            raise AttributeError(keyword)
        return self[keyword]


flag = _Flags()


class OptionError(ValueError):
    """`option` is the keyword whose value cannot be used."""

    def __init__(self, option: str, problem: str) -> None:
        super().__init__(option, problem)
        self.option, self._message = option, f"{flag[option]} {problem}"

    def __str__(self) -> str:
        return self._message

"""Process-wide settings."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks

_UNITS = {"B": 1, "KB": 10**3, "MB": 10**6, "GB": 10**9, "TB": 10**12}


@dataclass(frozen=True)
class Settings:
    """The values in force. See `Config`."""

    threads: int | None = None
    memory_budget: int = 4 * _UNITS["GB"]
    temp_dir: str | None = None


_current = Settings()
_local = threading.local()


def settings() -> Settings:
    """The settings in force."""
    return getattr(_local, "settings", None) or _current


@contextmanager
def using(chosen: Settings) -> Iterator[None]:
    """Give this thread other settings for a while, as a worker takes its client's."""
    before, _local.settings = getattr(_local, "settings", None), chosen
    try:
        yield
    finally:
        _local.settings = before


class Config:
    """Change the process-wide settings: for good, or for a ``with`` block.

    They are read when a result is collected. None of them changes a result.

    Parameters
    ----------
    threads
        Threads for passes and replicates. By default, as many as Polars uses.
    memory_budget
        Bytes, or text such as ``"1GB"``, that all fits together may keep in memory between
        passes. The rest goes to temporary files. The default is 4 GB. On a cluster, each
        worker has this budget.
    temp_dir
        The folder for those files. By default, the system's.
    """

    def __init__(
        self,
        *,
        threads: int | None = None,
        memory_budget: int | str | None = None,
        temp_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        global _current
        self._before = chosen = _current
        if threads is not None:
            checks.whole("threads", threads, 1)
            chosen = replace(chosen, threads=threads)
        if memory_budget is not None:
            chosen = replace(chosen, memory_budget=_bytes(memory_budget))
        if temp_dir is not None:
            if not os.path.isdir(temp_dir):
                raise OptionError(f"temp_dir={temp_dir!r} is not a folder. Create it first.")
            chosen = replace(chosen, temp_dir=os.fspath(temp_dir))
        _current = chosen

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        global _current
        _current = self._before


def _bytes(size: int | str) -> int:
    if not isinstance(size, str):
        checks.between("memory_budget", size, 0, closed="low")
        return int(size)
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([KMGT]?B)\s*", size.upper())
    if match is None:
        raise OptionError(f'memory_budget={size!r} must be bytes, or text such as "1.5GB".')
    return int(float(match[1]) * _UNITS[match[2]])

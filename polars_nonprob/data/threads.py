"""The thread pool. Work is cut the same way, and joined in order, on any number of threads."""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import polars as pl

from polars_nonprob.options.config import settings

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_local = threading.local()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    def mark() -> None:
        _local.in_pool = True

    return ThreadPoolExecutor(threads, "nonprob", initializer=mark)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_pool() -> bool:
    """Whether the caller runs on the pool, where further work must stay serial."""
    return getattr(_local, "in_pool", False)


def ordered(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """Yield ``work(item)`` in order. Only a few results are held ahead of the consumer."""
    threads = settings().threads or pl.thread_pool_size()
    if threads == 1 or len(items) < 2 or in_pool():
        yield from map(work, items)
        return
    pending: deque[Future[_Result]] = deque()
    try:
        for item in items:
            pending.append(_pool(threads).submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def on_own_thread(work: Callable[[], _Result]) -> _Result:
    """Run `work` on a new thread and wait for it.

    Polars calls deferred frames on threads whose stacks are too small for OpenBLAS.
    """
    with ThreadPoolExecutor(1, "nonprob-fit") as executor:
        return executor.submit(work).result()


@contextmanager
def progress_bar(
    wanted: bool | None, label: str, unit: str, total: int | None = None
) -> Iterator[Callable[[int], object]]:
    """Give a function that advances a bar.

    With `wanted` None, the bar appears after a second, and only in a terminal or a notebook.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if wanted is False or (wanted is None and not watched) or in_pool():
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else 1
    with tqdm(total=total, desc=label, unit=unit, delay=delay, leave=False) as bar:
        yield bar.update

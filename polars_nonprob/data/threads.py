"""The thread pool. Work is cut the same way, and joined in order, on any number of threads."""

from __future__ import annotations

import os
import queue
import sys
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import chain, islice
from typing import TypeVar

import numpy as np
import polars as pl

from polars_nonprob.errors import Audience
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


def thread_count() -> int:
    """The configured number of threads, or else Polars' own."""
    return settings().threads or pl.thread_pool_size()


def in_pool() -> bool:
    """Whether the caller runs on the pool, where further work must stay serial."""
    return getattr(_local, "in_pool", False)


def ordered(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Yield ``work(item)`` in order. Only a few results are held ahead of the consumer."""
    threads, rest = thread_count(), iter(items)
    first = list(islice(rest, 2))
    items = chain(first, rest)
    if threads == 1 or len(first) < 2 or in_pool():
        for item in items:
            check_cancelled()
            yield work(item)
        return
    pending: deque[Future[_Result]] = deque()
    try:
        for item in items:
            check_cancelled()
            pending.append(_pool(threads).submit(Audience().run, work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@contextmanager
def serially() -> Iterator[None]:
    """Keep all work on the calling thread."""
    before, _local.in_pool = in_pool(), True
    try:
        yield
    finally:
        _local.in_pool = before


class _CancelledError(BaseException):
    """Nobody waits for this work any more."""


class Waiting:
    """Exists for as long as somebody waits for a result."""


def abandoned(waiting: weakref.ref[Waiting]) -> bool:
    """Whether the one who waited has gone, or the program is ending."""
    return waiting() is None or not threading.main_thread().is_alive()


def cancellation() -> Callable[[], None]:
    """A check that raises once the calling thread's work is cancelled. Any thread may run it."""
    waiting: weakref.ref[Waiting] | None = getattr(_local, "waiting", None)

    def check() -> None:
        if waiting is not None and abandoned(waiting):
            raise _CancelledError

    return check


def check_cancelled() -> None:
    """Raise if the calling thread's work is cancelled."""
    cancellation()()


def in_background(
    make: Callable[[], Iterable[_Result]], audience: Audience | None = None
) -> Iterator[_Result | None]:
    """Yield what `make` yields on another thread, and None now and then while waiting.

    Dropping the iterator cancels that work at its next chunk. No clean-up code is involved,
    because the pending KeyboardInterrupt would cut it short.
    """
    waiting, audience = Waiting(), audience or Audience()
    iterator = _watched(make, weakref.ref(waiting))
    executor = ThreadPoolExecutor(1, "nonprob-fit")
    while True:
        future = executor.submit(audience.run, lambda: next(iterator, None))
        while not wait([future], 0.1).done:
            yield None
        if (item := future.result()) is None:
            return
        yield item


def _watched(
    make: Callable[[], Iterable[_Result]], waiting: weakref.ref[Waiting]
) -> Iterator[_Result]:
    _local.waiting = waiting
    yield from make()


def on_foreign_thread() -> bool:
    """Whether the caller's thread is not one that Python made, as Polars' are not."""
    return isinstance(threading.current_thread(), threading._DummyThread)


def on_own_thread(work: Callable[[], _Result]) -> _Result:
    """Do numerical work on a thread that Python made, which has enough stack for OpenBLAS.

    A user may fit inside an expression, on each of Polars' threads at once. A query from another
    thread would then find none free, so `work` must hand any to `on_callers_thread`.
    """
    if not on_foreign_thread():
        return work()
    errands = queue.SimpleQueue[Callable[[], None] | None]()

    def run() -> _Result:
        _local.errands = errands
        try:
            with np.errstate(all="ignore"):
                return work()
        finally:
            errands.put(None)

    with ThreadPoolExecutor(1, "nonprob-fit") as executor:
        future = executor.submit(Audience().run, run)
        for errand in iter(errands.get, None):
            errand()
        return future.result()


def on_callers_thread(work: Callable[[], _Result]) -> _Result:
    """Within `on_own_thread`, have the thread that waits do some work with Polars."""
    if (errands := getattr(_local, "errands", None)) is None:
        return work()
    future, audience = Future[_Result](), Audience()

    def errand() -> None:
        try:
            future.set_result(audience.run(work))
        except BaseException as error:
            future.set_exception(error)

    errands.put(errand)
    return future.result()


def shielded(work: Callable[[], _Result]) -> _Result:
    """Run `work` where Ctrl-C cancels it, but cannot cut its clean-up short."""
    waiting = Waiting()

    def watched(reference: weakref.ref[Waiting]) -> _Result:
        _local.waiting = reference
        return work()

    with ThreadPoolExecutor(1, "nonprob-fit") as executor:
        try:
            future = executor.submit(Audience().run, watched, weakref.ref(waiting))
            # The signal may go to another thread, and then does not end a wait.
            while not wait([future], 0.05).done:
                pass
            return future.result()
        finally:
            del waiting


def shows_progress(wanted: bool | None) -> bool:
    """The user's wish, or without one, whether this is a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return watched if wanted is None else wanted


@contextmanager
def progress_bar(
    wanted: bool | None, label: str, unit: str, total: int | None = None
) -> Iterator[Callable[[int], object]]:
    """Give a function that advances a bar.

    With `wanted` None, the bar appears after a second, and only in a terminal or a notebook.
    """
    if not shows_progress(wanted) or in_pool():
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else 1
    with tqdm(total=total, desc=label, unit=unit, delay=delay, leave=False) as bar:
        yield bar.update

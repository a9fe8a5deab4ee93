"""The fits of single groups, and where they run: on this process's threads or on a cluster."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from polars_nonprob.data.references import Population, Survey
from polars_nonprob.data.store import has_room
from polars_nonprob.data.threads import check_cancelled, on_foreign_thread, ordered, thread_count
from polars_nonprob.errors import (
    ConvergenceError,
    InputError,
    NonprobError,
    Notice,
    OptionError,
    gathering,
    stage,
)
from polars_nonprob.options.config import settings

#: A function of a group's fit, and of the group's number.
Work = Callable[[Any, int], Any]
#: The errors that are a group's own. A lack of memory or of a package is not.
OWN_ERRORS = (InputError, ConvergenceError, OptionError)
# A fit whose arrays spill holds open files, so beyond the budget only so many stay solved.
_ALWAYS_KEPT = 32
# What a small solved fit takes, roughly.
_FIT_BYTES = 200_000
# Below this many rows a fit is mostly Python, and threads would only take turns.
_ROWS_FOR_THREADS = 20_000
_BATCHES_A_THREAD = 4


@dataclass(frozen=True)
class Failure:
    """Why a group has no value."""

    kind: type[NonprobError]
    message: str


class Outcome(NamedTuple):
    """A group's value or `Failure`, and the warnings on the way to it."""

    value: Any
    notices: tuple[Notice, ...]


def attempt(work: Callable[[], Any]) -> Outcome:
    """Do something for one group."""
    with gathering(hold=True) as notices:
        try:
            value = work()
        except OWN_ERRORS as error:
            value = Failure(type(error), str(error))
    return Outcome(value, tuple(notices))


@dataclass
class Member:
    """One group's call, and its fit once that is made."""

    number: int
    label: str
    function: Callable[..., Any]
    arguments: dict[str, Any] | Failure
    fit: Any = None
    solved: bool = False

    def _solved(self) -> Any:
        assert not isinstance(self.arguments, Failure)
        fit = self.function(**self.arguments) if self.fit is None else self.fit
        fit._analysis.run(lambda solution: None)
        return fit

    def run(self, work: Work) -> Outcome:
        """Solve the fit unless that is done, and apply `work` to it."""
        with stage(f"The group {self.label}"):
            return self._run(work)

    def _run(self, work: Work) -> Outcome:
        if isinstance(self.arguments, Failure):
            return Outcome(self.arguments, ())
        fit, first = self.fit, tuple[Notice, ...]()
        if fit is None or not self.solved:
            fit, notices = attempt(self._solved)
            first, self.solved = () if self.solved else notices, True
        if isinstance(fit, Failure):
            self.arguments = fit
            return Outcome(fit, first)
        room = has_room() and self.number * _FIT_BYTES < settings().memory_budget / 2
        self.fit = fit if room or self.number < _ALWAYS_KEPT else None
        value, notices = attempt(partial(work, fit, self.number))
        return Outcome(value, first + notices)


def run_here(members: Sequence[Member], work: Work, rows: float) -> Iterator[Outcome]:
    """Each member's outcome. `rows` is how many a fit has on average."""
    # A few large groups do better in turn, each on all threads.
    if rows >= _ROWS_FOR_THREADS and len(members) >= thread_count() and not on_foreign_thread():
        yield from ordered(lambda member: member.run(work), members)
        return
    for member in members:
        check_cancelled()
        yield member.run(work)


@dataclass(frozen=True)
class _Batch:
    """Members, wrapped so that Dask does not look into them."""

    members: list[Member]

    def __sizeof__(self) -> int:
        """Dask weighs this against moving solved fits to an idle worker."""
        return len(self.members) << 24


def _settle(batch: _Batch) -> _Batch:
    return batch


def _run_batch(work: Work, count: int, batch: _Batch) -> list[Outcome]:
    return [member.run(work) for member in batch.members if member.number < count]


def _portable(value: Any, known: dict[int, Any]) -> Any:
    """An argument with the rows that are on this machine's disk read into memory."""
    if id(value) not in known:
        made = value
        if isinstance(value, pl.LazyFrame):
            made = value.collect()
        elif isinstance(value, Survey | Population):
            object.__setattr__(made := copy.copy(value), "frame", _portable(value.frame, known))
        elif isinstance(value, list):
            made = [_portable(entry, known) for entry in value]
        elif isinstance(value, dict):
            made = {name: _portable(entry, known) for name, entry in value.items()}
        elif hasattr(value, "_groups"):
            made = value._function(**_portable(value._arguments, known))
        known[id(value)] = made
    return known[id(value)]


class Remote:
    """Members that stay on the workers of a cluster, in batches of consecutive groups."""

    def __init__(self, client: Any, members: Sequence[Member]) -> None:
        from polars_nonprob.data.cluster import run_tasks

        threads = sum(client.nthreads().values()) if client.status == "running" else 1
        size = -(-len(members) // (_BATCHES_A_THREAD * max(1, threads)))
        self._client, self._size, self._futures = client, size, list[Any]()
        for start in range(0, len(members), size):
            known: dict[int, Any] = {}
            own = [
                Member(m.number, m.label, m.function, _portable(m.arguments, known))
                for m in members[start : start + size]
            ]
            self._futures += run_tasks(client, _settle, [_Batch(own)])

    def run(self, work: Work, count: int) -> Iterator[Outcome]:
        """The outcomes of the first `count` members."""
        from polars_nonprob.data.cluster import results, run_tasks

        needed = self._futures[: -(-count // self._size)]
        futures = run_tasks(self._client, partial(_run_batch, work, count), needed)
        for outcomes in results(futures, False, ""):
            yield from outcomes

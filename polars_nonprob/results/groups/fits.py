"""The groups of a fit with ``over=``: read once, solved when first needed, and asked in turn."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import polars as pl

from polars_nonprob.data.threads import progress_bar
from polars_nonprob.data.variables import column
from polars_nonprob.errors import NonprobWarning, Notice, Notices, gathering, stage, warn
from polars_nonprob.results.groups.arguments import Call
from polars_nonprob.results.groups.keys import Keys
from polars_nonprob.results.groups.members import (
    Failure,
    Member,
    Outcome,
    Remote,
    Work,
    attempt,
    run_here,
)
from polars_nonprob.results.groups.messages import failure_notice, gathered_error, gathered_notices

__all__ = ["Failure", "Groups"]

_Value = TypeVar("_Value")
# A group's pickle may hold the whole reference. Past so many rows in all, groups solve again.
_MOST_PICKLED = 1 << 24


class Groups:
    """The groups and their fits. Making this reads no row.

    Attributes
    ----------
    variables, schema
        The keys, and their types by name.
    shared
        The warnings that concern all groups alike.
    notices
        Each group's own so far, by its number.
    shown
        The level and the frame of the latest means, for display.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Mapping[str, Any],
        kept: Mapping[str, Any] | None = None,
    ) -> None:
        """`kept` is the `state` of an earlier copy."""
        self._kept = kept = kept or {}
        with gathering(hold=bool(kept)) as self.shared:
            self.call = call = Call(function, arguments, kept.get("frames", ()))
        self.shared.add(*call.notices, *call.stand_in._analysis.notices)
        self.variables = call.variables
        self.schema = {v.name: v.dtype(call.sample.schema, "sample") for v in self.variables}
        self.lazy, self.strict = not call.sample.eager, arguments["on_failure"] == "error"
        self.progress, self.engine = arguments["progress"], arguments["engine"]
        self.notices = {
            k: Notices(Notice(*n) for n in own) for k, own in kept.get("notices", {}).items()
        }
        self.shown: tuple[float, pl.DataFrame] | None = kept.get("shown")
        self._found: Keys | None = None
        self._members: list[Member] | None = None
        self._remote: Remote | None = None
        self._pending: dict[int, tuple[Notice, ...]] = {}
        self._unissued: list[Notice] = []
        self._lock = threading.RLock()

    @property
    def upstream(self) -> list[pl.LazyFrame]:
        """The queries that the fit reads."""
        return [held.given.lazy() for held in self.call.frames if not held.eager]

    @property
    def count(self) -> int | None:
        """The number of groups, if the sample has been read."""
        return None if self._found is None else self._found.count

    @property
    def found(self) -> Keys:
        """The groups. This reads the sources, unless that is done."""
        with self._lock:
            if self._found is None:
                with stage("Reading the groups"):
                    for held in self.call.frames:
                        held.read(self.progress)
                    self._found = self._find()
            return self._found

    @property
    def keys(self) -> pl.DataFrame:
        """A row for each group."""
        return self.found.frame

    @property
    def labels(self) -> list[str]:
        """What messages call each group."""
        return self.found.labels

    def _find(self) -> Keys:
        """Blank rows and those of weight 0 make no group, as they are no rows to a fit."""
        sample, weights = self.call.sample, self.call.stand_in._analysis.inputs.case_weights
        idle = []
        if sample.rows is None or all(series.has_nulls() for series in sample.rows.get_columns()):
            idle.append(pl.all_horizontal(column(name).is_null() for name in sample.schema))
        if weights is not None and weights.expr.meta.is_row_separable(schema=sample.schema):
            idle.append(weights.expr.cast(pl.Float64).eq_missing(0.0))
        flags = [~pl.any_horizontal(idle)] if idle else []
        columns = sample.columns([*(variable.expr for variable in self.variables), *flags])
        counted = columns.pop().to_numpy() if idle else None
        return Keys(self.variables, columns, counted)

    def _prepared(self) -> list[Member]:
        if self._members is None:
            with gathering(self.shared):
                arguments = self.call.arguments.bind(self.found)
            members, fits = [], self._kept.get("fits")
            for group in range(self.found.count):
                own, notices = attempt(partial(arguments, group))
                members.append(Member(group, self.labels[group], self.call.function, own))
                if fits and fits[group] is not None:
                    members[-1].fit, members[-1].solved = fits[group], True
                elif notices:
                    self._pending[group] = notices
            self._members = members
        return self._members

    def _outcomes(self, work: Work, count: int) -> Iterator[Outcome]:
        members = self._prepared()
        if self.engine is None:
            return run_here(members[:count], work, self.found.split.part.size / len(members))
        self._remote = self._remote or Remote(self.engine, members)
        return self._remote.run(work, count)

    def each(self, work: Callable[[Any], _Value]) -> list[_Value | Failure]:
        """What `work` gives for each group's fit, in the order of `keys`."""
        return self.numbered(partial(_without_number, work))

    def solve_quietly(self) -> int:
        """Solve the groups, also where a filter makes warnings errors, and say how many."""
        return len(self.numbered(_nothing, quietly=True))

    def numbered(self, work: Work, most: int | None = None, quietly: bool = False) -> list[Any]:
        """As `each`, for work that takes the group's number too, and for the first `most` groups.

        Errors and warnings name their groups, and come once all groups have had their turn.
        """
        with self._lock:
            for held in self.call.frames:
                held.require_unchanged()
            members = self._prepared()[:most]
            if self.strict and self._found_wanting(members):
                # No fit is solved for a result that is known to fail.
                outcomes = [Outcome(member.arguments, ()) for member in members]
            else:
                outcomes, count = [], len(members)
                bar = progress_bar(self.progress, "Fitting the groups", "group", count)
                with stage("Working through the groups"), bar as advance:
                    for outcome in self._outcomes(work, count):
                        outcomes.append(outcome)
                        advance(1)
            self._note(dict(enumerate(outcomes)))
            self._issue(quietly)
            return [outcome.value for outcome in outcomes]

    @staticmethod
    def _found_wanting(members: Sequence[Member]) -> bool:
        return any(isinstance(member.arguments, Failure) for member in members)

    def _note(self, outcomes: Mapping[int, Outcome]) -> None:
        """Note the groups' warnings and failures, or raise the latter."""
        warned, failures, shared = [], {}, set(self.shared)
        for group, (value, notices) in outcomes.items():
            notices = tuple(n for n in self._pending.pop(group, ()) + notices if n not in shared)
            if not (notices or isinstance(value, Failure)):
                continue
            known = self.notices.setdefault(group, Notices())
            warned.append((self.labels[group], notices))
            known.add(*notices)
            if isinstance(value, Failure):
                notice = Notice("failed_group", value.message)
                if self.strict or notice not in known:
                    failures[self.labels[group]] = value
                if not self.strict:
                    known.add(notice)
        self._unissued += gathered_notices(warned)
        if failures and self.strict:
            raise gathered_error(failures, self.found.count)
        if failures:
            self._unissued.insert(0, failure_notice(failures, self.found.count))

    def _issue(self, quietly: bool) -> None:
        """A warning that a filter makes an error stays, so that no later result passes over it."""
        notices, self._unissued = list(dict.fromkeys(self._unissued)), []
        for position, notice in enumerate(notices):
            try:
                warn(*notice)
            except NonprobWarning:
                self._unissued += [notice] if quietly else notices[position:]
                if not quietly:
                    raise

    def state(self) -> dict[str, Any]:
        """What a pickle holds besides the call: plain values, frames and the groups' own fits."""
        with self._lock:
            frames = self.call.frames
            state = dict(self._kept) | {"frames": [held.state() for held in frames]}
            if self._found is not None and any(held.rows is None for held in frames):
                warn(
                    "unpicklable",
                    "The fit's solution cannot be pickled: its rows exceed the memory budget. Once "
                    "loaded, the fit reads its sources and solves again.",
                )
                return {"frames": [own | {"rows": None} for own in state["frames"]]}
            shared = sum(held.rows.height for held in frames[1:] if held.rows is not None)
            if shared * (self.count or 0) > _MOST_PICKLED:
                state.pop("fits", None)
            elif self._remote is not None:
                found = self._remote.run(partial(_without_number, _itself), self.found.count)
                state["fits"] = [None if isinstance(o.value, Failure) else o.value for o in found]
            elif self._members is not None:
                state["fits"] = [member.fit for member in self._members]
            notices = {k: [tuple(notice) for notice in own] for k, own in self.notices.items()}
            return state | {"notices": notices, "shown": self.shown}


def _without_number(work: Callable[[Any], _Value], fit: Any, group: int) -> _Value:
    return work(fit)


def _nothing(fit: Any, group: int) -> None:
    """Work that only has the groups solved."""


def _itself(fit: Any) -> Any:
    return fit

"""What a call asked for, which is solved when its first result is collected."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import FrameType
from typing import Any, TypeVar

import numpy as np
import polars as pl

from polars_nonprob.data.dataset import Dataset
from polars_nonprob.data.deferral import deferred
from polars_nonprob.data.doubts import review_case_weights
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Totals
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.type_effects import review_types
from polars_nonprob.data.variables import Frame, Side
from polars_nonprob.errors import NonprobWarning, Notice, Notices, gathering, stage, warn
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.resampled import OwnVariance, standard_variance
from polars_nonprob.inference.solution import Solution
from polars_nonprob.models.protocols import (
    Predictions,
    Propensities,
    Summarised,
    Weights,
    offered,
    offering,
)
from polars_nonprob.solve.solver import Control, Starts

_Value = TypeVar("_Value")


@dataclass
class Analysis:
    """Everything that defines a fit. Making one reads no row.

    Attributes
    ----------
    started
        The models that take starting values.
    starts
        Gives those values. It may have to collect a frame.
    """

    inputs: Inputs
    estimator: Estimator
    started: Sequence[str]
    starts: Callable[[], Starts]
    #: The level and the frame of the latest overall means, for display.
    shown: tuple[float, pl.DataFrame] | None = field(default=None, init=False)
    #: What the sources held when an earlier copy of this fit was solved.
    expected: Mapping[Side, dict[str, Any]] | None = field(default=None, init=False)
    #: The arguments that the estimator's function has, which a message may offer.
    takes: frozenset[str] = field(default=frozenset(), init=False)
    #: Whether the call left `family` at its default.
    default_family: bool = field(default=False, init=False)
    #: The warnings of the call, of the solve and of the results so far.
    notices: Notices = field(default_factory=Notices, init=False)
    #: Those of the solve that Python's filters make errors, which results must then raise.
    _objections: Sequence[Notice] = field(default=(), init=False)
    _solution: Solution | None = field(default=None, init=False)
    _lock: threading.RLock = field(default_factory=threading.RLock, init=False)

    def __post_init__(self) -> None:
        self.options, estimator = self.inputs.options, self.estimator
        self.weights = offered(estimator, Weights)
        self.propensities = offered(estimator, Propensities)
        self.predictions = offered(estimator, Predictions)
        own = offered(estimator, OwnVariance)
        self.variance = (own.own_variance if own else standard_variance)(self.options.variance)
        if isinstance(reference := self.inputs.reference, Totals):
            self.notices.add(*reference._notices)

    def _solve(self) -> Solution:
        with stage("Reading the sources"):
            data, options = Dataset(self.inputs), self.options
        data.require_records(self.expected or {})
        review_types(self.inputs)
        control = Control(options.tol, options.max_iter, options.seed, self.starts())
        with stage(f"Solving {self.estimator.name}"):
            solution = on_own_thread(partial(Solution, data, self.estimator, control))
        review_case_weights(
            data.base.readings["sample"],
            data.targets,
            binomial=self.settings.get("family") == "binomial",
            has_base_weights="base_weights" in self.takes,
        )
        return solution

    @property
    def settings(self) -> dict[str, Any]:
        """The options of the estimator's models, as `summary` shows them."""
        models = offering(self.estimator, Summarised)
        return {name: value for model in models for name, value in model.options().items()}

    @property
    def solution(self) -> Solution | None:
        """The state, if some result has been collected."""
        return self._solution

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @property
    def upstream(self) -> list[pl.LazyFrame]:
        """The queries that the fit reads."""
        frames = (given for given in self.inputs.given.values())
        return [given.lazy() for given in frames if not isinstance(given, pl.DataFrame)]

    def run(self, compute: Callable[[Solution], _Value], streamed: Side | None = None) -> _Value:
        """Compute something from the solved fit, whose sources must be as they were.

        `streamed` is a source whose rows the result hands on, perhaps only the first few.
        """

        def checked() -> _Value:
            if self._solution is None:
                self._solution = self._solve()
            else:
                self._solution.data.require_unchanged(unwatched=streamed)
            for notice in self._objections:
                warn(*notice)
            self._objections = ()
            return compute(self._solution)

        return self._in_turn(checked)

    def warned(self) -> list[Notice]:
        """All warnings so far. This solves the fit, also where a filter makes them errors."""

        def solve() -> None:
            if self._solution is not None:
                return
            held = Notices()
            try:
                with gathering(held, hold=True):
                    self._solution = self._solve()
            finally:
                for notice in held:
                    try:
                        warn(*notice)
                    except NonprobWarning:
                        self._objections = (*self._objections, notice)

        self._in_turn(solve)
        return list(self.notices)

    def noting(self, work: Callable[..., _Value]) -> Callable[..., _Value]:
        """`work`, whose warnings count as this fit's although it runs outside `run`."""

        def noted(*arguments: Any) -> _Value:
            with gathering(self.notices):
                return work(*arguments)

        return noted

    def resume(self, compute: Callable[[Solution], _Value]) -> _Value:
        """Go on with something that `run` began."""
        assert self._solution is not None
        return self._in_turn(partial(compute, self._solution))

    def _in_turn(self, work: Callable[[], _Value]) -> _Value:
        """The results of one fit take turns, each on all threads."""

        with self._lock, np.errstate(all="ignore"), gathering(self.notices):
            return work()

    def frame(
        self, schema: Mapping[str, Any], compute: Callable[[Solution], pl.DataFrame]
    ) -> Frame:
        """A result of the fit's own kind: deferred if the sample is lazy."""
        if self.inputs.lazy:
            return self.deferred(schema, compute)
        return self._made(schema, self._staged(compute))

    def deferred(
        self, schema: Mapping[str, Any], compute: Callable[[Solution], pl.DataFrame]
    ) -> pl.LazyFrame:
        """A result that is computed when it is collected."""
        staged = self._staged(compute)
        return deferred(schema, lambda names: [self._made(schema, staged)], self.upstream)

    def _staged(self, compute: Callable[[Solution], _Value]) -> Callable[[Solution], _Value]:
        """`compute` as a stage in the log, named after the fit's method that asks for it."""
        frame: FrameType | None = sys._getframe()
        while frame is not None and not _is_result(frame):
            frame = frame.f_back
        name = "a result" if frame is None else f"{frame.f_code.co_name}()"

        def staged(solution: Solution) -> _Value:
            with stage(f"Computing {name}"):
                return compute(solution)

        return staged

    def _made(
        self, schema: Mapping[str, Any], compute: Callable[[Solution], pl.DataFrame]
    ) -> pl.DataFrame:
        made = self.run(compute)
        # Without their names, no column is taken for a pattern.
        columns = {name: made.get_column(name).alias("").cast(to) for name, to in schema.items()}
        return pl.DataFrame({name: _without_nan(series) for name, series in columns.items()})


def _without_nan(series: pl.Series) -> pl.Series:
    """Looking first is much faster for the few rows of most results."""
    found = series.dtype.is_float() and np.isnan(series.to_numpy()).any()
    return series.fill_nan(None) if found else series


def _is_result(frame: FrameType) -> bool:
    """Whether a frame of the stack is a public method of a fit, or of a part of `Fit`."""
    owner, _, name = frame.f_code.co_qualname.rpartition(".")
    return owner.endswith(("Fit", "Methods")) and not name.startswith("_")

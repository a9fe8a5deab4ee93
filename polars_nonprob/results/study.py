"""A fit's plan, and its state once the first result has been collected."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl

from polars_nonprob.caching import cached_property
from polars_nonprob.data.covariates import Number, require_number
from polars_nonprob.data.dataset import Dataset, View
from polars_nonprob.data.deferral import deferred
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.table import Tables
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import Frame, Side, Variable
from polars_nonprob.estimators.base import Estimator
from polars_nonprob.inference.replicates import Replicator
from polars_nonprob.inference.sandwich import Sandwich
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.models.curves import Curve
from polars_nonprob.models.fitter import Control, Fitter
from polars_nonprob.options.variance import Resampling, VarianceMethod
from polars_nonprob.results.evaluation import Evaluation, Grouping

_Value = TypeVar("_Value")


@dataclass
class Study:
    """Everything that defines a fit. Making one reads no row.

    Attributes
    ----------
    control
        Gives the solver's settings. It may have to collect a frame of starting values.
    """

    inputs: Inputs
    estimator: Estimator
    variance: VarianceMethod
    pop_size: float | None
    progress: bool | None
    seed: int
    control: Callable[[], Control]
    #: The level and the frame of the latest overall means, for display.
    shown: tuple[float, pl.DataFrame] | None = field(default=None, init=False)
    #: What the sources held when an earlier copy of this fit was solved.
    expected: Mapping[Side, dict[str, Any]] | None = field(default=None, init=False)
    _solved: Solved | None = field(default=None, init=False)
    _lock: threading.RLock = field(default_factory=threading.RLock, init=False)

    def evaluation(
        self, solved: Solved, grouping: Grouping, values: Sequence[Variable] = ()
    ) -> Evaluation:
        """Start a result. A method with an inference of its own overrides this."""
        return Evaluation(solved, grouping, values)

    @property
    def solved(self) -> Solved | None:
        """The state, if some result has been collected."""
        return self._solved

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @property
    def upstream(self) -> list[pl.LazyFrame]:
        """The queries that the fit reads."""
        frames = (given for given in self.inputs.given.values())
        return [given.lazy() for given in frames if not isinstance(given, pl.DataFrame)]

    def run(self, compute: Callable[[Solved], _Value], streamed: Side | None = None) -> _Value:
        """Compute something from the solved fit, whose sources must be as they were.

        `streamed` is a source whose rows the result hands on, perhaps only the first few.
        """

        def checked() -> _Value:
            if self._solved is None:
                self._solved = Solved(self)
            else:
                self._solved.data.require_unchanged(unwatched=streamed)
            return compute(self._solved)

        return self._in_turn(checked)

    def resume(self, compute: Callable[[Solved], _Value]) -> _Value:
        """Go on with something that `run` began."""
        assert self._solved is not None
        return self._in_turn(partial(compute, self._solved))

    def _in_turn(self, work: Callable[[], _Value]) -> _Value:
        """The results of one fit take turns, each on all threads."""

        def locked() -> _Value:
            with self._lock, np.errstate(all="ignore"):
                return work()

        return on_own_thread(locked)

    def frame(self, schema: Mapping[str, Any], compute: Callable[[Solved], pl.DataFrame]) -> Frame:
        """A result of the fit's own kind: deferred if the sample is lazy."""
        return self.deferred(schema, compute) if self.inputs.lazy else self._made(schema, compute)

    def deferred(
        self, schema: Mapping[str, Any], compute: Callable[[Solved], pl.DataFrame]
    ) -> pl.LazyFrame:
        """A result that is computed when it is collected."""
        return deferred(schema, lambda names: [self._made(schema, compute)], self.upstream)

    def _made(
        self, schema: Mapping[str, Any], compute: Callable[[Solved], pl.DataFrame]
    ) -> pl.DataFrame:
        made = self.run(compute)
        columns = (made.get_column(name).cast(dtype) for name, dtype in schema.items())
        return pl.DataFrame([c.fill_nan(None) if c.dtype.is_float() else c for c in columns])


class Solved:
    """The sources as read, and the models as solved.

    Attributes
    ----------
    responses
        The numeric targets. Text targets get their models when a proportion asks for them.
    roots
        Where the solver stopped in the fit's own models.
    """

    def __init__(self, study: Study) -> None:
        self.study, self.estimator = study, study.estimator
        self.data = Dataset(study.inputs, study.pop_size, study.progress)
        self.data.require_records(study.expected or {})
        if isinstance(study.variance, Resampling):
            self.data.recognise_rows()
        self.fitter = Fitter(self.data, study.control())
        self.responses = [target for target in self.data.targets if isinstance(target, Number)]
        if self.estimator.weights_by_target and self.estimator.has_propensity:
            self.numbers("this estimator")
        self.estimator.solve(self.fitter, self.responses)
        self.estimator.review(self.fitter, self.responses)
        self.roots = list(self.fitter.roots.values())

    def numbers(self, purpose: str) -> list[Number]:
        """All targets, which must be numeric."""
        return [require_number(target, purpose) for target in self.data.targets]

    @property
    def first(self) -> Number | None:
        """The target whose weights stand for the fit's."""
        return self.responses[0] if self.responses else None

    @property
    def weight(self) -> Curve | None:
        """The weight of a sample unit, if there is one."""
        return self.estimator.weight(self.fitter, self.first)

    def sandwich(self, view: View) -> Sandwich:
        """The analytic variance on the tables of `view`."""
        return (
            self._sandwich
            if view.readings == self.data.base.readings
            else Sandwich(self.fitter, view)
        )

    @cached_property
    def _sandwich(self) -> Sandwich:
        return Sandwich(self.fitter, self.data.base)

    @cached_property
    def replicator(self) -> Replicator:
        """The replicate engine. The variance method must be one that resamples."""
        weight = self.estimator.sampling_weight(self.fitter, self.first)
        solve, study = partial(self.estimator.solve, responses=self.responses), self.study
        assert isinstance(study.variance, Resampling)
        options = study.variance, study.progress, self.estimator.bootstrap
        return Replicator(self.fitter, solve, weight, *options)

    @cached_property
    def failed_replicates(self) -> Mask:
        """The replicates in which the fit's own models have no solution."""

        def nothing(fitter: Fitter, tables: Tables) -> Floats:
            return np.zeros((fitter.replicates, 0))

        return self.replicator.run(nothing, self.data.base, RowKeys([])).failed

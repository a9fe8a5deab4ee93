"""Solves each model once for one set of weights: the data's, or a batch of replicates'."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from polars_nonprob.data.answers import Answers
from polars_nonprob.data.conversion import to_user
from polars_nonprob.data.dataset import Dataset
from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.table import Chunk, Tables, ones
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import Side
from polars_nonprob.errors import ConvergenceError, OptionError, listing, suggestion
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.solve.equations import Block, Equations, Setup, TableSystem
from polars_nonprob.solve.newton import Root, newton

_Value = TypeVar("_Value")
#: Starting coefficients by model and target, then by term. A target of None serves all.
Starts = Mapping[tuple[str, str | None], Mapping[str, float]]
# The last step is applied, so the error left is about its square: far below a replicate's noise.
_REPLICATE_TOL = 1e-4


@dataclass(frozen=True)
class Control:
    """The user's settings of the solver."""

    tol: float
    max_iter: int
    seed: int = 0
    starts: Starts = field(default_factory=dict)


@dataclass(frozen=True)
class ColumnMoments:
    """The sample's means of x and x xᵀ."""

    mean: Floats
    metric: Floats


class Solver:
    """The solved models of a fit.

    Parameters
    ----------
    tables
        For replicates, a function that gives the tables under their weights.
    full
        For replicates, the solver of the full data. They start from its solutions, and keep
        what it decided about the structure of the models.
    """

    def __init__(
        self,
        data: Dataset,
        control: Control,
        tables: Callable[[], Tables] | None = None,
        full: Solver | None = None,
        replicates: int = 1,
    ) -> None:
        self.data, self.control, self.replicates = data, control, replicates
        self.full = full or self
        self._passing: dict[Hashable, Any] = {}
        self._tables = self._own_tables = tables or partial(getattr, data.base, "tables")
        self._memo: dict[Hashable, Any] = {}
        #: Whether replicates can be solved together, which needs them to share their columns.
        self.batches = True
        self.roots: dict[Equations, Root] = {}
        #: Replicates in which some model had no solution.
        self.failed: Mask = np.zeros(replicates, bool)

    @property
    def tables(self) -> Tables:
        """The tables, under this solver's weights."""
        return self._tables()

    @contextmanager
    def holding(self, tables: Callable[[], Tables]) -> Iterator[None]:
        """Take the tables from `tables` for a while, so that their weights are drawn once."""
        before, self._tables = self._tables, tables
        outermost = before is self._own_tables
        try:
            yield
        finally:
            self._tables = before
            if self.full is not self and outermost:
                self._passing = {}

    @property
    def whole(self) -> Solver:
        """The solver of the whole sample, under the same weights."""
        return self

    def among(self, response: Any) -> Solver:
        """The solver of the rows that have a response."""
        return self.restricted(response.answers)

    def restricted(self, answers: Answers | None) -> Solver:
        """The solver of some rows, or with None of all that this one has."""
        if answers is None or answers == self.data.answers:
            return self
        return _Restricted(self.whole, answers)

    def fork(self, *, same_rows: bool) -> Solver:
        """A copy that starts with these solutions, and keeps later ones to itself.

        What is `passing` belongs to the tables that it was made on, so it needs the `same_rows`.
        """
        twin = copy.copy(self)
        twin._memo, twin.failed = dict(self._memo), self.failed.copy()
        twin._passing = dict(self._passing) if same_rows else {}
        return twin

    def memo(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Compute something once for these weights."""
        if key not in self._memo:
            self._memo[key] = on_own_thread(compute)
        return self._memo[key]

    def passing(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """As `memo`, for something as large as the rows: replicates forget it after `holding`."""
        if key not in self._passing:
            self._passing[key] = on_own_thread(compute)
        return self._passing[key]

    def once(self, key: Hashable, compute: Callable[[Solver], _Value]) -> _Value:
        """Compute something once, on the full data, for it and all its replicates."""
        return self.full.memo(key, lambda: compute(self.full))

    def solve(self, equations: Equations) -> tuple[Block, ...]:
        """The solved blocks. A replicate that fails has NaN; on the full data that is an error."""
        own = self.restricted(equations.answers)
        if own is not self:
            return own.solve(equations)
        return self.memo(equations, lambda: self.accept(equations, self.attempt(equations)))

    def attempt(self, equations: Equations) -> Root:
        """Run the solver, and leave the verdict to the caller."""
        setup = self.once(("setup", equations), equations.setup)
        start, tol = setup.start[None], self.control.tol
        if self.full is not self and equations in self.full.roots:
            start, tol = self.full.roots[equations].theta, max(tol, _REPLICATE_TOL)
        with np.errstate(all="ignore"):
            start = np.repeat(start, self.replicates, axis=0)
            system = self.system(equations, setup)
            root = newton(system, start, tol, self.control.max_iter)
            again = None if root.solved.all() else equations.restart(system, start, root)
            return root if again is None else newton(system, again, tol, self.control.max_iter)

    def system(self, equations: Equations, setup: Setup) -> TableSystem:
        """The equations, summed over this solver's tables."""
        metrics = [self.moments(columns).metric for columns in equations.blocks]
        return TableSystem(equations, self.tables, setup, metrics, self.replicates)

    def accept(self, equations: Equations, root: Root) -> tuple[Block, ...]:
        """The blocks of a root, as in `solve`. A model with a search of its own ends it here."""
        theta = root.theta
        if self.full is self:
            if not root.solved[0]:
                raise ConvergenceError(self._explain(equations, root))
            equations.review(self, root)
            self.roots[equations] = root
        else:
            failed = ~root.solved
            if not equations.allows_limit(self.full.roots.get(equations, root)):
                failed |= root.drifting.any(axis=1)
            self.failed |= failed
            theta = np.where(failed[:, None], np.nan, theta)
        return tuple(
            Block(equations, k, np.ascontiguousarray(theta[:, span]))
            for k, span in enumerate(equations.spans)
        )

    def _explain(self, equations: Equations, root: Root) -> str:
        message = equations.failure(self, root)
        if root.iterations[0] >= self.control.max_iter:
            message += f" The solver stopped at max_iter={self.control.max_iter}: more may help."
        if self.control.starts:
            message += " The values in start= may be too far off: try without them."
        return message

    def moments(self, columns: Columns) -> ColumnMoments:
        """The moments of some columns in the full sample."""

        def select(full: Solver) -> ColumnMoments:
            whole, kept = full.layout_moments(columns.layout), columns.positions
            return ColumnMoments(whole.mean[kept], whole.metric[np.ix_(kept, kept)])

        return self.once(("moments", columns), select)

    def layout_moments(self, layout: Layout, side: Side = "sample") -> ColumnMoments:
        """The moments of all of a layout's columns in one source."""

        def compute(full: Solver) -> ColumnMoments:
            mean, metric = full.tables[side].sum(partial(_moments, layout))
            return ColumnMoments(mean / full.data.size[side], metric / full.data.size[side])

        return self.once(("moments", layout, side), compute)

    def start(self, columns: Columns, model: str, target: str | None, level: float) -> Floats:
        """The user's starting values, or else the coefficients that make η equal to `level`."""
        starts = self.control.starts
        given = starts.get((model, target), starts.get((model, None)))
        if given is None:
            moments = self.moments(columns)
            return level * np.linalg.solve(moments.metric, moments.mean)
        names = columns.layout.names
        if unknown := [term for term in given if term not in names]:
            raise OptionError(
                f"start: the {model} model has no column {listing(unknown)}."
                f"{suggestion(unknown[0], names)} Its columns are {listing(names, 10)}."
            )
        theta = np.linalg.solve(to_user(columns.layout), [given.get(name, 0.0) for name in names])
        return theta[columns.positions]

    def starts(self, model: str) -> bool:
        """Whether the user gave starting values for a model."""
        return any(name == model for name, _ in self.control.starts)


class _Restricted(Solver):
    """A solver whose sample is the rows that answered. What it finds, the whole one keeps."""

    def __init__(self, whole: Solver, answers: Answers) -> None:
        self._whole, self._answers = whole, answers
        self.data, self.control = whole.data.among(answers), whole.control
        self.replicates, self.roots, self.failed = whole.replicates, whole.roots, whole.failed
        self.full = self if whole.full is whole else _Restricted(whole.full, answers)
        self._tables = self._own_tables = self._of_whole

    def _of_whole(self) -> Tables:
        whole = self._whole
        if whole.full is whole and whole._tables is whole._own_tables:
            return self.data.base.tables
        return Tables(self.data.restricted(whole.tables.sample), whole.tables.reference)

    @property
    def whole(self) -> Solver:
        return self._whole

    def memo(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        return self._whole.memo((self._answers, key), compute)

    def passing(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        return self._whole.passing((self._answers, key), compute)


def _moments(layout: Layout, chunk: Chunk) -> tuple[Floats, Floats]:
    x, one = chunk[layout], ones(chunk.size)
    return x.gradient(chunk.weight, one)[0], x.gram(chunk.weight, one)[0]


def furthest(equations: Equations, amounts: Floats) -> str:
    """The columns with the largest `amounts`, for messages."""
    names = [name for columns in equations.blocks for name in columns.names]
    size = np.nan_to_num(np.abs(amounts), nan=np.finfo(float).max)
    order = [k for k in np.argsort(-size, kind="stable") if size[k] >= 0.3 * size.max()]
    return listing(dict.fromkeys(names[k] for k in order))

"""Selection and outcome models whose columns a penalty chooses."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np

from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.terms import Terms
from polars_nonprob.kernels.jit import Integers
from polars_nonprob.models.curves import AtMost, Indicator, Response
from polars_nonprob.models.outcome.glm import Outcome
from polars_nonprob.models.outcome.model import Glm
from polars_nonprob.models.penalised.validation import Path, penalised_path
from polars_nonprob.models.selection.model import Propensity
from polars_nonprob.models.selection.propensity import Selection
from polars_nonprob.options.penalty import Penalty
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.rank import candidates, independent, require_levels
from polars_nonprob.solve.solver import Solver

_Value = TypeVar("_Value")


class Traced(NamedTuple):
    """A path as `path()` labels it."""

    model: str
    target: str | None
    path: Path


@runtime_checkable
class Penalised(Protocol):
    """A model whose columns a penalty chooses."""

    def paths(self, solver: Solver, responses: Sequence[Response]) -> list[Traced]:
        """The paths behind it."""


def _decided(
    solver: Solver, again: bool, key: Hashable, decide: Callable[[Solver], _Value]
) -> _Value:
    """Decide once on the full data, or with `again` anew in each replicate."""
    if not again:
        return solver.once(key, decide)
    solver.whole.full.batches = False
    return solver.memo(key, lambda: decide(solver))


def _path(solver: Solver, equations: Outcome | Selection, penalty: Penalty) -> Path:
    def solve(own: Solver) -> Path:
        with np.errstate(all="ignore"):
            return penalised_path(own, equations, penalty)

    return _decided(solver, penalty.reselect, ("path", equations, penalty), solve)


def _placed(path: Path, layout: Layout) -> Integers:
    """The columns that a path keeps, in a layout of the same terms that may be of other rows."""
    if (own := path.columns.layout) is layout:
        return path.kept
    return np.flatnonzero(np.isin(layout.names, [own.names[k] for k in path.kept]))


def _refitted(solver: Solver, layout: Layout, kept: Sequence[Integers]) -> Columns:
    """The union of some columns, without any that the others make redundant."""
    positions = np.unique(np.concatenate(kept))
    positions = positions if positions.size else np.zeros(1, int)
    metric = solver.layout_moments(layout).metric[np.ix_(positions, positions)]
    return Columns(layout, positions[independent(metric)])


def _shrunken(equations: Outcome | Selection, path: Path) -> tuple[Block, ...]:
    kept = np.isin(path.columns.positions, equations.columns.positions)
    return (Block(equations, 0, path.theta[path.chosen][kept][None]),)


def _targets(solver: Solver) -> list[Response]:
    return [
        response
        for target in solver.data.targets
        for response in (
            [Indicator(target, code) for code in range(1, min(len(target.labels), 20))]
            if isinstance(target, Factor)
            else [target]
        )
    ]


def _pool(solver: Solver, terms: Terms, model: str) -> Columns:
    def find(full: Solver) -> Columns:
        layout = full.data.layout(terms)
        require_levels(layout, f"{model} model", both_ways=model == "selection")
        return candidates(full, layout, f"{model} model")

    return solver.once(("pool", terms, model), find)


@dataclass(frozen=True)
class PenalisedGlm(Glm):
    """A GLM on the columns that a penalty keeps for each response.

    Attributes
    ----------
    joined
        A selection model on the same terms, whose own choice of columns is kept too.
    """

    penalty: Penalty
    joined: PenalisedPropensity | None = None

    @property
    def linear(self) -> bool:
        return False

    @property
    def columns_by_response(self) -> bool:
        return True

    @property
    def summary_columns(self) -> dict[str, type]:
        return {"outcome_penalty": str, "outcome_strength": float}

    def options(self) -> dict[str, Any]:
        return super().options() | {"outcome_penalty": self.penalty.kind}

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        paths = [self.path(solver, response) for response in responses]
        return {"outcome_strength": paths[0].strengths[paths[0].chosen]} if len(paths) == 1 else {}

    def path(self, solver: Solver, response: Response) -> Path:
        """The path of a response. A distribution function uses that of its target."""
        solver = solver.among(response)
        response = response.number if isinstance(response, AtMost) else response
        pool = _pool(solver, self.terms, "outcome")
        return _path(
            solver, Outcome(pool, response, self.family_of(solver, response)), self.penalty
        )

    def paths(self, solver: Solver, responses: Sequence[Response]) -> list[Traced]:
        """The paths behind the model."""
        return [Traced("outcome", y.name, self.path(solver, y)) for y in responses]

    def columns(self, solver: Solver, response: Response) -> Columns:
        solver = solver.among(response)
        kept = [self.path(solver, response).kept]
        kept += (
            [_placed(self.joined.path(solver), solver.data.layout(self.terms))]
            if self.joined
            else []
        )
        key = ("refit", self, *(positions.tobytes() for positions in kept))
        return solver.once(key, lambda full: _refitted(full, full.data.layout(self.terms), kept))

    def blocks(self, solver: Solver, response: Response) -> tuple[Block, ...]:
        if self.penalty.refit or isinstance(response, AtMost):
            return super().blocks(solver, response)
        path = self.path(solver, response)
        columns = Columns(path.columns.layout, path.kept)
        return _shrunken(Outcome(columns, response, self.family_of(solver, response)), path)


@dataclass(frozen=True)
class PenalisedPropensity(Propensity):
    """A propensity on the columns that a penalty keeps.

    Attributes
    ----------
    joined
        An outcome model on the same terms, whose choice of columns for any target is kept too.
    """

    penalty: Penalty
    joined: PenalisedGlm | None = None

    @property
    def summary_columns(self) -> dict[str, type]:
        return {"selection_penalty": str, "selection_strength": float}

    def options(self) -> dict[str, Any]:
        return super().options() | {"selection_penalty": self.penalty.kind}

    def findings(self, solver: Solver, responses: Sequence[Response] = ()) -> dict[str, Any]:
        path = self.path(solver)
        return {"selection_strength": path.strengths[path.chosen]}

    def path(self, solver: Solver) -> Path:
        """The model's own path."""
        solver = solver.whole
        pool = _pool(solver, self.terms, "selection")
        return _path(solver, Selection(pool, self.method, self.link), self.penalty)

    def paths(self, solver: Solver, responses: Sequence[Response]) -> list[Traced]:
        """The paths behind the model."""
        solver = solver.whole
        own = [Traced("selection", None, self.path(solver))]
        return own + (self.joined.paths(solver, _targets(solver)) if self.joined else [])

    def columns(self, solver: Solver) -> Columns:
        layout = solver.data.layout(self.terms)
        kept = [_placed(traced.path, layout) for traced in self.paths(solver, ())]
        key = ("refit", self, *(positions.tobytes() for positions in kept))
        return solver.once(key, lambda full: _refitted(full, full.data.layout(self.terms), kept))

    def blocks(self, solver: Solver) -> tuple[Block, ...]:
        if self.penalty.refit:
            return super().blocks(solver)
        path = self.path(solver)
        columns = Columns(path.columns.layout, path.kept)
        return _shrunken(Selection(columns, self.method, self.link), path)

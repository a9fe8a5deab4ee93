"""Selection and outcome models whose columns a penalty chooses."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from polars_nonprob.data.covariates import Factor
from polars_nonprob.data.layout import Columns, Layout
from polars_nonprob.data.terms import Terms
from polars_nonprob.kernels.jit import Integers
from polars_nonprob.models.curves import AtMost, Indicator, Response
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.glm import Outcome
from polars_nonprob.models.outcome import Glm
from polars_nonprob.models.penalised.validation import Path, penalised_path
from polars_nonprob.models.propensity import Selection
from polars_nonprob.models.rank import candidates, independent, require_levels
from polars_nonprob.models.selection import Propensity
from polars_nonprob.options.penalty import Penalty

_Value = TypeVar("_Value")


class Traced(NamedTuple):
    """A path as `path()` labels it."""

    model: str
    target: str | None
    path: Path


def _decided(
    fitter: Fitter, again: bool, key: Hashable, decide: Callable[[Fitter], _Value]
) -> _Value:
    """Decide once on the full data, or with `again` anew in each replicate."""
    if not again:
        return fitter.once(key, decide)
    fitter.full.batches = False
    return fitter.memo(key, lambda: decide(fitter))


def _path(fitter: Fitter, equations: Outcome | Selection, penalty: Penalty) -> Path:
    def solve(own: Fitter) -> Path:
        with np.errstate(all="ignore"):
            return penalised_path(own, equations, penalty)

    return _decided(fitter, penalty.reselect, ("path", equations, penalty), solve)


def _refitted(fitter: Fitter, layout: Layout, kept: Sequence[Integers]) -> Columns:
    """The union of some columns, without any that the others make redundant."""
    positions = np.unique(np.concatenate(kept))
    positions = positions if positions.size else np.zeros(1, int)
    metric = fitter.layout_moments(layout).metric[np.ix_(positions, positions)]
    return Columns(layout, positions[independent(metric)])


def _shrunken(equations: Outcome | Selection, path: Path) -> tuple[Block, ...]:
    kept = np.isin(path.columns.positions, equations.columns.positions)
    return (Block(equations, 0, path.theta[path.chosen][kept][None]),)


def _targets(fitter: Fitter) -> list[Response]:
    return [
        response
        for target in fitter.data.targets
        for response in (
            [Indicator(target, code) for code in range(1, min(len(target.labels), 20))]
            if isinstance(target, Factor)
            else [target]
        )
    ]


def _pool(fitter: Fitter, terms: Terms, model: str) -> Columns:
    def find(full: Fitter) -> Columns:
        layout = full.data.layout(terms)
        require_levels(layout, f"{model} model", both_ways=model == "selection")
        return candidates(full, layout, f"{model} model")

    return fitter.once(("pool", terms, model), find)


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

    def findings(self, fitter: Fitter, responses: Sequence[Response]) -> dict[str, Any]:
        paths = [self.path(fitter, response) for response in responses]
        return {"outcome_strength": paths[0].strengths[paths[0].chosen]} if len(paths) == 1 else {}

    def path(self, fitter: Fitter, response: Response) -> Path:
        """The path of a response. A distribution function uses that of its target."""
        response = response.number if isinstance(response, AtMost) else response
        pool = _pool(fitter, self.terms, "outcome")
        return _path(
            fitter, Outcome(pool, response, self.family_of(fitter, response)), self.penalty
        )

    def paths(self, fitter: Fitter, responses: Sequence[Response]) -> list[Traced]:
        """The paths behind the model."""
        return [Traced("outcome", y.name, self.path(fitter, y)) for y in responses]

    def columns(self, fitter: Fitter, response: Response) -> Columns:
        kept = [self.path(fitter, response).kept]
        kept += [self.joined.path(fitter).kept] if self.joined else []
        key = ("refit", self, *(positions.tobytes() for positions in kept))
        return fitter.once(key, lambda full: _refitted(full, full.data.layout(self.terms), kept))

    def blocks(self, fitter: Fitter, response: Response) -> tuple[Block, ...]:
        if self.penalty.refit or isinstance(response, AtMost):
            return super().blocks(fitter, response)
        path = self.path(fitter, response)
        columns = Columns(path.columns.layout, path.kept)
        return _shrunken(Outcome(columns, response, self.family_of(fitter, response)), path)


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

    def findings(self, fitter: Fitter) -> dict[str, Any]:
        path = self.path(fitter)
        return {"selection_strength": path.strengths[path.chosen]}

    def path(self, fitter: Fitter) -> Path:
        """The model's own path."""
        pool = _pool(fitter, self.terms, "selection")
        return _path(fitter, Selection(pool, self.method, self.link), self.penalty)

    def paths(self, fitter: Fitter, responses: Sequence[Response]) -> list[Traced]:
        """The paths behind the model."""
        own = [Traced("selection", None, self.path(fitter))]
        return own + (self.joined.paths(fitter, _targets(fitter)) if self.joined else [])

    def columns(self, fitter: Fitter) -> Columns:
        kept = [traced.path.kept for traced in self.paths(fitter, ())]
        key = ("refit", self, *(positions.tobytes() for positions in kept))
        return fitter.once(key, lambda full: _refitted(full, full.data.layout(self.terms), kept))

    def blocks(self, fitter: Fitter) -> tuple[Block, ...]:
        if self.penalty.refit:
            return super().blocks(fitter)
        path = self.path(fitter)
        columns = Columns(path.columns.layout, path.kept)
        return _shrunken(Selection(columns, self.method, self.link), path)

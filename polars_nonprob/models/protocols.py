"""What only some estimators and models can do.

An estimator can do what it implements itself, or else what the models in its fields do. So one that
holds a selection model has weights, and one that holds an outcome model has predictions.
"""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeGuard, TypeVar, runtime_checkable

from polars_nonprob.data.terms import Terms
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver

_Kind = TypeVar("_Kind")


class Model:
    """Marks a frozen dataclass that `offering` looks into."""


_KNOWN: dict[tuple[type, type], bool] = {}


def _is_of(holder: Any, kind: type[_Kind]) -> TypeGuard[_Kind]:
    """A model's class decides which protocols it follows, and checking one is slow."""
    if (key := (type(holder), kind)) not in _KNOWN:
        _KNOWN[key] = isinstance(holder, kind)
    return _KNOWN[key]


def offering(holder: Any, kind: type[_Kind]) -> list[_Kind]:
    """The outermost of `holder` and the models within it that are of a kind, in field order."""
    if _is_of(holder, kind):
        return [holder]
    fields = dataclasses.fields(holder) if dataclasses.is_dataclass(holder) else ()
    inner = (getattr(holder, field.name) for field in fields)
    return [found for model in inner if isinstance(model, Model) for found in offering(model, kind)]


def offered(holder: Any, kind: type[_Kind]) -> _Kind | None:
    """The first of them."""
    return next(iter(offering(holder, kind)), None)


@runtime_checkable
class Weights(Protocol):
    """Gives each unit of the sample a weight."""

    @property
    def by_target(self) -> bool:
        """Whether each target has weights of its own."""
        return False

    @abstractmethod
    def weight(self, solver: Solver, response: Response | None) -> Curve | None:
        """The weight. It is None only if it needs a response, and got none."""

    def sampling_weight(self, solver: Solver, response: Response | None) -> Curve | None:
        """The weight whose inverse is the π of the variance's factor 1 − π."""
        return self.weight(solver, response)

    def counted(self, solver: Solver) -> Curve | None:
        """1 for the units that count among a domain's rows, and 0 for others. None is all."""
        return None


@runtime_checkable
class Propensities(Protocol):
    """Gives any row its chance π of being in the sample."""

    @abstractmethod
    def inverse_propensity(self, solver: Solver, response: Response | None) -> Curve:
        """1/π."""


@runtime_checkable
class Predictions(Protocol):
    """Imputes a response."""

    @property
    def linear(self) -> bool:
        """Whether predictions are linear in the response, so that shares sum to 1 by themselves."""
        return False

    @property
    def predictors(self) -> Terms | None:
        """The terms that they are made from, if not all of the estimator's."""
        return None

    @property
    def has_residuals(self) -> bool:
        """Whether they also serve the sample's own rows."""
        return True

    @abstractmethod
    def prediction(self, solver: Solver, response: Response) -> Curve:
        """m(x)."""


class Coefficients(NamedTuple):
    """A block as `coefficients()` labels it."""

    model: str
    target: str | None
    block: Block


@runtime_checkable
class HasCoefficients(Protocol):
    """Has solved blocks to show."""

    @abstractmethod
    def coefficients(self, solver: Solver, responses: Sequence[Response]) -> list[Coefficients]:
        """The blocks."""


@runtime_checkable
class Likelihood(Protocol):
    """Equations that are the score of a likelihood."""

    @abstractmethod
    def log_likelihood(self, solver: Solver, block: Block) -> tuple[float, int, bool]:
        """The value or NaN, the number of parameters, and whether it is one that has an AIC."""


@runtime_checkable
class Summarised(Protocol):
    """Has entries in `summary()`."""

    @property
    def summary_columns(self) -> dict[str, type]:
        """The further columns that `options` and `findings` fill."""
        return {}

    def options(self) -> dict[str, Any]:
        """The entries that are known without reading rows."""
        return {}

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        """The entries that come from the solved fit."""
        return {}

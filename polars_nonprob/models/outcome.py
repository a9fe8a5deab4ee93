"""Outcome models as estimators use them: from terms and a response to a row's prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.terms import Terms
from polars_nonprob.models.curves import AtMost, Curve, Indicator, Prediction, Response
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.glm import Outcome
from polars_nonprob.models.overlap import review_ranges
from polars_nonprob.models.rank import estimable, require_levels


@dataclass(frozen=True)
class OutcomeModel:
    """Base class."""

    terms: Terms

    @property
    def linear(self) -> bool:
        """Whether predictions are linear in the response."""
        return False

    @property
    def summary_columns(self) -> dict[str, type]:
        """The further columns of `summary()` that the model fills."""
        return {}

    def findings(self, fitter: Fitter, responses: Sequence[Response]) -> dict[str, Any]:
        """The entries of `summary()` that come from the solved model."""
        return {}

    def options(self) -> dict[str, Any]:
        """The model's entries in `summary()`."""
        raise NotImplementedError

    @property
    def columns_by_response(self) -> bool:
        """Whether responses may keep different columns."""
        return False

    @property
    def weighting(self) -> str | None:
        """Whether the model gives the sample weights: None, "shared" or "by response"."""
        return None

    def carried(self, fitter: Fitter, response: Response) -> Curve:
        """The weight of a sample unit in the imputed total."""
        raise NotImplementedError

    def columns(self, fitter: Fitter, response: Response) -> Columns:
        """The columns that the model uses."""
        raise NotImplementedError

    def blocks(self, fitter: Fitter, response: Response) -> tuple[Block, ...]:
        """The solved coefficients, if the model has any."""
        return ()

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        """m(x)."""
        raise NotImplementedError

    def review(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        """Warn of what makes imputation from this model doubtful."""
        review_ranges(fitter, fitter.data.layout(self.terms))


@dataclass(frozen=True)
class Glm(OutcomeModel):
    """A generalised linear model."""

    family: str

    @property
    def linear(self) -> bool:
        return self.family == "gaussian"

    def options(self) -> dict[str, Any]:
        return {"model": "glm", "family": self.family}

    def family_of(self, fitter: Fitter, response: Response) -> str:
        """The family for a response. Indicators that results derive are not counts or normal.

        The levels of a proportion keep a Gaussian model, so that those of a binary target agree
        with its mean. Totals allow no other.
        """
        if isinstance(response, AtMost) and fitter.data.base.totals is None:
            return "binomial"
        return (
            "binomial"
            if isinstance(response, Indicator) and self.family != "gaussian"
            else self.family
        )

    def columns(self, fitter: Fitter, response: Response) -> Columns:
        def find(full: Fitter) -> Columns:
            layout = full.data.layout(self.terms)
            require_levels(layout, "outcome model", both_ways=False)
            return estimable(full, layout, "outcome model")

        return fitter.once(("columns", self), find)

    def blocks(self, fitter: Fitter, response: Response) -> tuple[Block, ...]:
        columns = self.columns(fitter, response)
        return fitter.solve(Outcome(columns, response, self.family_of(fitter, response)))

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        return Prediction(self.blocks(fitter, response)[0], self.family_of(fitter, response))

"""Selection models as estimators use them: from terms to the weight of a row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.terms import Terms
from polars_nonprob.models.curves import Curve, InversePropensity
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.overlap import review_weights
from polars_nonprob.models.propensity import Selection
from polars_nonprob.models.rank import estimable, require_levels


@dataclass(frozen=True)
class SelectionModel:
    """Base class."""

    terms: Terms

    @property
    def summary_columns(self) -> dict[str, type]:
        """The further columns of `summary()` that the model fills."""
        return {}

    def options(self) -> dict[str, Any]:
        """The model's entries in `summary()`."""
        raise NotImplementedError

    def blocks(self, fitter: Fitter) -> tuple[Block, ...]:
        """The solved coefficients, if the model has any."""
        return ()

    def weight(self, fitter: Fitter) -> Curve:
        """The weight of a sample unit."""
        raise NotImplementedError

    def inverse_propensity(self, fitter: Fitter) -> Curve:
        """1/π, which is the weight unless that was adjusted further."""
        return self.weight(fitter)

    def findings(self, fitter: Fitter) -> dict[str, Any]:
        """The entries of `summary()` that come from the solved model."""
        return {}

    def review(self, fitter: Fitter) -> None:
        """Warn of what makes the weights doubtful."""
        review_weights(fitter, self.weight(fitter), on_reference=True)


@dataclass(frozen=True)
class Propensity(SelectionModel):
    """A parametric propensity."""

    method: str
    link: str

    def options(self) -> dict[str, Any]:
        return {"method": self.method, "link": self.link}

    def check(self, fitter: Fitter) -> None:
        """Fail unless both sources have the same levels."""
        fitter.once(
            ("levels", self),
            lambda full: require_levels(
                full.data.layout(self.terms), "selection model", both_ways=True
            ),
        )

    def columns(self, fitter: Fitter) -> Columns:
        """The columns that the model uses."""
        self.check(fitter)
        return estimable(fitter, fitter.data.layout(self.terms), "selection model")

    def blocks(self, fitter: Fitter) -> tuple[Block, ...]:
        return fitter.solve(Selection(self.columns(fitter), self.method, self.link))

    def weight(self, fitter: Fitter) -> Curve:
        return InversePropensity(self.blocks(fitter)[0], self.link)

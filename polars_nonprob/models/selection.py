"""Selection models as estimators use them: from terms to the weight of a row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.terms import Terms
from polars_nonprob.models.curves import Curve, InversePropensity
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.propensity import Selection
from polars_nonprob.models.rank import estimable, require_levels


@dataclass(frozen=True)
class SelectionModel:
    """Base class."""

    terms: Terms

    def options(self) -> dict[str, Any]:
        """The model's entries in `summary()`."""
        raise NotImplementedError

    def blocks(self, fitter: Fitter) -> tuple[Block, ...]:
        """The solved coefficients, if the model has any."""
        return ()

    def weight(self, fitter: Fitter) -> Curve:
        """1/π."""
        raise NotImplementedError


@dataclass(frozen=True)
class Propensity(SelectionModel):
    """A parametric propensity."""

    method: str
    link: str

    def options(self) -> dict[str, Any]:
        return {"method": self.method, "link": self.link}

    def columns(self, fitter: Fitter) -> Columns:
        """The columns that the model uses."""

        def find(full: Fitter) -> Columns:
            layout = full.data.layout(self.terms)
            require_levels(layout, "selection model", both_ways=True)
            return estimable(full, layout, "selection model")

        return fitter.once(("columns", self), find)

    def blocks(self, fitter: Fitter) -> tuple[Block, ...]:
        return fitter.solve(Selection(self.columns(fitter), self.method, self.link))

    def weight(self, fitter: Fitter) -> Curve:
        return InversePropensity(self.blocks(fitter)[0], self.link)

"""The settings of loess."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

from polars_nonprob.arguments.outcome import (
    OutcomeMethod,
    OutcomeOptions,
    require_main_effects,
    require_no_family,
)
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.terms import Terms
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks

if TYPE_CHECKING:
    from polars_nonprob.models.outcome.model import OutcomeModel

Surface: TypeAlias = Literal["auto", "direct", "approximate"]


@dataclass(frozen=True)
class Loess(OutcomeMethod):
    """Local polynomial regression on one to four numeric terms, as R's ``loess``.

    Parameters
    ----------
    span
        The share of the sample that each local fit uses, with tricube weights.
    degree
        The degree of the local polynomials: 0, 1 or 2.
    surface
        ``"direct"`` fits at every point. ``"approximate"`` cuts the covariates into bins, and
        takes the kernel as constant within a bin, but not the polynomial. ``"auto"`` is direct
        while the sample's rows times the rows to predict are at most 50 million.
    """

    _: KW_ONLY
    span: float = 0.75
    degree: int = 2
    surface: Surface = "auto"

    def __post_init__(self) -> None:
        checks.between("span", self.span, 0)
        checks.whole("degree", self.degree, 0)
        checks.between("degree", self.degree, 0, 2, closed="both")
        checks.choice("surface", self.surface, Surface)

    def _model(self, inputs: Inputs, terms: Terms, options: OutcomeOptions) -> OutcomeModel:
        from polars_nonprob.methods.loess.model import LocalRegression

        require_no_family(options, "pn.Loess")
        checks.unused("to pn.Loess", penalty=options.penalty)
        require_main_effects(terms, "pn.Loess")
        if not 1 <= len(terms.products) <= 4 or not terms.intercept:
            raise OptionError(
                f"pn.Loess needs an intercept and one to four numeric terms, and outcome has "
                f"{len(terms.products)}. Use model=pn.PMM(), or leave out model= and use "
                "pn.spline()."
            )
        return LocalRegression(terms, self.span, self.degree, self.surface)

"""What every estimator supplies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from polars_nonprob.data.terms import Terms
from polars_nonprob.data.variables import Side
from polars_nonprob.inference.resampling import GammaBootstrap
from polars_nonprob.inference.sums import Part
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter


class Coefficients(NamedTuple):
    """A block as `coefficients()` labels it."""

    model: str
    target: str | None
    block: Block


class Estimator:
    """A method and its options. It holds no state: solved models live in the `Fitter`.

    The same calls serve the full fit and every replicate.
    """

    #: The name of the public function.
    name: str
    #: The sources that the estimate sums over, which therefore need the columns of domains.
    sides: tuple[Side, ...] = ("sample",)
    #: Whether the sample's rows get weights, and whether those are inverse propensities.
    weighted = False
    has_propensity = False
    #: Whether each target has weights of its own.
    weights_by_target = False
    #: Whether each response has an outcome model.
    imputes = False
    #: Whether the estimate is linear in the response, so that shares sum to 1 by themselves.
    linear = True
    #: How `Bootstrap` draws the sample, unless it has ``fpc=False``.
    bootstrap = GammaBootstrap

    @property
    def summary_columns(self) -> dict[str, type]:
        """The further columns of `summary()` that `options` and `findings` fill."""
        return {}

    @property
    def averaged(self) -> tuple[Side, ...]:
        """The sources in which a domain needs rows to have an estimate."""
        return self.sides

    @property
    def has_residuals(self) -> bool:
        """Whether `prediction` also serves the sample's own rows."""
        return self.imputes

    @property
    def terms(self) -> Terms:
        """The terms whose balance is shown by default."""
        raise NotImplementedError

    def options(self) -> dict[str, Any]:
        """The entries of `summary()` that are known without reading rows."""
        return {}

    def findings(self, fitter: Fitter, responses: Sequence[Response]) -> dict[str, Any]:
        """The entries of `summary()` that come from the solved fit."""
        return {}

    def weight(self, fitter: Fitter, response: Response | None) -> Curve | None:
        """The weight of a sample unit."""
        return None

    def sampling_weight(self, fitter: Fitter, response: Response | None) -> Curve | None:
        """The weight whose inverse is the π of the variance's factor 1 − π."""
        return self.weight(fitter, response)

    def inverse_propensity(self, fitter: Fitter, response: Response | None) -> Curve | None:
        """1/π, which is the weight unless that was adjusted further."""
        return self.weight(fitter, response) if self.has_propensity else None

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        """The imputed value of a response."""
        raise NotImplementedError

    def parts(self, fitter: Fitter, response: Response) -> list[Part]:
        """The terms whose totals add up to the estimated total, and whose means to the mean."""
        raise NotImplementedError

    def solve(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        """Solve the fit's own models."""
        self.sampling_weight(fitter, responses[0] if responses else None)
        for response in responses:
            self.parts(fitter, response)

    def coefficients(self, fitter: Fitter, responses: Sequence[Response]) -> list[Coefficients]:
        """The solved blocks."""
        raise NotImplementedError

    def review(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        """Warn of what makes the full fit doubtful."""

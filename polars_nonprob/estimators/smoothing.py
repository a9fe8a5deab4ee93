"""Loess as an outcome model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.variables import SIDES
from polars_nonprob.errors import InputError, listing
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.loess import Grid, Smoothed, Surface, require_fitted, surfaces
from polars_nonprob.models.outcome import OutcomeModel
from polars_nonprob.models.rank import estimable
from polars_nonprob.options.outcome_models import Loess

_DIRECT_PAIRS = 50_000_000


@dataclass(frozen=True)
class LocalRegression(OutcomeModel):
    """Local polynomial regression on the numeric terms."""

    settings: Loess

    @property
    def linear(self) -> bool:
        return True

    @property
    def summary_columns(self) -> dict[str, type]:
        return {"span": float, "degree": int, "surface": str}

    def options(self) -> dict[str, Any]:
        return {"model": "loess", "span": self.settings.span, "degree": self.settings.degree}

    def findings(self, fitter: Fitter, responses: Sequence[Response]) -> dict[str, Any]:
        return {"surface": "direct" if self._grid(fitter).directory else "approximate"}

    def columns(self, fitter: Fitter, response: Response | None = None) -> Columns:
        layout = fitter.data.layout(self.terms)
        unfit = [
            s.term
            for s in layout.slots
            if s.width and (s.factors or any(f.flag for f in s.features))
        ]
        if unfit:
            raise InputError(
                f"Loess needs numbers without nulls, and {listing(unfit)} is not. Drop the term, "
                "or use pn.NN, pn.PMM or a GLM with pn.spline."
            )
        return estimable(fitter, layout, "outcome model")

    def _grid(self, fitter: Fitter) -> Grid:
        def build(full: Fitter) -> Grid:
            columns, tables = self.columns(full), full.data.base.tables
            slots = [columns.layout.columns[position][0] for position in columns.positions]
            features = [feature for slot in slots for feature in slot.features]
            if not features:
                raise InputError("Loess needs a numeric term that varies. Use a GLM.")
            pairs = tables.sample.rows * (tables.sample.rows + tables.reference.rows)
            surface = self.settings.surface
            direct = surface == "direct" or (surface == "auto" and pairs <= _DIRECT_PAIRS)
            if direct:
                full.data.recognise_rows()
            return Grid(tables.sample, features, self.settings.degree, direct)

        return fitter.once(("grid", self), build)

    def _surfaces(self, fitter: Fitter) -> list[Surface]:
        def build() -> list[Surface]:
            fitted = surfaces(fitter, self._grid(fitter), self.settings.span)
            for side in SIDES if fitter.full is fitter else ():
                require_fitted(fitter.tables[side], fitted[0])
            return fitted

        return fitter.passing(("surfaces", self), build)

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        return fitter.passing(
            (self, response), lambda: Smoothed(fitter, self._surfaces(fitter), response)
        )

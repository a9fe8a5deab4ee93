"""Loess as an outcome model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from polars_nonprob.data.layout import Columns
from polars_nonprob.data.variables import SIDES
from polars_nonprob.errors import InputError, listing
from polars_nonprob.inference.resampled import OwnVariance, standard_variance
from polars_nonprob.inference.variance import Analytic, Variance
from polars_nonprob.methods.loess.surface import Grid, Smoothed, Surface, require_fitted, surfaces
from polars_nonprob.methods.loess.variance import loess_terms
from polars_nonprob.models.curves import Curve, Response
from polars_nonprob.models.outcome.model import OutcomeModel
from polars_nonprob.options.variance import VarianceMethod
from polars_nonprob.solve.rank import estimable
from polars_nonprob.solve.solver import Solver

_DIRECT_PAIRS = 50_000_000


@dataclass(frozen=True)
class LocalRegression(OutcomeModel, OwnVariance):
    """Local polynomial regression on the numeric terms."""

    span: float
    degree: int
    surface: str

    @property
    def linear(self) -> bool:
        return True

    @property
    def summary_columns(self) -> dict[str, type]:
        return {"span": float, "degree": int, "surface": str}

    def options(self) -> dict[str, Any]:
        return {"model": "loess", "span": self.span, "degree": self.degree}

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        solver = solver.among(responses[0]) if responses else solver
        return {"surface": "direct" if self._grid(solver).directory else "approximate"}

    def columns(self, solver: Solver, response: Response | None = None) -> Columns:
        layout = solver.data.layout(self.terms)
        unfit = [
            s.term
            for s in layout.slots
            if s.width and (s.factors or any(f.flag for f in s.features))
        ]
        if unfit:
            raise InputError(
                f"Loess needs numbers without nulls, and {listing(unfit)} is not. Drop the term, "
                "use model=pn.NN() or pn.PMM(), or leave out model= and use pn.spline()."
            )
        return estimable(solver, layout, "outcome model")

    def _grid(self, solver: Solver) -> Grid:
        def build(full: Solver) -> Grid:
            columns, tables = self.columns(full), full.data.base.tables
            slots = [columns.layout.columns[position][0] for position in columns.positions]
            features = [feature for slot in slots for feature in slot.features]
            if not features:
                raise InputError("Loess needs a numeric term that varies. Leave out model=.")
            pairs = tables.sample.rows * (tables.sample.rows + tables.reference.rows)
            surface = self.surface
            direct = surface == "direct" or (surface == "auto" and pairs <= _DIRECT_PAIRS)
            if direct:
                full.data.recognise_rows()
            return Grid(tables.sample, features, self.degree, direct)

        return solver.once(("grid", self), build)

    def _surfaces(self, solver: Solver) -> list[Surface]:
        def build() -> list[Surface]:
            fitted = surfaces(solver, self._grid(solver), self.span)
            for side in SIDES if solver.full is solver else ():
                require_fitted(solver.tables[side], fitted[0])
            return fitted

        return solver.passing(("surfaces", self), build)

    def prediction(self, solver: Solver, response: Response) -> Curve:
        solver = solver.among(response)
        return solver.passing(
            (self, response), lambda: Smoothed(solver, self._surfaces(solver), response)
        )

    def own_variance(self, method: VarianceMethod) -> Variance:
        return standard_variance(method, Analytic(loess_terms))

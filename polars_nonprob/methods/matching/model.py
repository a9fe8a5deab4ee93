"""Nearest neighbours and predictive mean matching as outcome models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from polars_nonprob.data.covariates import Factor, Number
from polars_nonprob.data.groups import count_of, encoded
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.variables import Frame, Variable
from polars_nonprob.errors import InputError, listing
from polars_nonprob.inference.resampled import OwnVariance, standard_variance
from polars_nonprob.inference.variance import Analytic, Variance
from polars_nonprob.methods.matching.bias import mean_variance, review_bias
from polars_nonprob.methods.matching.donors import matching_terms
from polars_nonprob.methods.matching.imputation import Carried, Matched, group_means
from polars_nonprob.methods.matching.matches import Matches, Neighbours, Rule
from polars_nonprob.methods.matching.random_ties import RandomMatches
from polars_nonprob.methods.matching.results import matches as matches_frame
from polars_nonprob.methods.matching.search import Metric
from polars_nonprob.methods.matching.spaces import Space, covariate_space, on_a_line, point_keys
from polars_nonprob.methods.matching.variance import FlooredBootstrap
from polars_nonprob.models.curves import (
    AtMost,
    Curve,
    Observed,
    Prediction,
    Response,
    among,
    variable_of,
)
from polars_nonprob.models.outcome.glm import Outcome, response_moments
from polars_nonprob.models.outcome.model import OutcomeModel
from polars_nonprob.models.protocols import Weights, offered
from polars_nonprob.options.variance import Resampling, VarianceMethod
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.protocols import Donors
from polars_nonprob.solve.equations import Block
from polars_nonprob.solve.solver import Solver


@dataclass(frozen=True)
class Settings:
    """What `NN` or `PMM` asks for.

    Attributes
    ----------
    ks
        The numbers of donors to choose from, in increasing order.
    distance
        The distance between covariates, or None to match on predictions.
    observed
        Whether predictions are matched to the donors' observed values.
    """

    ks: tuple[int, ...]
    by_distance: bool
    ties: str
    bias_correction: bool
    distance: str | None = None
    search: str = "exact"
    observed: bool = False

    @property
    def predictive(self) -> bool:
        """Whether rows are matched on predictions."""
        return self.distance is None


@dataclass(frozen=True)
class Matching(OutcomeModel, Weights, OwnVariance, Donors):
    """Imputation from donors.

    Attributes
    ----------
    inner
        The model that gives the columns, and for PMM the predictions.
    exact
        Variables in which a donor must equal its query.
    on_sample
        Whether the sample's own rows need imputed values too.
    skips
        Whether targets may have donors of their own, because others skipped them.
    """

    settings: Settings
    inner: OutcomeModel
    exact: tuple[Variable, ...]
    on_sample: bool
    skips: bool

    @property
    def by_target(self) -> bool:
        return self.settings.predictive or self.inner.columns_by_response or self.skips

    @property
    def linear(self) -> bool:
        return not self.by_target

    @property
    def has_residuals(self) -> bool:
        return self.on_sample

    def around(self, regression: OutcomeModel) -> OutcomeModel:
        return replace(self, inner=regression)

    @property
    def _analytic(self) -> Analytic:
        """Values that follow their predictions vary as those do, and others as their donors."""
        if not self.settings.observed:
            return Analytic(matching_terms)
        inner = offered(self.inner, OwnVariance)
        return Analytic() if inner is None else cast(Analytic, inner.own_variance("analytic"))

    def own_variance(self, method: VarianceMethod) -> Variance:
        if isinstance(method, Resampling):
            return FlooredBootstrap(method, self._analytic)
        return standard_variance(method, self._analytic)

    def donor_frame(self, analysis: Analysis, compact: bool) -> Frame:
        return matches_frame(analysis, compact, lambda *of: (self.matches(*of), self.drawn(*of)))

    @property
    def summary_columns(self) -> dict[str, type]:
        return {
            "k": int,
            "ties": str,
            "bias_correction": bool,
            "search": str,
            "recall": float,
        } | self.inner.summary_columns

    def options(self) -> dict[str, Any]:
        nearest = not self.settings.predictive
        own: dict[str, Any] = {
            "ties": self.settings.ties,
            "bias_correction": self.settings.bias_correction,
        }
        own |= {"model": "nn", "family": None} if nearest else {"model": "pmm"}
        return self.inner.options() | own

    def findings(self, solver: Solver, responses: Sequence[Response]) -> dict[str, Any]:
        found = self.inner.findings(solver, responses)
        if responses:
            neighbours, ks = (
                self._neighbours(solver, responses[0]),
                {self._k(solver, y) for y in responses},
            )
            found |= {"search": neighbours.searcher.name, "recall": neighbours.recall}
            found["k"] = ks.pop() if len(ks) == 1 else None
        return found

    def columns(self, solver: Solver, response: Response) -> Columns:
        return self.inner.columns(solver, _leader(response))

    def blocks(self, solver: Solver, response: Response) -> tuple[Block, ...]:
        if self.settings.predictive:
            return self.inner.blocks(solver, response)
        return self._linear(solver, response).blocks if self.settings.bias_correction else ()

    def _linear(self, solver: Solver, response: Response) -> Curve:
        (block,) = solver.solve(Outcome(self.columns(solver, response), response, "gaussian"))
        return Prediction(block, "gaussian")

    def _strata(self, solver: Solver) -> RowKeys | None:
        parts = [solver.data.covariate(variable, solver.data.base) for variable in self.exact]
        return RowKeys(parts) if parts else None

    def _space(self, solver: Solver, leader: Response) -> Space:
        columns, strata, settings = (
            self.columns(solver, leader),
            self._strata(solver),
            self.settings,
        )
        if settings.distance is not None:
            build = partial(
                covariate_space, columns=columns, distance=settings.distance, strata=strata
            )
            return solver.once(("space", self, columns), build)
        queries = donors = on_a_line(
            point_keys(columns, strata), self.inner.prediction(solver, leader), strata
        )
        if self.settings.observed:
            donors = on_a_line(
                RowKeys([leader, *(strata.parts if strata else ())]), Observed(leader), strata
            )
        y = response_moments(solver, leader)
        return Space(queries, donors, Metric(2, 1e-11 * y.sd + 1e-15 * abs(y.mean)), 1)

    def _neighbours(self, solver: Solver, response: Response) -> Neighbours:
        solver = solver.among(response)
        leader, settings = _leader(response), self.settings

        def search() -> Neighbours:
            full = None if solver.full is solver else self._neighbours(solver.full, leader)
            rule = Rule(self.settings.ks[-1], settings.by_distance, settings.search, self.on_sample)
            neighbours = Neighbours(solver, self._space(solver, leader), rule, full)
            if full is None and self.exact:
                self._require_donors(solver, neighbours)
            return neighbours

        key = leader if settings.predictive else self.columns(solver, leader)
        return solver.passing(("neighbours", self, key), search)

    def _require_donors(self, solver: Solver, neighbours: Neighbours) -> None:
        found = neighbours.found[0]
        assert found is not None
        short = np.bincount(found.query, found.weight, neighbours.queries.count) < self.settings.ks[
            -1
        ] * (1 - 1e-9)
        if short.any():
            table, names = solver.data.base.tables.reference, []
            for variable in self.exact:
                factor = solver.data.covariate(variable, solver.data.base)
                assert isinstance(factor, Factor)
                codes = neighbours.queries.first(table, partial(encoded, factor))[short]
                names.append([f"{factor.name}={factor.labels[code]}" for code in codes])
            places = sorted({", ".join(parts) for parts in zip(*names, strict=True)})
            raise InputError(
                f"k={self.settings.ks[-1]} is above the number of donors where {listing(places)}. "
                "Lower k, or match exactly on coarser columns."
            )

    def _k(self, solver: Solver, response: Response) -> int:
        solver = solver.among(response)
        if len(self.settings.ks) == 1:
            return self.settings.ks[0]
        leader = _leader(response)

        def choose(full: Solver) -> int:
            variances = [
                mean_variance(full, leader, self._matched(full, leader, k, False), self._analytic)
                for k in self.settings.ks
            ]
            return self.settings.ks[int(np.argmin(variances))]

        return solver.once(("k", self, leader), choose)

    def matches(self, solver: Solver, response: Response, k: int | None = None) -> Matches:
        """The donors of a response, with ties averaged."""
        solver = solver.among(response)
        neighbours, k = self._neighbours(solver, response), k or self._k(solver, response)
        return solver.passing(("matches", neighbours, k), lambda: Matches(solver, neighbours, k))

    def drawn(self, solver: Solver, response: Response) -> RandomMatches | None:
        """The donors of a response, if ties are broken at random."""
        solver = solver.among(response)
        if self.settings.ties == "average":
            return None
        matches = self.matches(solver, response)
        return solver.passing(("drawn", matches), lambda: RandomMatches(solver, matches))

    def _matched(self, solver: Solver, response: Response, k: int | None, draw: bool) -> Matched:
        base = self._linear(solver, response) if self.settings.bias_correction else None
        follows = self.inner.prediction(solver, response) if self.settings.observed else None
        drawn = self.drawn(solver, response) if draw else None
        guided = (
            self.settings.predictive and not (base or follows) and response is _leader(response)
        )
        guide = (
            self.inner.prediction(solver, response)
            if guided and self.blocks(solver, response)
            else None
        )
        return Matched.of(
            solver, self.matches(solver, response, k), drawn, response, base, follows, guide
        )

    def prediction(self, solver: Solver, response: Response) -> Curve:
        solver = solver.among(response)
        if self.settings.observed and not isinstance(response, Number):
            raise InputError(
                "With match='observed', imputed values lie as close to the predictions as they "
                "can, so they do not have the target's distribution. Use match='predicted' for "
                "quantiles and proportions."
            )
        if self.settings.observed and not solver.data.base.readings["sample"].has(
            [variable_of(response)]
        ):
            raise InputError(
                f"With match='observed', donors are found by their own values, so "
                f"{response.name!r} must be a target of the fit. Add it with update(target=...)."
            )
        return solver.passing((self, response), lambda: self._matched(solver, response, None, True))

    def sampling_weight(self, solver: Solver, response: Response | None) -> None:
        return None

    def weight(self, solver: Solver, response: Response | None) -> Curve | None:
        """The weight of a sample unit in the imputed total."""
        if response is None:
            return None
        solver = solver.among(response)

        def build() -> Curve:
            linear = (
                self._linear(solver, response).blocks[0] if self.settings.bias_correction else None
            )
            return Carried.of(
                solver, self.matches(solver, response), self.drawn(solver, response), linear
            )

        return among(response, solver.passing(("carried", self, response), build))

    def review(self, solver: Solver, responses: Sequence[Response]) -> None:
        super().review(solver, responses)
        for response in () if self.settings.bias_correction else responses:
            solver = solver.whole.among(response)
            pmm, imputed = self.settings.predictive, self.prediction(solver, response)
            model = (self.inner.prediction if pmm else self._linear)(solver, response)
            given = None if self.settings.observed else self._over_donors(solver, response, model)
            review_bias(solver, response, imputed, model, given, self._analytic)

    def _over_donors(self, solver: Solver, response: Response, model: Curve) -> float:
        """The mean that would be imputed if each donor gave its prediction."""
        tables = solver.tables
        matches = self.matches(solver, response)
        neighbours, shares = matches.neighbours, matches.shares[0]
        assert shares is not None
        given = neighbours.searcher.donors.at[:, 0]
        if not self.settings.predictive:
            given = group_means(neighbours.donors, tables.sample, model, neighbours.weight)[0]
        asked = neighbours.queries.sum(neighbours.queries.rows(tables.reference, count_of))[0]
        return float((asked * (shares @ given)).sum() / solver.data.size["reference"])


def _leader(response: Response) -> Response:
    """The response whose donors serve this one: a distribution function uses its target's."""
    return response.number if isinstance(response, AtMost) else response

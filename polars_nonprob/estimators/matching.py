"""Nearest neighbours and predictive mean matching as outcome models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polars_nonprob.data.covariates import Factor, Number
from polars_nonprob.data.groups import count_of, encoded
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.variables import Variable
from polars_nonprob.errors import InputError, listing
from polars_nonprob.estimators.matching_error import mean_variance, review_bias
from polars_nonprob.models.curves import AtMost, Curve, Observed, Prediction, Response, variable_of
from polars_nonprob.models.equations import Block
from polars_nonprob.models.fitter import Fitter
from polars_nonprob.models.glm import Outcome, response_moments
from polars_nonprob.models.matching.imputation import Carried, Matched, group_means
from polars_nonprob.models.matching.matches import Matches, Neighbours, Rule
from polars_nonprob.models.matching.random_ties import RandomMatches
from polars_nonprob.models.matching.search import Metric
from polars_nonprob.models.matching.spaces import Space, covariate_space, on_a_line, point_keys
from polars_nonprob.models.outcome import OutcomeModel
from polars_nonprob.options.outcome_models import NN, PMM

_K_GRID = range(1, 21)


@dataclass(frozen=True)
class Matching(OutcomeModel):
    """Imputation from donors.

    Attributes
    ----------
    inner
        The model that gives the columns, and for PMM the predictions.
    exact
        Variables in which a donor must equal its query.
    on_sample
        Whether the sample's own rows need imputed values too.
    """

    settings: NN | PMM
    inner: OutcomeModel
    exact: tuple[Variable, ...]
    on_sample: bool

    @property
    def _by_response(self) -> bool:
        return isinstance(self.settings, PMM) or self.inner.columns_by_response

    @property
    def _observed(self) -> bool:
        return isinstance(self.settings, PMM) and self.settings.match == "observed"

    @property
    def linear(self) -> bool:
        return not self._by_response

    @property
    def weighting(self) -> str | None:
        return "by response" if self._by_response else "shared"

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
        nearest = isinstance(self.settings, NN)
        own = {"ties": self.settings.ties, "bias_correction": self.settings.bias_correction}
        own |= {"model": "nn", "family": None} if nearest else {"model": "pmm"}  # type: ignore[dict-item]
        return self.inner.options() | own

    def findings(self, fitter: Fitter, responses: Sequence[Response]) -> dict[str, Any]:
        found = self.inner.findings(fitter, responses)
        if responses:
            neighbours, ks = (
                self._neighbours(fitter, responses[0]),
                {self._k(fitter, y) for y in responses},
            )
            found |= {"search": neighbours.searcher.name, "recall": neighbours.recall}
            found["k"] = ks.pop() if len(ks) == 1 else None
        return found

    def columns(self, fitter: Fitter, response: Response) -> Columns:
        return self.inner.columns(fitter, _leader(response))

    def blocks(self, fitter: Fitter, response: Response) -> tuple[Block, ...]:
        if isinstance(self.settings, PMM):
            return self.inner.blocks(fitter, response)
        return self._linear(fitter, response).blocks if self.settings.bias_correction else ()

    def _linear(self, fitter: Fitter, response: Response) -> Curve:
        (block,) = fitter.solve(Outcome(self.columns(fitter, response), response, "gaussian"))
        return Prediction(block, "gaussian")

    def _strata(self, fitter: Fitter) -> RowKeys | None:
        parts = [fitter.data.covariate(variable, fitter.data.base) for variable in self.exact]
        return RowKeys(parts) if parts else None

    def _space(self, fitter: Fitter, leader: Response) -> Space:
        columns, strata, settings = (
            self.columns(fitter, leader),
            self._strata(fitter),
            self.settings,
        )
        if isinstance(settings, NN):
            build = partial(
                covariate_space, columns=columns, distance=settings.distance, strata=strata
            )
            return fitter.once(("space", self, columns), build)
        queries = donors = on_a_line(
            point_keys(columns, strata), self.inner.prediction(fitter, leader), strata
        )
        if self._observed:
            donors = on_a_line(
                RowKeys([leader, *(strata.parts if strata else ())]), Observed(leader), strata
            )
        y = response_moments(fitter, leader)
        return Space(queries, donors, Metric(2, 1e-11 * y.sd + 1e-15 * abs(y.mean)), 1)

    @property
    def _grid(self) -> list[int]:
        settings = self.settings
        if isinstance(settings, PMM) and settings.k == "min_variance":
            return sorted(set(_K_GRID if settings.k_grid is None else settings.k_grid))
        return [int(settings.k)]

    def _neighbours(self, fitter: Fitter, response: Response) -> Neighbours:
        leader, settings = _leader(response), self.settings

        def search() -> Neighbours:
            full = None if fitter.full is fitter else self._neighbours(fitter.full, leader)
            how = settings.search if isinstance(settings, NN) else "exact"
            rule = Rule(self._grid[-1], settings.weights == "distance", how, self.on_sample)
            neighbours = Neighbours(fitter, self._space(fitter, leader), rule, full)
            if full is None and self.exact:
                self._require_donors(fitter, neighbours)
            return neighbours

        key = leader if isinstance(settings, PMM) else self.columns(fitter, leader)
        return fitter.passing(("neighbours", self, key), search)

    def _require_donors(self, fitter: Fitter, neighbours: Neighbours) -> None:
        found = neighbours.found[0]
        assert found is not None
        short = np.bincount(found.query, found.weight, neighbours.queries.count) < self._grid[
            -1
        ] * (1 - 1e-9)
        if short.any():
            table, names = fitter.data.base.tables.reference, []
            for variable in self.exact:
                factor = fitter.data.covariate(variable, fitter.data.base)
                assert isinstance(factor, Factor)
                codes = neighbours.queries.first(table, partial(encoded, factor))[short]
                names.append([f"{factor.name}={factor.labels[code]}" for code in codes])
            places = sorted({", ".join(parts) for parts in zip(*names, strict=True)})
            raise InputError(
                f"k={self._grid[-1]} is above the number of donors where {listing(places)}. Lower "
                "k, or match exactly on coarser columns."
            )

    def _k(self, fitter: Fitter, response: Response) -> int:
        if len(self._grid) == 1:
            return self._grid[0]
        leader = _leader(response)

        def choose(full: Fitter) -> int:
            variances = [
                mean_variance(full, leader, self._matched(full, leader, k, False))
                for k in self._grid
            ]
            return self._grid[int(np.argmin(variances))]

        return fitter.once(("k", self, leader), choose)

    def matches(self, fitter: Fitter, response: Response, k: int | None = None) -> Matches:
        """The donors of a response, with ties averaged."""
        neighbours, k = self._neighbours(fitter, response), k or self._k(fitter, response)
        return fitter.passing(("matches", neighbours, k), lambda: Matches(fitter, neighbours, k))

    def drawn(self, fitter: Fitter, response: Response) -> RandomMatches | None:
        """The donors of a response, if ties are broken at random."""
        if self.settings.ties == "average":
            return None
        matches = self.matches(fitter, response)
        return fitter.passing(("drawn", matches), lambda: RandomMatches(fitter, matches))

    def _matched(self, fitter: Fitter, response: Response, k: int | None, draw: bool) -> Matched:
        base = self._linear(fitter, response) if self.settings.bias_correction else None
        follows = self.inner.prediction(fitter, response) if self._observed else None
        drawn = self.drawn(fitter, response) if draw else None
        guided = (
            isinstance(self.settings, PMM)
            and not (base or follows)
            and response is _leader(response)
        )
        guide = (
            self.inner.prediction(fitter, response)
            if guided and self.blocks(fitter, response)
            else None
        )
        return Matched.of(
            fitter, self.matches(fitter, response, k), drawn, response, base, follows, guide
        )

    def prediction(self, fitter: Fitter, response: Response) -> Curve:
        if self._observed and not isinstance(response, Number):
            raise InputError(
                "With match='observed', imputed values lie as close to the predictions as they "
                "can, so they do not have the target's distribution. Use match='predicted' for "
                "quantiles and proportions."
            )
        if self._observed and not fitter.data.base.readings["sample"].has([variable_of(response)]):
            raise InputError(
                f"With match='observed', donors are found by their own values, so "
                f"{response.name!r} must be a target of the fit. Add it with update(target=...)."
            )
        return fitter.passing((self, response), lambda: self._matched(fitter, response, None, True))

    def carried(self, fitter: Fitter, response: Response) -> Curve:
        def build() -> Curve:
            linear = (
                self._linear(fitter, response).blocks[0] if self.settings.bias_correction else None
            )
            return Carried.of(
                fitter, self.matches(fitter, response), self.drawn(fitter, response), linear
            )

        return fitter.passing(("carried", self, response), build)

    def review(self, fitter: Fitter, responses: Sequence[Response]) -> None:
        super().review(fitter, responses)
        for response in () if self.settings.bias_correction else responses:
            pmm, imputed = isinstance(self.settings, PMM), self.prediction(fitter, response)
            model = (self.inner.prediction if pmm else self._linear)(fitter, response)
            given = None if self._observed else self._over_donors(fitter, response, model)
            review_bias(fitter, response, imputed, model, given)

    def _over_donors(self, fitter: Fitter, response: Response, model: Curve) -> float:
        """The mean that would be imputed if each donor gave its prediction."""
        tables = fitter.tables
        matches = self.matches(fitter, response)
        neighbours, shares = matches.neighbours, matches.shares[0]
        assert shares is not None
        given = neighbours.searcher.donors.at[:, 0]
        if not isinstance(self.settings, PMM):
            given = group_means(neighbours.donors, tables.sample, model, neighbours.weight)[0]
        asked = neighbours.queries.sum(neighbours.queries.rows(tables.reference, count_of))[0]
        return float((asked * (shares @ given)).sum() / fitter.data.size["reference"])


def _leader(response: Response) -> Response:
    """The response whose donors serve this one: a distribution function uses its target's."""
    return response.number if isinstance(response, AtMost) else response

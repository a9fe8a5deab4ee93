"""Sums over rows by domain, and arithmetic on them that keeps track of derivatives."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polars_nonprob.data.answers import Answers
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.table import Chunk, Tables, ones
from polars_nonprob.data.variables import SIDES, Side
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.sums import weighted_sums
from polars_nonprob.models.curves import Among, Curve, Product, Values


@dataclass(frozen=True)
class WeightedSum:
    """Σ (row's weight) × `weight` × `value` over one table. None stands for 1."""

    side: Side
    weight: Curve | None = None
    value: Curve | None = None

    @property
    def curve(self) -> Curve | None:
        """The product of the two curves."""
        if self.weight is None or self.value is None:
            return self.weight or self.value
        return Product(self.weight, self.value)

    def at(self, chunk: Chunk) -> Values:
        """What each row adds, before its own weight."""
        curve = self.curve
        return Values(ones(chunk.size), {}) if curve is None else curve.at(chunk)


@dataclass(frozen=True)
class WeightedMean:
    """A total, and the estimated size of the population that turns it into a mean."""

    total: WeightedSum
    size: WeightedSum

    @classmethod
    def of(cls, side: Side, weight: Curve | None, value: Curve) -> WeightedMean:
        """A weighted mean over one table."""
        return cls(WeightedSum(side, weight, value), WeightedSum(side, weight))

    def among(self, answers: Answers | None, side: Side = "sample") -> WeightedMean:
        """The same with its sums over one table restricted to the rows that answered."""
        if answers is None:
            return self
        total, size = (
            replace(term, value=Among(answers, term.value)) if term.side == side else term
            for term in (self.total, self.size)
        )
        return WeightedMean(total, size)


@dataclass(frozen=True)
class Linearised:
    """A smooth function of sums: its (replicates, domains) values, and its derivative in each."""

    value: Floats
    gradient: dict[WeightedSum, Floats]

    def _with(self, other: Linearised, value: Floats, mine: Floats, theirs: Floats) -> Linearised:
        gradient = {term: mine * slope for term, slope in self.gradient.items()}
        for term, slope in other.gradient.items():
            gradient[term] = gradient.get(term, 0.0) + theirs * slope
        return Linearised(value, gradient)

    def __add__(self, other: Linearised) -> Linearised:
        return self._with(other, self.value + other.value, ones(1), ones(1))

    def __mul__(self, other: Linearised) -> Linearised:
        return self._with(other, self.value * other.value, other.value, self.value)

    def __truediv__(self, other: Linearised | float) -> Linearised:
        if not isinstance(other, Linearised):
            other = Linearised(np.array([[other]], float), {})
        inverse = 1 / np.where(other.value == 0, np.nan, other.value)
        ratio = self.value / np.where(other.value == 0, np.nan, other.value)
        return self._with(other, ratio, inverse, -ratio * inverse)


def added(quantities: Iterable[Linearised]) -> Linearised:
    """The sum of at least one quantity."""
    first, *rest = quantities
    return sum(rest, first)


class DomainSums:
    """The sums of two tables by domain. Each is computed once, for all domains in one pass."""

    def __init__(self, tables: Tables, domains: Domains) -> None:
        self.tables, self.domains = tables, domains
        self._known: dict[WeightedSum, Floats] = {}

    def compute(self, terms: Iterable[WeightedSum]) -> None:
        """Find several sums together."""
        new = [term for term in dict.fromkeys(terms) if term not in self._known]
        for side in SIDES:
            if here := [term for term in new if term.side == side]:
                found = self.tables[side].sum(partial(_by_domain, here, self.domains))
                self._known.update(zip(here, found, strict=True))

    def __getitem__(self, term: WeightedSum) -> Linearised:
        self.compute([term])
        return Linearised(self._known[term], {term: np.ones((1, self.domains.count))})


def _by_domain(terms: list[WeightedSum], domains: Domains, chunk: Chunk) -> list[Floats]:
    return [
        weighted_sums(chunk.weight, term.at(chunk).value, chunk[domains], domains.count)
        for term in terms
    ]

"""Sums over rows by domain, and arithmetic on them that keeps track of derivatives."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from polars_nonprob.data.domains import Domains
from polars_nonprob.data.table import Chunk, Tables, ones
from polars_nonprob.data.variables import SIDES, Side
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.sums import weighted_sums
from polars_nonprob.models.curves import Curve, Product, Values


@dataclass(frozen=True)
class Summand:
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
class Part:
    """One term of an estimator: a total, and the population size that turns it into a mean."""

    total: Summand
    size: Summand

    @classmethod
    def of(cls, side: Side, weight: Curve | None, value: Curve) -> Part:
        """A weighted mean over one table."""
        return cls(Summand(side, weight, value), Summand(side, weight))


@dataclass(frozen=True)
class Quantity:
    """A smooth function of sums: its (replicates, domains) values, and its derivative in each."""

    value: Floats
    gradient: dict[Summand, Floats]

    def _with(self, other: Quantity, value: Floats, mine: Floats, theirs: Floats) -> Quantity:
        gradient = {summand: mine * slope for summand, slope in self.gradient.items()}
        for summand, slope in other.gradient.items():
            gradient[summand] = gradient.get(summand, 0.0) + theirs * slope
        return Quantity(value, gradient)

    def __add__(self, other: Quantity) -> Quantity:
        return self._with(other, self.value + other.value, ones(1), ones(1))

    def __truediv__(self, other: Quantity | float) -> Quantity:
        if not isinstance(other, Quantity):
            other = Quantity(np.array([[other]], float), {})
        inverse = 1 / np.where(other.value == 0, np.nan, other.value)
        ratio = self.value / np.where(other.value == 0, np.nan, other.value)
        return self._with(other, ratio, inverse, -ratio * inverse)


def added(quantities: Iterable[Quantity]) -> Quantity:
    """The sum of at least one quantity."""
    first, *rest = quantities
    return sum(rest, first)


class Sums:
    """The sums of two tables by domain. Each is computed once, for all domains in one pass."""

    def __init__(self, tables: Tables, domains: Domains) -> None:
        self.tables, self.domains = tables, domains
        self._known: dict[Summand, Floats] = {}

    def compute(self, summands: Iterable[Summand]) -> None:
        """Find several sums together."""
        new = [summand for summand in dict.fromkeys(summands) if summand not in self._known]
        for side in SIDES:
            if here := [summand for summand in new if summand.side == side]:
                found = self.tables[side].sum(partial(_by_domain, here, self.domains))
                self._known.update(zip(here, found, strict=True))

    def __getitem__(self, summand: Summand) -> Quantity:
        self.compute([summand])
        return Quantity(self._known[summand], {summand: np.ones((1, self.domains.count))})


def _by_domain(summands: list[Summand], domains: Domains, chunk: Chunk) -> list[Floats]:
    return [
        weighted_sums(chunk.weight, summand.at(chunk).value, chunk[domains], domains.count)
        for summand in summands
    ]

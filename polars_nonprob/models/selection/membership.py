"""The propensity from a reference that says which of its units are also in the sample."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from polars_nonprob.data.covariates import Factor, Number
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.variables import SIDES, Side, Variable
from polars_nonprob.errors import InputError, listing, warn
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.kernels.links import link_terms
from polars_nonprob.models.chaining import column_totals
from polars_nonprob.models.curves import Curve, InversePropensity, Response, Values
from polars_nonprob.models.selection.model import Propensity, SelectionModel
from polars_nonprob.models.selection.propensity import link_of
from polars_nonprob.models.selection.two_source import require_rank_in_reference, review_likelihood
from polars_nonprob.solve.equations import Block, Equations, RowTerms, Setup
from polars_nonprob.solve.newton import Root
from polars_nonprob.solve.solver import Solver, furthest


@dataclass(frozen=True)
class Regression(Equations):
    """Σ_reference d (δ − π) h = 0, where δ marks members and h = x π′ / (π (1 − π))."""

    columns: Columns
    link: str
    member: Number
    sides: ClassVar[tuple[Side, ...]] = ("reference",)

    @property
    def blocks(self) -> tuple[Columns, ...]:
        return (self.columns,)

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        (_, up, down, bend), member = link_terms(self.link, eta[0]), chunk[self.member]
        inside, outside = member * up, (1 - member) * down
        slope = inside * (bend - up) - outside * (bend + down)
        return RowTerms({0: inside - outside}, {(0, 0): slope})

    def setup(self, solver: Solver) -> Setup:
        require_rank_in_reference(solver, self.columns, "selection model")
        seen = self.member.moments["reference"]
        level = link_of(self.link, min(seen.mean, 0.99))
        start = solver.start(self.columns, "selection", None, level)
        return Setup(start, (None,), seen.mean * seen.weight)

    def failure(self, solver: Solver, root: Root) -> str:
        layout = self.columns.layout
        lacking = []
        for factor in layout.factors:
            members = solver.tables.reference.sum(partial(_by_level, factor, self.member))
            lacking += [f"{factor.name}[{factor.labels[k]}]" for k in np.flatnonzero(members == 0)]
        moved = root.theta[0] - solver.once(("setup", self), self.setup).start
        return (
            "The selection model (method='membership') has no solution: the reference has no "
            f"member of the sample, by {self.member.name!r}, for some values of "
            f"{listing(lacking) if lacking else furthest(self, moved)}. Merge levels, drop terms, "
            "or use method='mle', which needs no members there."
        )

    def review(self, solver: Solver, root: Root) -> None:
        review_likelihood(self, self.link, solver, root)


@dataclass(frozen=True)
class _Score(Curve):
    """π′ / (π (1 − π)) at fixed coefficients."""

    fixed: Block
    link: str

    def compute(self, chunk: Chunk) -> Values:
        _, up, down, _ = link_terms(self.link, self.fixed.eta(chunk))
        return Values(up + down, {})


@dataclass(frozen=True)
class Linked(Regression):
    """The same, plus Σ_sample h less its value on the full data, which leaves the root as it is.

    The reference estimates Σ_population δ h, which is that sum. So who joins the sample moves the
    coefficients, and this term brings that into the sandwich and the replicates.
    """

    score: _Score
    total: Floats = field(compare=False)
    sides: ClassVar[tuple[Side, ...]] = SIDES

    @property
    def constant_side(self) -> Side:
        return "sample"

    def rows(self, chunk: Chunk, eta: Sequence[Floats]) -> RowTerms:
        if chunk.side == "sample":
            return RowTerms({0: self.score.at(chunk).value}, {})
        return super().rows(chunk, eta)

    def prior(self, theta: Floats) -> tuple[Floats, Floats]:
        return -self.total, np.zeros(1)

    def setup(self, solver: Solver) -> Setup:
        return Setup(self.score.fixed.theta[0], (None,), solver.data.size["sample"])

    def review(self, solver: Solver, root: Root) -> None:
        """The regression has been reviewed."""

    def allows_limit(self, full: Root) -> bool:
        return bool(full.drifting.any())


def _by_level(factor: Factor, member: Number, chunk: Chunk) -> Floats:
    return np.bincount(chunk[factor], (chunk.count * chunk[member])[0], len(factor.labels))


@dataclass(frozen=True)
class MembershipModel(SelectionModel):
    """The propensity as a weighted binary regression in the reference."""

    link: str
    member: Variable

    def options(self) -> dict[str, Any]:
        return {"method": "membership", "link": self.link}

    def blocks(self, solver: Solver) -> tuple[Block, ...]:
        return solver.solve(solver.once(("equations", self), self._equations))

    def _equations(self, full: Solver) -> Linked:
        columns = Propensity(self.terms, "mle", self.link).columns(full)
        member = _checked_member(full, self.member)
        score = _Score(full.solve(Regression(columns, self.link, member))[0], self.link)
        total = column_totals(full.tables.sample, columns, score)
        return Linked(columns, self.link, member, score, total)

    def weight(self, solver: Solver, response: Response | None = None) -> Curve:
        return InversePropensity(self.blocks(solver)[0], self.link)


def _checked_member(full: Solver, variable: Variable) -> Number:
    data = full.data
    data.require_size("method='membership'", "use method='mle'")
    member = data.column(variable, "reference")
    if not isinstance(member, Number):
        raise InputError(
            f"Membership: {member.name!r} must be binary, but has {listing(member.labels)}. Give "
            "an expression such as pl.col(...) == value."
        )
    seen = member.moments["reference"]
    if seen.low < 0 or not 0 < seen.high <= 1:
        raise InputError(
            f"Membership: {member.name!r} runs from {seen.low:g} to {seen.high:g}. It must be 1 "
            "for the reference's units that are in the sample, and 0 for the others."
        )
    implied, size, allowed = seen.mean * seen.weight, data.size["sample"], 0.01
    if data.base.design is not None:
        # About four standard errors, for the members expected and a design effect of 2.
        allowed += 6 / math.sqrt(data.base.readings["reference"].profile.rows * size / seen.weight)
    if abs(math.log(implied / size)) > allowed:
        warn(
            "model_misfit",
            f"By {member.name!r}, the reference puts the sample's size at {implied:,.0f}, but it "
            f"is {size:,.0f}. The propensities are then off by about that ratio: check how the "
            "two sources were linked.",
        )
    return member

"""The tables of a fit whose estimates need a model of each answer, or a variance of its own.

Each question under each banner goes the way of ``proportion()``, ``mean()`` and ``contrast()``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Factor, Number
from polars_nonprob.data.dataset import View
from polars_nonprob.data.variables import Variable, is_text
from polars_nonprob.errors import gathering, warn
from polars_nonprob.inference.domain_estimates import DomainEstimates, Grouping
from polars_nonprob.inference.limits import Score
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each, Shares, Statistic
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.inference.tables.sheet import Base, Item
from polars_nonprob.inference.tables.tabulation import Tabulated, higher
from polars_nonprob.inference.tables.weighting import has_weights
from polars_nonprob.kernels.jit import Floats, Integers, Mask
from polars_nonprob.models.curves import Curve, Indicator, Response, among
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.estimates.frames import EstimateOptions
from polars_nonprob.results.estimates.shares import review_shares

_OUTSIDE = "the rows outside the base"
# More skips than this share of a base suggest a question that was not put to everyone.
_MANY_SKIPS = 0.1


def as_column(analysis: Analysis, view: View, item: Item) -> Variable | None:
    """The variable of an item. A net or one of several choices becomes a Boolean of its own."""
    if not isinstance(item.column, Factor):
        return None if item.column is None else item.column.variable
    assert item.lookup is not None
    if not item.marks:
        return item.column.variable
    schema = analysis.inputs.schemas["sample"]

    def read(factor: Factor) -> pl.Expr:
        dtype, expr = factor.variable.dtype(schema, "sample"), factor.variable.expr
        if is_text(dtype):
            return expr.cast(pl.String)
        return expr.fill_nan(None) if dtype.is_float() else expr

    factor = item.column
    dtype = factor.variable.dtype(schema, "sample")
    values = factor.series("sample", pl.String() if is_text(dtype) else dtype).alias("")
    values = values.filter(pl.Series(item.lookup[:-1] == 0))
    if is_text(dtype):
        # Several spellings of a word may be one level.
        given = view.readings["sample"].seen(factor.variable).levels or {}
        written = [value for value in given if item.lookup[factor.code(value)] == 0]
        values = pl.Series(written, dtype=pl.String)
    answered = pl.any_horizontal(read(own).is_not_null() for own in item.among or [factor])
    chosen = read(factor).is_in(values.implode()).fill_null(False)
    name = f"{item.question}: {item.answers[0]}"
    return analysis.inputs.resolver.one(pl.when(answered).then(chosen).alias(name), "", "factor")


class _InBase(DomainEstimates):
    """Domains whose first column may be a base. Messages name only those within it."""

    def __init__(
        self, solution: Solution, grouping: Grouping, variable: Variable, base: Base | None
    ) -> None:
        self._filter = base
        super().__init__(solution, grouping, [variable])

    @property
    def kept(self) -> Mask:
        domains, base = self.domains, self._filter
        if base is None:
            return np.ones(domains.count, bool)
        return base.kept[_recoded(domains.factors[0], base.factor)][domains.codes[0]]

    def describe(self, chosen: Mask) -> str:
        return super().describe(chosen & self.kept) if (chosen & self.kept).any() else _OUTSIDE


@contextmanager
def told_once() -> Iterator[None]:
    """Give each warning of the work within once, and none that is of rows outside the base."""
    with gathering(hold=True) as notices:
        yield
    for kind, message in notices:
        if _OUTSIDE not in message:
            warn(kind, message)


def _review_skips(item: Item, answered: Floats, rows: Floats) -> None:
    if answered.sum() < (1 - _MANY_SKIPS) * rows.sum():
        warn(
            "imputed_skips",
            f"{1 - answered.sum() / rows.sum():.0%} of the rows skipped {item.question!r}, and "
            "the outcome model imputes it to such people too. So its table is of everyone, though "
            "n counts those who answered. If it was put only to some, give that condition as "
            "base=, or tabulate it with calibrate() or ipw().",
        )


@dataclass(frozen=True)
class Modelled:
    """Makes the numbers of one banner."""

    analysis: Analysis
    solution: Solution
    banner: Factor | None
    base: Base | None
    level: float
    adjust: str | None

    @property
    def columns(self) -> int:
        """The number of columns."""
        return 1 if self.banner is None else len(self.banner.labels)

    @property
    def _asked(self) -> EstimateOptions:
        factors = [self.base and self.base.factor, self.banner]
        variables = [factor.variable for factor in factors if factor]
        grouping = Grouping.of(self.analysis.inputs, variables)
        kind = getattr(self.analysis.estimator, "estimate_options", EstimateOptions)
        return kind(self.analysis, grouping, self.level, "auto", details=True)

    def _places(self, estimates: _InBase) -> tuple[Integers, Integers]:
        """The domains within the base, and their columns."""
        domains = estimates.domains
        kept, column = estimates.kept, np.zeros(domains.count, np.int64)
        if self.banner is not None:
            column = _recoded(domains.factors[-1], self.banner)[domains.codes[-1]]
        return np.flatnonzero(kept), column[kept]

    @property
    def _weighs(self) -> bool:
        return has_weights(self.analysis.estimator, self.analysis.inputs)

    def _empty(self, answers: int) -> Tabulated:
        shape = self.columns, answers
        numbers = [*np.full((4, *shape), np.nan), *np.zeros((2, *shape))]
        numbers.append(np.full(shape, 0.0 if self._weighs else np.nan))
        flags = np.zeros((2, *shape), bool)
        return Tabulated(*numbers, *flags, higher=np.zeros((self.columns, *shape), bool))

    def of(self, item: Item, variable: Variable | None) -> Tabulated:
        """The numbers of an item, whose variable is from `as_column`."""
        found, asked = self._empty(len(item.answers)), self._asked
        if variable is None:
            return found
        estimates = _InBase(self.solution, asked.grouping, variable, self.base)
        domain, column = self._places(estimates)
        statistic, answer = self._statistic(item, estimates)
        responses, names = statistic.responses, [y.name for y in statistic.responses]
        rows = asked.estimated(estimates, names, statistic, np.zeros(0))
        if isinstance(number := responses[0], Number):
            review_shares(self.analysis, [number], rows.spread.value[:, domain], "mean")
        if self.banner is None and "reference" in self.solution.estimator.sides:
            _review_skips(item, estimates.base(responses[0])[domain], estimates.rows[domain])
        shown = np.flatnonzero(answer >= 0)
        numbers = rows.spread.value, rows.spread.se, *rows.bounds
        outputs = found.estimate, found.se, found.lower, found.upper
        n, kish = np.asarray(rows.spread.n)[0, domain], rows.details["effective_n"][0, domain]
        found.n[column], found.effective_n[column] = n[:, None], kish[:, None]
        if self._weighs:
            weight = among(responses[0], cast(Curve, self.solution.weight))
            total = estimates.sums[WeightedSum("sample", weight)].value[0, domain]
            found.weighted_n[column] = total[:, None] / self.solution.weight_unit(mean=True)
        # An answer that nobody gave has no model.
        zero, variance = (0 * own[0, domain] for own in numbers[:2])
        score = Score(zero, variance, np.full(n.size, np.inf), n, kish)
        reach = score.at(asked.confidence(estimates).z)[1] + 0 * kish
        for out, own, nobody in zip(
            outputs, numbers, (zero, variance, 0 * reach, reach), strict=True
        ):
            out[column] = nobody[:, None]
            out[np.ix_(column, answer[shown])] = own[np.ix_(shown, domain)].T
        p = self._p_values(estimates, [responses[k] for k in shown.tolist()], domain, column)
        by_answer = np.full((len(p), len(item.answers)), np.nan)
        by_answer[:, answer[shown]] = p
        return replace(found, higher=higher(found.estimate, by_answer, self.level, self.adjust))

    def _statistic(self, item: Item, estimates: DomainEstimates) -> tuple[Statistic, Integers]:
        """What is estimated, and the answer that each of its values is, or −1."""
        (column,) = estimates.columns
        if isinstance(column, Number):
            return Each("mean", [column]), np.zeros(1, np.int64)
        responses = [Indicator(column, code) for code in range(len(column.labels))]
        model = self.analysis.predictions
        statistic = Shares(responses, rescale=model is not None and not model.linear)
        if item.marks:
            return statistic, np.array([0 if own == "true" else -1 for own in column.labels])
        return statistic, cast(Integers, item.lookup)[:-1].astype(np.int64)

    def _p_values(
        self,
        estimates: DomainEstimates,
        responses: Sequence[Response],
        domain: Integers,
        column: Integers,
    ) -> Floats:
        """The (pairs, responses) p-values of each column with every earlier one."""
        place = np.full(self.columns, -1)
        place[column] = domain
        left, right = (place[own] for own in np.tril_indices(self.columns, -1))
        found, tested = np.full((left.size, len(responses)), np.nan), (left >= 0) & (right >= 0)
        if tested.any() and responses and self.analysis.options.variance is not None:
            pairs, names = Pairs(left[tested], right[tested]), [y.name for y in responses]
            rows = self._asked.estimated(
                estimates, names, Each("mean", responses), np.zeros(0), pairs
            )
            found[tested] = rows.details["p_value"].T
        return found


def _recoded(factor: Factor, other: Factor) -> Integers:
    """The code in `other` of each level of a factor of the same variable."""
    values = {code: value for own in factor.values.values() for code, value in own.items()}
    return np.array([other.code(values[code]) for code in range(len(factor.labels))])

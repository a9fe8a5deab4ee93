"""The frames of ``Fit.test`` and ``Fit.covariance``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import polars as pl

from polars_nonprob.data.covariates import Factor, Number, require_number
from polars_nonprob.data.doubts import review_columns
from polars_nonprob.data.terms import Term
from polars_nonprob.data.threads import on_own_thread
from polars_nonprob.data.variables import (
    Column,
    ColumnList,
    Frame,
    Variable,
    gathered,
    side_by_side,
)
from polars_nonprob.errors import InputError, OptionError, listing, warn
from polars_nonprob.inference.automatic import two_values
from polars_nonprob.inference.domain_estimates import DomainEstimates, Grouping
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.skewness import FEW_ROWS
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each, Shares, Statistic
from polars_nonprob.inference.tables import association
from polars_nonprob.inference.tables.association import UNTESTABLE, Sizes, Test
from polars_nonprob.inference.tables.covariance import (
    Unhidden,
    covariance,
    every_pair,
    in_parts,
    quadratic,
    rescaled,
)
from polars_nonprob.inference.tables.weighting import only_weights, under_weights
from polars_nonprob.inference.unseen import review_domains
from polars_nonprob.inference.untrimmed import Untrimmed, is_trimmed
from polars_nonprob.inference.variance import Analytic
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.models.curves import Indicator, Response
from polars_nonprob.options.variance import Jackknife, corrects
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.estimates.frames import EstimateOptions, by_schema
from polars_nonprob.results.tables import reading
from polars_nonprob.results.tables.asked import columns_of, one_of, unwrapped
from polars_nonprob.results.tables.frames import (
    needed_sides,
    needs_weights_alone,
    warn_of_weights_alone,
)
from polars_nonprob.results.tables.questions import Multiple, Net

MOST_ESTIMATES = 1_000
# Welch's F rejects too often where a domain has fewer rows than this.
_FEWEST = 5
TEST: dict[str, Any] = dict.fromkeys(("statistic", "df", "df_denominator", "p_value"), pl.Float64)


def _require_variance(analysis: Analysis, result: str) -> None:
    if analysis.options.variance is None:
        raise OptionError(
            f"{result} needs a variance, and this fit has variance=None. Use "
            "fit.update(variance='analytic')."
        )


def _require_few(count: int, what: str) -> None:
    if count > MOST_ESTIMATES:
        raise InputError(
            f"{what} has {count:,} estimates to compare, and the limit is {MOST_ESTIMATES:,}. "
            "Leave out ids, or merge levels."
        )


def _covariance(
    asked: EstimateOptions, estimates: DomainEstimates, statistic: Statistic
) -> tuple[Spread, Spread | None, Floats]:
    """The spread of a statistic and of its differences, and the covariances."""
    spread, count = asked.spread(estimates, statistic), estimates.domains.count
    quiet, variance = Unhidden.like(estimates), asked.analysis.variance
    apart = None
    if count > 1:
        parts = [asked.spread(quiet, statistic, own) for own in in_parts(every_pair(count))]
        degrees = [own.degrees for own in parts if own.degrees is not None]
        apart = replace(
            parts[0],
            variance=np.hstack([own.variance for own in parts]),
            degrees=np.hstack(degrees) if degrees else None,
        )
    return (
        spread,
        apart,
        on_own_thread(partial(covariance, quiet, variance, statistic, spread, apart)),
    )


def covariances(analysis: Analysis, by: ColumnList | None) -> Frame:
    """The covariance of each of ``mean(by=)`` with each."""
    analysis.inputs.require_targets("covariance()")
    _require_variance(analysis, "covariance()")
    asked = EstimateOptions.of(analysis, unwrapped(by), 0.95, "auto")
    twins = [f"{variable.name}_other" for variable in asked.grouping.variables]
    keys = by_schema(analysis, asked.grouping, ["target", "target_other", "covariance", *twins])
    labels = {**keys, "target": pl.String}

    def build(solution: Solution) -> pl.DataFrame:
        estimates = DomainEstimates(solution, asked.grouping)
        statistic = Each("mean", solution.numbers("covariance()"))
        targets, domains = len(statistic.responses), estimates.domains.count
        _require_few(size := targets * domains, "covariance()")
        spread, _, matrix = _covariance(asked, estimates, statistic)
        review_domains(estimates, statistic.responses, spread.se)
        domain, target = np.divmod(np.arange(size), targets)
        order = target * domains + domain
        names = pl.Series("target", [y.name for y in statistic.responses]).gather(target)
        own = [*(gathered(key, domain) for key in estimates.domains.frame(keys)), names]
        row, other = np.divmod(np.arange(size * size), size)
        columns = [gathered(key, row) for key in own]
        columns += [gathered(key, other).alias(f"{key.name}_other") for key in own]
        return side_by_side([*columns, pl.Series("covariance", matrix[order[row], order[other]])])

    others = {f"{name}_other": dtype for name, dtype in labels.items()}
    return analysis.frame({**labels, **others, "covariance": pl.Float64}, build)


def test(analysis: Analysis, column: Column | Term, by: ColumnList) -> Frame:
    """Check the arguments, and make the frame."""
    _require_variance(analysis, "test()")
    if isinstance(cast(object, column), Multiple | Net):
        raise OptionError(
            "test() takes one factor or number, whose answers exclude each other. Test each "
            "column or net by itself, as pl.col(...).is_in([...])."
        )
    variable = one_of(columns_of(analysis, column, "column"), "column")
    if not (groups := analysis.inputs.groups(unwrapped(by), needed_sides(analysis))):
        raise OptionError("test() needs by=, the columns whose domains are compared.")
    if any(group.source == variable.source for group in groups):
        raise OptionError(f"by includes the column {variable.name!r} itself. Give another.")
    return analysis.frame(TEST, _Tested(analysis, variable, groups).frame)


@dataclass(frozen=True)
class _Tested:
    analysis: Analysis
    variable: Variable
    by: list[Variable]

    def frame(self, solution: Solution) -> pl.DataFrame:
        """One row. Of the tests with and without trimming, it is the less significant."""
        analysis, data = self.analysis, solution.data
        grouping = Grouping.of(analysis.inputs, self.by)
        if needs_weights_alone(analysis, self.by):
            warn_of_weights_alone([x for v in self.by for x in v.roots], "the test uses")
            solution, grouping = under_weights(solution), Grouping(self.by, ("sample",))
        extra = {side: list(self.by) for side in grouping.sides}
        view = data.view(extra | {"sample": [*extra.get("sample", ()), self.variable]})
        column = data.target(self.variable, view)
        reading.require_answers(column, view, "the column of a test")
        for variable in self.by:
            reading.banner_of(view, variable, grouping.sides)
        if self.variable.role != "factor" and self.variable not in analysis.inputs.targets:
            review_columns([column], view.readings)
        statistic: Statistic
        if self.variable.role != "factor":
            statistic = Each("mean", [require_number(column, "Wald's test")])
        else:
            factor, model = cast(Factor, column), analysis.predictions
            shares = [Indicator(factor, code) for code in range(len(factor.labels))]
            statistic = Shares(shares, model is not None and not model.linear)
        joint = isinstance(statistic, Shares) and only_weights(solution.estimator, analysis.inputs)
        estimates = (Unhidden if joint else DomainEstimates)(solution, grouping, [self.variable])
        _require_few(estimates.domains.count * len(statistic.responses), "test()")
        make: Callable[[DomainEstimates, Statistic], Test]
        make = self._of_shares if isinstance(statistic, Shares) else self._of_means
        if joint:
            make = partial(self._of_sizes, self._inflation(estimates, statistic))
            estimates = Unhidden(solution, Grouping([self.variable, *self.by], ("sample",)))
            statistic = Sizes([cast(Response, solution.first)])
        found = [make(estimates, statistic)]
        if is_trimmed(solution.estimator) and found[0] is not UNTESTABLE:
            found.append(make(estimates, Untrimmed(statistic)))
        result = max(found, key=lambda own: np.nan_to_num(own.p_value, nan=-1.0))
        return pl.DataFrame([[*map(float, result), result.p_value]], TEST, orient="row")

    @property
    def _asked(self) -> EstimateOptions:
        return EstimateOptions(self.analysis, Grouping(self.by, ("sample",)), 0.95, "auto")

    def _degrees(self, estimates: DomainEstimates) -> float:
        """The design's, or as many as the replicates or the imputations allow."""
        data, variance = estimates.solution.data, self.analysis.variance
        found = min(data.sampling.degrees(data.size["sample"]), variance.most_degrees)
        if isinstance(variance, Resampled):
            drawn = variance.replicator(estimates.solution).plan.scales.size - 1
            exact = isinstance(variance.method, Jackknife) and drawn >= found
            found = found if exact else min(found, drawn)
        return max(found, 1.0)

    def _untestable(self, reason: str) -> Test:
        names = listing(variable.name for variable in self.by)
        warn("untestable", f"{self.variable.name!r} by {names} has no test: {reason}.")
        return UNTESTABLE

    def _made(self, found: Test) -> Test:
        if found is not UNTESTABLE:
            return found
        return self._untestable(
            "the weights or the answers leave its differences no sampling error, or it has more "
            "domains than the design has degrees of freedom"
        )

    def _rao_scott(self, estimates: DomainEstimates, shares: Floats, matrix: Floats) -> Test:
        rows, columns = (np.flatnonzero(shares.sum(axis=k) > 1e-12) for k in (1, 0))
        if min(rows.size, columns.size) < 2:
            return self._untestable("it needs two answers and two domains that have answers")
        cells = (rows[:, None] * shares.shape[1] + columns).ravel()
        units, degrees = estimates.solution.data.size["sample"], self._degrees(estimates)
        own = shares[np.ix_(rows, columns)], matrix[np.ix_(cells, cells)]
        return self._made(on_own_thread(partial(association.rao_scott, *own, units, degrees)))

    def _inflation(self, estimates: DomainEstimates, statistic: Statistic) -> float:
        variance, shares = self.analysis.variance, Each("mean", statistic.responses)
        if not (isinstance(variance, Analytic) and variance.small_sample):
            return 1.0
        spread = on_own_thread(partial(variance.spread, estimates, shares))
        plain = np.add(*on_own_thread(partial(variance.by_source, estimates, shares, None)))
        kept, sizes = self._kept(estimates, spread), estimates.full.size(shares.responses[0]).value
        own = spread.value[:, kept], sizes[0, kept], spread.variance[:, kept], plain[:, kept]
        return association.inflation(*own)

    def _of_sizes(self, inflation: float, estimates: DomainEstimates, statistic: Statistic) -> Test:
        """From the weights in each combination of an answer and a domain."""
        variance, domains = self.analysis.variance, estimates.domains
        known = _without_nulls(estimates) & ~estimates.unknown
        if not known.any():
            return self._untestable("no row has both")
        answer, *others = (codes[known] for codes in domains.codes)
        domain = np.unique(np.column_stack(others), axis=0, return_inverse=True)[1].ravel()
        shape = int(answer.max()) + 1, int(domain.max()) + 1

        def compute() -> tuple[Floats, Floats]:
            own = quadratic(estimates, variance, statistic)[0, :, 0][np.ix_(known, known)]
            return association.as_shares(estimates.of(statistic)[0, known], own * inflation)

        place, (found, own) = answer * shape[1] + domain, on_own_thread(compute)
        shares, matrix = np.zeros(shape), np.zeros((shape[0] * shape[1],) * 2)
        shares.flat[place], matrix[np.ix_(place, place)] = found, own
        return self._rao_scott(estimates, shares, matrix)

    def _kept(self, estimates: DomainEstimates, spread: Spread) -> Mask:
        return _without_nulls(estimates) & np.isfinite(spread.variance).all(axis=0)

    def _of_shares(self, estimates: DomainEstimates, statistic: Statistic) -> Test:
        """From modelled shares within the domains, whose sizes do not matter to the variance."""
        spread = self._asked.spread(estimates, statistic)
        review_domains(estimates, statistic.responses, spread.se)
        plain = on_own_thread(partial(quadratic, estimates, self.analysis.variance, statistic))
        matrix = rescaled(plain.reshape(spread.value.size, -1), spread.variance.ravel())
        size = estimates.full.size(statistic.responses[0]).value[0]
        size = np.where(self._kept(estimates, spread), size, 0.0)
        size = np.tile(size / (size.sum() or 1.0), len(spread.value))
        shares = np.nan_to_num(np.clip(spread.value, 0, 1)) * size.reshape(spread.value.shape)
        return self._rao_scott(estimates, shares, np.nan_to_num(matrix) * np.outer(size, size))

    def _of_means(self, estimates: DomainEstimates, statistic: Statistic) -> Test:
        spread, apart, matrix = _covariance(self._asked, estimates, statistic)
        review_domains(estimates, statistic.responses, spread.se)
        if (kept := np.flatnonzero(self._kept(estimates, spread))).size < 2:
            return self._untestable("it needs two domains that have more than one answer")
        means, own = spread.value[0, kept], None
        if corrects(self.analysis.options.variance) and spread.degrees is not None:
            own = np.where(np.isnan(spread.degrees), np.inf, spread.degrees)[0, kept]
        y, matrix = cast(Number, statistic.responses[0]), matrix[np.ix_(kept, kept)]
        sd, n = y.moments["sample"].sd, np.asarray(spread.n)[0, kept]
        flat = spread.se[0, kept] <= 1e-7 * sd
        if own is not None and not flat.all():
            # A few rows may be alike by chance, so they get the whole sample's spread.
            size = estimates.effective_size(y)[kept]
            matrix = matrix + np.diag(np.where(flat & (n < FEW_ROWS), sd**2 / size, 0.0))
        data, degrees = estimates.solution.data, self._degrees(estimates)
        drawn = degrees < data.sampling.degrees(data.size["sample"])
        work = partial(association.wald, means, matrix, degrees, own, drawn)
        found, doubtful = self._made(on_own_thread(work)), flat | (n < _FEWEST)
        if found is not UNTESTABLE and doubtful.any():
            other = f", or use test(pn.factor({y.name!r}), ...)" if two_values(y) else ""
            warn(
                "small_domain",
                f"{y.name!r} does not vary, or has under {_FEWEST} rows, in "
                f"{listing(estimates.domains.names(kept[doubtful]))}, so the test cannot tell its "
                f"spread there, and may reject too often. Merge domains{other}.",
            )
        if kept.size == 2 and own is not None and found is not UNTESTABLE:
            # Two domains have the test of their contrast.
            assert apart is not None and apart.degrees is not None
            degrees = apart.degrees[0, kept[1] * (kept[1] - 1) // 2 + kept[0]]
            found = found._replace(df_denominator=np.fmin(degrees, self._degrees(estimates)))
        return found


def _without_nulls(estimates: DomainEstimates) -> Mask:
    """The domains that have a value in each of their columns."""
    found = np.ones(estimates.domains.count, bool)
    for factor, codes in zip(estimates.domains.factors, estimates.domains.codes, strict=True):
        found &= codes != factor.code(None)
    return found

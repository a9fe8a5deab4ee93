"""The variance of a sheet's estimates, by the fit's own method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from polars_nonprob.data.table import Tables
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.replicates.replicator import Replicated
from polars_nonprob.inference.resampled import Resampled, _over_replicates
from polars_nonprob.inference.sandwich import Pairs, Parts
from polars_nonprob.inference.statistics import Statistic
from polars_nonprob.inference.tables.cells import WeightedCells
from polars_nonprob.inference.tables.sums import CellSums, replicate_sums
from polars_nonprob.inference.variance import Analytic, NoVariance, Variance
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.solve.solver import Solver


def is_standard(variance: Variance) -> bool:
    """Whether a variance is a sandwich or one of replicates, or there is none."""
    return isinstance(variance, Analytic | Resampled | NoVariance)


@dataclass(frozen=True)
class _Found(Analytic):
    """A sandwich that is at hand already: its parts, by whether they are corrected."""

    found: Any = None

    def parts(
        self, estimates: DomainEstimates, statistic: Statistic, pairs: Pairs | None, corrected: bool
    ) -> Parts:
        return cast(Parts, self.found(corrected))


def from_replicates(
    variance: Resampled, whole: DomainEstimates, value: Floats, replicated: Replicated, parts: Any
) -> Spread:
    """What `Resampled.spread` makes of replicates. `parts(corrected)` gives the sandwich."""
    method, unused = Resampled(variance.method, _Found(found=parts)), cast(Statistic, None)
    deviations = replicated.values.reshape(-1, *value.shape) - value
    total, share = _over_replicates(replicated, deviations, np.isfinite(value))
    if method.complete:
        found = Spread(value, total, share * total, (1 - share) * total)
        found = method.divided(found, "both" in replicated.plan.sources, whole, unused, None)
    else:
        reference = parts(False).reference
        found = Spread(value, total + reference, total, reference)
    degrees = method.degrees(whole, unused, None, replicated) + 0 * value
    return replace(found, degrees=degrees)


def spread_of(cells: WeightedCells, variance: Variance) -> Spread:
    """The (estimates, answers) spread, without the variances that cannot be known."""
    value, item = cells.both(cells.value, -1), cells.sheet.item
    n, unknown = cells.both(cells.n, 1)[:, item], np.full_like(value, np.nan)
    if isinstance(variance, NoVariance) or np.isnan(value).all():
        return Spread(value, unknown, unknown, unknown, n=n)
    hidden = np.where(cells.both(cells.lone * 1, 1)[:, item], np.nan, 0 * value)
    if isinstance(variance, Resampled):
        replicator = variance.replicator(cells.whole.solution)
        replicated = replicator.run(partial(_replicate, cells), cells.whole.view, cells.sheet.keys)
        found = from_replicates(variance, cells.whole, value + hidden, replicated, cells.parts)
    else:
        sample, reference, degrees = cells.parts(cast(Analytic, variance).small_sample)
        found = Spread(value, sample + reference, sample, reference, degrees=degrees)
    total, sample, reference = (x + hidden for x in (found.variance, found.sample, found.reference))
    return Spread(value, total, sample, reference, None, n, found.degrees)


def _replicate(cells: WeightedCells, solver: Solver, tables: Tables) -> Floats:
    work = partial(replicate_sums, cells.sheet, cells.weighting(solver), solver.replicates)
    values = cells.both(cells.values(CellSums.of(cells.sheet, tables.sample.sum(work))), -1)
    return values.reshape(-1, solver.replicates).T

"""The frame of differences between domains."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from polars_nonprob.data.variables import Frame, gathered
from polars_nonprob.errors import InputError, listing
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each
from polars_nonprob.results.estimates.frames import EstimateOptions, by_schema

_MOST_PAIRS = 100_000


def contrast(asked: EstimateOptions, compared: int, baseline: Any, all_pairs: bool) -> Frame:
    """Differences in means between the domains of the last `compared` of the `by` columns."""
    analysis = asked.analysis
    analysis.inputs.require_targets("contrast()")
    names = [variable.name for variable in asked.grouping.variables[-compared:]]
    others = {name: f"{name}_baseline" for name in names}
    columns = asked.columns | ({"p_value": pl.Float64} if asked.details else {})
    by = by_schema(analysis, asked.grouping, ["target", *others.values(), *columns])

    def build(solution: Solution) -> pl.DataFrame:
        estimates = DomainEstimates(solution, asked.grouping)
        statistic = Each("mean", solution.numbers("contrast()"))
        left, right = pairs = _pairs(estimates, compared, baseline, all_pairs)
        naive, targets = estimates.naive(statistic), [y.name for y in statistic.responses]
        naive = naive[:, left] - naive[:, right]
        rows = asked.estimated(estimates, targets, statistic, naive, pairs)
        domains = estimates.domains.frame(by)
        against = [gathered(domains.get_column(name), right).alias(others[name]) for name in names]
        return rows.frame(domains[left].hstack(against))

    against = {others[name]: by[name] for name in names}
    return analysis.frame({**by, **against, "target": pl.String, **columns}, build)


def _pairs(estimates: DomainEstimates, compared: int, baseline: Any, all_pairs: bool) -> Pairs:
    domains = estimates.domains
    codes, factors = np.array(domains.codes).T, domains.factors[-compared:]
    within = np.unique(codes[:, :-compared], axis=0, return_inverse=True)[1].ravel()
    if all_pairs:
        earlier = np.arange(domains.count) - np.searchsorted(within, within)
        if earlier.sum() > _MOST_PAIRS:
            raise InputError(
                f"all_pairs=True gives {earlier.sum():,} pairs, and the limit is {_MOST_PAIRS:,}. "
                "Compare with one baseline instead."
            )
        left = np.repeat(np.arange(domains.count), earlier)
        offset = np.arange(left.size) - np.searchsorted(left, left)
        right = np.searchsorted(within, within[left]) + offset
    else:
        wanted = np.unique(codes[:, -compared:], axis=0)[0]
        if baseline is not None:
            values = baseline if isinstance(baseline, tuple | list) else [baseline]
            wanted = np.array([f.code(v) for f, v in zip(factors, values, strict=True)])
        is_base = (codes[:, -compared:] == wanted).all(axis=1)
        if not is_base.any():
            raise InputError(
                f"baseline={baseline!r} is not among the domains: "
                f"{listing(domains.names(slice(None)))}."
            )
        base = np.full(within.max() + 1, -1)
        base[within[is_base]] = np.flatnonzero(is_base)
        left = np.flatnonzero(~is_base & (base[within] >= 0))
        right = base[within[left]]
    if not left.size:
        raise InputError("contrast() found no two domains to compare. Check the columns of by=.")
    return Pairs(left, right)

"""The replicate engine. A replicate is the same fit under other weights, whatever the estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from polars_nonprob.data.dataset import View
from polars_nonprob.data.design import in_fixed_order
from polars_nonprob.data.keys import RowKeys
from polars_nonprob.data.table import CHUNK_ROWS, Chunk, GivenWeights, Table, Tables
from polars_nonprob.data.threads import on_foreign_thread, on_own_thread, ordered, progress_bar
from polars_nonprob.errors import ConvergenceError, InputError, warn
from polars_nonprob.inference.replicates.draws import (
    CellDraws,
    Cells,
    ClusterDraws,
    RowDraws,
    SamplingFactor,
)
from polars_nonprob.inference.replicates.plans import ReplicatePlan, make_plan, with_replacement
from polars_nonprob.inference.replicates.sample import GammaBootstrap
from polars_nonprob.kernels.jit import Floats, Hashes, Mask
from polars_nonprob.models.curves import Curve
from polars_nonprob.options.variance import Jackknife, Resampling
from polars_nonprob.solve.solver import Solver

#: Computes (replicates, estimates) values from solved models and the tables under their weights.
Replicable = Callable[[Solver, Tables], Floats]
MOST_FAILURES = 0.1
# A table with more cells than this draws for itself, instead of sharing the fit's draws.
_MOST_SHARED = 1 << 21


@dataclass(frozen=True)
class Weighting:
    """Makes the tables of one view under any replicate's weights."""

    tables: Tables
    plan: ReplicatePlan
    draws: CellDraws | ClusterDraws | RowDraws

    def __call__(self, replicates: Sequence[int]) -> Tables:
        sample = self.tables.sample.reweighted(self.draws.reweighting(self.plan.sample, replicates))
        reference = self.tables.reference
        if self.plan.design is None:
            return Tables(sample, reference.reweighted(None))
        weights = GivenWeights.on(reference, self.plan.survey_weights(replicates))
        return Tables(sample, reference.reweighted(weights))


@dataclass(frozen=True)
class Replicated:
    """A statistic in every replicate, as (replicates, estimates) with NaN where it has no value."""

    values: Floats
    failed: Mask
    plan: ReplicatePlan

    def variances(self, deviations: Floats) -> dict[str, Floats]:
        """Σ scale × deviation² for each source. The replicates left stand in for missing ones."""
        found, sources = {}, np.array(self.plan.sources)
        for source in dict.fromkeys(self.plan.sources):
            squares, scales = (
                deviations[sources == source] ** 2,
                self.plan.scales[sources == source],
            )
            total = np.einsum("r,r...->...", scales, np.nan_to_num(squares))
            found[source] = total / np.isfinite(squares).mean(axis=0)
        return found


class Replicator:
    """Refits in batches, and keeps each replicate's coefficients but never its weights.

    A replicate fails for all results if `solve`, which fits the fit's own models, fails in it. Any
    further model counts only for the result that needs it, so no result depends on earlier ones.
    """

    def __init__(
        self,
        solver: Solver,
        solve: Callable[[Solver], None],
        weight: Curve | None,
        method: Resampling,
        progress: bool | None,
        bootstrap: type[GammaBootstrap],
    ) -> None:
        self.full, self.method, self.progress, self._bootstrap = solver, method, progress, bootstrap
        data, base, self._solve = solver.data, solver.data.base, solve
        clusters, whole = data.sampling.clusters, base.readings["sample"].profile.whole_weights
        if isinstance(method, Jackknife) and not whole and clusters is None:
            raise InputError(
                "pn.Jackknife leaves out whole units, but case_weights has fractions. Use "
                "pn.Bootstrap, or the analytic variance."
            )
        self._factor = SamplingFactor(weight if method.fpc and not data.sampling.strata else None)
        self.cells = None
        if base.tables.sample.collapsed and clusters is None:
            self.cells = Cells(base.tables.sample, data.keys["sample"], self._factor)
        self.base = self._weighting(base, RowKeys([]))
        self.plan = self.base.plan
        self._solvers: dict[int, Solver] = {}
        self._warned = False
        # Batches share the cost of Python and of reading, and stay small enough for the cache.
        rows = sum(min(table.rows, CHUNK_ROWS) for table in vars(base.tables).values())
        width = max((root.theta.size for root in solver.roots.values()), default=1)
        size = int(np.clip(min(2 * CHUNK_ROWS // rows, (1 << 18) // width**2), 1, 64))
        size, count = size if solver.batches else 1, self.plan.scales.size
        self.batches = [range(start, min(start + size, count)) for start in range(0, count, size)]

    def _weighting(self, view: View, finer: RowKeys) -> Weighting:
        data, tables, design = self.full.data, view.tables, view.design
        if design is not None:
            (keys,) = tables.reference.gather(partial(_keys, data.keys["reference"]))
            design = in_fixed_order(design, keys)
        sampling, seed = data.sampling, self.full.control.seed
        units = sampling.units(data.size["sample"])
        if sampling.strata is None:
            plan = make_plan(self.method, design, units, seed, self._bootstrap)
        else:
            plan = with_replacement(self.method, sampling.design, units, seed)
        if sampling.clusters is not None:
            return Weighting(tables, plan, ClusterDraws(sampling.clusters, self._factor))
        if self.cells is not None and tables.sample.rows <= _MOST_SHARED and tables.sample.local:
            return Weighting(tables, plan, CellDraws(self.cells, tables.sample, finer))
        return Weighting(tables, plan, RowDraws(tables.sample, self._factor))

    def solver(self, batch: range) -> Solver:
        """The models of a batch. They are solved when first asked for."""
        if batch.start not in self._solvers:
            self._solvers[batch.start] = self._new_solver(batch, self.base)
        return self._solvers[batch.start]

    def _new_solver(self, batch: range, weighting: Weighting) -> Solver:
        tables = partial(weighting, batch)
        return Solver(self.full.data, self.full.control, tables, self.full, len(batch))

    def run(
        self, statistic: Replicable, view: View, finer: RowKeys, further: bool = False
    ) -> Replicated:
        """Compute a statistic of `view` in every replicate.

        `finer` tells apart the sample's rows as far as the statistic does. With `further`, it
        solves models on these finer rows.
        """
        if on_foreign_thread():
            return on_own_thread(partial(self.run, statistic, view, finer, further))
        same = view.readings == self.full.data.base.readings and not finer.parts
        weighting = self.base if same else self._weighting(view, finer)
        own_draws = isinstance(weighting.draws, RowDraws) and not _same_rows(
            view.tables.sample, self.base.tables.sample
        )

        known, width = finer.parts == (), statistic(self.full, view.tables).shape[1]

        def work(batch: range) -> tuple[Floats, Mask]:
            tables = cache(partial(weighting, batch))
            solver = self._new_solver(batch, weighting) if own_draws else self.solver(batch)
            shared = tables if same or own_draws else cache(partial(self.base, batch))
            with solver.holding(shared), np.errstate(all="ignore"):
                try:
                    solver.memo("own models", partial(self._solve, solver))
                    twin = solver.fork(same_rows=not further)
                    values, failed = statistic(twin, tables()), twin.failed
                except ConvergenceError:
                    values, failed = np.full((len(batch), width), np.nan), np.ones(len(batch), bool)
            # A replicate in which nothing has a value has failed too, as when donors run out.
            failed = failed | (np.isnan(values).all(axis=1) & (values.size > 0) & known)
            return np.where(failed[:, None], np.nan, values), failed

        # Large tables keep the threads busy within a pass, and small ones across batches.
        large = any(
            len(table.segments) > 2 or not table.local for table in vars(view.tables).values()
        )
        results = []
        with progress_bar(self.progress, "Replicates", "fit", self.plan.scales.size) as advance:
            for result in (map if large else ordered)(work, self.batches):
                results.append(result)
                advance(result[1].size)
        values, failed = (np.concatenate(parts) for parts in zip(*results, strict=True))
        self._report(failed)
        return Replicated(values, failed, weighting.plan)

    def _report(self, failed: Mask) -> None:
        counts = f"{failed.sum():,} of {failed.size:,} replicates"
        cause = (
            "This happens where a level is rare in one source, or the sample is nearly all of "
            "the population in it, or bounds are tight."
        )
        if failed.mean() > MOST_FAILURES:
            raise ConvergenceError(
                f"{counts} had no solution, which is more than {MOST_FAILURES:.0%}. {cause} "
                "Merge rare levels, or use variance='analytic' if the fit allows it."
            )
        if failed.any() and not self._warned:
            self._warned = True
            warn(
                "failed_replicates",
                f"{counts} failed to find a solution, and were left out. {cause}",
            )


def _same_rows(table: Table, other: Table) -> bool:
    return table.segments is other.segments


def _keys(keys: RowKeys, chunk: Chunk) -> tuple[Hashes]:
    return (chunk[keys],)

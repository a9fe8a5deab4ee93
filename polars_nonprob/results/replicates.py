"""Frames of replicates: their estimates, their scales, and their weights row by row."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import polars as pl

from polars_nonprob.data.deferral import deferred
from polars_nonprob.data.references import Survey
from polars_nonprob.data.table import Chunk
from polars_nonprob.data.threads import on_own_thread, ordered
from polars_nonprob.data.variables import ColumnList, Frame, gathered, side_by_side
from polars_nonprob.errors import OptionError
from polars_nonprob.inference.domain_estimates import DomainEstimates, Grouping
from polars_nonprob.inference.replicates.exports import RowExport
from polars_nonprob.inference.replicates.replicator import Replicator
from polars_nonprob.inference.resampled import Resampled
from polars_nonprob.inference.solution import Solution
from polars_nonprob.inference.statistics import Each
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Jackknife, Resampling
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.estimates.frames import by_schema
from polars_nonprob.results.rows.outputs import require_free, require_weights
from polars_nonprob.results.rows.reader import Batch, RowSource


def _resampled(analysis: Analysis, result: str) -> Resampled:
    if not isinstance(variance := analysis.variance, Resampled):
        if "draws" in analysis.takes:
            raise OptionError(
                f"{result} needs replicates, but this fit's variance comes from its draws. See "
                "draws(), or use ipw with variance=pn.Bootstrap(500)."
            )
        raise OptionError(
            f"{result} needs replicates, but the fit has variance={analysis.options.variance!r}. "
            "Use fit.update(variance=pn.Bootstrap(500))."
        )
    if not variance.complete and result != "replicates()":
        raise OptionError(
            f"{result} would leave out the survey's variance, which pn.MiniBootstrap does not "
            "resample. Use pn.Bootstrap."
        )
    return variance


def replicates(analysis: Analysis, by: ColumnList | None, kind: str) -> Frame:
    """The mean or total of each target in each replicate, null where the replicate failed."""
    variance = _resampled(analysis, "replicates()")
    analysis.inputs.require_targets("replicates()")
    variance.review_export(analysis.inputs.reference, "replicates()")
    grouping = Grouping.of(analysis.inputs, analysis.inputs.groups(by, analysis.estimator.sides))
    own = by_schema(analysis, grouping, ["replicate", "target", "estimate"])

    def build(solution: Solution) -> pl.DataFrame:
        estimates, responses = DomainEstimates(solution, grouping), solution.numbers("replicates()")
        if kind == "total":
            solution.require_totals("statistic='total'")
        values = variance.replicated(estimates, Each(kind, responses)).values
        values = values.reshape(len(values), len(responses), -1).transpose(0, 2, 1)
        replicate, domain, target = (index.ravel() for index in np.indices(values.shape))
        return side_by_side(
            [
                pl.Series("replicate", replicate + 1),
                *(gathered(column, domain) for column in estimates.domains.frame(own)),
                pl.Series("target", [response.name for response in responses]).gather(target),
                pl.Series("estimate", values.ravel()),
            ]
        )

    schema = {"replicate": pl.Int64, **own, "target": pl.String, "estimate": pl.Float64}
    return analysis.frame(schema, build)


def replicate_scales(analysis: Analysis) -> Frame:
    """What each replicate changes, and the factor of its squared deviation."""
    variance = _resampled(analysis, "replicate_scales()")

    def build(solution: Solution) -> pl.DataFrame:
        plan, failed = variance.replicator(solution).plan, variance.failed(solution)
        scales, sources = np.where(failed, np.nan, plan.scales), np.array(plan.sources)
        for source in set(plan.sources):
            scales[sources == source] /= 1 - failed[sources == source].mean()
        numbers = np.arange(1, scales.size + 1)
        return pl.DataFrame({"replicate": numbers, "source": plan.sources, "scale": scales})

    return analysis.frame({"replicate": pl.Int64, "source": pl.String, "scale": pl.Float64}, build)


def _most_replicates(analysis: Analysis, method: Resampling) -> int:
    """The number of replicates. For a jackknife, only the rows can say if there are fewer."""
    reference = analysis.inputs.reference
    if not isinstance(method, Jackknife):
        return method.n
    if not isinstance(reference, Survey):
        return method.groups
    return method.groups + (len(reference.design().replicates) or method.groups)


def replicate_weights(analysis: Analysis, name: str, mean: bool) -> Frame:
    """The sample's rows with a column of weights for each replicate, made batch by batch."""
    variance = _resampled(analysis, "replicate_weights()")
    count = _most_replicates(analysis, variance.method)
    require_weights(analysis, "replicate_weights()")
    checks.unused(
        "to replicate_weights(), which needs the rows here", engine=analysis.inputs.options.engine
    )
    variance.review_export(analysis.inputs.reference, "replicate_weights()")
    names = [f"{name}_{replicate + 1}" for replicate in range(count)]
    schema = analysis.inputs.schemas["sample"]
    require_free(dict.fromkeys(names, "name"), schema, "sample")
    if not analysis.inputs.lazy:
        return pl.concat(_batches(analysis, variance, mean, names, list(schema)))

    def padded(wanted: list[str]) -> Iterator[pl.DataFrame]:
        own = [name for name in wanted if name in schema]
        for batch in _batches(analysis, variance, mean, names, own):
            unused = names[batch.width - len(own) :]
            nulls = pl.Series([None], dtype=pl.Float64).new_from_index(0, batch.height)
            yield side_by_side([*batch.get_columns(), *map(nulls.alias, unused)])

    return deferred({**schema, **dict.fromkeys(names, pl.Float64)}, padded, analysis.upstream)


def _batches(
    analysis: Analysis, variance: Resampled, mean: bool, names: list[str], own: list[str]
) -> Iterator[pl.DataFrame]:
    def ready(solution: Solution) -> tuple[Mask, RowSource, RowExport]:
        failed = variance.failed(solution)
        return (
            failed,
            RowSource.own(solution.data, "sample"),
            RowExport(variance.replicator(solution)),
        )

    def weigh(batch: Batch, solution: Solution) -> Floats:
        chunk, drawn = batch.chunk, batch.counted
        draw = export.next_rows(chunk, drawn)
        work = partial(_weights, solution, variance.replicator(solution), chunk, drawn, draw)
        return np.concatenate(
            on_own_thread(lambda: list(ordered(work, variance.replicator(solution).batches)))
        ) / solution.weight_unit(mean=mean)

    failed, source, export = analysis.run(ready, "sample")
    for batch in source.batches(own):
        values = analysis.resume(partial(weigh, batch))
        values[:, ~batch.usable], values[failed] = np.nan, np.nan
        new = [pl.Series(n, v, nan_to_null=True) for n, v in zip(names, values, strict=False)]
        yield side_by_side([*batch.rows.get_columns(), *new])
    export.finish()


def _weights(
    solution: Solution,
    replicator: Replicator,
    chunk: Chunk,
    drawn: Mask,
    draw: Callable[[int], Floats],
    batch: range,
) -> Floats:
    """Each replicate's draw for the rows, times their weight under its refitted models."""
    solver = replicator.solver(batch)
    with solver.holding(cache(partial(replicator.base, batch))):
        assert solution.weights is not None
        weight = solution.weights.weight(solver, solution.first)
    assert weight is not None
    values = np.zeros((len(batch), chunk.size))
    with np.errstate(all="ignore"):
        refitted = weight.at(Chunk(chunk.segment)).value[:, drawn]
        values[:, drawn] = np.array([draw(replicate) for replicate in batch]) * refitted
    return values

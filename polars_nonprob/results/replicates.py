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
from polars_nonprob.data.variables import ColumnList, Frame
from polars_nonprob.errors import OptionError, warn
from polars_nonprob.estimators.matching import Matching
from polars_nonprob.inference.exports import RowExport
from polars_nonprob.inference.statistics import Each
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Jackknife, MiniBootstrap, Resampling
from polars_nonprob.results.estimates import by_schema
from polars_nonprob.results.evaluation import Grouping
from polars_nonprob.results.row_reader import Batch, RowSource
from polars_nonprob.results.rows import require_free, require_weights
from polars_nonprob.results.study import Solved, Study


def _method(study: Study, result: str) -> Resampling:
    if not isinstance(study.variance, Resampling):
        raise OptionError(
            f"{result} needs replicates, but the fit has variance={study.variance!r}. Use "
            "fit.update(variance=pn.Bootstrap(500)), pn.Jackknife() or pn.BRR()."
        )
    if isinstance(study.variance, MiniBootstrap) and result != "replicates()":
        raise OptionError(
            f"{result} would leave out the survey's variance, which pn.MiniBootstrap does not "
            "resample. Use pn.Bootstrap."
        )
    return study.variance


def _review_export(study: Study, result: str) -> None:
    matched = isinstance(getattr(study.estimator, "outcome", None), Matching)
    if matched and not isinstance(study.inputs.reference, Survey):
        warn(
            f"{result}: replicates of matching to a Population vary too little, above all with a "
            "small k. Take standard errors from mean() or total(), which allow for that."
        )


def replicates(study: Study, by: ColumnList | None, kind: str) -> Frame:
    """The mean or total of each target in each replicate, null where the replicate failed."""
    _method(study, "replicates()")
    study.inputs.require_targets("replicates()")
    _review_export(study, "replicates()")
    grouping = Grouping.of(study, study.inputs.groups(by, study.estimator.sides))
    own = by_schema(study, grouping, ["replicate", "target", "estimate"])

    def build(solved: Solved) -> pl.DataFrame:
        evaluation, responses = study.evaluation(solved, grouping), solved.numbers("replicates()")
        values = evaluation.replicated(Each(kind, responses)).values
        values = values.reshape(len(values), len(responses), -1).transpose(0, 2, 1)
        replicate, domain, target = (index.ravel() for index in np.indices(values.shape))
        return pl.DataFrame(
            [
                pl.Series("replicate", replicate + 1),
                *(column.gather(domain) for column in evaluation.domains.frame(own)),
                pl.Series("target", [response.name for response in responses]).gather(target),
                pl.Series("estimate", values.ravel()),
            ]
        )

    schema = {"replicate": pl.Int64, **own, "target": pl.String, "estimate": pl.Float64}
    return study.frame(schema, build)


def replicate_scales(study: Study) -> Frame:
    """What each replicate changes, and the factor of its squared deviation."""
    _method(study, "replicate_scales()")

    def build(solved: Solved) -> pl.DataFrame:
        plan, failed = solved.replicator.plan, solved.failed_replicates
        scales, sources = np.where(failed, np.nan, plan.scales), np.array(plan.sources)
        for source in set(plan.sources):
            scales[sources == source] /= 1 - failed[sources == source].mean()
        numbers = np.arange(1, scales.size + 1)
        return pl.DataFrame({"replicate": numbers, "source": plan.sources, "scale": scales})

    return study.frame({"replicate": pl.Int64, "source": pl.String, "scale": pl.Float64}, build)


def _most_replicates(study: Study, method: Resampling) -> int:
    """The number of replicates. For a jackknife, only the rows can say if there are fewer."""
    reference = study.inputs.reference
    if not isinstance(method, Jackknife):
        return method.n
    if not isinstance(reference, Survey):
        return method.groups
    return method.groups + (len(reference.design().replicates) or method.groups)


def replicate_weights(study: Study, name: str) -> Frame:
    """The sample's rows with a column of weights for each replicate, made batch by batch."""
    count = _most_replicates(study, _method(study, "replicate_weights()"))
    require_weights(study, "replicate_weights()")
    checks.unused("to replicate_weights(), which needs the rows here", engine=study.inputs.engine)
    _review_export(study, "replicate_weights()")
    names = [f"{name}_{replicate + 1}" for replicate in range(count)]
    schema = study.inputs.schemas["sample"]
    require_free(dict.fromkeys(names, "name"), schema, "sample")
    if not study.inputs.lazy:
        return on_own_thread(lambda: pl.concat(_batches(study, names, list(schema))))

    def padded(wanted: list[str]) -> Iterator[pl.DataFrame]:
        own = [name for name in wanted if name in schema]
        for batch in _batches(study, names, own):
            unused = names[batch.width - len(own) :]
            nulls = pl.Series([None], dtype=pl.Float64).new_from_index(0, batch.height)
            yield pl.DataFrame([*batch.get_columns(), *map(nulls.alias, unused)])

    return deferred({**schema, **dict.fromkeys(names, pl.Float64)}, padded, study.upstream)


def _batches(study: Study, names: list[str], own: list[str]) -> Iterator[pl.DataFrame]:
    def ready(solved: Solved) -> tuple[Mask, RowSource, RowExport]:
        failed = solved.failed_replicates
        return failed, RowSource.own(solved.data, "sample"), RowExport(solved.replicator)

    def weigh(batch: Batch, solved: Solved) -> Floats:
        chunk, drawn = batch.chunk, batch.counted
        draw = export.next_rows(chunk[solved.data.keys["sample"]][drawn], chunk.count[0][drawn])
        work = partial(_weights, solved, chunk, drawn, draw)
        return np.concatenate(list(ordered(work, solved.replicator.batches)))

    failed, source, export = study.run(ready, "sample")
    for batch in source.batches(own):
        values = study.resume(partial(weigh, batch))
        values[:, ~batch.usable], values[failed] = np.nan, np.nan
        new = [pl.Series(n, v, nan_to_null=True) for n, v in zip(names, values, strict=False)]
        yield pl.DataFrame([*batch.rows.get_columns(), *new])
    export.finish()


def _weights(
    solved: Solved, chunk: Chunk, drawn: Mask, draw: Callable[[int], Floats], batch: range
) -> Floats:
    """Each replicate's draw for the rows, times their weight under its refitted models."""
    fitter = solved.replicator.fitter(batch)
    with fitter.holding(cache(partial(solved.replicator.base, batch))):
        weight = solved.estimator.weight(fitter, solved.first)
    assert weight is not None
    values = np.zeros((len(batch), chunk.size))
    with np.errstate(all="ignore"):
        refitted = weight.at(Chunk(chunk.segment)).value[:, drawn]
        values[:, drawn] = np.array([draw(replicate) for replicate in batch]) * refitted
    return values

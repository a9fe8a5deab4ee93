"""The function `weighted`."""

from __future__ import annotations

from typing import Unpack

import polars as pl

from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Lonely, WeightedFile, numeric
from polars_nonprob.data.variables import Column, ColumnList, column
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks
from polars_nonprob.options.common import Common, CommonOptions
from polars_nonprob.options.variance import BRR, MiniBootstrap, Resampling
from polars_nonprob.results.fit import Fit
from polars_nonprob.results.fit.base import FrameT


@estimator_function
def weighted(
    frame: FrameT,
    target: ColumnList | None = None,
    *,
    weights: Column,
    strata: ColumnList | None = None,
    lonely: Lonely = "error",
    **common: Unpack[Common],
) -> Fit[FrameT]:
    """Estimate from a file that has its weights already, as R's ``svydesign`` does.

    The weights count as fixed, and the rows or clusters as drawn with replacement within strata.

    Parameters
    ----------
    frame
        The weighted file. A LazyFrame gives lazy results.
    target
        The columns or expressions to estimate.
    weights
        Each row's weight. If they average about 1, the population's size is unknown, and totals
        need `pop_size`. A row of weight 0 keeps its place in the design, and adds nothing.
    strata
        A column, or a list of columns whose cross forms the strata.
    lonely
        What a stratum with one cluster or row adds to the variance, as in `Survey`.
    variance
        ``"analytic"``, `Sandwich`, `Bootstrap`, `Jackknife`, `BRR`, or None for no standard errors.
    pop_size
        Weights that average about 1 are scaled to it. With others, means divide by it
        (Horvitz-Thompson), not by the sum of weights (Hájek).
    case_weights
        Frequencies: a row of weight 2 counts exactly as two rows.
    clusters
        The ids of the first stage's clusters, within strata. Several columns form one id together.
    nulls
        ``"error"``, or ``"drop"`` to leave out rows with a null or NaN in a used column.
    target_nulls
        ``"skip"``: a row with a null target leaves that target's base, and no other target's.
    over
        Columns whose groups each get a fit of their own, and which lead every result.
    on_failure
        With `over`, ``"null"`` gives a group that fails nulls and a warning instead of an error.
    seed
        Fixes every random choice, on any number of threads.
    progress
        Whether to show progress bars. By default they appear on long work in a terminal or
        notebook.
    engine
        A ``distributed.Client``, whose workers then read and keep the rows.
    start, tol, max_iter
        Refused, since no model is solved.
    """
    from polars_nonprob.methods.weighted.estimator import GivenWeighting

    options, plain = CommonOptions(**common), CommonOptions()
    checks.choice("lonely", lonely, Lonely)
    checks.unused(
        "to weighted(), which has no model",
        start=options.start is not None,
        tol=options.tol != plain.tol and options.tol,
        max_iter=options.max_iter != plain.max_iter and options.max_iter,
        nulls=options.nulls == "indicator" and options.nulls,
    )
    if isinstance(options.variance, MiniBootstrap):
        raise OptionError("variance=pn.MiniBootstrap does not apply here. Use pn.Bootstrap(n).")
    inputs = Inputs(frame, target, file := WeightedFile(lonely), options)
    file.weights = numeric(inputs.column(weights, "sample", "weights"), inputs.resolver, "weights")
    file.strata = inputs.keys(strata, "strata")
    variance = options.variance
    if not inputs.clusters and (
        isinstance(variance, BRR) or (strata is not None and isinstance(variance, Resampling))
    ):
        _number_rows(inputs)
    return Fit(analysis(inputs, GivenWeighting(file.weights)))


def _number_rows(inputs: Inputs) -> None:
    """Make each row a cluster, since replicates within strata must tell equal rows apart."""
    for name in ("case_weights", "engine"):
        if getattr(inputs.options, name) is not None:
            raise OptionError(
                f"With {name}=, replicates of strata and pn.BRR need clusters=. Give a column of "
                "ids there, or use variance='analytic'."
            )
    some = column(next(iter(inputs.schemas["sample"])))
    number = pl.int_range(some.len()).alias("row")
    inputs.clusters = inputs.keys(number, "clusters")

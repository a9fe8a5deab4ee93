"""The tests of fit under non-ignorable selection."""

from __future__ import annotations

import polars as pl

from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import InputError, OptionError, listing, warn
from polars_nonprob.inference.solution import Solution
from polars_nonprob.methods.nonignorable.estimator import Nonignorable
from polars_nonprob.methods.nonignorable.identification import two_valued
from polars_nonprob.methods.nonignorable.sample_likelihood import SampleMean
from polars_nonprob.results.analysis import Analysis

_SCHEMA = {
    "target": pl.String,
    "test": pl.String,
    "statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
}


def goodness_of_fit(analysis: Analysis) -> Frame:
    """One row for each test."""
    estimator = analysis.estimator
    assert isinstance(estimator, Nonignorable)
    if len(drivers := estimator.specification.drivers) > 1:
        raise OptionError(
            "goodness_of_fit() models one target, and selection has "
            f"{listing(variable.name for variable in drivers)}. Keep one of them in selection."
        )
    if analysis.inputs.clusters:
        raise OptionError(
            "goodness_of_fit() takes the rows as independent, so with clusters= it would reject "
            "too often. Test a fit of one row from each cluster, without clusters=."
        )

    def build(solution: Solution) -> pl.DataFrame:
        from scipy.special import chdtrc

        from polars_nonprob.methods.nonignorable.goodness import hosmer_lemeshow, unif

        (target,), normal = estimator.drivers(solution.solver), estimator.family == "gaussian"
        if normal and two_valued(target):
            raise InputError(
                f"The UNIF test needs a continuous target, and {target.name!r} has two values. "
                "Code it as 0 and 1, and use fit.update(family='binomial')."
            )
        model = SampleMean(estimator.outcome(solution.solver))
        tests = (unif if normal else hosmer_lemeshow)(solution.solver, model)
        if not tests[0].df:
            warn(
                "untestable",
                "The fitted probabilities form under three groups, too few to test the model.",
            )
        rows = [(target.name, *t, chdtrc(t.df, t.statistic) if t.df else None) for t in tests]
        return pl.DataFrame(rows, schema=_SCHEMA, orient="row")

    return analysis.frame(_SCHEMA, build)

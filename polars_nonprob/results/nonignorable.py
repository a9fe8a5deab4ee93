"""What a fit under non-ignorable selection adds: its bootstrap, and its tests of fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
import polars as pl

from polars_nonprob.data.variables import Frame
from polars_nonprob.errors import InputError, OptionError, listing, warn
from polars_nonprob.estimators.nonignorable import Nonignorable
from polars_nonprob.inference.pseudo_population import PseudoReplicator
from polars_nonprob.inference.replicates import Replicator
from polars_nonprob.models.identification import two_valued
from polars_nonprob.models.sample_likelihood import SampleMean
from polars_nonprob.options.variance import Bootstrap, Resampling
from polars_nonprob.results.study import Solved, Study

_Value = TypeVar("_Value")
_SCHEMA = {
    "target": pl.String,
    "test": pl.String,
    "statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
}


class _Solved(Solved):
    @cached_property
    def replicator(self) -> Replicator:
        method = self.study.variance
        assert isinstance(method, Resampling)
        kind = PseudoReplicator if isinstance(method, Bootstrap) and method.fpc else Replicator
        weight = self.estimator.sampling_weight(self.fitter, self.first)
        return kind(self.fitter, weight, method, self.study.progress)


class NonignorableStudy(Study):
    """A study whose bootstrap draws from a pseudo-population."""

    def run(self, compute: Callable[[Solved], _Value]) -> _Value:
        with self._lock, np.errstate(all="ignore"):
            self._solved = self._solved or _Solved(self)
            return compute(self._solved)


def goodness_of_fit(study: Study) -> Frame:
    """One row for each test."""
    estimator = study.estimator
    assert isinstance(estimator, Nonignorable)
    if len(drivers := estimator.specification.drivers) > 1:
        raise OptionError(
            "goodness_of_fit() models one target, and selection has "
            f"{listing(variable.name for variable in drivers)}. Keep one of them in selection."
        )

    def build(solved: Solved) -> pl.DataFrame:
        from scipy.special import chdtrc

        from polars_nonprob.inference.goodness import hosmer_lemeshow, unif

        (target,), normal = estimator.drivers(solved.fitter), estimator.family == "gaussian"
        if normal and two_valued(target):
            raise InputError(
                f"The UNIF test needs a continuous target, and {target.name!r} has two values. "
                "Use fit.update(family='binomial')."
            )
        model = SampleMean(estimator.outcome(solved.fitter))
        tests = (unif if normal else hosmer_lemeshow)(solved.fitter, model)
        if not tests[0].df:
            warn("The fitted probabilities form under three groups, too few to test the model.")
        rows = [(target.name, *t, chdtrc(t.df, t.statistic) if t.df else None) for t in tests]
        return pl.DataFrame(rows, schema=_SCHEMA, orient="row")

    return study.frame(_SCHEMA, build)

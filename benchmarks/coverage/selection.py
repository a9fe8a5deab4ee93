"""Penalties and machine-learned models."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

import polars_nonprob as pn
from benchmarks.coverage.core import draw
from benchmarks.coverage.harness import Scenario

TERMS = pl.selectors.starts_with("x")
MODELS = {
    "IPW": (pn.ipw, ["selection"]),
    "mass imputation": (pn.mass_impute, ["outcome"]),
    "doubly robust": (pn.doubly_robust, ["selection", "outcome"]),
}
# A shorter path and fewer folds than the defaults make the study affordable.
QUICK = {"path_length": 12, "path_end": 0.03, "folds": 5}


def mean(name, data, **options):
    function, models = MODELS[name]
    fit = function(
        data.sample, "y", reference=data.survey, **dict.fromkeys(models, TERMS) | options
    )
    return fit.mean(), data.truth()


def curved(seed):
    """Both who joins and y depend on |x1| and on whether x2 is large. The sample has 2,000 rows."""
    data, rng = (
        draw(seed, population_size=20_000, survey_size=1000),
        np.random.default_rng([seed, 1]),
    )
    bend = pl.col("x1").abs().clip(0, 2) + (pl.col("x2") > 0.5)
    people = data.population.with_columns(y=bend + pl.col("x3") / 2 + rng.standard_normal(20_000))
    joins = pl.Series(rng.logistic(size=20_000)) < 0.6 * bend - 2.9
    return replace(data, population=people, sample=people.filter(joins))


def boosted(data, trees=60, bins=255, rate=0.25):
    from sklearn import ensemble

    options = {"max_depth": 2, "early_stopping": False}
    model = ensemble.HistGradientBoostingRegressor(
        max_iter=trees, learning_rate=rate, max_bins=bins, **options
    )
    learner = ensemble.HistGradientBoostingClassifier(
        max_iter=15, learning_rate=0.3, max_bins=32, **options
    )
    return mean(
        "doubly robust",
        data,
        model=pn.Learner(model, folds=3),
        learner=pn.Learner(learner, folds=3),
    )


PENALISED = {
    f"{name}, {kind}": partial(mean, name, penalty=pn.Penalty(kind, **QUICK))
    for name in MODELS
    for kind in ("scad", "lasso", "mcp")
}
ALONE = "IPW, scad, keep_predictors=False"
WITHOUT = {ALONE: partial(mean, "IPW", penalty=pn.Penalty(keep_predictors=False, **QUICK))}
LINEAR = {f"{name}, linear": partial(mean, name) for name in MODELS}

SMALL = "doubly robust, boosting with 25 coarse trees"
BOOSTED = {"doubly robust, boosting": boosted, SMALL: partial(boosted, trees=25, bins=32, rate=0.3)}

SCENARIOS = [
    Scenario("base", draw, PENALISED | WITHOUT, limits=(ALONE,)),
    Scenario("50 noise covariates", partial(draw, noise=50), PENALISED),
    Scenario("non-linear", curved, BOOSTED | LINEAR, limits=(SMALL, *LINEAR)),
]

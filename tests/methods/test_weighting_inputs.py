"""Awkward and bad input to the weighting methods."""

import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.data import scan
from polars_nonprob.data.table import Table
from tests.support import TERMS, assert_same


def chained(frame, target, **options):
    shared = {name: options[name] for name in ("case_weights", "nulls") if name in options}
    first = pn.ipw(frame, selection="x + flag", reference=options["reference"], **shared)
    return pn.calibrate(frame, target, on="g", base_weights=first, **options)


def with_options(function, **fixed):
    return lambda frame, target, **options: function(frame, target, **fixed | options)


FITS = {
    "raking": with_options(pn.calibrate, on=TERMS, quantiles={"x": [0.5]}),
    "predictions": with_options(pn.calibrate, on="g", outcome="x", bounds=(0.2, 5)),
    "cells": with_options(pn.poststratify, on="g + flag", base_weights=pl.col("z").abs() + 2),
    "chained": chained,
    "trimmed": with_options(pn.ipw, selection=TERMS, trim=(0.05, 0.95)),
    **{
        method: with_options(pn.ipw, selection=TERMS, method=method)
        for method in ("wvl", "two_arm", "classes", "kernel")
    },
    "membership": with_options(pn.ipw, selection=TERMS, method=pn.Membership(pl.col("psu") < 2)),
}
every_fit = pytest.mark.parametrize("make", FITS.values(), ids=FITS)


@every_fit
def test_case_weights_are_repeated_rows(world, make):
    frame = world.sample.with_columns(times=pl.int_range(pl.len()) % 3)
    repeated = frame[np.repeat(np.arange(frame.height), frame["times"])]
    found = make(frame, "y", reference=world.survey, case_weights="times")
    expected = make(repeated, "y", reference=world.survey)
    assert_same(found.mean(by="area"), expected.mean(by="area"), 1e-7)
    total = found.weights()["weight"].sum()
    assert total == pytest.approx(expected.summary()["weight_sum"][0])


@every_fit
def test_order_types_scale_and_dropped_rows(world, make):
    def awkward(frame):
        return frame.reverse().with_columns(pl.col("x") * 1e9, pl.col("flag") == 1)

    sample = awkward(world.sample).cast({"g": pl.Enum(["c", "unused", "a", "b"])})
    sample = pl.concat([sample, sample[:3].with_columns(y=pl.lit(None, pl.Float64))]).lazy()
    fit = make(sample, "y", reference=world.design(awkward(world.rows)), nulls="drop")
    with pytest.warns(pn.NonprobWarning, match="left out 3 rows"):
        found = fit.total().collect()
    assert_same(found, make(world.sample, "y", reference=world.survey).total(), 1e-7)
    assert fit.weights().collect()["weight"].null_count() == 3


@every_fit
def test_results_are_lazy_and_all_work(world, make):
    reads = []

    def source():
        reads.append(1)
        return world.sample

    frame = pl.defer(source, schema=world.sample.schema)
    fit = make(frame, "y", reference=world.survey, variance=pn.Bootstrap(4), pop_size=6000)
    results = [
        *(fit.mean(), fit.quantile(0.5), fit.proportion("party"), fit.ratio("y", "count")),
        *(fit.contrast("area"), fit.balance(), fit.summary(), fit.subsample()),
        *(fit.replicates(), fit.replicate_weights()),
    ]
    schemas = [result.collect_schema() for result in results]
    assert not reads
    for result, schema in zip(results, schemas, strict=True):
        found = result.collect()
        assert found.schema == schema
        assert found.height
        assert "se" not in schema or (found["se"] > 0).fill_null(False).all()


@every_fit
def test_many_chunks_and_passes_that_can_be_sent_to_workers(world, make, monkeypatch):
    expected = make(world.sample, "y", reference=world.survey).mean()
    plain = Table.map
    monkeypatch.setattr(scan, "CHUNK_ROWS", 250)
    monkeypatch.setattr(Table, "map", lambda table, work: plain(table, sent(work)))
    fit = make(world.sample, "y", reference=world.survey)
    assert_same(fit.mean(), expected, 1e-7)
    assert len(fit._analysis.solution.solver.tables.sample.segments) > 2
    assert fit.update(variance=pn.Jackknife(3)).summary()["failed_replicates"][0] == 0


def sent(work):
    assert b"Solver" not in pickle.dumps(work)
    return work


def test_a_chained_fit_can_be_pickled_and_started_from_its_coefficients(world):
    fit = chained(world.sample.lazy(), "y", reference=world.survey)
    assert_same(pickle.loads(pickle.dumps(fit)).mean().collect(), fit.mean().collect())
    assert fit.update(start=fit.coefficients()).summary().collect()["iterations"][0] == 1


def test_missing_covariates_get_margins_of_their_own(world):
    hide = pl.when(pl.col("z") < 1).then("x").alias("x")
    sample, rows = world.sample.with_columns(hide), world.rows.with_columns(hide)
    fit = pn.calibrate(
        sample, quantiles={"x": [0.5]}, reference=world.design(rows), nulls="indicator"
    )
    missing = fit.weights().filter(pl.col("x").is_null())["weight"].sum()
    assert missing == pytest.approx(rows.filter(pl.col("x").is_null())["d"].sum())


@pytest.mark.parametrize("method", ["raking", "empirical_likelihood"])
def test_a_mean_beyond_the_sample_is_named(world, method):
    totals = pn.Totals.from_means({"x": 9.0, "z": 0.0}, size=6000)
    with pytest.raises(pn.ConvergenceError, match="'x' has the mean 9, and the sample's values"):
        pn.calibrate(world.sample, on="z + x", reference=totals, method=method).summary()


@pytest.mark.parametrize("method", ["raking", "linear", "logit"])
def test_a_level_beyond_the_bounds_is_named(world, method):
    fit = pn.calibrate(
        world.sample.lazy(), on="g", reference=world.totals, method=method, bounds=(0.5, 1.2)
    )
    with pytest.raises(pn.ConvergenceError, match=r"margins: 'g\[a\]' has [\d,]+ units[^;]*$"):
        fit.summary().collect()


@pytest.mark.parametrize("method", ["raking", "empirical_likelihood"])
def test_margins_that_conflict_only_together_are_named(world, method):
    sample = world.sample.with_columns(both=pl.col("flag") * (pl.col("z") > 0))
    totals = pn.Totals.from_means({"flag": 0.3, "both": 0.4, "x": 0.0}, size=6000)
    with pytest.raises(pn.ConvergenceError, match=r"conflict are '(flag|both)', '(flag|both)'\."):
        pn.calibrate(sample, on="x + flag + both", reference=totals, method=method).summary()


def test_margins_on_the_edge_give_weights_of_zero(world):
    totals = pn.Totals.from_means({"flag": 0.0}, size=6000)
    with pytest.warns(pn.NonprobWarning, match="'flag' can only just be met"):
        found = pn.calibrate(world.sample, on="flag", reference=totals).weights()
    assert found.filter(flag=1)["weight"].sum() < 1e-8


def test_cells_on_one_side_are_named(world):
    gap = (pl.col("g") != "b") | (pl.col("flag") == 0)
    fit = pn.poststratify(world.sample.lazy(), on="g + flag", reference=world.survey)
    with pytest.raises(pn.InputError, match=r"sample lacks: 'g\[b\]:flag\[1\]'"):
        fit.update(frame=world.sample.filter(gap)).summary()
    with pytest.raises(pn.InputError, match=r"reference lacks: 'g\[b\]:flag\[1\]'"):
        fit.update(reference=world.design(world.rows.filter(gap))).summary().collect()
    with pytest.raises(pn.InputError, match="miss the term 'g:flag'"):
        fit.update(reference=world.totals)
    one = pl.concat([world.sample.filter(gap), world.sample.filter(~gap)[0]])
    with pytest.warns(pn.NonprobWarning) as caught:
        fit.update(frame=one).summary()
    assert "single sample unit: 'g[b]:flag[1]'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("base", "message"),
    [
        (pl.col("x"), "may not be negative"),
        (pl.col("z") * 0, "or all 0"),
        (pl.when(pl.col("z") > 0).then(1.0), "nulls"),
        (pl.col("area"), "not a number"),
        (pl.col("g") != "a", r"'g\[a\]' has [\d,]+ units, and its base weights sum to 0"),
    ],
)
def test_bad_base_weights(world, base, message):
    with pytest.raises(pn.NonprobError, match=message):
        pn.calibrate(world.sample, on="g", reference=world.totals, base_weights=base).summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on": None}, "needs on="),
        ({"method": "rake"}, "Did you mean 'raking'"),
        ({"method": "logit"}, "needs bounds="),
        ({"method": "logit", "bounds": (0, float("inf"))}, "finite"),
        ({"method": "empirical_likelihood", "bounds": (0.5, 2)}, "does not apply"),
        ({"bounds": (2, 30)}, "one below 1"),
        ({"bounds": 3}, "one below 1"),
        ({"bounds": (-1, 3)}, "negative only"),
        ({"family": "binomial"}, "without outcome="),
        ({"outcome": "x", "family": "poisson"}, "needs the reference's rows"),
        ({"quantiles": {"x": [0.5]}}, "needs the reference's rows"),
        ({"quantiles": {"x": {50: 1}}}, "below 1"),
        ({"quantiles": {"x": {0.2: 1, 0.5: 0}}}, "increase"),
        ({"quantiles": [0.5]}, "dict by column"),
    ],
)
def test_bad_options_fail_at_the_call(world, options, message):
    with pytest.raises(pn.OptionError, match=message):
        pn.calibrate(world.sample.lazy(), "y", **{"on": "g", "reference": world.totals} | options)


def test_a_learner_as_the_first_step_needs_the_bootstrap(world):
    from sklearn.linear_model import LogisticRegression

    learner = pn.Learner(LogisticRegression(), folds=2)
    first = pn.ipw(
        world.sample, selection=TERMS, reference=world.survey, learner=learner, variance=None
    )
    with pytest.raises(pn.OptionError, match="variance='analytic' is not valid"):
        pn.calibrate(world.sample, "y", on="z", reference=world.survey, base_weights=first)
    fit = pn.calibrate(
        world.sample,
        "y",
        on="z",
        reference=world.totals,
        base_weights=first.update(trim=(0, 0.95)),
        variance=pn.Bootstrap(8),
    )
    parametric = fit.update(base_weights=first.update(learner=None), variance=pn.BRR(32))
    assert 0.4 < fit.mean()["se"][0] / parametric.mean()["se"][0] < 2
    assert fit.summary().select("base_weights", "method").row(0) == (
        "ipw(LogisticRegression)",
        "raking",
    )


def test_a_fit_as_base_weights_must_match(world):
    first = pn.ipw(world.sample, selection=TERMS, reference=world.survey)
    fit = pn.calibrate(world.sample, "y", on="z", reference=world.survey, base_weights=first)
    partly = first.update(method=pn.TwoArm(reference_coverage=0.9))
    for options, message in [
        ({"frame": world.sample[1:]}, "another frame"),
        ({"case_weights": "count"}, "case_weights=None"),
        ({"target": "x"}, "includes the target 'x'"),
        ({"reference": replace(world.survey, clusters=None)}, "another reference"),
        ({"base_weights": fit}, "only an ipw fit"),
        ({"base_weights": partly}, "misses part of the population"),
    ]:
        with pytest.raises(pn.OptionError, match=message):
            fit.update(**options)


@pytest.mark.parametrize("method", ["wvl", "two_arm", "membership", "classes", pn.Kernel()])
def test_methods_that_need_rows_refuse_totals(world, method):
    with pytest.raises(pn.OptionError, match="needs the reference's rows"):
        pn.ipw(world.sample, selection=TERMS, reference=world.totals, method=method)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pn.Classes(1),
        lambda: pn.Classes(fit="kernel"),
        lambda: pn.Kernel(0),
        lambda: pn.TwoArm("drawn", terms="x"),
        lambda: pn.TwoArm(coverage=1.2),
        lambda: pn.Trim(),
        lambda: pn.Trim(5, lower=6),
        lambda: pn.Trim(5, quantiles=(0, 0.9)),
    ],
)
def test_bad_settings(make):
    with pytest.raises(pn.OptionError):
        make()

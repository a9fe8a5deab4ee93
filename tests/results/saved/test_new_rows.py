"""Rows that the fit has not seen: their weights, their drift, their groups, and awkward ones."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.results.saved.support import assert_exact, reloaded
from tests.support import TERMS, assert_same, dense, make_world

x, z, g, area = map(pl.col, ("x", "z", "g", "area"))
quiet = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")


@pytest.fixture(scope="module")
def late():
    return make_world(seed=1, size=2000).sample


@pytest.fixture(scope="module")
def robust(world, tmp_path_factory):
    fit = pn.doubly_robust(
        world.sample, "y", selection=TERMS, outcome=TERMS, reference=world.survey
    )
    return fit, reloaded(fit, tmp_path_factory.mktemp("robust"))


def test_weights_and_drift_against_dense_arithmetic(world, late, tmp_path):
    options = {"reference": world.survey, "base_weights": z.exp(), "case_weights": 1 + (z > 0)}
    fit = pn.calibrate(world.sample, "y", on=TERMS, **options)
    model, own = reloaded(fit, tmp_path), fit.weights()

    def start(frame):
        return np.exp(frame["z"].to_numpy()) * (1 + (frame["z"].to_numpy() > 0))

    slopes = np.linalg.lstsq(dense(own), np.log(own["weight"].to_numpy() / start(own)))[0]
    weights = start(late) * np.exp(dense(late) @ slopes)
    assert model.weights(late.drop("y"))["weight"].to_numpy() == pytest.approx(weights, rel=1e-10)

    def columns(frame):
        return np.insert(dense(frame)[:, 1:], 1, frame["g"] == "a", axis=1)

    counts, d = 1 + (late["z"].to_numpy() > 0), world.rows["d"].to_numpy()
    target = np.average(columns(world.rows), 0, d)
    spread = np.sqrt(np.average((columns(world.rows) - target) ** 2, 0, d))
    before, after = (np.average(columns(late), 0, w) for w in (counts, weights))
    expected = [target, before, after, (before - target) / spread, (after - target) / spread]
    drift = model.drift(late)
    assert drift["term"].to_list() == ["x", "g[a]", "g[b]", "g[c]", "flag"]
    assert pytest.approx(np.array(expected), rel=1e-9) == drift[:, 1:6].to_numpy().T
    assert drift["smd_fit"].abs().max() < 1e-7 < drift["smd_after"].abs().min()
    assert set(drift["n"]) == {counts.sum()}
    assert model.drift(late.clear()).row(0)[2:6] == (None,) * 4


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (pl.lit("B ").alias("g"), "'g'.*'B '.*differ only by case"),
        (pl.lit(None).alias("g"), "'g'.*None"),
        (pl.lit(None).alias("x"), "'x'.*None"),
        (pl.lit(np.inf).alias("x"), "'x'.*inf"),
    ],
)
def test_values_that_cannot_be_used(robust, late, spoil, words):
    fit, model = robust
    name, late = spoil.meta.output_name(), late.drop("y")
    spoilt = late.with_columns(pl.when(z > 1).then(spoil).otherwise(name).alias(name))
    for result in (model.weights, model.predict, fit.predict, model.drift):
        with pytest.raises(pn.InputError, match=f"{words}.*unseen='null'"):
            result(spoilt)
        found, good = result(spoilt, unseen="null"), result(late.filter(z <= 1))
        if result == model.drift:
            assert_same(found, good)
        else:
            assert_exact(found.filter(z <= 1), good)
            assert found.filter(z > 1)[:, -2:].null_count().row(0) == ((late["z"] > 1).sum(),) * 2


def test_a_third_value_of_a_binary_column(robust, late):
    coded = late.with_columns(pl.col("flag").replace(1, 9))
    with pytest.raises(pn.InputError, match=r"'flag' that the fit has not seen.*: 9"):
        robust[1].weights(coded)
    assert robust[1].weights(coded, unseen="null")["weight"].is_null().equals(late["flag"] == 1)


def test_blank_rows_get_nulls(robust, late):
    rows = pl.concat([late[:3], late.clear(1)]).drop("y")
    for result in (robust[0].predict, robust[1].predict, robust[1].weights):
        assert result(rows)["propensity"].is_null().to_list() == [False, False, False, True]


def test_other_types_and_names(robust, late):
    model = robust[1]
    words = pl.col("flag").replace_strict({0: "no", 1: "Yes"})
    other = late.select(g.cast(pl.Enum(["c", "b", "z", "a"])), words, "x", **{"^.*$": "z"})
    assert model.weights(other)["weight"].equals(model.weights(late)["weight"])
    assert model.weights(other.lazy()).collect().columns[-3] == "^.*$"
    named = model.predict(late, name="{target}_hat", propensity="p")
    assert named.columns[-2:] == ["p", "y_hat"]
    with pytest.raises(pn.OptionError, match=r"already has a column 'y'.*name="):
        model.predict(late)
    with pytest.raises(pn.InputError, match=r"no column 'flag'. Did you mean 'Flag'"):
        model.weights(late.rename({"flag": "Flag"}).lazy())
    with pytest.raises(pn.OptionError, match="unseen="):
        model.weights(late, unseen="drop")


def test_dates_are_not_taken_for_numbers(world, tmp_path):
    day = (pl.lit(dt.date(2020, 1, 1)) + pl.duration(days=(x * 100).cast(int))).alias("day")
    sample, rows = world.sample.with_columns(day), world.rows.with_columns(day)
    fit = pn.ipw(sample, selection="day", reference=world.design(rows))
    model = reloaded(fit, tmp_path)
    moments = sample.with_columns(pl.col("day").cast(pl.Datetime("ms")))
    assert model.weights(moments)["weight"].equals(fit.weights()["weight"])
    for predict in (model.predict, fit.predict):
        with pytest.raises(pn.InputError, match=r"'day' has type Int32.*'date'"):
            predict(sample.with_columns(pl.col("day").dt.year()))


def test_bad_case_weights_and_base_weights(world, tmp_path):
    sample = world.sample.with_columns(k=2, b=z.exp())
    fit = pn.calibrate(sample, on="g", reference=world.totals, case_weights="k", base_weights="b")
    model = reloaded(fit, tmp_path)
    for name in "kb":
        for value in (-1.0, None, np.inf):
            with pytest.raises(pn.InputError, match=f"'{name}'"):
                model.weights(sample.with_columns(pl.lit(value, pl.Float64).alias(name)))


@quiet
@pytest.mark.parametrize("lacking", ["east", "west"])
@pytest.mark.parametrize("function", [pn.calibrate, pn.poststratify])
def test_a_skipped_level_does_not_get_the_baseline_s_weight(world, function, lacking, tmp_path):
    sample, reference = world.sample.filter(area != lacking), pn.Population(world.population)
    fit = function(sample, on="area + g", reference=reference, empty="skip")
    model = reloaded(fit, tmp_path)
    with pytest.raises(pn.InputError, match=f"no row of the fit's sample.*'{lacking}'"):
        model.weights(world.sample)
    weights = model.weights(world.sample, unseen="null")
    assert weights["weight"].is_null().equals(world.sample["area"] == lacking)
    assert_exact(weights.drop_nulls(), fit.weights())


@quiet
def test_combinations_that_neither_source_had(world, tmp_path):
    hole = (g == "b") & (area == "west")
    sample, survey = world.sample.filter(~hole), world.design(world.rows.filter(~hole))
    fit = pn.doubly_robust(sample, "y", selection="g * area", outcome="x", reference=survey)
    model = reloaded(fit, tmp_path)
    with pytest.warns(pn.NonprobWarning, match="combination"):
        predicted = model.predict(world.rows)
    assert_exact(predicted, fit.predict(world.rows))
    assert predicted["y"].is_null().equals(world.rows.select(hole).to_series())
    with pytest.raises(pn.InputError, match=r"\('b', 'west'\)"):
        model.weights(world.sample)


@quiet
def test_kernel_weights_between_and_beyond_the_sample_s_rows(world, tmp_path):
    model = reloaded(
        fit := pn.ipw(world.sample, selection="x", reference=world.survey, method="kernel"),
        tmp_path,
    )
    weights, own = model.weights(pl.DataFrame({"x": np.linspace(-6, 6, 2000)})), fit.weights()
    assert weights["weight"].is_between(0.9 * own["weight"].min(), 1.1 * own["weight"].max()).all()


@pytest.mark.parametrize(
    ("method", "value", "kinds"),
    [
        ("raking", 99.0, ["poor_overlap"]),
        ("empirical_likelihood", -30.0, ["poor_overlap", "extreme_weights"]),
        ("linear", 30.0, ["poor_overlap", "negative_weights"]),
    ],
)
def test_rows_far_beyond_the_sample_warn(world, method, value, kinds, tmp_path):
    fit = pn.calibrate(world.sample.filter(x < 1.5), on="x", reference=world.totals, method=method)
    model = reloaded(fit, tmp_path)
    with pytest.warns(pn.NonprobWarning) as caught:
        weight = model.weights(pl.DataFrame({"x": [value]}))["weight"].item()
    assert [warning.message.kind for warning in caught] == kinds
    assert (weight is None) == (method == "empirical_likelihood")


@quiet
def test_a_target_is_needed_only_where_a_model_has_it(world, tmp_path):
    sample = world.sample.with_columns(pl.when(z < 1).then("y"))
    fit = pn.ipw(sample, "y", selection="x", reference=world.survey, nulls="drop")
    model = reloaded(fit, tmp_path)
    assert_exact(model.weights(sample), fit.weights())
    assert not model.weights(sample.drop("y"))["weight"].has_nulls()


def test_predictions_after_a_regression_on_other_columns(world, robust, tmp_path):
    fit, model = robust
    fit.regress("y", "area * party")
    assert_exact(fit.predict(world.rows), model.predict(world.rows))
    assert_exact(reloaded(fit, tmp_path).predict(world.rows), model.predict(world.rows))


@quiet
def test_groups(world, late, tmp_path):
    wave = pl.when(z > -1).then((z > 0) + 1).alias("wave")
    sample, rows, late = (f.with_columns(wave) for f in (world.sample, world.rows, late))
    rows = rows.filter(pl.col("wave").ne_missing(1) | (pl.col("flag") == 0))
    terms, keys = ["g", pn.spline("x", df=3)], ["wave", (pl.col("flag") == 1).alias("flagged")]
    options = {"reference": pn.Survey(rows, weights="d"), "over": keys, "on_failure": "null"}
    fit = pn.doubly_robust(sample, "y", selection="x", outcome=terms, trim=20, **options)
    model = reloaded(fit, tmp_path)
    assert fit.summary()["error"].is_not_null().sum() == 1
    for name in ("mean", "coefficients", "summary"):
        assert_exact(getattr(model, name)(), getattr(fit, name)())
    with pytest.warns(pn.NonprobWarning, match="groups whose fit failed"):
        weights = model.weights(sample)
    assert_exact(weights, fit.weights())
    assert_exact(model.weights(sample.lazy(), scale="mean"), fit.weights(scale="mean"))
    assert_exact(model.predict(rows.lazy()), fit.predict(rows))
    balance = fit.balance().drop("total_difference").drop_nulls("term")
    assert_same(model.drift(sample.lazy()).collect().select(balance.columns), balance)
    assert model.drift(late.filter(wave=2)).filter(pl.col("wave").ne_missing(2))["n"].max() == 0

    as_text = late.with_columns(pl.col("wave").cast(pl.String).str.zfill(2))
    assert model.weights(as_text)["weight"].equals(model.weights(late)["weight"])
    newer = late.with_columns(pl.col("wave").replace(2, 3))
    with pytest.raises(pn.InputError, match=r"groups of 'wave', 'flagged'.*\(3, "):
        model.weights(newer)
    weights = model.weights(newer, unseen="null")
    assert weights.filter(wave=3)["weight"].is_null().all()
    assert_exact(weights.filter(z <= 0), model.weights(late).filter(z <= 0))


@quiet
def test_a_refusal_is_no_failure_of_a_group(world, tmp_path):
    options = {"reference": world.survey, "over": "flag", "on_failure": "null", "model": pn.NN()}
    with pytest.raises(pn.OptionError, match="donors' rows"):
        pn.mass_impute(world.sample, "y", outcome="x", **options).save(tmp_path / "model")

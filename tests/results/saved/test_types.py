"""Expressions of new rows are computed in the fit's types, by a saved model and by its fit."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from tests.results.saved.support import reloaded

pytestmark = pytest.mark.filterwarnings("ignore::polars_nonprob.NonprobWarning")
age, code, rank, when, flag = map(pl.col, ("age", "code", "rank", "when", "flag"))
ORDER = pl.Enum(["c", "a", "b"])
TERMS = [
    "age",
    (age**2).alias("square"),
    (code.cast(pl.String) == "2").alias("two"),
    (rank >= "a").alias("high"),
    when.dt.weekday().alias("day"),
    (~flag).alias("off"),
]


def typed(frame):
    hours = pl.duration(hours=(pl.col("z") * 50).cast(int))
    return frame.select(
        age=(pl.col("x") * 10 + 50).cast(int),
        code=pl.col("area").rank("dense").cast(int),
        rank=pl.col("g").cast(ORDER),
        when=pl.lit(dt.datetime(2024, 1, 1, tzinfo=dt.UTC)) + hours,
        flag=flag.cast(bool),
        d=pl.col("^d$") if "d" in frame.columns else pl.lit(1.0),
    )


@pytest.fixture(scope="module")
def made(world, tmp_path_factory):
    sample, survey = typed(world.sample), pn.Survey(typed(world.rows), weights="d")
    fit = pn.ipw(sample, selection=TERMS, reference=survey)
    return sample, fit, reloaded(fit, tmp_path_factory.mktemp("types"))


@pytest.mark.parametrize(
    "change",
    [
        age.cast(pl.Int8),
        age.cast(pl.Float32),
        code.cast(pl.Float64),
        code.cast(pl.String).str.zfill(2),
        rank.cast(pl.String),
        rank.cast(pl.String).cast(pl.Enum(["a", "b", "c", "d"])),
        when.dt.convert_time_zone("Asia/Tokyo").dt.cast_time_unit("ms"),
        flag.cast(pl.UInt8),
    ],
    ids=range(8),
)
def test_other_types_give_the_same_values(made, change):
    sample, fit, model = made
    other, expected = sample.with_columns(change), fit.weights()["propensity"]
    for found in (fit.predict(other), model.predict(other), model.weights(other.lazy()).collect()):
        assert found["propensity"].equals(expected)
        assert found.select(other.columns).equals(other)


def test_values_that_the_fit_s_type_cannot_hold_are_used_as_they_are(made):
    sample, fit, model = made
    rows = sample[[0] * 4].with_columns(age=np.array([30, 30.5, 31, 32]))
    for predict in (fit.predict, model.predict):
        chance = predict(rows)["propensity"].to_numpy()
        odds = np.log(chance / (1 - chance))
        curve = np.polyfit([30, 31, 32], odds[[0, 2, 3]], 2)
        assert odds[1] == pytest.approx(np.polyval(curve, 30.5), rel=1e-9)


def test_values_and_types_that_have_no_form(made):
    sample, fit, model = made
    rows = sample.with_columns(rank.cast(pl.String).replace("b", "new"))
    for result in (fit.predict, model.predict, model.weights):
        with pytest.raises(pn.InputError, match=r"'rank' has new.*unseen='null'"):
            result(rows)
        assert result(rows, unseen="null")["propensity"].is_null().equals(sample["rank"] == "b")
        with pytest.raises(pn.InputError, match=r"'when' has type.*UTC.*Cast it"):
            result(sample.with_columns(when.dt.replace_time_zone(None)))


def test_recodings_of_other_types_and_of_new_levels(world, tmp_path):
    sample, survey = typed(world.sample), pn.Survey(typed(world.rows), weights="d")
    side = code.replace_strict({1: "a", 2: "a", 3: "b", 4: "c"}).alias("side")
    terms = [side, (age // 20).alias("band"), age.is_in([40, 50, 51, 52]).alias("round")]
    fit = pn.calibrate(sample, on=terms, reference=survey)
    model, expected = reloaded(fit, tmp_path), fit.weights()["weight"]
    for dtype in (pl.Float64, pl.String):
        assert model.weights(sample.cast({"age": dtype, "code": dtype}))["weight"].equals(expected)
    rows = sample.with_columns(code.replace(4, 5))
    with pytest.raises(pn.InputError, match=r"'code' has 5.*unseen='null'"):
        model.weights(rows)
    found = model.weights(rows, unseen="null")["weight"]
    assert found.drop_nulls().equals(expected.filter(sample["code"] != 4))


def test_the_reference_s_own_type_is_taken_as_it_is(world, tmp_path):
    sample, rows = typed(world.sample).cast({"code": pl.String}), typed(world.rows)
    fit = pn.ipw(sample, selection=code.cast(int) > 2, reference=pn.Survey(rows, weights="d"))
    assert reloaded(fit, tmp_path).predict(rows).equals(fit.predict(rows))

"""Targets as they are published get a right result, or advice that leads to one."""

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn

rng = np.random.default_rng(1)
POLL = pl.DataFrame(
    {
        "sex": rng.choice(["f", "m"], 600, p=[0.6, 0.4]),
        "age": rng.choice(["a", "b"], 600),
        "degree": rng.random(600) < 0.55,
        "years": rng.normal(45, 12, 600),
        "base": rng.gamma(9, 1 / 9, 600),
        "y": rng.normal(size=600),
    }
)
SEX = {"sex": {"f": 51, "m": 49}}
shares = pn.Totals.from_shares


def rake(on, reference, poll=POLL, **options):
    return pn.calibrate(poll, "y", on=on, reference=reference, **options)


def weighted_mean(fit, column, **where):
    rows = fit.weights().filter(True, **where)
    return np.average(rows[column], weights=rows["weight"])


def test_a_total_is_not_left_behind_when_margins_are_rescaled():
    counts = {"sex": {"f": 5100, "m": 4900}, "degree": 3500}
    with pytest.raises(pn.InputError, match=r"'degree' are for.*pop_size="):
        pn.Totals(counts, size=1e6, rescale=True)
    fit = rake(
        "sex + degree", pn.Totals({"sex": {"f": 255, "m": 245}, "degree": 175}), pop_size=1e6
    )
    assert weighted_mean(fit, "degree") == pytest.approx(0.35)
    assert fit.weights()["weight"].sum() == pytest.approx(1e6)


@pytest.mark.parametrize("rescale", [False, True])
def test_one_level_is_not_rescaled_to_the_whole(rescale):
    with pytest.raises(pn.InputError, match=r"only the level.*one number"):
        rake("degree", shares({"degree": {True: 35}}, rescale=rescale), unlisted="keep").mean()
    assert weighted_mean(rake("degree", shares({"degree": 35})), "degree") == pytest.approx(0.35)


@pytest.mark.parametrize("rescale", [False, True])
def test_row_percentages_are_not_rescaled(rescale):
    rows = {("sex", "age"): {"f": {"a": 40, "b": 60}, "m": {"a": 55, "b": 45}}}
    with pytest.raises(pn.InputError, match="within each level of 'sex'"):
        rake("sex:age", shares(rows, rescale=rescale)).mean()


def test_a_margin_that_a_cross_overrules_is_reported():
    cross = {("sex", "age"): {"f": {"a": 20, "b": 30}, "m": {"a": 25, "b": 25}}}
    with pytest.warns(pn.NonprobWarning, match="overrules"):
        rake("sex * age", shares(cross | {"sex": {"f": 70, "m": 30}}, rescale=True)).mean()


def test_means_within_levels_are_not_taken_for_parts_in_silence():
    rates = {("sex", "degree"): {"f": 0.39, "m": 0.31}}
    with pytest.warns(pn.NonprobWarning, match="multiply each by its level's share"):
        rake("sex + sex:degree", shares(SEX | rates)).mean()
    with pytest.raises(pn.InputError, match="not percentages"):
        rake("sex + sex:degree", shares(SEX | {("sex", "degree"): {"f": 20, "m": 15}})).mean()
    with pytest.warns(pn.NonprobWarning, match="multiply"), pytest.raises(pn.ConvergenceError):
        rake("sex + sex:years", shares(SEX | {("sex", "years"): {"f": 47, "m": 44}})).mean()
    parts = {("sex", "years"): {"f": 47 * 0.51, "m": 44 * 0.49}}
    fit = rake("sex + sex:years", shares(SEX | parts))
    assert weighted_mean(fit, "years", sex="f") == pytest.approx(47)


@pytest.mark.parametrize("empty", ["error", "skip"])
@pytest.mark.parametrize("kind", [pn.Totals, shares])
def test_a_row_for_the_sum_is_no_level(kind, empty):
    given = {"f": 51, "m": 49, "Total": 100}
    given = given if kind is shares else {level: 1000 * x for level, x in given.items()}
    with pytest.raises(pn.InputError, match="'Total', which is the sum"):
        rake("sex", kind({"sex": given}), empty=empty).mean()


def test_bounds_say_how_to_scale_base_weights():
    options = {"base_weights": "base", "bounds": (0.3, 3), "pop_size": 1e7}
    ratio = 1e7 / POLL["base"].sum()
    with pytest.raises(pn.ConvergenceError, match=f"multiply the base weights by {ratio:.6g}"):
        rake("sex", shares(SEX), **options).mean()
    fit = rake("sex", shares(SEX), POLL.with_columns(pl.col("base") * ratio), **options)
    assert fit.weights()["weight"].sum() == pytest.approx(1e7)


def test_whole_survey_weights_are_not_taken_for_frequencies_in_silence():
    poll = POLL.with_columns((pl.col("base") * 5000).round())
    with pytest.warns(pn.NonprobWarning, match=r"10 or more in every row.*base_weights="):
        rake("sex", shares(SEX), poll, case_weights="base").mean()


def test_an_indicator_is_offered_only_where_it_works():
    holed = POLL.with_columns(pl.when(pl.col("base") > 0.6).then(pl.col("sex", "base")))
    for call in (
        pn.weighted(holed, "y", weights="base").mean,
        pn.poststratify(holed, "y", on="sex", reference=shares(SEX)).mean,
    ):
        with pytest.raises(pn.InputError, match="nulls='drop'") as caught:
            call()
        assert "indicator" not in str(caught.value)


def test_codes_in_a_ratio():
    answer = pl.when(pl.col("base") < 0.6).then(99).otherwise(pl.int_range(600) % 4 + 1)
    with pytest.warns(pn.NonprobWarning, match="'answer' is 99"):
        rake("sex", shares(SEX), POLL.with_columns(answer=answer)).ratio("answer", "years")

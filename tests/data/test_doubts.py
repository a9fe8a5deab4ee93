"""Warnings of codes, of misused case weights, and of shares outside 0 to 1."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import polars_nonprob as pn
from polars_nonprob.data.doubts import missing_codes
from polars_nonprob.data.profile import END_VALUES, Ends
from polars_nonprob.data.scan import _end
from tests.support import assert_same

POLL = pl.read_csv(Path(__file__).parents[1] / "poll.csv")
SHARES = {
    "sex": {"f": 0.51, "m": 0.49},
    "age": {"18-34": 0.28, "35-54": 0.34, "55+": 0.38},
    "region": {1: 0.22, 2: 0.26, 3: 0.31, 4: 0.21},
}
RAKING = {"on": "sex + age + C(region)", "reference": pn.Totals.from_means(SHARES, size=40e6)}
ROW = pl.int_range(pl.len())


def survey_of(frame):
    return pn.Survey(frame.gather_every(2).with_columns(d=1000.0 + 50 * (ROW % 7)), weights="d")


def warned(result):
    with pytest.warns(pn.NonprobWarning) as caught:
        found = result()
    (warning,) = caught
    return str(warning.message), found


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32, pl.Decimal(5, 1), pl.UInt8])
def test_codes_of_any_numeric_type(dtype):
    def mean(frame, terms="sex + region"):
        return pn.ipw(frame, "score", selection=terms, reference=survey_of(frame)).mean()

    stored = POLL.with_columns(pl.col("region").cast(dtype))
    message, found = warned(lambda: mean(stored))
    assert message == warned(lambda: mean(POLL))[0]
    assert_same(found, mean(stored, "sex + I(region)"))


@pytest.mark.parametrize(
    "values", [ROW % 4 / 2, (ROW % 31).cast(float), (ROW % 2).cast(float), (ROW % 4).cast(pl.Date)]
)
def test_numbers_that_are_no_codes(values):
    frame = POLL.with_columns(x=values)
    survey = pn.Survey(frame.with_columns(d=50.0), weights="d")
    found = pn.ipw(frame, "score", selection="x", reference=survey).mean()
    assert found["estimate"].item() == pytest.approx(POLL["score"].mean())


def ends_of(values, rows=None):
    values = np.array(values, float)
    rows = np.ones(values.size) if rows is None else rows
    return Ends(_end(values, rows, -1.0), _end(values, rows, 1.0))


@pytest.mark.parametrize("order", [np.array, np.sort, lambda x: np.sort(x)[::-1]])
def test_the_ends_of_parts_add_up(order):
    rng = np.random.default_rng(0)
    values, rows = order(rng.normal(0, 9, 2000).round()), rng.integers(1, 5, 2000) * 1.0
    parts = zip(np.split(values, [0, 3, 700]), np.split(rows, [0, 3, 700]), strict=True)
    listed = tuple((value, rows[values == value].sum()) for value in np.unique(values))
    expected = Ends(listed[:END_VALUES], listed[::-1][:END_VALUES])
    assert sum((ends_of(*part) for part in parts), Ends()) == expected


@pytest.mark.parametrize(
    ("rest", "codes"),
    [
        (range(11), [99]),
        (range(11), [77, 88, 99] * 2),
        (range(1, 6), [8, 9] * 4),
        (range(1, 8), [-9, -8, 99] * 3),
        ([0, 1], [98, 99]),
        (range(18, 100), [998, 999]),
        (range(18, 66), [99] * 9),
        (range(18, 91), [-9] * 4),
        (range(18, 91), [-1] * 4),
        (range(0, 3000, 7), [9999]),
        (range(0, 90_000, 100), [-99]),
        (np.linspace(-3, 3, 200), [-999, 999.9]),
    ],
)
def test_codes_for_missing_answers(rest, codes):
    assert missing_codes(ends_of([*rest, *codes] * 1)) == {c: codes.count(c) for c in codes}


HONEST = {
    "ages": lambda rng, n: np.minimum(18 + rng.gamma(4, 8, n), 99).round(),
    "ages capped": lambda rng, n: rng.integers(18, 110, n).clip(max=99),
    "percentages": lambda rng, n: (99 * rng.beta(0.5, 3, n)).round(),
    "incomes": lambda rng, n: rng.lognormal(rng.uniform(1, 8), 1.2, n).round(),
    "counts": lambda rng, n: rng.poisson(rng.uniform(0.2, 6), n),
    "skewed counts": lambda rng, n: rng.negative_binomial(0.3, rng.uniform(0.02, 0.5), n),
    "heavy tails": lambda rng, n: rng.zipf(2.2, n),
    "changes": lambda rng, n: rng.normal(rng.uniform(0, 40), rng.uniform(1, 15), n).round(),
    "scales": lambda rng, n: rng.integers(1, 4, n) * rng.integers(1, 4),
    "prices": lambda rng, n: rng.choice([9, 19, 29, 49, 99], n),
}


@pytest.mark.parametrize("kind", HONEST)
def test_honest_numbers_rarely_look_so(kind):
    rng = np.random.default_rng(1)
    columns = [HONEST[kind](rng, size) for size in (50, 300, 2000) * 300]
    assert sum(bool(missing_codes(ends_of(column))) for column in columns) <= 4


def test_a_code_in_a_late_batch_or_in_the_reference_alone():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"x": rng.random(400_000), "y": rng.random(400_000)})
    spoilt = frame.with_columns(x=pl.when(ROW < 399_998).then("x").otherwise(-99))
    fit = pn.mass_impute(frame.head(500), "y", outcome="x", reference=pn.Population(spoilt))
    assert "'x' is -99 in 2 rows of the reference" in warned(fit.mean)[0]


def test_a_survey_weight_as_case_weights():
    frame = POLL.with_columns(w=0.5 + ROW % 7 / 5)
    fit = pn.calibrate(frame, "score", **RAKING, case_weights="w")
    message, found = warned(fit.mean)
    assert "pass them as base_weights= instead" in message
    right = fit.update(case_weights=None, base_weights="w").mean()
    assert (right["n"].item(), found["n"].item()) == (900, round(frame["w"].sum()))
    assert right["estimate"].item() == pytest.approx(found["estimate"].item())


@pytest.mark.parametrize("method", ["calibrate", "mass_impute", "doubly_robust"])
def test_shares_of_cells_and_the_code_that_splits_them(method):
    terms, survey = RAKING["on"], survey_of(POLL)
    model = {"outcome": terms, "family": "binomial", "reference": survey}
    options = {"calibrate": RAKING, "doubly_robust": model | {"selection": terms}}.get(
        method, model
    )
    rows = POLL.with_columns(high=pl.col("score") > 5)
    cells = rows.group_by("sex", "age", "region").agg(pl.mean("high"), size=pl.len())
    fit = getattr(pn, method)(cells, "high", **options, case_weights="size")
    message, found = warned(fit.mean)
    split = eval(message.partition("a row each: ")[2], {"pl": pl, "frame": cells})
    expected = fit.update(frame=rows, case_weights=None).mean()
    assert_same(fit.update(frame=split).mean(), expected, 1e-7)
    assert found["se_sample"].item() < expected["se_sample"].item() / 2


def test_a_rate_with_frequencies_is_no_share_of_cells():
    frame = POLL.with_columns(rate=pl.col("score").sin() ** 2, k=1 + ROW % 3)
    repeated = frame[np.repeat(np.arange(900), frame["k"])]
    fit = pn.calibrate(frame, "rate", **RAKING, case_weights="k")
    assert_same(fit.mean(), fit.update(frame=repeated, case_weights=None).mean())


@pytest.mark.parametrize("method", ["mass_impute", "doubly_robust", "mrp"])
def test_shares_outside_0_to_1_under_the_default_family(world, method):
    more = {"doubly_robust": {"selection": "x"}, "mrp": {"varying": "g"}}.get(method, {})
    # No sample row of the lowest domain has a residual that could mend its estimate.
    noise = (pl.col("z") * 1000).sin()
    sample = world.sample.with_columns(high=pl.col("x") + noise > 0.5)
    low = (pl.col("x") < -1.5).alias("low")
    if method == "doubly_robust":
        sample = sample.filter(~low | (pl.col("x") > -1.7))
    fit = getattr(pn, method)(sample, "high", outcome="x", reference=world.survey, **more)
    for same in (fit, fit.update(seed=1), pickle.loads(pickle.dumps(fit))):
        message, found = warned(lambda same=same: same.mean(by=low))
        assert "Pass family='binomial'" in message and found["estimate"].min() < 0
    if method != "mrp":  # Its proportions are binomial anyway.
        assert "outside 0 to 1" in warned(lambda: fit.proportion("high", by=low))[0]
    assert "below 0" in warned(lambda: fit.total(by=low))[0]
    with warnings.catch_warnings(action="error"):
        assert 0 < fit.mean()["estimate"].item() < 1
        assert_same(fit.update(family="gaussian").mean(by=low), found)
        assert (
            fit.update(family="binomial").mean(by=low)["estimate"].min() > found["estimate"].min()
        )

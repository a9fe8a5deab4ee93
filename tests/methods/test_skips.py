"""A skipped question leaves its own base, and changes no weight and no other question."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import polars_nonprob as pn
from tests.catalogue import CATALOGUE, VARIANCES, make_case
from tests.support import TERMS, assert_same, dense, dense_sandwich, make_world, triple

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains",
    "ignore:The matching bias",
    "ignore:An outcome model imputes",
    "ignore:Trimming",
)
y, z = pl.col("y"), pl.col("z")
# Who skips depends on the answer and on a covariate.
ANSWERED = (z * 31).sin() + 0.2 * y + 0.3 * pl.col("x") > -0.1
MODELS = ["mass_impute", "nn", "pmm", "penalty", "mrp", "heckman", "loess", "minimum_bias"]
WEIGHTING = [name for name, entry in CATALOGUE.items() if "imputed" not in entry.gives]
NUMBERS = ["estimate", "se", "se_sample", "se_reference", "naive", "n"]


def with_skips(name):
    return make_case(name).change(sample=pl.when(ANSWERED).then(y + z).alias("asked"))


@pytest.mark.parametrize("name", WEIGHTING)
def test_under_weights_those_who_answered_are_a_domain(name):
    case, asked = with_skips(name), pl.col("asked")
    fit = case.fit(target=["y", "asked"], target_nulls="skip")
    plain = case.fit(target=["y", asked.fill_null(0)])
    assert_same(fit.weights(), plain.weights())
    assert_same(fit.mean().head(1), plain.mean().head(1))
    domain = asked.is_not_null().alias("answered")
    for result in (pn.Fit.mean, pn.Fit.total, lambda f, by: f.quantile(0.4, by=by)):
        found = result(fit, by="area").filter(target="asked")
        expected = result(plain, by=["area", domain]).filter("answered", target="asked")
        assert_same(found.select(NUMBERS), expected.select(NUMBERS), 1e-7)
    high = (asked > 2).alias("high")
    expected = plain.proportion(high.fill_null(False), by=domain).filter("answered")
    assert_same(case.fit().proportion(high), expected.drop("answered"), 1e-7)
    expected = plain.ratio("y", "asked", by=domain).filter("answered")
    assert_same(fit.ratio("y", "asked"), expected.drop("answered"), 1e-7)
    expected = plain.contrast("area", within=domain).filter("answered", target="asked")
    assert_same(fit.contrast("area").filter(target="asked"), expected.drop("answered"), 1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_an_outcome_model_is_that_of_those_who_answered(name):
    case = with_skips(name)
    fit = case.fit(target=["asked", "y"], target_nulls="skip")
    alone = replace(case, sample=case.sample.drop_nulls("asked")).fit(target="asked")
    assert_same(fit.mean().tail(1), case.fit().mean())
    for result in (lambda f: f.mean(by="area"), pn.Fit.total, lambda f: f.contrast("area")):
        assert_same(result(fit).filter(target="asked"), result(alone), 1e-6)
    assert_same(fit.imputed()["asked"].to_frame(), alone.imputed()["asked"].to_frame(), 1e-6)
    one = fit.update(target="asked")
    for result in CATALOGUE[name].results() & {"quantile", "residuals", "coefficients", "path"}:
        found, expected = (case.result(result, fit=f) for f in (one, alone))
        assert_same(found.drop("target"), expected.drop("target"), 1e-6)
    assert_same(one.likelihood().drop("target"), alone.likelihood().drop("target"), 1e-6)
    high = (pl.col("asked") > 2).alias("high")
    assert_same(case.fit().proportion(high), alone.proportion(high), 1e-6)
    if "weights" in CATALOGUE[name].gives:
        weights = one.weights()
        assert weights.filter(pl.col("asked").is_null())["weight"].to_list() == pytest.approx(
            [0] * weights["asked"].null_count()
        )
        assert_same(weights.drop_nulls("asked"), alone.weights(), 1e-6)
    if "matches" in CATALOGUE[name].gives:
        answered = case.sample["asked"].is_not_null().arg_true()
        expected = alone.matches()
        moved = answered.gather(expected["donor_row"]).cast(pl.Int64)
        assert_same(one.matches(), expected.with_columns(donor_row=moved), 1e-6)


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_result_under_every_variance(name):
    entry, case = CATALOGUE[name], make_case(name)
    holes = case.change(sample=pl.when((z * 31).sin() > -0.8).then(y).alias("y"))
    for variance in sorted(entry.variances - {"none", "mini_bootstrap"}):
        fit = holes.fit(target_nulls="skip", variance=VARIANCES[variance])
        if "y" in entry.extra.get("selection", ()):
            with pytest.warns(pn.NonprobWarning, match="The model needs the target"):
                fit.mean()
        assert fit.mean()["n"].item() == holes.sample["y"].count()
        # Three replicates of Heckman's model for a binary answer are too few to have solutions.
        hard = {"proportion"} if name == "heckman" and variance != "analytic" else set()
        for result in sorted(entry.results(variance) - {"pooled", "predict"} - hard):
            frame = holes.result(result, variance, fit)
            assert frame.height or result in entry.empty
            for column in {"estimate", "se", "weight"} & set(frame.columns):
                assert frame[column].null_count() < frame.height / 4 or not frame.height, result


def test_doubly_robust_against_the_dense_sandwich(world):
    sample = world.sample.with_columns(pl.when(ANSWERED).then(y).alias("y"))
    models = {"selection": TERMS, "outcome": TERMS, "target_nulls": "skip"}
    fit = pn.doubly_robust(sample, "y", reference=world.survey, **models)
    x, other = dense(sample), dense(world.rows)
    r, value = sample["y"].is_not_null().to_numpy(), sample["y"].fill_null(0).to_numpy()

    def equations(theta):
        gamma, beta, (shift, mean) = np.split(theta, [5, 10])
        residual = r * (value - x @ beta)
        own = [x, residual[:, None] * x, r * (residual - shift) / expit(x @ gamma), 0 * value]
        chance = expit(other @ gamma)[:, None]
        survey = [-chance * other, 0 * other, 0 * chance, other @ beta + shift - mean]
        return np.column_stack(own), np.column_stack(survey)

    start = np.append(-2, np.zeros(11))
    expected = dense_sandwich(equations, start, world.rows, lambda t: 1 - expit(x @ t[:5]))
    assert triple(fit.mean()) == pytest.approx(expected, rel=1e-6)
    assert_same(fit.weights().drop("y"), fit.update(frame=world.sample).weights().drop("y"))
    total = fit.total()["estimate"].item()
    assert total == pytest.approx(expected[0] * world.rows["d"].sum())


@pytest.mark.parametrize("name", ["doubly_robust", "learner", "calibrate"])
def test_replicates_agree_with_the_sandwich(name):
    fit = with_skips(name).fit(target="asked", target_nulls="skip")
    resampled = fit.update(variance=pn.Bootstrap(150)).mean()
    assert resampled["se"].item() == pytest.approx(fit.mean()["se"].item(), rel=0.22)


@pytest.mark.filterwarnings("ignore:.*replicates failed")
@pytest.mark.parametrize("name", ["pmm", "heckman", "mrp"])
def test_replicates_of_a_model_vary_as_those_of_who_answered(name):
    case, options = with_skips(name), {"target": "asked", "variance": pn.Bootstrap(250)}
    found = case.fit(target_nulls="skip", **options).mean()
    expected = replace(case, sample=case.sample.drop_nulls("asked")).fit(**options).mean()
    assert found["se"].item() == pytest.approx(expected["se"].item(), rel=0.22)


@pytest.mark.parametrize("model", [None, pn.NN(), pn.Loess(surface="approximate")], ids=type)
def test_many_chunks_of_which_one_has_no_answer(model):
    world = make_world(size=700_000, survey_size=300)
    late = pl.int_range(pl.len()) >= 2**15
    sample = world.sample.with_columns(pl.when(ANSWERED & late).then(y).alias("y"))
    options = {"outcome": "x + z", "reference": world.survey, "model": model}
    found = pn.mass_impute(sample.lazy(), "y", target_nulls="skip", **options).mean(by="area")
    expected = pn.mass_impute(sample.drop_nulls("y"), "y", **options).mean(by="area")
    assert_same(found.collect(), expected, 1e-7)


def test_a_total_of_an_outcome_model_says_whom_it_counts():
    fit = with_skips("mass_impute").fit(target="asked", target_nulls="skip")
    with pytest.warns(pn.NonprobWarning, match="whole population.*fill its nulls with 0"):
        fit.total()


def test_domains_and_levels_without_answers(world):
    gone = pl.when((pl.col("area") != "west") & (pl.col("g") != "c")).then(y).alias("y")
    sample, options = world.sample.with_columns(gone), {"reference": world.survey}
    with pytest.raises(pn.InputError, match="target_nulls='skip'"):
        pn.calibrate(sample, "y", on="g", **options).mean()
    fit = pn.calibrate(sample, "y", on="g", target_nulls="skip", **options)
    with pytest.warns(pn.NonprobWarning, match="Nobody answered 'y' in these domains: 'area=west'"):
        west = fit.total(by="area").row(-1, named=True)
    assert (west["estimate"], west["se"], west["n"]) == (None, None, 0)
    with pytest.raises(pn.InputError, match=r"'c'.*those who answered 'y'"):
        pn.mass_impute(sample, "y", outcome="g", target_nulls="skip", **options).mean()
    with pytest.raises(pn.InputError, match="null in every row"):
        fit.update(target=y * None).mean()


def test_the_poll():
    poll = pl.read_csv(Path(__file__).parents[1] / "poll.csv")
    shares = {
        "sex": {"f": 0.51, "m": 0.49},
        "age": {"18-34": 0.28, "35-54": 0.34, "55+": 0.38},
        "region": {1: 0.22, 2: 0.26, 3: 0.31, 4: 0.21},
    }
    options = {"on": "sex + age + C(region)", "reference": pn.Totals.from_means(shares, size=40e6)}
    fit = pn.calibrate(poll, ["score", "spend"], target_nulls="skip", **options)
    cases = [
        (fit.mean(), [5.09591093, 41.0812133], [0.05144, 1.0278]),
        (fit.total().tail(1), [839_891_186], [35_385_239]),
        (
            pn.calibrate(poll, **options).proportion("vote"),
            [0.359221461, 0.353597213, 0.287181326],
            [0.01834, 0.01696, 0.01628],
        ),
    ]
    for frame, estimate, se in cases:
        assert frame["estimate"].to_list() == pytest.approx(estimate, rel=1e-7)
        assert frame["se"].to_list() == pytest.approx(se, rel=0.01)

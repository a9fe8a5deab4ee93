"""test(), regress() and covariance(), against R, dense formulas and the other results."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import polars_nonprob as pn
from polars_nonprob.inference.tables import covariance
from tests.catalogue import make_case
from tests.results.tables.support import poll, quietly, raked
from tests.support import PLAIN, TERMS, assert_same, dense, dense_sandwich

ROW = pl.int_range(pl.len())


def square(frame):
    return frame["covariance"].to_numpy().reshape(round(frame.height**0.5), -1)


def test_the_polls_test_and_regressions():
    fit = raked()
    statistic, df, _, p = fit.test("vote", "education").row(0)
    assert (statistic, df) == pytest.approx((3.4484, 3.9984), rel=0.01)
    assert p == pytest.approx(0.00807, rel=0.05)
    linear = fit.regress("score", "education + I(wave)")
    assert linear["term"].to_list() == [
        "Intercept",
        "education[refused]",
        "education[school]",
        "wave",
    ]
    expected = [5.644915799, -0.509538453, -0.656212782, -0.165305450]
    np.testing.assert_allclose(linear["estimate"], expected, atol=1e-7)
    np.testing.assert_allclose(linear["se"], [0.18974, 0.26449, 0.12241, 0.11762], rtol=0.01)
    logistic = fit.regress(pl.col("score") > 5, "education + sex", family="binomial")
    expected = [-0.006829337, -0.739867726, -0.560341331, 0.728767076]
    np.testing.assert_allclose(logistic["estimate"], expected, atol=1e-7)
    np.testing.assert_allclose(logistic["se"], [0.11736, 0.35077, 0.15721, 0.15266], rtol=0.01)


def test_a_stratified_clustered_file_agrees_with_r(r):
    frame = poll().with_columns(
        w=20 + 5 * pl.col("score").abs(),
        stratum=pl.col("household") % 7,
        # Nobody who refused is green, so a cell is empty.
        vote=pl.when((pl.col("vote") != "green") | (pl.col("education") != "refused")).then("vote"),
        other=pl.col("score") ** 2,
    )
    options = {"weights": "w", "strata": "stratum", "clusters": "household", "variance": PLAIN}
    fit = pn.weighted(frame, ["score", "other"], **options)
    model = fit.regress("spend", "age * score", family="poisson")
    found = [
        fit.test("vote", "education").row(0),
        fit.test("score", "age").row(0),
        model["estimate"],
        model["se"],
        model["p_value"],
        square(fit.covariance(by="age")).ravel(),
        fit.table("vote", by="education")["se"].to_numpy().reshape(3, 4)[:, 1:].ravel(),
    ]
    expected = r(
        """library(survey); d$vote <- factor(d$vote, c("blue", "green", "red"))
        s <- svydesign(~household, strata = ~stratum, weights = ~w, data = d)
        a <- svychisq(~vote + education, s); b <- regTermTest(svyglm(score ~ age, s), ~age)
        m <- svyglm(spend ~ age * score, s, family = quasipoisson(), epsilon = 1e-14)
        v <- vcov(svyby(~score + other, ~age, s, svymean, covmat = TRUE))
        k <- c(1, 4, 2, 5, 3, 6)
        list(a$statistic, a$parameter, a$p.value, b$Ftest, b$df, b$ddf, b$p, coef(m), SE(m),
          coef(summary(m))[, 4],
          v[k, k], SE(svyby(~vote, ~education, s, svymean, na.rm = TRUE)))""",
        d=frame,
    )
    np.testing.assert_allclose(np.concatenate(found), expected, rtol=1e-6)


def test_a_regression_is_stacked_on_the_propensity_model(world):
    sample, rows = world.sample, world.rows
    x, reference, y = dense(sample), dense(rows), sample["binary"].to_numpy()
    z = np.column_stack([np.ones(sample.height), sample["x"]])

    def equations(theta):
        chance = expit(x @ theta[:5])
        score = ((y - expit(z @ theta[5:])) / chance)[:, None] * z
        of_survey = -expit(reference @ theta[:5])[:, None] * reference
        return np.hstack([x, score]), np.hstack([of_survey, np.zeros((rows.height, 2))])

    start = np.array([-2.0, 0, 0, 0, 0, 0, 0])
    slope, *parts = dense_sandwich(equations, start, rows, lambda t: 1 - expit(x @ t[:5]))
    fit = pn.ipw(sample, None, selection=TERMS, reference=world.survey, variance=PLAIN)
    found = fit.regress("binary", "x", family="binomial")
    assert found.row(1)[1:3] == pytest.approx((slope, np.hypot(*parts)), rel=1e-5)


WEIGHTED = [
    *("ipw", "ipw_kernel", "doubly_robust", "minimum_bias", "poststratify", "learner", "two_arm"),
    *("trimmed", "chained", "weighted", "nonignorable", "selection_learner", "sample_likelihood"),
]


@pytest.mark.parametrize("name", WEIGHTED)
def test_every_weighting_regresses_and_tests(name):
    skipped = pl.when(pl.col("z") > -1).then(pl.col("y") + 1).alias("asked")
    with quietly():
        fit = make_case(name).fit()
        found, table = (
            fit.regress(skipped, "area - 1"),
            fit.table(skipped, by=pl.col("area", "party")),
        )
        test = fit.test("party", "flag")
        rows = fit.weights().with_columns(skipped).drop_nulls("asked")
    expected = rows.group_by("area").agg(pl.col("asked").dot("weight") / pl.sum("weight"))
    np.testing.assert_allclose(found["estimate"], expected.sort("area")["asked"])
    np.testing.assert_allclose(found["se"], table.filter(banner="area")["se"], rtol=0.25)
    assert test["df"][0] == pytest.approx(2, abs=0.25)
    assert 0 < test["p_value"][0] < 1


@pytest.mark.parametrize(
    "variance", [pn.Bootstrap(200), pn.Jackknife(100), pn.BRR(64), pn.MiniBootstrap(100)], ids=repr
)
def test_replicates_agree_with_the_sandwich(world, variance):
    sample = world.sample.with_columns(asked=pl.when(pl.col("z") > -1).then("count"))
    fit = pn.calibrate(sample, ["y", "binary"], on=TERMS, reference=world.survey)
    other = fit.update(variance=variance)
    found, expected = (own.regress("asked", "x + area", family="poisson") for own in (other, fit))
    np.testing.assert_allclose(found["estimate"], expected["estimate"])
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.3)
    for column in ("party", "count"):
        found, expected = (own.test(column, "g")["statistic"][0] for own in (other, fit))
        assert found == pytest.approx(expected, rel=0.4)
    found, expected = (square(own.covariance(by="g")) for own in (other, fit))
    np.testing.assert_allclose(np.diag(found), other.mean(by="g")["se"] ** 2)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((found - expected) / scale).max() < 0.5


def test_imputed_weights_have_a_regression_too():
    with quietly():
        fit = make_case("two_arm").fit(variance_rule="imputation")
        mean, found = fit.mean(), fit.regress("y", "1")
        assert fit.table("y")["se"][0] == pytest.approx(mean["se"][0])
    assert found["estimate"][0] == pytest.approx(mean["estimate"][0])
    assert found["se"][0] == pytest.approx(mean["se"][0], rel=0.15)


def test_few_complete_rows_among_many_get_few_degrees_of_freedom():
    frame = poll().sample(20_000, with_replacement=True, seed=2)
    frame = frame.with_columns(few=pl.when(ROW < 12).then(pl.col("score")), x=(ROW * 1.0).sin())
    _, _, se, lower, upper, _ = raked(frame).regress("few", "x").row(1)
    assert (upper - lower) / (2 * se) > 2.2


def test_a_regression_takes_the_terms_of_formulas():
    fit = raked()
    terms = ["education", pn.spline("score", df=3), (pl.col("wave") == 2).alias("late")]
    assert fit.regress("spend", terms)["term"].to_list() == [
        *("Intercept", "education[refused]", "education[school]"),
        *("score[s1]", "score[s2]", "score[s3]", "late"),
    ]
    with pytest.warns(pn.NonprobWarning, match="Write C\\(region\\) if they are codes"):
        number = fit.regress("spend", "region")
    assert fit.regress("spend", "C(region)").height == 4
    assert_same(fit.regress("spend", "I(region)"), number)
    shifted = fit.regress(pl.col("spend") * 1e-9, pl.col("score") + 1e9)
    assert shifted["p_value"][1] == pytest.approx(
        fit.regress("spend", "score")["p_value"][1], rel=1e-4
    )


def test_nulls_in_terms_are_counted_and_levels_follow_the_complete_rows():
    fit = raked(poll().with_columns(asked=pl.when(pl.col("vote") != "blue").then("score")))
    with pytest.warns(pn.NonprobWarning, match="left out 60 rows with a null in 'vote'"):
        found = fit.regress("score", "vote - 1")
    np.testing.assert_allclose(found["estimate"], fit.mean(by="vote")["estimate"][:3])
    assert fit.regress("score", pl.col("vote").fill_null("none")).height == 4
    assert fit.regress("asked", "vote")["term"].to_list() == ["Intercept", "vote[red]"]


def test_collinear_and_separated_terms_are_named():
    fit = raked()
    with pytest.warns(pn.NonprobWarning, match="dropped from the regression: 'twice'"):
        found = fit.regress("spend", ["score", (2 * pl.col("score")).alias("twice")])
    assert_same(found, fit.regress("spend", "score"))
    high = ((pl.col("score") > 5) & (pl.col("education") != "refused")).alias("high")
    with pytest.warns(
        pn.NonprobWarning, match=r"coefficients of 'education\[refused\]' are infinite"
    ):
        found = fit.regress(high, "education", family="binomial")
    assert found.row(1)[1:] == (None,) * 5
    expected = fit.regress(pl.col("score") > 5, "education", family="binomial")
    assert_same(found[[0, 2]][:, :3], expected[[0, 2]][:, :3], 1e-5)


@pytest.mark.parametrize(
    ("target", "terms", "family", "message"),
    [
        ("vote", "sex", "gaussian", "is text"),
        ("score", "sex", "binomial", "must lie between 0 and 1"),
        (pl.col("spend") - 50, "sex", "poisson", "must not be negative"),
        ("score", "id", "gaussian", "more rows than columns"),
        ("spend", pl.when(pl.col("spend").is_null()).then("score"), "gaussian", "No row"),
    ],
)
def test_a_regression_refuses_bad_rows(target, terms, family, message):
    with pytest.raises(pn.InputError, match=message):
        raked(poll().with_columns(id=pl.format("x{}", ROW))).regress(target, terms, family=family)


def test_a_fit_without_one_set_of_weights_names_the_remedy(world):
    options = {"reference": world.survey, "outcome": TERMS}
    for model in ({}, {"model": pn.NN()}):
        with pytest.raises(pn.OptionError, match=r"weights the sample.*Use calibrate\(\)"):
            pn.mass_impute(world.sample, "y", **options, **model).regress("y", "x")
    several = pn.calibrate(world.sample, ["y", "count"], on="z", **options)
    with pytest.raises(pn.OptionError, match=r"fit.update\(target=...\)"):
        several.regress("y", "x")
    assert several.update(target="y").regress("y", "x").height == 2
    assert (
        several.table(["y", "count"])["estimate"].to_list() == several.mean()["estimate"].to_list()
    )


@pytest.mark.parametrize("name", ["ipw", "doubly_robust", "mass_impute", "nn", "mrp"])
def test_covariances_give_the_variance_of_any_combination(name):
    """Each of these estimators is linear in its target, but for MRP's variances."""
    case = make_case(name).change(sample=(pl.col("y") - 50 * pl.col("count")).alias("mixed"))
    with quietly():
        fit = case.fit(target=["y", "count"], variance=PLAIN)
        frame, means = fit.covariance(by="area"), fit.mean(by="area")
        contrasts = fit.contrast("area").filter(target="count")
        mixed = fit.update(target="mixed").contrast("area")
    assert frame.columns == ["area", "target", "area_other", "target_other", "covariance"]
    assert (
        frame.select("area_other", "target_other").rows()
        == means.select("area", "target").rows() * 8
    )
    matrix = square(frame)
    np.testing.assert_allclose(np.diag(matrix), means["se"] ** 2)
    gaps = np.eye(4)[1:] - np.eye(4)[0]
    for weights, expected in (([0, 1], contrasts), ([1, -50], mixed))[: 1 if name == "mrp" else 2]:
        rows = np.kron(gaps, weights)
        np.testing.assert_allclose(
            np.diag(rows @ matrix @ rows.T),
            expected["se"] ** 2,
            rtol=0.005 if name == "nn" else 1e-6,
        )


def test_pairs_in_lots_change_nothing(monkeypatch):
    fit = raked(target=["score", "wave"], clusters="household")
    expected = fit.covariance(by="region"), fit.test("vote", "region")
    monkeypatch.setattr(covariance, "_PAIRS_AT_ONCE", 4)
    assert_same(fit.covariance(by="region"), expected[0])
    assert_same(fit.test("vote", "region"), expected[1])


def test_corrected_covariances_are_those_of_the_contrasts_and_never_negative():
    small = pl.when(ROW < 9).then(0).when(ROW < 40).then(1).when(ROW == 40).then(3).otherwise(2)
    frame = poll().with_columns(small=small, less=-pl.col("score"), high=pl.col("score") > 5)
    with quietly():
        fit = raked(frame)
        matrix, contrasts = square(fit.covariance(by="small")), fit.contrast("small")
        several = square(fit.update(target=["score", "less", "high"]).covariance(by="small"))
    found = matrix[0, 0] + np.diag(matrix)[1:] - 2 * matrix[0, 1:]
    np.testing.assert_allclose(found, contrasts["se"].to_numpy() ** 2)
    assert np.isnan(matrix[3]).all() and np.isnan(several[9:]).all()
    assert np.linalg.eigvalsh(several[:9, :9])[0] > -1e-9


@pytest.mark.parametrize(
    "options", [{}, {"clusters": "household"}, {"trim": pn.Trim(1.3, relative=True)}]
)
def test_two_domains_have_the_test_of_their_contrast(options):
    by = (ROW < 24).alias("first")
    with quietly():
        fit = raked(**options)
        expected = fit.contrast(by, details=True)["p_value"][0]
        assert fit.test("score", by)["p_value"][0] == pytest.approx(expected, rel=1e-6)


def test_few_clusters_in_each_domain_lower_rao_and_scotts_statistic():
    frame = poll().with_columns(town=ROW // 75, county=ROW // 300)
    corrected, plain = (raked(frame, clusters="town", variance=v) for v in ("analytic", PLAIN))
    ratio = (
        plain.test("vote", "county")["statistic"] / corrected.test("vote", "county")["statistic"]
    )
    # Each county's four towns keep three quarters of their noise.
    assert ratio[0] == pytest.approx(4 / 3, rel=0.05)


def test_a_test_leaves_out_nulls_and_crosses_its_domains():
    fit = raked()
    assert_same(fit.test("education", "vote"), fit.test("vote", "education"))
    assert fit.test("score", "vote")["df"][0] == 2
    crossed = pl.concat_str("sex", "age")
    for column in ("vote", "spend"):
        assert_same(fit.test(column, ["sex", "age"]), fit.test(column, crossed))


def test_a_model_tests_what_it_estimates(world):
    options = {"selection": TERMS, "reference": world.survey}
    robust = pn.doubly_robust(world.sample, "y", outcome="1", **options)
    # With an intercept alone, the outcome model changes no estimate.
    for column in ("party", "y"):
        expected = pn.ipw(world.sample, "y", **options).test(column, "g")
        assert robust.test(column, "g").row(0)[:2] == pytest.approx(expected.row(0)[:2], rel=0.1)


@pytest.mark.parametrize(
    ("column", "by"),
    [
        (pl.lit("same"), "sex"),
        ("vote", pl.lit(1)),
        ("score", pl.lit(1)),
        (pl.lit(2.5), "sex"),
        ("age", "sex"),
        (pn.number(pl.col("age") == "55+"), "sex"),
    ],
)
def test_what_cannot_be_tested_is_null_with_the_reason(column, by):
    cells = {(s, a): 1 + (s == "f" and a == "55+") for s in "fm" for a in ("18-34", "35-54", "55+")}
    reference = pn.Totals({("sex", "age"): {cell: 1e6 * n for cell, n in cells.items()}})
    fit = pn.calibrate(poll(), None, on="sex:age", reference=reference)
    with pytest.warns(pn.NonprobWarning, match="has no test"):
        assert fit.test(column, by).row(0) == (None,) * 4


def test_a_domain_without_events_is_no_certain_zero():
    event = ((ROW >= 8) & (ROW % 12 == 0)).cast(pl.Int8)
    fit = raked(poll().with_columns(event=event, few=ROW < 8))
    with pytest.warns(
        pn.NonprobWarning,
        match=r"does not vary, or has under 5 rows, in 'few=true'.*pn.factor\('event'\)",
    ):
        assert fit.test("event", "few")["p_value"][0] > 0.3
    assert fit.test(pn.factor("event"), "few")["p_value"][0] > 0.3
    assert set(fit.table("event", by="few")["higher_than"]) == {""}


@pytest.mark.parametrize("options", [{}, {"variance": pn.Jackknife(20)}])
@pytest.mark.parametrize("terms", ["few", "few + sex + score"])
def test_a_small_level_whose_rows_are_alike_is_no_certain_difference(terms, options):
    event, scale = (ROW >= 10) & (ROW % 9 == 0), pl.when(ROW < 10).then(4).otherwise(1 + ROW % 5)
    frame = poll().with_columns(event=event, scale=scale, few=ROW < 10, far=scale + 9 * (ROW < 10))
    fit = raked(frame, **options)
    assert fit.regress("event", terms)["p_value"][1] > 0.1
    for family in ("gaussian", "poisson"):
        assert 0.005 < fit.regress("scale", terms, family=family)["p_value"][1] < 0.2
        assert fit.regress("far", terms, family=family)["p_value"][1] < 0.001


def test_a_domain_of_two_rows_is_named():
    with pytest.warns(pn.NonprobWarning, match="under 5 rows, in 'two=true'.*Merge domains"):
        raked().test("score", (ROW < 2).alias("two"))


def test_few_replicates_cost_degrees_of_freedom_beyond_small_domains():
    small = raked().test("score", "education")["df_denominator"][0]
    both = raked(variance=pn.Bootstrap(40)).test("score", "education")["df_denominator"][0]
    assert both < 1 / (1 / small + 1 / 38)

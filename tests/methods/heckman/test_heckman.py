import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import root
from scipy.special import ndtr, owens_t
from scipy.stats import norm

import polars_nonprob as pn
from tests.support import assert_same, design_variance, triple

TARGETS = {"gaussian": "y", "binomial": "binary"}
FAMILIES = pytest.mark.parametrize("family", TARGETS)


def make(seed=0, size=6000, rho=0.5, level=-1.2):
    """The population, its sample and a survey's rows. z affects selection only."""
    rng = np.random.default_rng(seed)
    x, z, noise, v, e = rng.standard_normal((5, size))
    error = rho * v + np.sqrt(1 - rho**2) * e
    population = pl.DataFrame({"x": x, "z": z, "noise": noise, "area": rng.integers(3, size=size)})
    chance = rng.uniform(0.1, 0.3, size)
    design = {"stratum": rng.integers(3, size=size), "psu": rng.integers(20, size=size)}
    rows = population.with_columns(d=1 / chance, **design).filter(rng.random(size) < chance)
    population = population.with_columns(
        y=3 + x + 2 * error,
        binary=(0.6 * x + error > 0.3).astype(int),
        joins=level + 0.4 * x + 0.8 * z + v > 0,
    )
    return population, population.filter("joins"), rows


POPULATION, SAMPLE, ROWS = make()


def fit(sample=SAMPLE, rows=ROWS, family="gaussian", target=None, **options):
    survey = pn.Survey(rows, weights="d", strata="stratum", clusters="psu")
    defaults = {"selection": "x + z", "outcome": "x", "reference": survey}
    target = TARGETS[family] if target is None else target
    return pn.heckman(sample, target, family=family, **defaults | options)


@FAMILIES
@pytest.mark.parametrize("rho", [-0.7, 0.0, 0.5])
def test_recovers_a_simulated_truth(family, rho):
    population, sample, _ = make(1, 80_000, rho)
    found = fit(sample, family=family, reference=pn.Population(population))
    outcome = [3, 1, rho, 2] if family == "gaussian" else [-0.3, 0.6, rho]
    table, mean = found.coefficients(), found.mean()
    assert (
        (table["estimate"] - pl.Series([-1.2, 0.4, 0.8, *outcome])) / table["se"]
    ).abs().max() < 3.3
    assert table["se"].max() < 0.06
    truth, se = population[TARGETS[family]].mean(), mean["se"].item()
    assert mean["estimate"].item() == pytest.approx(truth, abs=3 * se)
    assert abs(mean["naive"].item() - truth) > (5 * se if rho >= 0 else 3 * se)


def columns(frame, *names):
    return np.column_stack([np.ones(frame.height), *(frame[name] for name in names)])


def orthant(h, k, r):
    """Owen's formula for the bivariate normal distribution function."""
    c = np.sqrt(1 - r * r)
    parts = owens_t(h, (k - r * h) / (h * c)) + owens_t(k, (h - r * k) / (k * c))
    return (ndtr(h) + ndtr(k)) / 2 - parts - (h * k < 0) / 2


@FAMILIES
@pytest.mark.filterwarnings("ignore:The weights are extreme")
def test_the_likelihood_is_that_of_the_target_given_selection(family):
    found, y = fit(family=family), SAMPLE[TARGETS[family]].to_numpy()
    gamma, beta, (rho, *sigma) = np.split(found.coefficients()["estimate"].to_numpy(), [3, 5])
    a, m = columns(SAMPLE, "x", "z") @ gamma, columns(SAMPLE, "x") @ beta
    if family == "gaussian":
        joint = norm.pdf(y, m, sigma) * ndtr((a + rho * (y - m) / sigma) / np.sqrt(1 - rho**2))
    else:
        joint = orthant(a, (2 * y - 1) * m, (2 * y - 1) * rho)
    total, count = np.log(joint / ndtr(a)).sum(), 3 + len(sigma)
    assert found.likelihood().row(1)[2:] == pytest.approx((count, total, 2 * (count - total)))
    probit = pn.ipw(
        SAMPLE, selection="x + z", link="probit", reference=pn.Survey(ROWS, weights="d")
    )
    assert_same(found.likelihood().head(1), probit.likelihood())


def slopes(function, theta, step=1e-4):
    shifts = step * np.eye(theta.size)
    return np.stack([(function(theta + h) - function(theta - h)) / (2 * step) for h in shifts], -1)


@FAMILIES
def test_against_a_dense_likelihood_with_numerical_derivatives(family):
    x, z, y = columns(SAMPLE, "x"), columns(SAMPLE, "x", "z"), SAMPLE[TARGETS[family]].to_numpy()
    new_x, new_z, d = columns(ROWS, "x"), columns(ROWS, "x", "z"), ROWS["d"].to_numpy()

    def likelihood(gamma, rest):
        a, m, rho = z @ gamma, x @ rest[:2], rest[2]
        if family == "binomial":
            return np.log(orthant(a, (2 * y - 1) * m, (2 * y - 1) * rho))
        joins = norm.logcdf((a + rho * (y - m) / rest[3]) / np.sqrt(1 - rho**2))
        return norm.logpdf(y, m, rest[3]) + joins

    def equations(theta):
        gamma, rest = theta[:3], theta[3:-1]
        odds = slopes(lambda g: norm.logcdf(z @ g) - norm.logsf(z @ g), gamma)
        outside = slopes(lambda g: norm.logsf(new_z @ g), gamma)
        mean = ndtr(new_x @ rest[:2]) if family == "binomial" else new_x @ rest[:2]
        own = slopes(lambda r: likelihood(gamma, r), rest)
        survey = [outside, np.zeros((d.size, rest.size)), mean - theta[-1]]
        return np.column_stack([odds, own, 0 * y]), np.column_stack(survey)

    def total(theta):
        of_sample, of_survey = equations(theta)
        return of_sample.sum(axis=0) + d @ of_survey

    start = [-1.2, 0.4, 0.8, *([3, 1, 0.5, 2] if family == "gaussian" else [-0.3, 0.6, 0.5]), 1]
    theta = root(total, start, method="lm").x
    jacobian, (of_sample, of_survey) = slopes(total, theta), equations(theta)
    meat, bread = of_sample.T @ of_sample, np.linalg.inv(jacobian)
    meat[:3, :3] = -jacobian[:3, :3]
    own = np.diag(bread @ meat @ bread.T)
    design = np.array([design_variance(ROWS, u) for u in bread @ of_survey.T])
    found = fit(family=family)
    assert triple(found.mean()) == pytest.approx(
        [theta[-1], own[-1] ** 0.5, design[-1] ** 0.5], 1e-5
    )
    table = found.coefficients()
    assert table["estimate"].to_numpy() == pytest.approx(theta[:-1], abs=1e-6)
    assert table["se"].to_numpy() == pytest.approx(np.sqrt(own + design)[:-1], rel=1e-5)
    rho = found.correlation(level=0.9).row(0, named=True)
    assert (rho["estimate"], rho["se"]) == table.filter(term="rho").select("estimate", "se").row(0)
    margin = 1.644854 * rho["se"] / (1 - theta[5] ** 2)
    assert rho["ci_upper"] == pytest.approx(np.tanh(np.arctanh(theta[5]) + margin), abs=1e-5)


def test_selection_is_rs_probit_when_half_the_population_joins(r):
    population, sample, _ = make(2, 3000, level=0.0)
    code = 'coef(summary(glm(joins == "true" ~ x + z, binomial("probit"), p)))[, 1:2]'
    estimate, se = r(code, p=population).reshape(2, 3)
    found = fit(sample, reference=pn.Population(population))
    table = found.coefficients()
    assert table["estimate"][:3].to_numpy() == pytest.approx(estimate, abs=1e-5)
    assert table["se"][:3].to_numpy() == pytest.approx(se, rel=0.02)
    resampled = found.update(variance=pn.Bootstrap(200)).coefficients()["se"]
    assert resampled.to_numpy() == pytest.approx(table["se"].to_numpy(), rel=0.2)
    uncorrected = found.update(variance=pn.Jackknife(60, fpc=False)).coefficients()["se"]
    assert uncorrected[2] > 1.25 * se[2]


@pytest.mark.parametrize(
    ("family", "variance"),
    [
        ("binomial", pn.Bootstrap(150)),
        ("gaussian", pn.Jackknife(80)),
        ("gaussian", pn.BRR(128)),
        ("gaussian", pn.MiniBootstrap(80)),
    ],
)
def test_replicates_agree_with_the_sandwich(family, variance):
    found = fit(family=family, variance=variance).mean(by="area")
    assert found["se"].to_numpy() == pytest.approx(
        fit(family=family).mean(by="area")["se"], rel=0.2
    )


@FAMILIES
@settings(max_examples=3)
@given(seed=st.integers(0, 100), scale=st.sampled_from([1e-9, 1e9]))
def test_order_scale_and_case_weights_do_not_matter(family, seed, scale):
    counts = np.random.default_rng(seed).choice(3, SAMPLE.height, p=[0.3, 0.5, 0.2])
    repeated = SAMPLE[np.repeat(np.arange(SAMPLE.height), counts)]
    weighted = SAMPLE.with_columns(pl.col("x") * scale, w=counts).reverse()
    found = fit(weighted, ROWS.with_columns(pl.col("x") * scale), family, case_weights="w")
    expected = fit(repeated, family=family)
    assert_same(found.mean(), expected.mean(), 1e-6)
    assert_same(found.correlation(), expected.correlation(), 1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (-1e9, 0), (1, 1e7)])
def test_the_units_of_the_target_do_not_matter(scale, shift):
    found, plain = fit(target=pl.col("y") * scale + shift), fit()
    estimate, se, _ = triple(found.mean())
    assert ((estimate - shift) / scale, se / abs(scale)) == pytest.approx(triple(plain.mean())[:2])
    rho = plain.correlation()["estimate"].item()
    assert found.correlation()["estimate"].item() == pytest.approx(rho * np.sign(scale))


def test_a_model_without_an_intercept():
    left, right = (fit(outcome=f"x + C(area){rest}") for rest in ("", " - 1"))
    assert_same(left.mean(), right.mean(), 1e-6)
    assert right.coefficients()["estimate"][4] == pytest.approx(left.coefficients()["estimate"][3])


def test_other_results():
    other = (1 - pl.col("binary")).alias("other")
    found = fit(family="binomial", target=["binary", other])
    means, imputed = found.mean(), found.imputed()
    assert means["estimate"].sum() == pytest.approx(1)
    assert found.correlation()["estimate"].sum() == pytest.approx(0, abs=1e-8)
    assert triple(found.proportion("binary"), 1) == pytest.approx(triple(means))
    assert triple(fit().proportion("binary"), 1) == pytest.approx(triple(means))
    share, se = means["estimate"][0], means["se"][0]
    odds = found.ratio("binary", "other").select("estimate", "se").row(0)
    assert odds == pytest.approx((share / (1 - share), se / (1 - share) ** 2))
    total = imputed["binary"].dot(imputed["d"])
    assert found.total()["estimate"][0] == pytest.approx(total)
    assert found.update(pop_size=7000).mean()["estimate"][0] == pytest.approx(total / 7000)
    assert_same(found.predict(ROWS), imputed)
    assert_same(found.update(start=found.coefficients()).mean(), means, 1e-7)
    assert found.summary().select("estimator", "converged").row(0) == ("heckman", True)
    assert fit(variance=None).correlation().select("se", "ci_lower").row(0) == (None, None)


def test_nothing_is_read_until_collect():
    def unreadable():
        raise AssertionError("read")

    found = fit(pl.defer(unreadable, schema=SAMPLE.schema))
    assert found.correlation().collect_schema() == fit().correlation().schema
    assert found.coefficients().collect_schema() == fit().coefficients().schema


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "x + z"}, "no exclusion restriction"),
        ({"selection": ["x", "z", pl.col("z") ** 2], "outcome": "x + z"}, "no exclusion"),
        ({"selection": "x + z + noise", "outcome": "x + z"}, "restriction is weak"),
    ],
)
def test_warns_without_an_exclusion_restriction(options, message):
    with pytest.warns(pn.NonprobWarning) as caught:
        fit(reference=pn.Population(POPULATION), **options).mean()
    assert message in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:There is no exclusion")
def test_the_higher_of_two_peaks_is_found_and_the_other_pointed_out():
    population, sample, _ = make(0, 3000, rho=-0.2)

    def rho(skew):
        y = (pl.col("x") + (skew * (pl.col("y") - 3 - pl.col("x")) / 2).exp()).alias("y")
        found = fit(sample, target=y, outcome="x + z", reference=pn.Population(population))
        return found.correlation()["estimate"].item()

    assert rho(0.3) > 0.8
    with pytest.warns(pn.NonprobWarning, match="almost as high"):
        assert rho(0.26) < 0


@pytest.mark.parametrize("level", [0, 2])
def test_a_separated_level_predicts_its_limit(level):
    sample = SAMPLE.with_columns(binary=pl.col("binary") * (pl.col("area") != level))
    found = fit(sample, family="binomial", outcome="x + C(area)")
    with pytest.warns(pn.NonprobWarning, match="separated"):
        areas = found.mean(by="area")
    assert areas["estimate"][level] < 1e-8
    assert areas["se"][level] < 1e-6
    assert areas["estimate"][1] == pytest.approx(
        POPULATION["binary"].mean(), abs=2 * areas["se"][1]
    )
    assert found.coefficients().filter(term="area[2]")["se"].item() is None


@FAMILIES
def test_a_correlation_of_one_is_refused(family):
    with pytest.raises(pn.ConvergenceError, match=r"tends to \+1"):
        fit(make(rho=1.0)[1], family=family).mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": pn.Totals({"x": 0, "z": 0}, size=6000)}, "Totals"),
        ({"family": "poisson", "target": "binary"}, "not one of"),
        ({"family": "binomial", "target": pl.col("binary") / 2}, "0 or 1"),
        ({"family": "binomial", "target": pl.col("binary") * 0}, "no clear maximum|tends to"),
        ({"target": pl.col("y") * 0 + 5}, "constant"),
        ({"selection": "x + y"}, "includes the target"),
        ({"max_iter": 1}, "max_iter=1"),
        ({"start": {"outcome": {"w": 1.0}}}, "no column 'w'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pn.NonprobError, match=message):
        fit(**options).mean()


@pytest.mark.filterwarnings("ignore:There is no exclusion")
def test_a_likelihood_that_is_flat_in_the_correlation_is_refused():
    with pytest.raises(pn.ConvergenceError, match="no clear maximum"):
        fit(family="binomial", selection="C(area)", outcome="C(area)").mean()


def test_results_that_do_not_apply():
    for result in (lambda f: f.quantile(0.5), pn.Fit.weights, pn.Fit.sensitivity):
        with pytest.raises(pn.OptionError, match="heckman"):
            result(fit())

"""The further methods of ipw, against dense computations."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize, root
from scipy.special import expit
from scipy.stats import norm

import polars_nonprob as pn
from tests.support import TERMS, assert_same, dense, dense_sandwich, design_variance, triple

LINKS = {"logit": expit, "probit": norm.cdf, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}
START = np.array([-1.5, 0, 0, 0, 0])


def ipw(world, sample=None, rows=None, **options):
    survey = world.design(world.rows if rows is None else rows)
    sample = world.sample if sample is None else sample
    return pn.ipw(sample, "y", **{"selection": TERMS, "reference": survey} | options)


def slope(function, eta):
    """A derivative by central differences of the fourth order."""
    near, far = (function(eta + h) - function(eta - h) for h in (1e-3, 2e-3))
    return (8 * near - far) / 12e-3


@pytest.mark.parametrize("link", LINKS)
def test_wvl_reference_values(shared, vacancies, link):
    expected = pl.read_csv(shared / "reference/expected.csv").filter(method="wvl", link=link)
    v = vacancies
    found = pn.ipw(
        v.sample, v.target, selection=v.terms, reference=v.survey, method="wvl", link=link
    )
    assert triple(found.mean()) == pytest.approx(triple(expected), abs=1e-8)


def test_wvl_names_an_overfull_level(world):
    rows = world.rows.with_columns(d=pl.when(g="a").then(1.0).otherwise("d"))
    with pytest.raises(pn.ConvergenceError, match=r"more units.*g\[a\]"):
        ipw(world, rows=rows, method="wvl", selection="g").mean()


@pytest.mark.parametrize("link", LINKS)
def test_two_arm_with_known_inclusion_and_coverage(world, link):
    sample = world.sample.with_columns(drawn=0.1 + 0.02 * pl.col("z").sin())
    x, z, y = dense(sample), dense(world.rows), sample["y"].to_numpy()
    d, drawn, chance = world.rows["d"].to_numpy(), sample["drawn"].to_numpy(), LINKS[link]
    c, cz = 0.9 - 0.2 * x[:, 4], 0.9 - 0.2 * z[:, 4]

    def of_sample(eta):
        return np.log(chance(eta) * c / (chance(eta) * c + 0.8 * drawn))

    def of_survey(eta):
        return np.log(0.8 / d / (chance(eta) * cz + 0.8 / d))

    def equations(theta):
        eta, residual = x @ theta[:5], y - theta[5]
        own = np.column_stack([slope(of_sample, eta)[:, None] * x, residual / (chance(eta) * c)])
        return own, np.column_stack([(slope(of_survey, z @ theta[:5]) / d)[:, None] * z, 0 * d])

    expected = dense_sandwich(
        equations, np.append(START, 2), world.rows, lambda t: 1 - chance(x @ t[:5]) * c
    )
    method = pn.TwoArm("drawn", coverage=0.9 - 0.2 * pl.col("flag"), reference_coverage=0.8)
    fit = ipw(world, sample, method=method, link=link)
    assert triple(fit.mean()) == pytest.approx(expected, rel=1e-5)
    best = minimize(lambda t: -of_sample(x @ t).sum() - of_survey(z @ t).sum(), START)
    np.testing.assert_allclose(fit.coefficients()["estimate"], best.x, atol=1e-4)


def test_two_arm_with_modelled_inclusion(world):
    x, z, y = dense(world.sample), dense(world.rows), world.sample["y"].to_numpy()
    d = world.rows["d"].to_numpy()

    def equations(theta):
        (p, q), (pz, qz) = (expit(theta[:10].reshape(2, 5) @ m.T) for m in (x, z))
        own = [((1 - p) * q / (p + q))[:, None] * x, 0 * x, (y - theta[10]) / p]
        survey = [-((1 - pz) * pz / (pz + qz) / d)[:, None] * z, (1 / d - qz)[:, None] * z, 0 * d]
        return np.column_stack(own), np.column_stack(survey)

    start = np.array([*START, *START, 2])
    expected = dense_sandwich(equations, start, world.rows, lambda t: 1 - expit(x @ t[:5]))
    assert triple(ipw(world, method="two_arm").mean()) == pytest.approx(expected, rel=1e-6)


def test_two_arm_on_a_census_is_wvl(world):
    fit = ipw(world, method="two_arm", reference=pn.Population(world.population))
    assert_same(fit.mean(), fit.update(method="wvl").mean())


def test_two_arm_checks_what_is_known(world):
    sample = world.sample.with_columns(drawn=0.1)
    with pytest.raises(pn.InputError, match="differs from one over the weight"):
        ipw(world, sample, world.rows.with_columns(drawn=0.1), method=pn.TwoArm("drawn")).mean()
    with pytest.raises(pn.InputError, match=r"inclusion: 'x' runs from -"):
        ipw(world, rows=world.rows, method=pn.TwoArm("x")).mean()
    with pytest.warns(pn.NonprobWarning, match="The weights sum to"):
        ipw(world, sample, method=pn.TwoArm(pl.col("drawn") / 2)).mean()


@pytest.fixture(scope="module")
def linked(world):
    return world.rows.with_columns(in_sample=pl.col("x").is_in(world.sample["x"].implode()))


@pytest.mark.parametrize("link", LINKS)
def test_membership(world, linked, link):
    x, z, y, chance = dense(world.sample), dense(linked), world.sample["y"].to_numpy(), LINKS[link]
    d, member = linked["d"].to_numpy(), linked["in_sample"].to_numpy()

    def h(matrix, theta):
        p = chance(matrix @ theta)
        return (slope(chance, matrix @ theta) / (p * (1 - p)))[:, None] * matrix

    def scores(theta):
        return (member - chance(z @ theta))[:, None] * h(z, theta)

    def mean(theta):
        return np.average(y, weights=1 / chance(x @ theta))

    theta = root(lambda t: d @ scores(t), START, tol=1e-12).x
    steps = 1e-4 * np.eye(5)
    jacobian = np.column_stack([d @ (scores(theta + s) - scores(theta - s)) / 2e-4 for s in steps])
    b = -np.linalg.solve(jacobian.T, [(mean(theta + s) - mean(theta - s)) / 2e-4 for s in steps])
    p = chance(x @ theta)
    # Joining the sample moves the mean directly, and through the population's scores.
    influence = (y - mean(theta)) / p / (1 / p).sum() + h(x, theta) @ b
    parts = (1 - p) @ influence**2, design_variance(linked, scores(theta) @ b)
    fit = ipw(world, rows=linked, method="membership", link=link)
    assert triple(fit.mean()) == pytest.approx((mean(theta), *np.sqrt(parts)), rel=1e-5)


def test_membership_in_a_census_is_maximum_likelihood(world):
    joined = pl.col("x").is_in(world.sample["x"].implode())
    census = pn.Population(world.population.with_columns(joined=joined))
    fit = ipw(world, reference=census, method=pn.Membership("joined"), variance=pn.Jackknife(20))
    assert fit.mean()["se"][0] == pytest.approx(fit.update(method="mle").mean()["se"][0], rel=1e-3)
    fit = fit.update(variance="analytic")
    assert_same(fit.mean(), fit.update(method="mle").mean())


def test_membership_checks_the_column(world, linked):
    with pytest.raises(pn.OptionError, match=r"no 'in_sample'.*pn.Membership\('column'\)"):
        ipw(world, method="membership")
    with pytest.raises(pn.InputError, match="'psu' runs from 0 to 14"):
        ipw(world, method=pn.Membership("psu")).mean()
    none_in_a = pn.Membership(pl.col("in_sample") & (pl.col("g") != "a"))
    with pytest.raises(pn.ConvergenceError, match=r"no member.*g\[a\]"):
        ipw(world, rows=linked, method=none_in_a).mean()
    with pytest.warns(pn.NonprobWarning, match="puts the sample's size at"):
        ipw(world, rows=linked, method=pn.Membership(pl.col("psu") < 9)).mean()


def predictors(world, case=1.0, d=None):
    """The linear predictors of the pseudo-likelihood in the sample and the survey."""
    x, z, d = dense(world.sample), dense(world.rows), world.rows["d"].to_numpy() if d is None else d
    totals = (case * np.ones(len(x))) @ x
    theta = root(lambda t: totals - (d * expit(z @ t)) @ z, START, tol=1e-12).x
    return x @ theta, z @ theta, d


def test_classes_weigh_by_population_over_sample(world):
    own, other, d = predictors(world)
    values = np.concatenate([own, other])
    order = np.argsort(values)
    mixed = np.concatenate([np.full(own.size, 1 / own.size), d / d.sum()])[order].cumsum() / 2
    cuts = values[order][mixed.searchsorted(np.arange(1, 5) / 5)]
    mine, theirs = cuts.searchsorted(own), cuts.searchsorted(other)
    fit = ipw(world, method=pn.Classes(5))
    expected = (np.bincount(theirs, d) / np.bincount(mine))[mine]
    np.testing.assert_allclose(fit.weights()["weight"], expected, rtol=1e-10)
    np.testing.assert_allclose(fit.weights()["propensity"], expit(own), rtol=1e-8)
    assert fit.summary().select("method", "classes").row(0) == ("classes", 5)


@pytest.mark.parametrize("method", [pn.Classes(40), pn.Kernel(0.001)])
def test_classes_and_kernel_on_few_cells_are_poststratification(world, method):
    cells = pn.poststratify(world.sample, "y", on="g + flag", reference=world.survey)
    assert_same(ipw(world, selection="g + flag", method=method).mean(), cells.mean(), 1e-7)


@pytest.mark.parametrize("method", ["classes", "kernel"])
def test_a_constant_propensity_gives_equal_weights(world, method):
    found = ipw(world, selection="1", method=method).mean()
    assert found["estimate"][0] == pytest.approx(found["naive"][0], rel=1e-12)


def kernel_weights(world, bandwidth, case=1.0, d=None):
    own, other, d = predictors(world, case, d)
    kernel = np.exp(-0.5 * ((other[:, None] - own) / bandwidth) ** 2) * case
    return (d / kernel.sum(axis=1)) @ kernel


def test_kernel_weights(world):
    fit = ipw(world, method="kernel")
    bandwidth = predictors(world)[0].std() / world.rows.height ** (1 / 3)
    assert fit.summary()["bandwidth"][0] == pytest.approx(bandwidth)
    weights = fit.weights()["weight"].to_numpy()
    np.testing.assert_allclose(weights, kernel_weights(world, bandwidth), rtol=5e-3)
    assert weights.sum() == pytest.approx(world.rows["d"].sum(), rel=1e-12)


def test_kernel_replicates_follow_true_refits(world):
    """The survey's own replicates, in which the dense estimator is refitted from scratch.

    The kernel is wide, so that refits do not also show the noise of single outcomes.
    """
    d, y = world.rows["d"].to_numpy(), world.sample["y"].to_numpy()
    changed = d * np.random.default_rng(0).uniform(0.9, 1.1, (15, d.size))
    means = [np.average(y, weights=kernel_weights(world, 0.3, d=w)) for w in (d, *changed)]
    rows = world.rows.with_columns(pl.Series(f"r{k}", w) for k, w in enumerate(changed))
    survey = pn.Survey(rows, weights="d", replicates=pn.Replicates(pl.col(r"^r\d+$"), scale=1))
    found = ipw(world, reference=survey, method=pn.Kernel(0.3)).mean()["se_reference"][0]
    assert found == pytest.approx(np.linalg.norm(np.subtract(means[1:], means[0])), rel=0.1)


@pytest.mark.parametrize("method", ["wvl", "two_arm", "membership", "classes", "kernel"])
def test_bootstrap_agrees_with_the_sandwich_and_doubly_robust_takes_the_method(
    world, linked, method
):
    fit = ipw(world, rows=linked, method=method)
    se = fit.update(variance=pn.Bootstrap(150)).mean()["se"][0]
    assert se == pytest.approx(fit.mean()["se"][0], rel=0.2)
    robust = pn.doubly_robust(
        world.sample,
        "y",
        selection=TERMS,
        outcome="1",
        reference=world.design(linked),
        method=method,
    )
    assert_same(robust.mean(), fit.mean(), 1e-7)

"""Against dense computations that share no code with the package."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from scipy.special import eval_sh_legendre, expit

import polars_nonprob as pn
from polars_nonprob.inference.replicates.sample import Units
from polars_nonprob.kernels.tilted import tilted_moments
from polars_nonprob.methods.nonignorable.pseudo_population import PseudoPopulation
from polars_nonprob.methods.nonignorable.uniformity_kernels import transform
from tests.methods.nonignorable.support import case, estimate, matrix
from tests.support import dense_sandwich, triple

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
inexact = pytest.mark.filterwarnings("ignore:The constraints have no exact")


def integral(level, slope, power, upper=40.0):
    def density(e):
        return e**power * np.exp(-e * e / 2) * expit(level + slope * e) / np.sqrt(2 * np.pi)

    points = [point for point in np.arange(-12, 12.0) if point < upper]
    return integrate.quad(density, -40, upper, points=points, epsabs=1e-22, full_output=1)[0]


@given(st.floats(-15, 8), st.floats(-8, 8))
def test_quadrature_and_its_derivatives(level, slope):
    def moments(a, b):
        return tilted_moments(np.array([[a]]), np.array([[b]]))

    chance, *found = moments(level, slope)
    assert chance.item() == pytest.approx(integral(level, slope, 0), rel=1e-8)
    for power, moment in enumerate(found, 1):
        expected = integral(level, slope, power) / chance.item()
        assert moment.value.item() == pytest.approx(expected, abs=1e-7)
        for derivative, (a, b) in zip(moment[1:], 1e-4 * np.eye(2), strict=True):
            up, down = (moments(level + s * a, slope + s * b)[power].value for s in (1, -1))
            assert derivative.item() == pytest.approx((up - down).item() / 2e-4, abs=1e-4)


@given(st.floats(-6, 4), st.floats(-3, 3), st.floats(-9, 9))
def test_the_transform_is_the_distribution_function(level, slope, residual):
    share = integral(level, slope, 0, residual) / integral(level, slope, 0)
    observed, _ = transform(*np.array([[level], [slope], [residual]]))
    degree = np.arange(1, 6)
    expected = np.sqrt(2 * degree + 1) * eval_sh_legendre(degree, share)
    assert observed[4:, 0] == pytest.approx(expected, abs=1e-3)


def in_sample(data, frame, phi, beta):
    """Values of y, and each one's probability in the sample, for each row."""
    mean = (matrix(frame, "x", "z") @ beta[:3])[:, None]
    if data.family == "gaussian":
        y, mass = mean + beta[3] * NODES, WEIGHTS / WEIGHTS.sum()
    else:
        y, mass = np.array([0.0, 1.0]) + 0 * mean, expit(mean * [-1, 1])
    mass = mass * expit((matrix(frame, "x") @ phi[:2])[:, None] + phi[2] * y)
    return y, mass / mass.sum(axis=1, keepdims=True), mass.sum(axis=1)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_coefficients_maximise_the_constrained_likelihood(family):
    data = case(family)
    sample, y = data.sample, data.sample["y"].to_numpy()
    x, z = matrix(sample, "x", "z"), matrix(sample, "x", "y")
    means = matrix(data.population, "x", "z").mean(axis=0)

    def loss(theta):
        phi, beta, mean = theta[:3], theta[3:], x @ theta[3:6]
        if family == "gaussian":
            density = stats.norm.pdf(y, mean, beta[3])
        else:
            density = expit((2 * y - 1) * mean)
        return -np.log(expit(z @ phi) * density / in_sample(data, sample, phi, beta)[2]).mean()

    def constraints(theta):
        return x.T @ (1 / expit(z @ theta[:3])) / data.population.height - means

    start = [-1.5, 0, 0, 0, 0, 1, 1][: 7 if family == "gaussian" else 6]
    best = optimize.minimize(
        loss, start, method="SLSQP", constraints={"type": "eq", "fun": constraints}, tol=1e-13
    )
    fit = data.fit(reference=data.totals)
    assert fit.coefficients()["estimate"].to_numpy() == pytest.approx(best.x, abs=1e-5)
    new = data.rows.head(5)
    chance = in_sample(data, new, best.x[:3], best.x[3:])[2]
    assert fit.predict(new)["propensity"].to_numpy() == pytest.approx(chance, rel=1e-4)


@pytest.mark.parametrize("kind", ["model", "hajek", "greg", "ei", "population"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_estimates_and_variances_match_a_dense_sandwich(family, kind):
    data = case(family)
    sample, rows, y = data.sample, data.rows, data.sample["y"].to_numpy()
    x, z, known = matrix(sample, "x", "z"), matrix(sample, "x", "y"), matrix(rows, "x", "z")

    def equations(theta):
        phi, beta, mean = theta[:3], theta[3:-1], theta[-1]
        k, fitted = 1 / expit(z @ phi), x @ beta[:3]
        values, mass, _ = in_sample(data, sample, phi, beta)
        residual = y - (values * mass).sum(axis=1)
        scores = [k[:, None] * x, residual[:, None] * x]
        if family == "gaussian":
            scores.append((y - fitted) ** 2 - (mass * (values - fitted[:, None]) ** 2).sum(axis=1))
        # The constraints hold, so the three weighting estimators are one.
        own, other = k * (y - mean), np.zeros(rows.height)
        if kind == "model":
            other = known @ beta[:3]
            own, other = 0 * k, (other if family == "gaussian" else expit(other)) - mean
        elif kind == "population":
            values, mass, _ = in_sample(data, rows, phi, beta)
            own, other = k * residual, (values * mass).sum(axis=1) - mean
        none = np.zeros((rows.height, beta.size))
        return np.column_stack([*scores, own]), np.column_stack([-known, none, other])

    fit = data.fit(estimator=kind)
    start = np.append(fit.coefficients()["estimate"], 0) + 0.01
    expected = dense_sandwich(equations, start, rows, lambda theta: 1 - expit(z @ theta[:3]))
    assert triple(fit.mean()) == pytest.approx(expected, rel=1e-6)


@inexact
def test_the_weighting_estimators_follow_their_formulas_when_constraints_are_left_over():
    data = case()
    fit = data.fit(outcome="x + z + w", reference=data.totals, estimator="hajek")
    k, y = 1 / fit.weights()["propensity"].to_numpy(), data.sample["y"].to_numpy()
    x, size = matrix(data.sample, "x", "z", "w"), data.population.height
    means = matrix(data.population, "x", "z", "w").mean(axis=0)
    gap = k @ x / size - means
    assert gap[:2] == pytest.approx(0, abs=1e-9)
    assert np.abs(gap[2:]).min() > 1e-3
    slopes = np.linalg.solve(x.T @ (k[:, None] * x), x.T @ (k * y))
    expected = {
        "hajek": k @ y / k.sum(),
        "greg": k @ y / k.sum() - slopes @ gap,
        "ei": (y.sum() + (size - y.size) * np.average(y, weights=k - 1)) / size,
    }
    for kind, value in expected.items():
        assert estimate(fit.update(estimator=kind)) == pytest.approx(value, rel=1e-9)

    z, metric = matrix(data.sample, "x"), np.linalg.inv(x.T @ x / y.size)

    def distance(tilt):
        def gaps(alpha):
            return x.T @ (1 / expit(z @ alpha + tilt * y)) / size - means

        left = gaps(optimize.fsolve(lambda alpha: gaps(alpha)[:2], [-2, 0], xtol=1e-12))
        return np.sqrt(left @ metric @ left)

    best = optimize.minimize_scalar(distance, bounds=(0, 1), options={"xatol": 1e-9})
    assert fit.coefficients()["estimate"][2] == pytest.approx(best.x, abs=1e-6)
    assert fit.summary()["constraint_gap"][0] == pytest.approx(best.fun, rel=1e-6)


@inexact
def test_empirical_likelihood_masses_are_optimal():
    data = case()
    fit = data.fit(outcome="x + z + w", reference=data.totals, method="empirical_likelihood")
    weight, chance = fit.weights().select("weight", "propensity").to_numpy().T
    columns = np.column_stack([matrix(data.sample, "x", "z", "w"), chance])
    totals = [*matrix(data.population, "x", "z", "w").sum(axis=0), data.sample.height]
    assert weight @ columns == pytest.approx(totals, abs=1e-6)
    # A feasible point maximises Σ log p if 1/p is a combination of the constraints.
    assert np.linalg.lstsq(columns, 1 / weight)[1][0] < 1e-18
    assert np.abs(weight * chance - 1).max() > 0.01
    assert estimate(fit) == pytest.approx(np.average(data.sample["y"], weights=weight))


def respondents(data):
    chance = expit(0.6 - 0.6 * data.rows["z"].to_numpy())
    rows = data.rows.filter(np.random.default_rng(1).random(chance.size) < chance)
    return rows, pn.Survey(rows, weights="d", strata="stratum", clusters="psu")


def test_the_totals_of_the_response_model_need_a_size():
    data = case()
    _, survey = respondents(data)
    fit = data.fit(method="two_sample", reference=survey, response="z", totals=data.totals)
    means = {"z": data.population["z"].mean()}
    with pytest.raises(pn.InputError, match="size= of the totals"):
        fit.update(totals=pn.Totals.from_means(means)).mean()
    sized = fit.update(totals=pn.Totals.from_means(means, size=data.population.height))
    assert sized.mean()["estimate"].item() == pytest.approx(fit.mean()["estimate"].item())


def test_the_two_sample_likelihood_matches_a_dense_solution():
    data = case()
    rows, survey = respondents(data)
    fit = data.fit(
        outcome="x + z + w", method="two_sample", reference=survey, response="z", totals=data.totals
    )
    y, d, z = data.sample["y"].to_numpy(), rows["d"].to_numpy(), matrix(data.sample, "x", "y")
    x, u = (matrix(frame, "x", "z", "w") for frame in (data.sample, rows))
    t, totals = matrix(rows, "z"), matrix(data.population, "z").sum(axis=0)

    def profile(theta):
        """The likelihood, maximised over the masses through its convex dual."""
        k, e = 1 / expit(z @ theta[:3]), d / expit(t @ theta[3:])
        own = np.column_stack([k[:, None] * x, 0 * z[:, :2], 1 + 0 * k, 0 * k])
        other = np.column_stack([-e[:, None] * u, e[:, None] * t, 0 * e, 1 + 0 * e])
        both, target = np.vstack([own, other]), [0, 0, 0, 0, *totals, k.size, e.size]
        dual = np.array([0, 0, 0, 0, 0, 0, 1.0, 1.0])
        for _ in range(10):
            mass = 1 / (both @ dual)
            dual += np.linalg.solve(both.T @ (mass[:, None] ** 2 * both), mass @ both - target)
        return np.log(mass).sum(), mass[: k.size] * k

    theta = fit.coefficients()["estimate"].to_numpy()
    best, weight = profile(theta)
    for step in 1e-5 * np.eye(5):
        up, down = profile(theta + step)[0], profile(theta - step)[0]
        assert max(up, down) < best
        assert abs(up - down) / 2e-5 < 1e-4
    assert best < -0.01
    assert estimate(fit) == pytest.approx(np.average(y, weights=weight), rel=1e-8)
    k = 1 / expit(z @ theta[:3])
    assert estimate(fit.update(estimator="hajek")) == pytest.approx(np.average(y, weights=k))


def test_the_two_sample_variance_allows_for_the_response_model():
    data = case()
    rows, survey = respondents(data)
    y, z = data.sample["y"].to_numpy(), matrix(data.sample, "x", "y")
    x, u, t = matrix(data.sample, "x", "z"), matrix(rows, "x", "z"), matrix(rows, "z")
    # One more row of the sample, with no variance, carries the known totals.
    known = [0, 0, 0, *-matrix(data.population, "z").sum(axis=0), 0]

    def equations(theta):
        k, e = 1 / expit(z @ theta[:3])[:, None], 1 / expit(t @ theta[3:5])[:, None]
        own = np.column_stack([k * x, 0 * x[:, :2], k[:, 0] * (y - theta[5])])
        return np.vstack([own, known]), np.column_stack([-e * u, e * t, 0 * e])

    def factor(theta):
        return np.append(1 - expit(z @ theta[:3]), 0)

    expected = dense_sandwich(equations, np.array([-2, 0.3, 0.3, 0.5, -0.5, 1]), rows, factor)
    fit = data.fit(method="two_sample", reference=survey, response="z", totals=data.totals)
    assert triple(fit.mean()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["empirical_likelihood", "two_sample"])
def test_the_empirical_likelihoods_are_weighting_when_just_identified(method):
    expected = triple(case().fit(estimator="hajek").mean())
    assert triple(case().fit(method=method).mean()) == pytest.approx(expected, rel=1e-7)


def test_a_simulated_truth_is_recovered_with_an_interaction():
    data = case(size=60_000, log_odds=lambda x, y: -1 + 0.3 * x + (0.4 - 0.15 * x) * y)
    extra = (pl.col("x") * pl.col("z")).alias("xz")
    fit = data.fit(
        selection="x * y",
        outcome=["x", "z", extra],
        reference=pn.Population(data.population),
    )
    found = fit.coefficients()
    truth = [-1, 0.3, 0.4, -0.15, 1, 0.5, 1.2, 0, np.hypot(1, 0.4)]
    assert found["term"].to_list()[:4] == ["Intercept", "x", "y", "x:y"]
    assert (np.abs(found["estimate"].to_numpy() - truth) < 4 * found["se"].to_numpy()).all()
    assert found["se"].max() < 0.03
    assert estimate(fit) == pytest.approx(data.population["y"].mean(), abs=0.04)


def test_pseudo_population_draws_have_the_moments_of_selection():
    counts, chance = np.array([1, 1, 3, 0.4, 1]), np.array([0.25, 0.7, 0.11, 0.9, 1.0])
    units = Units(np.repeat(counts, 40_000), np.repeat(1 - chance, 40_000), 0, np.ones(1))
    drawn = PseudoPopulation(0, 1.0).draw(0, units).reshape(5, -1)
    assert drawn.mean(axis=1) == pytest.approx(counts, rel=0.02)
    assert drawn.var(axis=1) == pytest.approx(counts * (1 - chance), rel=0.04)
    assert set(drawn[0]) == {0, 1, 2, 3, 4}

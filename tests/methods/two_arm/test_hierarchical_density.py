"""The compiled log posterior, against finite differences and a dense density from SciPy."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import expit, logit

from polars_nonprob.methods.two_arm import kernels as k
from polars_nonprob.methods.two_arm.cells import Cells
from polars_nonprob.methods.two_arm.columns import Group
from polars_nonprob.methods.two_arm.density import Density

GROUPS = [
    Group("intercept", "", np.arange(1)),
    Group("linear", "linear", np.arange(1, 3)),
    Group("spline", "x", np.arange(3, 7)),
    Group("spline", "z", np.arange(7, 10)),
    Group("varying", "area", np.arange(10, 13)),
]
KINDS = ["normal", "logistic", "clw", "wvl"]


def make(kind, seed=0, size=60):
    """Each cell has some units of the sample and one row of the survey, a few of them certain."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((size, 13)) * (rng.random((size, 13)) < 0.6)
    x[:, 0] = 1
    d = np.where(np.arange(size) < 5, 1.0, 1 + np.exp(rng.normal(2, 1, size)))
    amounts, modelled = np.zeros((size, 8)), kind in ("normal", "logistic")
    amounts[:, k.SAMPLE], amounts[:, k.INVERSE] = rng.integers(3, size=size), 1
    amounts[:, k.REFERENCE] = 1 if modelled else d
    if modelled:
        amounts[:, k.CERTAIN], amounts[:, k.OBSERVED] = d == 1, d > 1
        amounts[d > 1, k.LOGIT] = logit(1 / d[d > 1])
        amounts[:, k.WEIGHTS], amounts[:, k.SQUARES] = d, d**2
    dispersion = float(kind == "logistic")
    cells = Cells(sparse.csr_array(x), amounts, kind == "clw", modelled, 0.0, dispersion)
    return Density.of(cells, GROUPS, 0.1), x, d


def differences(function, point):
    steps = 1e-5 * np.eye(point.size)
    return np.array([(function(point + h) - function(point - h)) / 2e-5 for h in steps])


def near(density, seed):
    return density.start + np.random.default_rng(seed).standard_normal(density.start.size)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_gradient_matches_finite_differences(kind, seed):
    density = make(kind, seed)[0]
    point = near(density, seed)
    expected = differences(lambda at: density(at)[0], point)
    np.testing.assert_allclose(density(point)[1], expected, rtol=1e-6, atol=1e-6)


def natural(kind, density, x, d, point):
    """The log posterior of the coefficients and the log scales, from the model's statement."""
    values, cells = density.parameters(point), density.cells
    raw = np.exp(point[density.pull.size :])
    scale = {(s.model, s.name): value for s, value in zip(density.priors.scales, raw, strict=True)}
    total = 0.0
    for (_, name), value in scale.items():
        total += stats.t.logpdf(value, 1 if "spline" in name else 3) + np.log(value)
    for arm, model in enumerate(["selection", "survey"][: 1 + cells.modelled]):
        theta, overall = values[13 * arm : 13 * arm + 13], scale[model, "sd(splines)"]
        total += stats.norm.logpdf(theta[0], density.priors.centre[13 * arm], 5)
        for part, sd in [
            (theta[1:3], scale[model, "sd(linear)"]),
            (np.diff(theta[3:7], prepend=0), overall * scale[model, "sd(spline x)"]),
            (np.diff(theta[7:10], prepend=0), overall * scale[model, "sd(spline z)"]),
            (theta[10:], scale[model, "sd(varying area)"]),
        ]:
            total += stats.norm.logpdf(part, 0, (sd**-2 + 1 / 25) ** -0.5).sum()
    own, units = expit(x @ values[:13]), cells.amounts[:, k.SAMPLE]
    if kind == "clw":
        return total + units @ logit(own) + d @ np.log1p(-own)
    other, rows = 1.0, d
    if kind == "normal":
        mu, phi = x @ values[13:26], values[-1]
        other, rows = expit(mu - phi**2 / 2), np.ones(d.size)
        total += stats.norm.logpdf(logit(1 / d[5:]), mu[5:], phi).sum()
        total += stats.norm.logsf(logit(0.99), mu[:5], phi).sum()
    if kind == "logistic":
        chance, other = expit(x @ values[13:26]), 1 / cells.amounts[:, k.INVERSE]
        total += (np.log(chance) + (d - 1) * np.log1p(-chance)).sum() / cells.dispersion
        rows = d * other
    return total + units @ np.log(own / (own + other)) + rows @ np.log(other / (own + other))


@pytest.mark.parametrize("kind", KINDS)
def test_density_is_the_model_under_a_change_of_variables(kind):
    density, x, d = make(kind)
    size, gaps = density.pull.size, []
    for seed in range(4):
        point = near(density, seed)
        jacobian = differences(density.parameters, point)[:size, :size]
        expected = natural(kind, density, x, d, point) + np.linalg.slogdet(jacobian)[1]
        gaps.append(density(point)[0] - expected)
    assert np.ptp(gaps) < 1e-6


def test_coordinates_make_the_coefficients_nearly_standard_normal():
    density = make("wvl", size=2000)[0]
    size = density.pull.size
    curvature = -differences(lambda at: density(at)[1], density.start)[:size, :size]
    np.testing.assert_allclose(np.linalg.eigvalsh(curvature), 1, atol=0.3)


def test_a_certainty_unit_far_below_its_limit_keeps_a_finite_slope():
    amounts = np.zeros((1, 8))
    amounts[0, k.CERTAIN] = 1
    cells = Cells(sparse.csr_array(np.ones((1, 1))), amounts, False, True, 0.0)
    value, gradient = cells.log_likelihood(np.array([0.0, -2.0]), 0.1)
    past = (logit(0.99) + 2) / 0.1
    assert value == pytest.approx(stats.norm.logsf(past))
    assert gradient[1] == pytest.approx(10 * np.exp(stats.norm.logpdf(past) - value))

"""The sandwich of a posterior, against each row's covariance with the estimate over the draws."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.special import expit, logit

import polars_nonprob as pn
from tests.support import dense_sandwich, design_variance

LONG = {"chains": 1, "draws": 4000, "warmup": 200, "target_accept": 0.8}
SHORT = {"chains": 1, "draws": 600, "warmup": 150}
# Whether so short a chain passes the checks is chance, and its draws differ between machines.
pytestmark = pytest.mark.filterwarnings("ignore:The chains may not represent")


def make(size=8000, areas=6):
    """The survey's weights are noisy, and its clusters differ in g."""
    rng = np.random.default_rng(0)
    g, area = rng.integers(3, size=size), rng.integers(areas, size=size)
    effect = 0.6 * np.linspace(-1, 1, areas)[area]
    units = pl.DataFrame({"g": g, "area": area, "half": rng.integers(2, size=size)}).with_columns(
        y=1 + 2 * g + 2 * effect + rng.standard_normal(size),
        d=1 + rng.lognormal(3 - 0.4 * g, 0.7),
        stratum=rng.integers(2, size=size),
        psu=rng.integers(12, size=size) + 6 * g,
    )
    sample = units.filter(rng.logistic(size=size) < -2.8 + 0.6 * g + effect)
    return sample, units.filter(rng.random(size) < 1 / units["d"].to_numpy())


SAMPLE, ROWS = make()


def fitted(sample=SAMPLE, rows=ROWS, **options):
    survey = pn.Survey(rows, weights="d", strata="stratum", clusters="psu")
    return pn.two_arm(sample, "y", selection="C(g)", reference=survey, **options)


def columns(frame):
    g, area = (frame[name].to_numpy()[:, None] for name in ("g", "area"))
    return np.hstack([np.ones_like(g), g == [1, 2], area == np.arange(area.max() + 1)])


class Dense:
    """The (draws, rows) probabilities and log likelihoods of both sources."""

    def __init__(self, fit, likelihood="exact", sample=SAMPLE, rows=ROWS):
        self.rows, self.d, draws = rows, rows["d"].to_numpy(), fit.draws()

        def predictors(model):
            found = draws.filter(~pl.col("term").str.starts_with("sd("), model=model)["value"]
            theta = found.to_numpy().reshape(draws["draw"].max(), -1)
            return [theta @ columns(frame)[:, : theta.shape[1]].T for frame in (sample, rows)]

        self.pi, pi = map(expit, predictors("selection"))
        if likelihood == "clw":
            self.logs = logit(self.pi), self.d * np.log(1 - pi)
        elif likelihood == "wvl":
            self.logs = np.log(self.pi / (1 + self.pi)), -self.d * np.log(1 + pi)
        elif np.ptp(self.d) == 0:
            rho = 1 / self.d[0]
            self.logs = np.log(self.pi / (self.pi + rho)), np.log(rho / (pi + rho))
        else:
            mu, phi = predictors("survey"), draws.filter(term="sd(residual)")["value"].to_numpy()
            rho, self.rho = (expit(m - phi[:, None] ** 2 / 2) for m in mu)
            normal = stats.norm(mu[1], phi[:, None])
            weights = np.where(
                self.d == 1, normal.logsf(logit(0.99)), normal.logpdf(logit(1 / self.d))
            )
            self.logs = (
                np.log(self.pi / (self.pi + rho)),
                np.log(self.rho / (pi + self.rho)) + weights,
            )

    def errors(self, estimates, of_sample, of_survey=0.0):
        """Both standard errors, from the estimate by draw and the influences at fixed weights."""
        centred = (estimates - estimates.mean()) / estimates.size
        sample, survey = of_sample + centred @ self.logs[0], of_survey + centred @ self.logs[1]
        own = (1 - self.pi.mean(axis=0)) @ sample**2
        return np.sqrt([own, design_variance(self.rows, survey / self.d)])

    def mean(self, y, kept=1.0):
        """A weighted mean by draw, and its influences."""
        weights, fixed = kept / self.pi, kept / self.pi.mean(axis=0)
        influence = fixed * (y - np.average(y, weights=fixed)) / fixed.sum()
        return np.array(weights @ y / weights.sum(axis=1)), influence


def assert_errors(frame, expected, row=0):
    """Equal within the draws' Monte Carlo error, but for the error of shrinking in se_sample."""
    se, sample, reference = frame.select("se", "se_sample", "se_reference").row(row)
    assert reference == pytest.approx(expected[1], rel=0.08)
    assert 0.98 * expected[0] < sample < np.hypot(expected[0], 0.2 * se)


@pytest.fixture(scope="module")
def exact():
    fit = fitted(survey_model="normal", **LONG)
    return fit, Dense(fit)


Y, HALF = SAMPLE["y"].to_numpy(), SAMPLE["half"].to_numpy()


def test_statistics_of_the_exact_likelihood(exact):
    fit, dense = exact
    assert_errors(fit.mean(), dense.errors(*dense.mean(Y)))
    assert_errors(fit.total(), dense.errors((1 / dense.pi) @ Y, Y / dense.pi.mean(axis=0)))
    first, second = (dense.mean(Y, k == HALF) for k in range(2))
    assert_errors(fit.mean(by="half"), dense.errors(*second), 1)
    difference = (b - a for a, b in zip(first, second, strict=True))
    assert_errors(fit.contrast("half"), dense.errors(*difference))
    shares = fit.proportion((pl.col("y") > 3).alias("high"))
    assert_errors(shares, dense.errors(*dense.mean(1.0 * (Y > 3))), 1)


def test_clusters_of_the_sample(exact):
    fit, dense = exact
    homes = SAMPLE.with_columns(home=pl.col("y").rank("ordinal") // 4)
    estimates, fixed = dense.mean(Y)
    influence = fixed + (estimates - estimates.mean()) @ dense.logs[0] / estimates.size
    influence *= np.sqrt(1 - dense.pi.mean(axis=0))
    totals = np.bincount(homes["home"], influence)
    alone = fit.update(frame=homes, **SHORT)
    added = alone.update(clusters="home").mean()["se_sample"] ** 2 - alone.mean()["se_sample"] ** 2
    # The short chain's draws differ between machines.
    assert added[0] == pytest.approx(totals @ totals - influence @ influence, rel=0.25)


def test_skipped_answers_still_move_the_weights(exact):
    fit, dense = exact
    answered = fit.update(frame=SAMPLE.with_columns(pl.when(half=1).then("y")), target_nulls="skip")
    assert_errors(answered.mean(), dense.errors(*dense.mean(Y, HALF)))


@pytest.mark.parametrize("survey_weights", ["fixed", "smoothed"])
def test_pooled_totals(exact, survey_weights):
    (fit, dense), observed = exact, ROWS["y"].to_numpy()
    d = 1 / dense.rho if survey_weights == "smoothed" else dense.d[None]
    totals = (1 / dense.pi) @ Y + d @ observed
    expected = dense.errors(totals, Y / dense.pi.mean(axis=0), d.mean(axis=0) * observed) / 2
    assert_errors(fit.pooled(statistic="total", survey_weights=survey_weights), expected)


def test_rows_below_the_threshold_still_move_the_weights():
    """The threshold leaves out g = 0, whose rows inform the intercepts of the areas."""
    fit = fitted(varying="area", survey_model="normal", threshold=0.3, **LONG)
    dense, kept = Dense(fit), fit.weights()["weight"].to_numpy() > 0
    assert not kept[SAMPLE["g"] == 0].any()
    assert_errors(fit.mean(), dense.errors(*dense.mean(Y, kept)))


@pytest.mark.parametrize("likelihood", ["clw", "wvl"])
def test_pseudo_likelihoods(likelihood):
    fit = fitted(likelihood=likelihood, adjust=False, **LONG)
    dense = Dense(fit, likelihood)
    expected = dense.errors(*dense.mean(Y))
    assert_errors(fit.mean(), expected)
    assert_errors(fit.update(adjust=True, **SHORT).mean(), expected)


def test_equal_weights_and_the_error_of_shrinking():
    """The priors leave g and the areas out of balance, which no row's influence shows."""
    rows = ROWS.with_columns(d=20.0)
    fit = fitted(rows=rows, varying="area", **LONG)
    dense, found = Dense(fit, rows=rows), fit.mean().row(0, named=True)
    sample, reference = dense.errors(*dense.mean(Y))
    assert found["se_reference"] == pytest.approx(reference, rel=0.1)
    survey = pn.Survey(rows, weights="d")
    free = pn.ipw(SAMPLE, "y", selection="C(g) + C(area)", reference=survey, method="two_arm")
    shift = found["estimate"] - free.mean()["estimate"][0]
    assert np.sqrt(found["se_sample"] ** 2 - sample**2) == pytest.approx(shift, rel=0.25)


def test_certainty_units():
    """The survey takes nearly all of g = 2, and a fifth of them for certain."""
    d = pl.when(g=2).then(1 + (pl.col("d") - 1) / 500).otherwise("d")
    rows = ROWS.with_columns(d=pl.when(d > 1 / 0.99).then(d).otherwise(1.0))
    sample = SAMPLE.filter((pl.col("g") < 2) | (pl.int_range(pl.len()) % 8 == 0))
    fit = fitted(sample, rows, survey_model="normal", **LONG)
    dense, y = Dense(fit, sample=sample, rows=rows), sample["y"].to_numpy()
    assert (dense.d == 1).sum() > 30
    assert_errors(fit.total(), dense.errors((1 / dense.pi) @ y, y / dense.pi.mean(axis=0)))


def test_the_logistic_survey_model_solves_plugged_in_equations():
    x, z, observed = columns(SAMPLE)[:, :3], columns(ROWS)[:, :3], ROWS["y"].to_numpy()
    d = ROWS["d"].to_numpy()

    def equations(theta):
        (pi, rho), (own, other) = (expit(theta[:6].reshape(2, 3) @ m.T) for m in (x, z))
        sample = [x.T * (1 - pi) * rho / (pi + rho), 0 * x.T, (Y - theta[6]) / pi]
        member = -z.T * (1 - own) * own * other / (own + other)
        survey = [member, z.T * (1 / d - other), (observed - theta[6]) / (other * d)]
        return np.vstack(sample).T, np.vstack(survey).T

    start = np.array([-2.8, 0, 0, -3, 0, 0, 3.0])
    _, *expected = dense_sandwich(equations, start, ROWS, lambda theta: 1 - expit(x @ theta[:3]))
    fit = fitted(survey_model="logistic", **SHORT)
    assert_errors(fit.pooled(survey_weights="smoothed"), expected)

"""The simulations of Pfeffermann and Sverchkov (2025), section 5, beside their tables.

python -m benchmarks.nonignorable_paper [--runs 1000] [--write]
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import expit

import polars_nonprob as pn
from benchmarks import report

SIZE, REPLICATES = 5000, 100
COEFFICIENTS = ("β0", "β1", "β2", "φ0", "φ1", "φ2")


@dataclass(frozen=True)
class Setting:
    """A population and its selection, and what the paper reports of them.

    `estimators` has the bias, 1,000 × the variance and 1,000 × the MSE. `test` has the mean
    statistic and the share of runs that reject.
    """

    name: str
    tables: tuple[str, str]
    family: str
    mean: Callable
    log_odds: Callable
    true: tuple
    likelihood: tuple
    weighted: tuple
    estimators: dict[str, tuple]
    test: tuple[float, float]
    bootstrap: dict[str, float] | None = None


def linear(x1, x2):
    return -4 + x1 + x2


SETTINGS = [
    Setting(
        "Gaussian, both models right",
        ("5.1", "5.2"),
        "gaussian",
        linear,
        lambda x1, y: -2 + x1 + 0.5 * y,
        (-4, 1, 1, -2, 1, 0.5),
        (-3.92, 0.98, 0.99, -2.15, 0.80, 0.43),
        (-3.88, 0.96, 0.99),
        {
            "model": (-0.01, 2.263, 2.363),
            "greg": (-0.02, 2.423, 2.823),
            "empirical likelihood": (0.01, 2.030, 2.080),
            "ignorable": (0.25, 2.106, 64.606),
        },
        (4.64, 0.03),
        {"model": 3.36, "greg": 3.89},
    ),
    Setting(
        "Gaussian, wrong selection model",
        ("5.3", "5.4"),
        "gaussian",
        linear,
        lambda x1, y: -3 + x1 + 0.5 * y**2,
        (-4, 1, 1, -3, 1, 0.5),
        (-4.66, 1.14, 1.14, -0.52, 0.33, 0.02),
        (-4.69, 1.16, 1.14),
        {
            "model": (0.091, 1.089, 9.37),
            "greg": (0.096, 1.369, 10.585),
            "ignorable": (0.231, 0.676, 54.037),
        },
        (27.24, 0.96),
    ),
    Setting(
        "Gaussian, wrong outcome model",
        ("5.5", "5.6"),
        "gaussian",
        lambda x1, x2: -4 + x1 + 0.5 * x2**2,
        lambda x1, y: -2 + x1 + 0.5 * y,
        (-4, 1, 0.5, -2, 1, 0.5),
        (-5.77, 0.94, 2.20, -1.39, 0.60, 0.39),
        (-5.36, 0.94, 1.99),
        {
            "model": (-0.024, 20.16, 20.74),
            "greg": (-0.010, 42.03, 42.11),
            "ignorable": (-0.209, 5.85, 49.53),
        },
        (207.12, 1.0),
    ),
    Setting(
        "binomial, both models right",
        ("5.7", "5.8"),
        "binomial",
        linear,
        lambda x1, y: -2 + x1 + 5 * y,
        (-4, 1, 1, -2, 1, 5),
        (-4.40, 1.18, 1.01, -2.89, 1.50, 5.65),
        (-0.24, 0.20, 0.16),
        {
            "hajek": (-0.051, 1.600, 4.201),
            "ei": (0.001, 0.009, 0.010),
            "population": (-0.006, 0.169, 0.205),
            "greg": (-0.006, 0.172, 0.208),
            "ignorable": (0.149, 0.049, 22.25),
        },
        (8.56, 0.066),
        {"hajek": 5.60, "ei": 0.026, "population": 0.300, "greg": 0.309},
    ),
    Setting(
        "binomial, wrong selection model",
        ("5.9", "5.10"),
        "binomial",
        linear,
        lambda x1, y: -2 + 5 * x1 * y,
        (-4, 1, 1),
        (-4.78, 1.75, 1.00, -3.1, 0.96, 3.1),
        (-0.16, 0.25, 0.14),
        {
            "hajek": (0.04, 1.60, 3.2),
            "ei": (0.05, 0.29, 2.8),
            "population": (0.11, 0.53, 12.6),
            "greg": (0.11, 0.53, 12.6),
            "ignorable": (0.29, 0.17, 84.3),
        },
        (16.12, 0.11),
    ),
    Setting(
        "binomial, wrong outcome model",
        ("5.11", "5.12"),
        "binomial",
        # Table 5.11 prints β2 = 1, but only 0.5 gives the selection rate of 73% that is stated.
        lambda x1, x2: -4 + x1 + 0.5 * x2**2,
        lambda x1, y: -2 + x1 + 5 * y,
        (-4, 1, 0.5, -2, 1, 5),
        (-6.07, 1.34, 1.62, -3.50, 1.55, 10.66),
        (-0.35, 0.18, 0.23),
        {
            "hajek": (-0.15, 3.64, 26.14),
            "ei": (-0.004, 0.01, 0.026),
            "population": (-0.06, 0.53, 4.13),
            "greg": (-0.05, 0.58, 3.08),
            "ignorable": (0.11, 0.05, 12.15),
        },
        (42.5, 0.994),
    ),
]


def draw(setting, seed):
    """The population and the sample."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(2, 1, (2, SIZE))
    mean = setting.mean(x1, x2)
    if setting.family == "gaussian":
        y = mean + rng.standard_normal(SIZE)
    else:
        y = 1.0 * (rng.random(SIZE) < expit(mean))
    population = pl.DataFrame({"x1": x1, "x2": x2, "y": y})
    return population, population.filter(rng.random(SIZE) < expit(setting.log_odds(x1, y)))


def fit_of(setting, population, sample, **options):
    totals = pn.Totals({name: population[name].sum() for name in ("x1", "x2")}, size=SIZE)
    options = {"reference": totals, "family": setting.family, "variance": None} | options
    return pn.nonignorable(sample, "y", selection="x1 + y", outcome="x1 + x2", **options)


def weighting(population, sample, weight):
    """The weighted regression, and three estimators that need only the weights.

    The tests check `estimator=` against the same formulas. Using them here saves three fits a run.
    """
    x1, x2, y = sample.to_numpy().T
    x = np.stack([np.ones_like(y), x1, x2])
    slopes = np.linalg.solve((x * weight) @ x.T, (x * weight) @ y)
    return slopes, {
        "hajek": np.average(y, weights=weight),
        "ei": (y.sum() + (SIZE - y.size) * np.average(y, weights=weight - 1)) / SIZE,
        "greg": slopes @ [1, population["x1"].mean(), population["x2"].mean()],
    }


def ignorable(setting, population, sample):
    """Weights from a logistic model of x1 and x2. A binary target gets them in the EI form."""
    fit = pn.ipw(sample, selection="x1 + x2", reference=pn.Population(population), variance=None)
    _, found = weighting(population, sample, fit.weights()["weight"].to_numpy())
    return found["hajek" if setting.family == "gaussian" else "ei"]


def one_run(setting, seed, resample):
    """The figures of one sample by name."""
    population, sample = draw(setting, seed)
    fit, first = fit_of(setting, population, sample), "model"
    if setting.family == "binomial":
        fit = fit.update(estimator=(first := "population"), reference=pn.Population(population))
    coefficients, truth = fit.coefficients(), population["y"].mean()
    slopes, means = weighting(population, sample, 1 / fit.weights()["propensity"].to_numpy())
    means |= {first: fit.mean()["estimate"][0], "ignorable": ignorable(setting, population, sample)}
    if "empirical likelihood" in setting.estimators:
        empirical = fit.update(method="empirical_likelihood", start=coefficients)
        means["empirical likelihood"] = empirical.mean()["estimate"][0]
    tests = {(row[1], ""): row for row in fit.goodness_of_fit().rows()}
    if setting.family == "gaussian":
        known = fit.update(sigma=1, start=coefficients).goodness_of_fit().rows()
        tests |= {(row[1], ", `sigma=1`"): row for row in known if row[1] != "unif_grouped"}
    found = {name: mean - truth for name, mean in means.items()} | {
        "truth": truth,
        "rate": sample.height / SIZE,
        "inexact": fit.summary()["constraint_gap"][0] > 1e-7,
        "likelihood": coefficients["estimate"].to_numpy()[[3, 4, 5, 0, 1, 2]],
        "weighted": slopes,
        "tests": {f"`{a}`{b}": (row[2], row[4] < 0.05) for (a, b), row in tests.items()},
    }
    for name in setting.bootstrap if resample and setting.bootstrap else ():
        resampled = fit.update(estimator=name, variance=pn.Bootstrap(REPLICATES), seed=seed)
        found["bootstrap", name] = resampled.mean()["se"][0] ** 2
    return found


def simulate(setting, runs):
    """One run in twenty is bootstrapped. One that fails is None."""
    results = [None] * runs
    with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
        for seed in range(runs):
            with suppress(pn.NonprobError):
                results[seed] = one_run(setting, seed, seed < runs // 20)
    return results


def beside(ours, theirs, form):
    return f"{ours:{form}} ({theirs:g})"


def padded(cells):
    return [*cells, *[""] * (len(COEFFICIENTS) - len(cells))]


def publish(results):
    """The four tables, from each setting's runs."""
    designs, coefficients, means, tests = [], [], [], []
    for setting, runs in zip(SETTINGS, results, strict=True):
        done = [run for run in runs if run is not None]

        def every(key, done=done):
            return np.array([run[key] for run in done if key in run])

        shares = [f"{every(key).mean():.3f}" for key in ("truth", "rate", "inexact")]
        counts = [f"{len(runs):,}", len(runs) - len(done)]
        designs.append([", ".join(setting.tables), setting.name, *shares, *counts])
        coefficients.append([setting.tables[0], "true", *padded(setting.true)])
        for name in ("likelihood", "weighted"):
            pairs = zip(every(name).mean(axis=0), getattr(setting, name), strict=True)
            cells = [beside(*pair, ".2f") for pair in pairs]
            coefficients.append([setting.tables[0], name, *padded(cells)])
        for name, (bias, variance, mse) in setting.estimators.items():
            error, resampled = every(name), every(("bootstrap", name))
            means.append(
                [
                    setting.tables[1],
                    name,
                    beside(error.mean(), bias, "+.3f"),
                    beside(1000 * error.var(ddof=1), variance, ".3f"),
                    beside(1000 * np.mean(error**2), mse, ".3f"),
                    beside(1000 * resampled.mean(), setting.bootstrap[name], ".3f")
                    if resampled.size
                    else "",
                ]
            )
        for name in done[0]["tests"]:
            statistic, rejects = np.mean([run["tests"][name] for run in done], axis=0)
            cells = [f"{statistic:.1f}", f"{rejects:.3f}"]
            if "unadjusted" in name or "hosmer" in name:
                cells = [f"{a} ({b:g})" for a, b in zip(cells, setting.test, strict=True)]
            tests.append([setting.name, name, *cells])
    header = ["tables", "setting", "true mean", "n / N", "no exact solution", "runs", "failures"]
    report.publish("nonignorable:settings", header, designs)
    report.publish("nonignorable:coefficients", ["table", "", *COEFFICIENTS], coefficients)
    header = ["table", "estimator", "bias", "variance", "MSE", "bootstrap"]
    report.publish("nonignorable:means", header, means)
    report.publish("nonignorable:tests", ["setting", "test", "statistic", "rejects"], tests)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    runs = parser.parse_args().runs
    publish([simulate(setting, runs) for setting in SETTINGS])


if __name__ == "__main__":
    main()

"""One fit of about 2,500 rows, with its mean and analytic variance. The target is under 0.2 s.

python -m benchmarks.nonignorable_speed [--write]
"""

import warnings

import polars_nonprob as pn
from benchmarks import report
from benchmarks.nonignorable_paper import SETTINGS, draw, fit_of


def main():
    setting = SETTINGS[0]
    population, sample = draw(setting, 1)
    binary = draw(SETTINGS[3], 1)
    survey = pn.Survey(population.head(1000).with_columns(d=5.0), weights="d")

    def fit(**options):
        return fit_of(setting, population, sample, **{"variance": "analytic"} | options)

    cases = {
        "`ipw`, calibrated": lambda: pn.ipw(
            sample,
            "y",
            selection="x1 + x2",
            reference=pn.Population(population),
            method="calibrated",
        ).mean(),
        "sample likelihood": lambda: fit().mean(),
        "sample likelihood and `goodness_of_fit()`": lambda: fit().goodness_of_fit(),
        'sample likelihood, `estimator="population"`': lambda: fit(
            estimator="population", reference=pn.Population(population)
        ).mean(),
        f"sample likelihood, binomial, {binary[1].height:,} rows": lambda: fit_of(
            SETTINGS[3], *binary, variance="analytic"
        ).mean(),
        "empirical likelihood": lambda: fit(method="empirical_likelihood").mean(),
        "two-sample likelihood": lambda: fit(method="two_sample", reference=survey).mean(),
        "sample likelihood, 100 replicates": lambda: fit(variance=pn.Bootstrap(100)).mean(),
    }
    with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
        times = {name: report.best(work) for name, work in cases.items()}
    base = next(iter(times.values()))
    rows = [[name, f"{time:.3f}", f"{time / base:.1f}"] for name, time in times.items()]
    header = [f"fit of {sample.height:,} rows", "seconds", "relative to `ipw`"]
    report.publish("nonignorable:speed", header, rows)


if __name__ == "__main__":
    main()

"""Coverage over random designs: python -m benchmarks.random_designs [--seed S] [--write]

Each design fixes a population in which all models are right, and draws the sources many times. The
worst designs are then run again on fresh seeds, since some are the worst only by chance.
"""

import argparse
import multiprocessing
import os
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy.optimize import brentq
from scipy.special import expit, ndtr

import polars_nonprob as pn
from benchmarks import report

CHOICES = {
    "size": [150, 300, 1000],
    "columns": [2, 5, 15],
    "cluster": [1, 1, 3, 10],
    "domain": [None, None, 15, 40, 100],
    "target": ["normal", "normal", "skewed", "share 0.3", "share 0.03"],
    "fraction": [0.02, 0.1, 0.4],
    "reference": ["survey", "survey", "population", "totals"],
    "estimator": ["ipw", "calibrate", "mass_impute", "doubly_robust"],
}


@dataclass(frozen=True)
class Design:
    number: int
    size: int
    columns: int
    cluster: int
    domain: int | None
    target: str
    fraction: float
    reference: str
    estimator: str

    @classmethod
    def drawn(cls, seed, number):
        rng = np.random.default_rng([seed, number])
        while True:
            design = cls(number, **{k: v[rng.integers(len(v))] for k, v in CHOICES.items()})
            models = design.estimator in ("mass_impute", "doubly_robust")
            # Totals serve neither domains of an outcome model nor a binomial one.
            if not (design.reference == "totals" and models and (design.domain or design.binary)):
                return design

    @property
    def binary(self):
        return self.target.startswith("share")

    @property
    def terms(self):
        return [f"x{j}" for j in range(self.columns)]

    def __str__(self):
        parts = [
            f"{self.estimator} to a {self.reference}".replace("a totals", "totals"),
            f"{self.size} rows",
            f"{self.columns} columns",
            f"{self.fraction:.0%} sampled",
            self.target,
            *([f"clusters of {self.cluster}"] if self.cluster > 1 else []),
            *([f"a domain of {self.domain}"] if self.domain else []),
        ]
        return ", ".join(parts)

    def population(self, rng):
        """The units, and each cluster's chance of joining, which rests on x0 and x1 alone."""
        count = round(self.size / self.fraction / self.cluster)
        group = np.repeat(np.arange(count), self.cluster)
        shared = rng.standard_normal((2, count))
        x = np.vstack([shared[:, group], rng.standard_normal((self.columns - 2, group.size))])
        signal = 0.6 * x[0] + 0.3 * x[1:].sum(axis=0) / np.sqrt(self.columns - 1)
        noise = np.sqrt(0.4) * rng.standard_normal(count)[group]
        noise += np.sqrt(0.6) * rng.standard_normal(group.size)
        y = signal + (np.exp(1.2 * noise) if self.target == "skewed" else noise)
        if self.binary:
            y = (ndtr(noise) < with_mean(signal, float(self.target.split()[1]))) * 1.0
        inside = rng.random(group.size) < (self.domain or self.size) / self.size
        frame = pl.DataFrame({**dict(zip(self.terms, x, strict=True)), "y": y})
        chance = with_mean(0.5 * shared[0] - 0.3 * shared[1], self.fraction)
        return frame.with_columns(group=group, inside=inside), chance

    def fit(self, population, chance, rng):
        sample = population.filter(np.repeat(rng.random(chance.size) < chance, self.cluster))
        size = population.height
        if self.reference == "survey":
            rows = population[rng.choice(size, min(600, size // 2), replace=False)]
            rows = rows.with_columns(d=size / rows.height, units=size)
            reference = pn.Survey(rows, weights="d", fpc="units")
        elif self.reference == "totals":
            reference = pn.Totals(population.select(self.terms).sum().row(0, named=True), size=size)
        else:
            reference = pn.Population(population)
        outcome = {"outcome": self.terms, "family": "binomial" if self.binary else "gaussian"}
        options = {
            "ipw": {"selection": self.terms},
            "calibrate": {"on": self.terms},
            "mass_impute": outcome,
            "doubly_robust": {"selection": self.terms, **outcome},
        }[self.estimator]
        clusters = "group" if self.cluster > 1 else None
        function = getattr(pn, self.estimator)
        return function(sample, "y", reference=reference, clusters=clusters, **options)


def with_mean(signal, share):
    """Logistic chances that average `share`."""
    return expit(signal + brentq(lambda c: expit(signal + c).mean() - share, -20, 20))


def study(seed, runs, first, design):
    """The shares of runs that cover, that warn, and that miss in silence, and those refused."""
    population, chance = design.population(np.random.default_rng([seed, design.number, 0]))
    truth, found = population.filter("inside")["y"].mean(), []
    for run in range(first, first + runs):
        rng = np.random.default_rng([seed, design.number, run + 1])
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                fit = design.fit(population, chance, rng)
                frame = fit.mean(by="inside").filter("inside") if design.domain else fit.mean()
            except pn.NonprobError:
                continue
        low, high = frame.select("ci_lower", "ci_upper").to_numpy()[0] if frame.height else [0, -1]
        hit = not (low > truth or high < truth)
        found.append((hit, bool(caught), not hit and not caught))
    return (*(np.mean(found, axis=0) if found else [np.nan] * 3), runs - len(found))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=200)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--again", type=int, default=1000, help="the runs of the worst ten")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    options = parser.parse_args()
    for name in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"
    designs = [Design.drawn(options.seed, number) for number in range(options.designs)]
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        found = np.array(pool.map(partial(study, options.seed, options.runs, 0), designs, 1))
        worst = [designs[k] for k in np.argsort(-np.nan_to_num(found[:, 2]), kind="stable")[:10]]
        again = pool.map(partial(study, options.seed, options.again, options.runs), worst, 1)
    groups = {"all": np.ones(len(designs), bool)} | {
        f"{name}: {value}": np.array([getattr(design, name) == value for design in designs])
        for name in ("estimator", "target", "domain", "cluster")
        for value in dict.fromkeys(CHOICES[name])
    }
    header = ("coverage", "warned", "missed in silence", "refused")
    rows = [
        (
            f"{name} ({chosen.sum()})",
            *(f"{v:.3f}" for v in np.nanmean(found[chosen, :3], axis=0)),
            int(found[chosen, 3].sum()),
        )
        for name, chosen in groups.items()
        if chosen.any()
    ]
    report.publish("random designs", (f"designs, {options.runs} runs each", *header), rows)
    rows = [
        (design, *(f"{value:.3f}" for value in shares), refused)
        for design, (*shares, refused) in zip(worst, again, strict=True)
    ]
    report.publish("worst designs", (f"the worst ten, {options.again} fresh runs", *header), rows)


if __name__ == "__main__":
    main()

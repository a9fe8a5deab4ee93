"""Simulated data, and dense computations that share no code with the package."""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source
from polars.testing import assert_frame_equal
from scipy.optimize import root

import polars_nonprob as pn

TERMS = "x + g + flag"
#: The variance that R and the dense formulas give.
PLAIN = pn.Sandwich(small_sample=False)


@dataclass(frozen=True)
class World:
    """Covariates x, z, g, flag; domain `area`; targets y, binary, count, party.

    The survey's rows have the unequal weight d, and the columns stratum and psu.
    """

    population: pl.DataFrame
    sample: pl.DataFrame
    rows: pl.DataFrame

    @property
    def survey(self):
        return self.design(self.rows)

    @staticmethod
    def design(rows):
        return pn.Survey(rows, weights="d", strata="stratum", clusters="psu")

    @property
    def totals(self):
        known = self.population.select(pl.col("x", "z", "flag").sum()).row(0, named=True)
        known["g"] = dict(self.population.group_by("g").len().rows())
        return pn.Totals(known, size=self.population.height)


def make_world(seed=0, size=6000, survey_size=600):
    rng = np.random.default_rng(seed)
    x, z = rng.standard_normal((2, size))
    g, flag = rng.integers(3, size=size), rng.integers(2, size=size)
    signal = 0.8 * x + 0.3 * z + 0.4 * g - 0.5 * flag
    party = np.digitize(signal + rng.logistic(size=size), [-0.5, 1.0])
    population = pl.DataFrame(
        {
            "x": x,
            "z": z,
            "g": pl.Series(["a", "b", "c"]).gather(g),
            "flag": flag,
            "area": pl.Series(["east", "north", "south", "west"]).gather(
                rng.integers(4, size=size)
            ),
            "y": 2 + signal + rng.standard_normal(size),
            "binary": (signal + rng.logistic(size=size) > 0).astype(int),
            "count": rng.poisson(np.exp(0.4 * signal)),
            "party": pl.Series(["left", "middle", "right"]).gather(party),
        }
    )
    joins = rng.random(size) < 1 / (1 + np.exp(2.2 - 0.5 * x - 0.3 * g + 0.3 * flag))
    chance = rng.uniform(0.5, 1.5, size) * (1 + 0.3 * g)
    chance *= survey_size / chance.sum()
    rows = population.select("x", "z", "g", "flag", "area").with_columns(
        d=1 / chance, stratum=rng.integers(4, size=size), psu=rng.integers(15, size=size)
    )
    return World(population, population.filter(joins), rows.filter(rng.random(size) < chance))


def dense(frame):
    """The model matrix of TERMS: Intercept, x, g[b], g[c], flag."""
    g = frame["g"].to_numpy()
    columns = [np.ones(frame.height), frame["x"], g == "b", g == "c", frame["flag"]]
    return np.column_stack(columns).astype(float)


def design_variance(rows, z):
    """The with-replacement variance of Σ d z under the strata and clusters of a World's survey."""
    totals = rows.with_columns(t=pl.col("d") * z).group_by("stratum", "psu").agg(pl.sum("t"))
    return totals.group_by("stratum").agg(pl.var("t") * pl.len())["t"].sum()


def dense_sandwich(equations, start, rows, factor=lambda theta: 1.0, constant=None):
    """Solve stacked equations whose last parameter is the estimate, with a numerical Jacobian.

    `equations(theta)` gives the (rows, parameters) terms of the sample and of the survey, without
    design weights, and `factor(theta)` the sample's 1 − π. `constant(theta)` is added to the last
    equation. Returns the estimate and both standard errors.
    """
    d = rows["d"].to_numpy()

    def total(theta):
        of_sample, of_survey = equations(theta)
        fixed = np.eye(len(theta))[-1] * (constant(theta) if constant else 0)
        return of_sample.sum(axis=0) + d @ of_survey + fixed

    theta = root(total, start, method="lm", options={"xtol": 1e-15, "ftol": 1e-15}).x
    assert np.abs(total(theta)).max() < 1e-7
    steps = np.diag(1e-5 * np.maximum(1, np.abs(theta)))
    jacobian = np.column_stack(
        [(total(theta + h) - total(theta - h)) / (2 * h.sum()) for h in steps]
    )
    of_sample, of_survey = (terms @ np.linalg.inv(jacobian)[-1] for terms in equations(theta))
    variances = np.sum(factor(theta) * of_sample**2), design_variance(rows, of_survey)
    return theta[-1], *np.sqrt(variances)


def triple(frame, row=0):
    """A result's estimate, se_sample and se_reference."""
    return frame.select("estimate", "se_sample", "se_reference").row(row)


def assert_same(left, right, tolerance=1e-9):
    assert_frame_equal(left, right, rel_tol=tolerance, abs_tol=tolerance * 1e-2)


def run_r(code, **frames):
    """Run R with `frames` as data frames, and return the numbers of the last expression."""
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, frame in frames.items():
            frame.write_csv(Path(folder, f"{name}.csv"))
            lines.append(f'{name} <- read.csv("{name}.csv")')
        lines += [f"result <- suppressMessages({{\n{code}\n}})"]
        lines += ['cat(sprintf("%.17g", unlist(result)), file = "result.txt")']
        Path(folder, "script.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return np.array(Path(folder, "result.txt").read_text().split(), float)


class Watched:
    """A lazy `frame` that records the columns of each read. `versions` are served in turn."""

    def __init__(self, *versions):
        self.reads, self.versions = [], versions
        self.frame = register_io_source(self._source, schema=versions[0].schema)

    def _source(self, columns, predicate, rows, batch_size):
        frame = self.versions[min(len(self.reads), len(self.versions) - 1)]
        self.reads.append(set(columns or frame.columns))
        frame = frame if rows is None else frame.head(rows)
        frame = frame if predicate is None else frame.filter(predicate)
        yield frame.select(columns or frame.columns)

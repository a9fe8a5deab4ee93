"""Matching: python -m benchmarks.matching [--write]

With the argument ``rule``, it measures the costs behind search="auto" instead.
"""

import sys
import time
import warnings

import numpy as np
import polars as pl
from scipy.spatial import cKDTree

import polars_nonprob as pn
from benchmarks import peers
from benchmarks.peers import beside
from benchmarks.report import best, publish
from benchmarks.workloads import workload


def on_mixed():
    work = workload("mixed", 10**6)

    def imputation(terms, **options):
        return best(
            lambda: (
                pn.mass_impute(work.sample, "y", outcome=terms, reference=work.survey, **options)
                .mean()
                .collect()
            ),
            3,
        )

    ours = imputation(work.terms, family="binomial", model=pn.PMM())
    yield beside(
        "`mixed`, 1M rows, PMM with its SE",
        ours,
        "our own GLM imputation",
        imputation(work.terms, family="binomial"),
    )
    call = f'outcome = y ~ {" + ".join(work.terms)}, family_outcome = "binomial"'
    call += ', method_outcome = "pmm"'
    yield beside(
        "the same", ours, "nonprobsvy", peers.time_nonprobsvy(work.sample, work.survey.frame, call)
    )
    numbers = work.terms[4:]
    donors, queries = (
        frame.select(numbers).collect().to_numpy() for frame in (work.sample, work.survey.frame)
    )
    floor = best(lambda: cKDTree(donors).query(queries, 5), 3)
    yield beside(
        "NN on its four numbers, with its SE",
        imputation(numbers, model=pn.NN()),
        "SciPy's `cKDTree`",
        floor,
    )


def embedded(rows, rng, shift=0.0, dimensions=256):
    """Like text embeddings: many columns that vary in eight directions."""
    hidden = rng.standard_normal((rows, 8)) + shift
    mixing = np.random.default_rng(0).standard_normal((8, dimensions)) / np.sqrt(dimensions)
    columns = hidden @ mixing + 0.01 * rng.standard_normal((rows, dimensions))
    return pl.DataFrame(columns).with_columns(y=hidden[:, 0] + rng.standard_normal(rows))


def many_dimensions():
    """The exact search once, and the approximate one after a run that loads pynndescent."""
    rng = np.random.default_rng(1)
    sample, rows = embedded(50_000, rng, 0.1, 64), embedded(80_000, rng, 0.0, 64).drop("y")
    survey, found = pn.Survey(rows, weights=pl.col("column_0") * 0 + 50), []
    for search in ("exact", "approximate", "approximate"):
        start, model = time.perf_counter(), pn.NN(search=search)
        fit = pn.mass_impute(sample, "y", outcome=rows.columns, reference=survey, model=model)
        found.append(fit.mean().row(0, named=True) | {"time": time.perf_counter() - start})
    exact, first, warm = found
    work = (
        f"approximate NN, 50,000 donors, 80,000 rows, 64 columns "
        f"(recall {fit.summary()['recall'].item():.3f}, "
        f"estimate moved by {abs(exact['estimate'] - warm['estimate']) / exact['se']:.2f} SE, "
        f"{first['time']:.0f} s the first time in a process)"
    )
    return beside(work, warm["time"], "our exact search", exact["time"])


def rule():
    from polars_nonprob.methods.matching.indexes import Brute, Graph

    rng = np.random.default_rng(1)
    for dimensions in (16, 128):
        points = rng.standard_normal((50_000, dimensions))
        spent = best(lambda points=points: Brute(points, 2).query(points[:2000], 6), 1)
        print(f"brute force, {dimensions} dimensions: {spent / 1e8:.2g} s for a pair")
    points = embedded(30_000, rng, dimensions=64).drop("y").to_numpy()
    for name, size in (("start-up", 200), ("graph", 30_000)):
        start, graph = time.perf_counter(), Graph(points[:size], 2, 0)
        built = time.perf_counter()
        graph.query(points[:size] + 0.01, 6)
        print(
            f"{name}: {built - start:.3g} s to build "
            f"and {time.perf_counter() - built:.3g} s to ask, for {size} points"
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The matching bias")
    if "rule" in sys.argv:
        rule()
    else:
        publish("matching", peers.HEADER, [*on_mixed(), many_dimensions()])

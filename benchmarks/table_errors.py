"""python -m benchmarks.table_errors [--runs N] [--only TEXT] [--write]

How often letters, tests and regressions reject a true null at 5%. The target is 3% to 7%.

In the population, the answers depend on x, and the banners on z alone. Joining depends on both and
on their product, so that the unweighted sample shows differences that the population lacks. Each
run asks several questions, which are independent given the covariates.
"""

import argparse
import warnings
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy.special import expit

import polars_nonprob as pn
from benchmarks import report

SIZE, QUESTIONS = 1e6, 4
ON = "x * z"
#: The chance of joining, in proportion, by x and z.
JOINING = np.array([[1.0, 2.6], [1.6, 1.2], [2.4, 0.9]])
HEADER = (
    *("design", "letters, shares", "letters, means", "any letter, Holm", "Rao-Scott", "Wald"),
    *("linear", "logistic", "runs"),
)


@dataclass(frozen=True)
class Design:
    """`columns` are the shares of the banner's columns, and `together` the rows of a cluster."""

    name: str
    rows: int = 1000
    columns: tuple = (0.2, 0.25, 0.25, 0.3)
    together: int = 1
    survey: bool = False
    skewed: bool = False
    options: dict = field(default_factory=dict)


DESIGNS = [
    Design("raking to totals, 1,000 rows"),
    Design("IPW with a survey of 500", survey=True),
    Design("300 rows, with a column of 30", 300, (0.1, 0.2, 0.3, 0.4)),
    Design("an answer of 5%, and lognormal numbers", skewed=True),
    Design("households of 3", 900, together=3, options={"clusters": "cluster"}),
    Design("40 clusters of 25", together=25, options={"clusters": "cluster"}),
    Design("a bootstrap of 60", 600, options={"variance": pn.Bootstrap(60)}),
]


def covariates(cell):
    x, z = np.divmod(cell, 2)
    return {"x": pl.Series(["a", "b", "c"]).gather(x), "z": pl.Series(["no", "some"]).gather(z)}


def draw(design, rng):
    """A sample. The rows of a cluster share their covariates, their column and half their noise."""
    count, chances = design.rows // design.together, JOINING.ravel() / JOINING.sum()
    cluster = np.repeat(np.arange(count), design.together)
    cell = rng.choice(6, count, p=chances)
    shares = np.array(design.columns) * np.exp(np.outer(cell % 2 - 0.5, [0.4, -0.4, 0.2, -0.2]))
    below = np.cumsum(shares / shares.sum(axis=1, keepdims=True), axis=1)
    column, cell = (rng.random((count, 1)) > below).sum(axis=1)[cluster], cell[cluster]
    if count < 100:
        # So few clusters would leave cells of the margins empty, so x varies within them.
        below = np.cumsum(JOINING / JOINING.sum(axis=0), axis=0).T[cell % 2]
        cell = 2 * (rng.random((cell.size, 1)) > below).sum(axis=1) + cell % 2
    columns = {"cluster": cluster, "banner": pl.Series(list("pqrs")).gather(column)}
    for q in range(QUESTIONS):
        noise = rng.standard_normal(count)[cluster] + rng.standard_normal(cluster.size)
        y = 0.6 * (cell // 2 - 1) + noise / 2**0.5
        cuts = [0.0, 1.85] if design.skewed else [-0.5, 0.4]
        columns[f"share{q}"] = pl.Series(["low", "middle", "high"]).gather(np.digitize(y, cuts))
        columns[f"mean{q}"] = np.exp(0.7 * y) if design.skewed else y
        columns[f"yes{q}"] = rng.random(cluster.size) < expit(2 * y)
    return pl.DataFrame(columns | covariates(cell))


def fitted(design, rng):
    sample = draw(design, rng)
    if design.survey:
        rows = pl.DataFrame(covariates(rng.integers(6, size=500))).with_columns(d=SIZE / 500)
        reference = pn.Survey(rows, weights="d")
        return pn.ipw(sample, None, selection=ON, reference=reference, **design.options)
    cells = {("x", "z"): {(x, z): SIZE / 6 for x in "abc" for z in ("no", "some")}}
    options = design.options | {"seed": int(rng.integers(2**31))}
    return pn.calibrate(sample, None, on=ON, reference=pn.Totals(cells), **options)


def one_run(design, seed):
    """The share of true nulls that each of the header's methods rejects."""
    fit = fitted(design, np.random.default_rng(seed))
    questions = [f"{kind}{q}" for kind in ("share", "mean") for q in range(QUESTIONS)]
    letters = pl.col("higher_than").str.count_matches("[A-Z]").sum()
    plain, holm = (
        fit.table(questions, by="banner", adjust=adjust).group_by("question", "answer").agg(letters)
        for adjust in (None, "holm")
    )
    means = pl.col("answer") == "mean"
    found = [plain.filter(own)["higher_than"].mean() / 6 for own in (~means, means)]
    found.append((holm["higher_than"] > 0).mean())
    tests = [fit.test(question, "banner")["p_value"][0] < 0.05 for question in questions]
    found += [np.mean(tests[:QUESTIONS]), np.mean(tests[QUESTIONS:])]
    for target, family in (("mean0", "gaussian"), ("yes0", "binomial")):
        p = fit.regress(target, "banner", family=family)["p_value"][1:]
        found.append((p < 0.05).fill_null(False).mean())
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", default="", help="the designs whose names contain this")
    parser.add_argument("--write", action="store_true", help="put the table in the docs")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", pn.NonprobWarning)
    for design in (design for design in DESIGNS if options.only in design.name):
        rates = np.mean([one_run(design, seed) for seed in range(options.runs)], axis=0)
        rows.append((design.name, *(f"{rate:.1%}" for rate in rates), options.runs))
        print(*rows[-1], flush=True)
    report.publish("table errors", HEADER, rows)


if __name__ == "__main__":
    main()

"""Random polls, margins, forms of targets, skips, domains and tables agree with R's survey.

R gets a column for every cell of every term, less the redundant ones, and the exact totals.
"""

import itertools
import os
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest

import polars_nonprob as pn
from tests.support import PLAIN

#: The variance that R gives.
CASES, BATCH = int(os.environ.get("R_CASES", 20)), 100
SIZE = 1e12
LABELS = {
    2: [["No", "Yes"], [False, True], [0, 1], ["f", "m"], ["true", "FALSE"], [1, 2]],
    3: [["low", "mid", "high"], [3, 1, 2], ["Yes", "No", "unsure"], [1.0, 2.0, 9.0]],
    4: [["n", "e", "s", "w"], [10, 20, 30, 40]],
}
R = """
library(survey)
one <- function(case) {
  d <- rows[rows$case == case, ]; t <- cells[cells$case == case, ]; method <- t$method[1]
  if (method == "poststratify") {
    design <- svydesign(~1, weights = ~base, data = d)
    fit <- postStratify(design, ~term0, data.frame(term0 = t$cell, Freq = t$total))
  } else {
    x <- sapply(seq_len(nrow(t)), function(k)
      if (t$term[k] == "x") d$x else as.numeric(d[[t$term[k]]] == t$cell[k]))
    q <- qr(x); kept <- q$pivot[seq_len(q$rank)]
    x <- x[, kept]; colnames(x) <- paste0("c", kept)
    d$base <- d$base / sum(d$base) * t$size[1]
    design <- svydesign(~1, weights = ~base, data = cbind(d, x))
    fit <- calibrate(design, reformulate(colnames(x), intercept = FALSE),
      setNames(t$total[kept], colnames(x)), calfun = method, epsilon = 1e-12, maxit = 200)
  }
  parts <- list(fit, subset(fit, domain == 0), subset(fit, domain == 1))
  c(lapply(list(~y, ~asked), function(f) lapply(parts, function(part) {
      m <- svymean(f, part, na.rm = TRUE); c(coef(m), SE(m)) })),
    lapply(parts, function(part) {
      m <- svymean(~factor(answer, 0:2) + I(1 * (answer > 0)), part, na.rm = TRUE)
      rbind(coef(m), SE(m)) }),
    local({ m <- svyglm(asked ~ x + factor(domain), fit); rbind(coef(m), SE(m)) }),
    local({ m <- svytotal(~asked, fit, na.rm = TRUE); c(coef(m), SE(m)) / t$size[1] }),
    local({ m <- svychisq(~answer + domain, fit); c(m$statistic, m$parameter[1]) }))
}
lapply(unique(cells$case), one)
"""


@dataclass
class Case:
    """`rows` and `cells` are for R, and the rest is the same poll for this package."""

    rows: pl.DataFrame
    cells: pl.DataFrame
    function: object
    arguments: dict
    sized: bool


def pick(rng, options):
    return options[rng.integers(len(options))]


def written(rng, names, table):
    """One margin, from a dict by tuples of levels, in a random form."""
    form = pick(rng, ["dict", "nested", "joined", "frame", "lazy", "long", "series", "pandas"])
    joined = {":".join(map(str, key)): total for key, total in table.items()}
    rows = [(*key, total) for key, total in table.items()]
    frame = pl.DataFrame(rows, [*names, "amount"], orient="row").reverse()
    if form == "nested":
        nested = {}
        for key, total in table.items():
            inner = nested
            for level in key[:-1]:
                inner = inner.setdefault(level, {})
            inner[key[-1]] = total
        return {names: nested}
    if form == "long":
        columns = {"level": list(joined), "total": list(joined.values())}
        return pl.DataFrame({"variable": ":".join(names), **columns})
    return {
        "dict": lambda: {names: table},
        "joined": lambda: {":".join(names): joined},
        "frame": lambda: frame,
        "lazy": frame.lazy,
        "series": lambda: pd.Series(table).rename_axis(list(names)),
        "pandas": frame.to_pandas,
    }[form]()


def draw(number):
    rng = np.random.default_rng(number)
    names, n = list("abcd")[: rng.integers(2, 5)], int(rng.integers(500, 1200))
    labels = {name: pick(rng, LABELS[pick(rng, [2, 2, 3, 4])]) for name in names}
    shape = [len(labels[name]) for name in names]
    people = rng.uniform(0.5, 1.5, shape)
    people /= people.sum()
    chance = (people * rng.uniform(0.6, 1.4, shape)).ravel()
    # Every cell has a row, so that no cross has a hole.
    drawn = np.append(
        rng.choice(chance.size, n - chance.size, p=chance / chance.sum()), np.arange(chance.size)
    )
    codes = dict(zip(names, np.unravel_index(drawn, shape), strict=True))
    x = rng.standard_normal(n)
    y = 5 + x + rng.standard_normal(shape).ravel()[drawn] + rng.standard_normal(n)
    asked = np.where(rng.random(n) < rng.uniform(0, 0.5) * (1 + (y > 5)) / 2, np.nan, y**2 / 5)
    weighted = rng.random() < 0.6
    base = rng.uniform(0.5, 2, n) if weighted else np.ones(n)
    shared = pl.DataFrame({"x": x, "y": y, "asked": asked, "base": base}).fill_nan(None)
    shared = shared.with_columns(domain=rng.integers(2, size=n) * (codes["a"] + x > -1))

    skipped = (pl.col("x") * 1000).sin() > 0.7
    shared = shared.with_columns(answer=pl.when(~skipped).then(np.digitize(y, [4, 6.5])))

    method = pick(rng, ["raking", "raking", "linear", "poststratify"])
    subsets = [s for k in (1, 1, 2, 2, 3) for s in itertools.combinations(names, k)]
    count = 1 if method == "poststratify" else rng.integers(1, 5)
    terms = list(dict.fromkeys(pick(rng, subsets) for _ in range(count)))
    # A term that lies within a cross may be left to it.
    listed = [t for t in terms if rng.random() < 0.5 or not any(set(t) < set(o) for o in terms)]

    def margin(term):
        order = [names.index(name) for name in term]
        sums = np.einsum(people, range(len(names)), order)
        return {cell: float(sums[cell]) for cell in np.ndindex(sums.shape)}

    kind = pick(rng, ["counts", "counts and size", "shares", "shares and size"])
    given = []
    for term in listed:
        term = tuple(map(str, rng.permutation(term)))
        unit = SIZE if "counts" in kind else pick(rng, [1, 100])
        unit *= 1 if kind == "counts" else rng.uniform(0.996, 1.004)
        table = {
            tuple(labels[name][code] for name, code in zip(term, cell, strict=True)): unit * share
            for cell, share in margin(term).items()
        }
        given.append(written(rng, term, table))
    cells = [
        (f"term{k}", int(np.ravel_multi_index(cell, [4] * len(cell))), share * n)
        for k, term in enumerate(terms)
        for cell, share in margin(term).items()
    ]
    columns = {
        f"term{k}": np.ravel_multi_index(
            [codes[v] for v in terms[min(k, len(terms) - 1)]],
            [4] * len(terms[min(k, len(terms) - 1)]),
        )
        for k in range(4)
    }
    bare = {v: isinstance(labels[v][0], str) or set(labels[v]) == {0, 1} for v in names}
    on = [":".join(v if bare[v] else f"C({v})" for v in rng.permutation(t)) for t in terms]
    if method != "poststratify" and rng.random() < 0.3:
        on, cells = [*on, "x"], [*cells, ("x", 0, 0.1 * n)]
        given.append({"x": 0.1 * (SIZE if "counts" in kind else 1)})
    make = pn.Totals if "counts" in kind else pn.Totals.from_shares
    frame = shared.with_columns(pl.Series(v, labels[v]).gather(codes[v]) for v in names)
    arguments = {
        "frame": frame.lazy() if rng.random() < 0.2 else frame,
        "on": " + ".join(on),
        "reference": make(given, size=SIZE if "size" in kind else None),
        "base_weights": "base" if weighted else None,
    } | ({} if method == "poststratify" else {"method": method})
    return Case(
        shared.with_columns(case=number, **columns),
        pl.DataFrame(cells, ["term", "cell", "total"], orient="row").with_columns(
            case=number, method=pl.lit(method), size=n
        ),
        pn.poststratify if method == "poststratify" else pn.calibrate,
        arguments,
        kind != "shares",
    )


def results(case):
    """The estimates and standard errors in R's order, and Rao and Scott's F with its df."""
    options = {"target": ["y", "asked"], "target_nulls": "skip", "variance": PLAIN}
    fit = case.function(**case.arguments, **options)
    means = pl.concat([fit.mean().lazy(), fit.mean(by="domain").lazy()], how="diagonal").collect()
    means = means.sort("target", "domain", descending=[True, False]).select("estimate", "se")
    table = fit.table([pn.factor("answer"), pn.net("answer", {"some": [1, 2]})], by="domain")
    found = [
        means.lazy(),
        table.lazy().sort("banner", "column", maintain_order=True).select("estimate", "se"),
        fit.regress("asked", "x + C(domain)").lazy().select("estimate", "se"),
    ]
    if case.sized:
        total = fit.total().lazy().filter(target="asked")
        found.append(total.select(pl.col("estimate", "se") / SIZE))
    test = fit.test(pn.factor("answer"), "domain").lazy().collect()
    return pl.concat(found).collect().to_numpy(), test.row(0)[:2]


@pytest.mark.parametrize("first", range(0, CASES, BATCH))
def test_random_polls_agree_with_r(r, first):
    cases = [draw(number) for number in range(first, min(first + BATCH, CASES))]
    frames = {key: pl.concat(getattr(case, key) for case in cases) for key in ("rows", "cells")}
    worst = np.zeros(2)
    for number, (case, expected) in enumerate(
        zip(cases, r(R, **frames).reshape(-1, 23, 2), strict=True), first
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("error", pn.NonprobWarning)
            warnings.filterwarnings("ignore", "Linear calibration gives|.* single sample unit")
            found, (statistic, df) = results(case)
        expected, test, n = expected[: len(found)], expected[-1], case.rows.height
        gaps = (
            np.abs(found[:, 0] - expected[:, 0]),
            np.abs(found[:, 1] * np.sqrt(n / (n - 1)) / expected[:, 1] - 1),
        )
        worst = np.maximum(worst, np.max(gaps, axis=1))
        assert worst[0] < 1e-7, (number, case.arguments["on"])
        # R takes residuals from the base-weighted regression, and the sandwich from the raked one.
        raked = case.arguments.get("method") == "raking"
        assert gaps[1].max() < (0.05 if raked else 1e-6), (number, case.arguments["on"])
        tolerance = 0.1 if raked else 1e-6
        assert (statistic * (n - 1) / n, df) == pytest.approx(test, rel=tolerance), number
    print(f"{len(cases)} cases; largest gaps: estimate {worst[0]:.1e}, se {worst[1]:.1e}")

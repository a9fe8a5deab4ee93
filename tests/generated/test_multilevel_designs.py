"""Drawn multilevel designs, with few or lopsided levels and rare outcomes, against lme4."""

import warnings

import numpy as np
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import polars_nonprob as pn

TERMS = [
    "(1 | a)",
    "(1 | a) + (1 | b)",
    "(1 | b/a)",
    "(1 + x | a)",
    "(1 + x || a) + (1 | a:b)",
    "(1 + flag | a) + (0 + x | b)",
]
#: Designs for each start of R, which takes longer than their fits.
BATCH = 6

FITS = """
library(lme4)
compare <- function(formula, family, rows) {
  m <- suppressWarnings(if (family == "gaussian") {
    lmer(formula, rows, control = lmerControl("bobyqa", calc.derivs = FALSE))
  } else {
    glmer(formula, rows, family, glmerControl("bobyqa", tolPwrss = 1e-12, calc.derivs = FALSE))
  })
  c(logLik(m), max(abs(fitted(m) - rows$ours) / (1 + abs(rows$ours))), isSingular(m, 0.01))
}
"""


def drawn(rng):
    size, levels = rng.integers(80, 300), rng.integers(5, 25)
    a = rng.choice(levels, size, p=rng.dirichlet(np.full(levels, rng.choice([0.7, 9]))))
    b, flag, x = (
        rng.integers(5, size=size),
        rng.integers(2, size=size),
        rng.normal(rng.choice([0, 2]), 1, size),
    )
    effects = rng.normal(size=(3, 25)) * rng.choice([0, 0.4, 1], (3, 1))
    eta = rng.choice([-1.5, 0]) + 0.2 * x + effects[0, a] + effects[1, b] + effects[2, a] * x / 3
    family = rng.choice(["gaussian", "binomial", "poisson"])
    y = {
        "gaussian": eta + rng.normal(size=size),
        "binomial": (rng.random(size) < expit(eta)) * 1,
        "poisson": rng.poisson(np.exp(eta)),
    }[family]
    rows = pl.DataFrame({"a": a, "b": b, "x": x, "flag": flag, "y": y})
    return f"x + flag + {rng.choice(TERMS)}", str(family), rows


@settings(max_examples=max(settings().max_examples // 20, 1))
@given(seed=st.integers(0, 2**32))
def test_fitted_values_against_lme4(r, seed):
    rng, frames, calls, found = np.random.default_rng(seed), {}, [], []
    for k in range(BATCH):
        outcome, family, rows = drawn(rng)
        census = pn.Population(rows.drop("y").with_columns(n=100), count="n")
        with warnings.catch_warnings(action="ignore", category=pn.NonprobWarning):
            fit = pn.mrp(rows, "y", outcome=outcome, family=family, reference=census)
            frames[f"rows{k}"] = fit.predict(rows, name="ours")
            assert fit.mean(by="a")["se"].min() > 0
        calls.append(f'compare(y ~ {outcome}, "{family}", rows{k})')
        found.append((outcome, family, fit.likelihood()["log_likelihood"].item()))
    expected = r(f"{FITS}c({', '.join(calls)})", **frames).reshape(BATCH, 3)
    for (outcome, family, ours), (theirs, gap, singular) in zip(found, expected, strict=True):
        # lme4 may stop short at a boundary, where ours must then be the more likely fit.
        better = singular and ours is not None and ours > theirs + 1e-6
        assert gap < 1e-4 or better, (outcome, family, ours, theirs, gap)

"""Runs scenarios many times, and tabulates bias, standard errors and coverage."""

import importlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import polars_nonprob as pn

COLUMNS = ("estimate", "se", "ci_lower", "ci_upper")
HEADER = (
    "| scenario | estimator | bias | SE / SD | coverage | width | warns | silent misses "
    "| failures | runs |\n" + "| --- " * 10 + "|"
)


@dataclass(frozen=True)
class Scenario:
    """A way to draw data, and the estimators tried on it.

    `draw(seed)` gives the data. `cases` maps a label to a function of the data, which returns a
    frame of estimates and the true value of each of its rows. A frame with several rows, as for
    domains, is tabulated over all of them. `limits` names the cases whose assumptions the
    scenario breaks, which are starred and not expected to cover.
    """

    name: str
    draw: Callable
    cases: dict[str, Callable]
    limits: tuple[str, ...] = ()
    runs: int = 1000


def scenarios(section):
    return importlib.import_module(f"benchmarks.coverage.{section}").SCENARIOS


def one_run(section, position, seed):
    """For each case, the (5, rows) errors, SEs, hits, widths and warnings, or None if it failed."""
    scenario = scenarios(section)[position]
    data, results = scenario.draw(seed), {}
    for label, case in scenario.cases.items():
        try:
            with warnings.catch_warnings(
                record=True, action="always", category=pn.NonprobWarning
            ) as caught:
                frame, truth = case(data)
        except pn.NonprobError:
            results[label] = None
            continue
        estimate, se, low, high = frame.select(COLUMNS).to_numpy().T
        # A null limit is an unbounded one.
        hit = ~(low > truth) & ~(high < truth)
        warned = np.full(hit.size, any(w.category is pn.NonprobWarning for w in caught))
        found = np.array([estimate - truth, se, hit, high - low, warned])
        results[label] = None if np.isnan(se).any() else found
    return results


def table_rows(scenario, runs):
    """One line of the table for each case. The width is the mean over the bounded intervals."""
    for label in scenario.cases:
        done = [run[label] for run in runs if run[label] is not None]
        star = "\\*" if label in scenario.limits else ""
        figures = " | ".join("-" * 6)
        if done:
            error, se, hit, width, warned = np.stack(done, axis=1)
            ratio = (np.sqrt((se**2).mean(axis=0)) / error.std(axis=0, ddof=1)).mean()
            bias = max(error.mean(axis=0), key=abs)
            bounded = "-" if np.isnan(width).all() else f"{np.nanmean(width):.3g}"
            figures = (
                f"{bias:+.3f} | {ratio:.2f} | {hit.mean():.3f} | {bounded} | {warned.mean():.3f} | "
                f"{((1 - hit) * (1 - warned)).mean():.3f}"
            )
        counts = f"{len(runs) - len(done)} | {len(runs)}"
        yield f"| {scenario.name} | {label}{star} | {figures} | {counts} |"

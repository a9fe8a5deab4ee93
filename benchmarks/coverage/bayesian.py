"""The Bayesian two-arm model, on one short chain."""

import polars_nonprob as pn
from benchmarks.coverage.harness import Scenario
from benchmarks.coverage.pooled import draw, fit


def mean(data):
    found = fit(pn.two_arm, data, chains=1, warmup=60, draws=100, imputations=20)
    return found.mean(), data[0]["y"].mean()


SCENARIOS = [Scenario("stratified survey", draw, {"two-arm, exact likelihood": mean})]

"""Nearest neighbours, predictive mean matching and loess."""

from dataclasses import replace
from functools import partial

import polars_nonprob as pn
from benchmarks.coverage.core import by_region, draw, imputation, mean, robust
from benchmarks.coverage.harness import Scenario

MODELS = {
    "NN, k = 1": pn.NN(1),
    "NN, k = 5": pn.NN(5),
    "NN, k = 1, bias-corrected": pn.NN(1, bias_correction=True),
    "NN, k = 5, bias-corrected": pn.NN(5, bias_correction=True),
    "PMM, k = 5": pn.PMM(5),
    "PMM, k = 5, bias-corrected": pn.PMM(5, bias_correction=True),
    "PMM, k = 5, to observed values": pn.PMM(5, match="observed"),
    "loess": pn.Loess(),
}
CORRECTED = MODELS["NN, k = 5, bias-corrected"]

NEAREST = partial(mean, imputation, model=MODELS["NN, k = 1, bias-corrected"])


def with_population(seed):
    data = draw(seed, population_size=3000, sample_size=150)
    return replace(data, survey=pn.Population(data.population.drop("y")))


SCENARIOS = [
    Scenario(
        "base",
        draw,
        {name: partial(mean, imputation, model=model) for name, model in MODELS.items()}
        | {
            "doubly robust, NN": partial(mean, robust, model=pn.NN()),
            "doubly robust, PMM": partial(mean, robust, model=pn.PMM()),
            "doubly robust, loess": partial(mean, robust, model=pn.Loess()),
            "PMM, bootstrap": partial(mean, imputation, model=pn.PMM(), variance=pn.Bootstrap(50)),
        },
        limits=("NN, k = 1", "NN, k = 5"),
    ),
    Scenario(
        "domains",
        draw,
        {"NN, k = 5, bias-corrected": partial(by_region, imputation, model=CORRECTED)},
    ),
    Scenario(
        "a population of 3,000, and 150 donors",
        with_population,
        {
            "NN, k = 1, bias-corrected": NEAREST,
            "NN, k = 1, bias-corrected, bootstrap": partial(NEAREST, variance=pn.Bootstrap(20)),
        },
    ),
]

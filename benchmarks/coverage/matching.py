"""Nearest neighbours, predictive mean matching and loess."""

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
]

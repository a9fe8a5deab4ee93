"""A new estimator in one file: the ratio estimator, which takes y to be proportional to x."""

from dataclasses import dataclass

import numpy as np
import polars as pl

import polars_nonprob as pn
from polars_nonprob.arguments.function import analysis, estimator_function
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.layout import Columns
from polars_nonprob.data.terms import Terms
from polars_nonprob.inference.estimator import Estimator
from polars_nonprob.inference.sums import WeightedMean
from polars_nonprob.models.chaining import scalar
from polars_nonprob.models.curves import Observed, Prediction, Product
from polars_nonprob.models.protocols import Predictions
from polars_nonprob.namespace import register
from polars_nonprob.options.common import CommonOptions
from polars_nonprob.solve.equations import Equations, RowTerms, Setup


@dataclass(frozen=True)
class Proportional(Equations):
    """Σ_sample (y − b x) = 0. The one coefficient b is every row's linear predictor."""

    one: Columns
    x: object
    y: object
    sides = ("sample",)

    @property
    def blocks(self):
        return (self.one,)

    def rows(self, chunk, eta):
        x, y = chunk[self.x], chunk[self.y]
        return RowTerms(scores={0: y - eta[0] * x}, slopes={(0, 0): -x})

    def setup(self, solver):
        return Setup(start=np.zeros(1), units=(1.0,), scale=solver.data.size["sample"])

    def failure(self, solver, root):
        return f"{self.x.name!r} sums to 0 in the sample. Choose a measure of size."


@dataclass(frozen=True)
class Ratio(Estimator, Predictions):
    """Σ_reference d b x."""

    size: Terms
    name = "ratio_estimate"
    sides = ("reference",)

    @property
    def terms(self):
        return self.size

    def prediction(self, solver, response):
        x = solver.data.covariate(self.size.variables[0], solver.data.base)
        (b,) = solver.solve(Proportional(scalar(solver), x, response))
        return Product(Prediction(b, "gaussian"), Observed(x))

    def means(self, solver, response):
        return [WeightedMean.of("reference", None, self.prediction(solver, response))]


@estimator_function
def ratio_estimate(frame, target, *, size, reference, **common):
    """Scale the reference's `size` by the sample's ratio of the target to it."""
    inputs = Inputs(frame, target, reference, CommonOptions(**common))
    inputs.require_rows("ratio_estimate()")
    return pn.Fit(analysis(inputs, Ratio(inputs.terms(pn.number(size), "size"))))


register(ratio_estimate)

if __name__ == "__main__":
    data = pn.datasets.simulate()
    fit = data.sample.nonprob.ratio_estimate("y", size=pl.col("x1").exp(), reference=data.survey)
    print(fit.mean(by="region"))

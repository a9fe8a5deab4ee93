"""Simulated populations whose truth is known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from polars_nonprob.data.references import Survey, Totals
from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks

if TYPE_CHECKING:
    import numpy as np

SurveyDesign = Literal["simple", "clustered"]
_CLUSTER, _STRATA = 25, 4


@dataclass(frozen=True)
class Simulation:
    """A population, a self-selected sample from it, and a probability survey of it.

    Attributes
    ----------
    population
        All units, with the covariates ``x1``, ``x2``, ``x3`` and ``region``, the targets ``y``
        and ``employed``, and the true propensity ``chance``.
    sample
        The covariates and targets of those who joined.
    survey
        A survey with the covariates only.
    """

    population: pl.DataFrame
    sample: pl.DataFrame
    survey: Survey

    @property
    def totals(self) -> Totals:
        """The population's totals of the covariates."""
        frame = self.population
        known: dict[str, Any] = frame.select(pl.col(r"^x\d+$").sum()).row(0, named=True)
        known["region"] = dict(frame.group_by("region").len().rows())
        return Totals(known, size=frame.height)

    def truth(self, target: str = "y") -> float:
        """The population mean of a target."""
        return float(self.population.select(pl.col(target).mean()).item())


def simulate(
    *,
    population_size: int = 10_000,
    sample_size: int = 500,
    survey_size: int = 500,
    design: SurveyDesign = "simple",
    noise: int = 0,
    seed: int = 0,
) -> Simulation:
    """Draw a population, a sample that over-represents high y, and a survey.

    x1, x2, x3 and e are standard normal, and y = 1 + x1 + 0.5 x2 − 0.3 x3 + e. The binary target
    ``employed`` has the log odds −0.3 + x1 + 0.5 x2 − 0.3 x3. Each unit joins the sample by
    itself, with the log odds c + 0.7 x1 − 0.4 x2. ``region`` has three levels, related to x1.

    Parameters
    ----------
    sample_size
        The sample's expected size, which sets c.
    design
        ``"simple"`` draws the survey at random without replacement. ``"clustered"`` draws
        clusters of 25 units that are alike in x1, at unequal rates in four strata, and then five
        units in each.
    noise
        The number of further covariates, ``x4`` onwards, that are related to nothing.
    """
    import numpy as np

    checks.choice("design", design, SurveyDesign)
    checks.whole("population_size", population_size, 2)
    for name, value in {"sample_size": sample_size, "survey_size": survey_size}.items():
        checks.whole(name, value, 2)
        checks.between(name, value, 0, population_size)
    checks.whole("noise", noise, 0)
    checks.whole("seed", seed, 0)
    rng, size = np.random.default_rng(seed), population_size
    x = rng.standard_normal((3 + noise, size))
    signal, pull = x[0] + 0.5 * x[1] - 0.3 * x[2], 0.7 * x[0] - 0.4 * x[1]
    low, high = -40.0, 40.0
    for _ in range(40):
        chance = 1 / (1 + np.exp(-(low + high) / 2 - pull))
        low, high = (
            ((low + high) / 2, high) if chance.sum() < sample_size else (low, (low + high) / 2)
        )
    region = np.digitize(0.3 * x[0] + rng.standard_normal(size), [-0.4, 0.5])
    covariates = pl.DataFrame({f"x{j + 1}": column for j, column in enumerate(x)}).with_columns(
        region=pl.Series(["east", "north", "west"]).gather(region)
    )
    population = covariates.with_columns(
        y=1 + signal + rng.standard_normal(size),
        employed=signal - 0.3 + rng.logistic(size=size) > 0,
        chance=chance,
    )
    sample = population.filter(rng.random(size) < chance).drop("chance")
    if design == "clustered":
        return Simulation(population, sample, _clustered(covariates, survey_size, rng))
    rows = covariates[np.sort(rng.choice(size, survey_size, replace=False))]
    rows = rows.with_columns(weight=size / survey_size, units=size)
    return Simulation(population, sample, Survey(rows, weights="weight", fpc="units"))


def _clustered(covariates: pl.DataFrame, size: int, rng: np.random.Generator) -> Survey:
    import numpy as np

    clusters, rest = divmod(covariates.height, _CLUSTER * _STRATA)
    drawn = np.round(size / 5 * np.array([0.15, 0.2, 0.25, 0.4])).astype(int)
    if rest or drawn.min() < 2 or drawn.max() > clusters:
        raise OptionError(
            "design='clustered' needs a population_size that is a multiple of 100, and a "
            "survey_size between 50 and an eighth of it."
        )
    likeness = covariates.get_column("x1").to_numpy() + 2 * rng.standard_normal(covariates.height)
    members = np.argsort(likeness).reshape(-1, _CLUSTER)
    strata = np.argsort(np.arange(len(members)) + len(members) * rng.random(len(members)))
    parts = []
    for stratum, (own, count) in enumerate(zip(strata.reshape(_STRATA, -1), drawn, strict=True)):
        chosen = rng.choice(own, count, replace=False)
        rows = rng.permuted(members[chosen], axis=1)[:, :5].ravel()
        design: dict[str, Any] = {
            "stratum": stratum,
            "cluster": np.repeat(chosen, 5),
            "clusters": clusters,
        }
        weight = clusters / count * _CLUSTER / 5
        parts.append(covariates[rows].with_columns(**design, units=_CLUSTER, weight=weight))
    return Survey(
        pl.concat(parts),
        weights="weight",
        strata="stratum",
        clusters="cluster",
        fpc=["clusters", "units"],
    )

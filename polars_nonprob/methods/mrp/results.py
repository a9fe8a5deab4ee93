"""The estimates of a multilevel fit: their intervals, and what makes them doubtful."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, ndtr

from polars_nonprob.data.covariates import Number
from polars_nonprob.errors import warn
from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.domain_estimates import DomainEstimates
from polars_nonprob.inference.intervals import Spread
from polars_nonprob.inference.limits import student
from polars_nonprob.inference.sandwich import Pairs
from polars_nonprob.inference.statistics import Each, Shares, Statistic
from polars_nonprob.inference.sums import WeightedSum
from polars_nonprob.inference.unseen import review_domains
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.methods.mrp.logit_normal import matched
from polars_nonprob.methods.mrp.model import Multilevel
from polars_nonprob.methods.mrp.noise import units_by_area
from polars_nonprob.methods.mrp.prediction import Predicted
from polars_nonprob.methods.mrp.slopes import slopes_of
from polars_nonprob.models.curves import Observed, Response, among
from polars_nonprob.models.protocols import offered
from polars_nonprob.results.analysis import Analysis
from polars_nonprob.results.estimates.frames import EstimateOptions, EstimateRows

# A bias of this many standard errors costs an interval 3 points of coverage.
_HARMFUL = 0.5


def multilevel(analysis: Analysis) -> Multilevel:
    """The fit's model."""
    model = offered(analysis.estimator, Multilevel)
    assert model is not None
    return model


def _curve(estimates: DomainEstimates, response: Response) -> Predicted:
    curve = estimates.full.of(response)[0].total.value
    assert isinstance(curve, Predicted)
    return curve


class MultilevelOptions(EstimateOptions):
    """Estimates whose errors are closer to normal on the scale of the model's link."""

    @staticmethod
    def family(estimates: DomainEstimates, response: Response) -> str:
        """The family of the model behind a response."""
        return _curve(estimates, response).predictor.design.family.name

    @staticmethod
    def ceiling(estimates: DomainEstimates) -> float:
        """The largest mean of a 0/1 target, which is not 1 if it divides by `pop_size`."""
        given = estimates.full.pop_size
        return estimates.solution.data.size["reference"] / given if given else 1.0

    def review(self, estimates: DomainEstimates, statistic: Statistic, spread: Spread) -> None:
        """Warn as `estimated` does."""
        review_domains(estimates, statistic.responses, spread.se)
        self._review_modes(estimates, statistic, spread, None)

    def _review_modes(
        self, estimates: DomainEstimates, statistic: Statistic, spread: Spread, pairs: Pairs | None
    ) -> None:
        if multilevel(self.analysis).effects != "mode" or not np.isfinite(spread.variance).any():
            return
        if isinstance(statistic, Shares):
            statistic = Each("mean", statistic.responses)
        each = slopes_of(estimates, statistic(estimates.full), pairs)
        bias = np.abs([sum(d @ m.posterior.plug_in_bias for m, d in own.items()) for own in each])
        ratio = np.where(bias > 1e-9 * np.abs(spread.value), over(bias, spread.se, 0.0), 0.0)
        if ratio.max() > _HARMFUL:
            warn(
                "plug_in_bias",
                "Many levels have few rows, so predictions at their most likely effects are "
                f"biased, by about {bias.flat[ratio.argmax()]:.2g} or {ratio.max():.1f} standard "
                "errors. The intervals leave that out. Pass effects='mean'.",
            )

    def estimated(
        self,
        estimates: DomainEstimates,
        names: Sequence[str],
        statistic: Statistic,
        naive: Floats,
        pairs: Pairs | None = None,
        spread: Spread | None = None,
    ) -> EstimateRows:
        spread = spread or self.spread(estimates, statistic, pairs)
        self._review_modes(estimates, statistic, spread, pairs)
        rows = super().estimated(estimates, names, statistic, naive, pairs, spread)
        rows = self._on_link_scale(rows, estimates, statistic, spread, pairs)
        if (certain := _certain(estimates, statistic, spread, pairs)).any():
            low, high = (np.where(certain, rows.spread.value, limit) for limit in rows.bounds)
            rows = replace(rows, bounds=(low, high))
        return rows

    def _on_link_scale(
        self,
        rows: EstimateRows,
        estimates: DomainEstimates,
        statistic: Statistic,
        spread: Spread,
        pairs: Pairs | None,
    ) -> EstimateRows:
        families = {self.family(estimates, y) for y in statistic.responses}
        confidence = self.confidence(estimates)
        shares = (
            (isinstance(statistic, Shares) or getattr(statistic, "kind", None) == "mean")
            and (pairs, estimates.full.pop_size) == (None, None)
            and not families & {"gaussian", "poisson"}
            and all(set(_curve(estimates, y).scores) <= {0, 1} for y in statistic.responses)
        )
        if shares and self.interval == "auto":
            return replace(rows, bounds=_share_bounds(rows, confidence.z))
        if not isinstance(statistic, Each):
            return rows
        if families == {"poisson"}:
            rows = replace(rows, naive=_rates(estimates, statistic, rows.naive, pairs))
            if pairs is None and self.interval != "percentile":
                multiple = student(confidence.z, confidence.degrees_of(spread))
                return replace(
                    rows, spread=spread, bounds=_log_bounds(estimates, statistic, spread, multiple)
                )
        if shares:
            return replace(rows, bounds=confidence.share_bounds(spread, np.asarray(spread.n)))
        return rows


def _share_bounds(rows: EstimateRows, z: float) -> tuple[Floats, Floats]:
    """The score interval, stretched to hold the logit-normal one, which a wide posterior has."""
    centre, width = (
        x[..., 0] for x in matched(rows.spread.value[..., None], rows.spread.se[..., None])
    )
    low, high = expit(centre - z * width), expit(centre + z * width)
    return np.where(low < rows.bounds[0], low, rows.bounds[0]), np.where(
        high > rows.bounds[1], high, rows.bounds[1]
    )


def _certain(
    estimates: DomainEstimates, statistic: Statistic, spread: Spread, pairs: Pairs | None
) -> Mask:
    """The estimates that known results settle. A share of 0 elsewhere is only an estimate."""
    found = spread.se <= 1e-9 * np.nanmax(np.abs(spread.value), initial=0.0)
    for k, y in enumerate(statistic.responses[: len(found)] if found.any() else ()):
        if (shifts := _curve(estimates, y).predictor.shifts) is None:
            found[k] = False
            continue
        inside = units_by_area(estimates, shifts) @ np.isnan(shifts.known[:, 0]) == 0
        found[k] &= inside if pairs is None else inside[pairs.left] & inside[pairs.right]
    return found


def _exposure(estimates: DomainEstimates, y: Response) -> Floats:
    """The sample's exposure in each domain, for each unit of it that an estimate is of."""
    predictor = _curve(estimates, y).predictor
    exposure: Number | None = predictor.exposure
    if exposure is None or predictor.exposed or not estimates.in_sample:
        return estimates.base(y)
    return estimates.sums[WeightedSum("sample", None, among(y, Observed(exposure)))].value[0]


def _rates(
    estimates: DomainEstimates, statistic: Each, naive: Floats, pairs: Pairs | None
) -> Floats:
    """The unweighted values, per unit of exposure where the estimates are."""
    if not naive.size:
        return naive
    if pairs is not None:
        naive = estimates.naive(statistic)
    found = naive * [estimates.base(y) / _exposure(estimates, y) for y in statistic.responses]
    return found if pairs is None else found[:, pairs.left] - found[:, pairs.right]


def _log_bounds(
    estimates: DomainEstimates, statistic: Each, spread: Spread, multiple: Floats
) -> tuple[Floats, Floats]:
    """Limits that are symmetric in the logarithm. Without any event they are Poisson's own."""
    stretch = np.exp(
        np.minimum(multiple * np.nan_to_num(spread.se / spread.value) + 0 * spread.se, 700)
    )
    units = np.array([_exposure(estimates, y) for y in statistic.responses])
    if statistic.kind == "total":
        units = units / np.concatenate([estimates.full.size(y).value for y in statistic.responses])
    none = (spread.value * np.fmax(units, 1e-300) < 1e-6) & (spread.variance > 0) & (units > 0)
    high = np.where(none, -np.log(ndtr(-multiple)) / units, spread.value * stretch)
    return np.where(none, 0.0, spread.value / stretch), high

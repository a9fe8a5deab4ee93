"""Tests that an answer is the same in all domains: Rao and Scott's, and Wald's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_nonprob.inference.degrees import over
from polars_nonprob.inference.statistics import Estimation
from polars_nonprob.inference.sums import Linearised
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.models.curves import Response

# A design effect below this means that the weights fix the table.
_FIXED = 1e-7


class Test(NamedTuple):
    """An F statistic with its degrees of freedom. NaN is a test that cannot be made."""

    statistic: float
    df: float
    df_denominator: float

    @property
    def p_value(self) -> float:
        """The upper tail."""
        from scipy.special import fdtrc

        return float(fdtrc(self.df, self.df_denominator, self.statistic))


UNTESTABLE = Test(np.nan, np.nan, np.nan)


@dataclass(frozen=True)
class Sizes:
    """The sum of the weights in each domain. Its one response is not looked at."""

    responses: Sequence[Response]

    def __call__(self, estimation: Estimation) -> list[Linearised]:
        return [estimation.sums[estimation.means(self.responses[0])[0].size]]


def as_shares(totals: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Totals over their sum, and the covariance of that."""
    shares = totals / totals.sum()
    derivative = (np.eye(totals.size) - shares[:, None]) / totals.sum()
    return shares, derivative @ covariance @ derivative.T


def inflation(shares: Floats, sizes: Floats, corrected: Floats, plain: Floats) -> float:
    """What small-sample corrections do to a table's mean design effect.

    `shares` and their two variances are (answers, domains), and `sizes` are the domains'.
    """
    sizes = sizes / sizes.sum()
    weights = over(sizes * (1 - sizes), (shares @ sizes)[:, None], 0.0)
    return float(over((weights * corrected).sum(), (weights * plain).sum(), 1.0))


def rao_scott(shares: Floats, covariance: Floats, units: float, degrees: float) -> Test:
    """Pearson's statistic with the second-order correction, as in R's ``svychisq``.

    Parameters
    ----------
    shares : (answers, domains)
        The joint shares, whose margins are positive.
    covariance : (answers × domains) square
    units, degrees
        The sample's size, and the design's degrees of freedom.
    """
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    pearson = ((shares - expected) ** 2 / expected).sum()
    contrasts = np.kron(*(np.eye(k)[:, 1:] - 1 / k for k in shares.shape))
    scaled = contrasts * over(np.ones(shares.size), shares.ravel() - 1e-14, 0.0)[:, None]
    effects = np.linalg.pinv(contrasts.T @ scaled, 1e-12, True) @ (scaled.T @ covariance @ scaled)
    if not (total := np.trace(effects)) * units > _FIXED:
        return UNTESTABLE
    df = total**2 / (effects * effects.T).sum()
    return Test(pearson / total, df, df * degrees)


def wald(
    means: Floats, covariance: Floats, degrees: float, own: Floats | None, drawn: bool
) -> Test:
    """That all means are equal, where the design has `degrees` of freedom.

    With the means' `own` degrees of freedom, it is the more cautious of Welch's F, which allows
    for small domains, and Hotelling's, which allows for few clusters. If `degrees` are those of
    the replicates that were `drawn`, their noise comes on top of the domains', so both apply.
    """
    base = int(np.diag(covariance).argmin())
    contrasts = np.delete(np.eye(means.size) - np.eye(means.size)[base], base, axis=0)
    gaps, spread = contrasts @ means, contrasts @ covariance @ contrasts.T
    scale = np.sqrt(np.maximum(np.diag(spread), 0))
    # What the weights fix has an error that is only rounding.
    if not (scale > 1e-7 * np.abs(gaps).max() + 1e-14 * np.abs(means).max()).all():
        return UNTESTABLE
    sizes, axes = np.linalg.eigh(spread / np.outer(scale, scale))
    kept, along = sizes > 1e-9, axes.T @ (gaps / scale)
    count = int(kept.sum())
    statistic = (along[kept] ** 2 / sizes[kept]).sum() / count
    if degrees - (means.size - 1) < 1:
        return UNTESTABLE
    if own is None:
        return Test(statistic, count, degrees - count)
    precision = 1 / np.maximum(np.diag(covariance), 1e-12 * np.diag(covariance).max())
    noise = ((1 - precision / precision.sum()) ** 2 / own).sum()
    welch = 1 + 2 * (count - 1) * noise / (count * (count + 2))
    hotelling = degrees / (degrees - count + 1)
    doubts = 3 * noise / (count * (count + 2)), 1 / (degrees - count + 1)
    if drawn:
        return Test(statistic / (welch * hotelling), count, 1 / sum(doubts))
    return Test(statistic / max(welch, hotelling), count, 1 / max(doubts))

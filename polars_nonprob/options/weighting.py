"""Settings of the weighting methods, and of trimming."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks

#: The methods that fit a parametric propensity to the two sources as they stand.
Fitting: TypeAlias = Literal["mle", "calibrated", "gee", "wvl"]
MOST_CLASSES = 1000


@dataclass(frozen=True)
class Trim:
    """Limits on the weight of a unit.

    Parameters
    ----------
    upper, lower
        The limits, as weights.
    quantiles
        The limits as a pair of quantiles of the untrimmed weights instead. 0 and 1 set no limit.
    relative
        If True, the limits are multiples of the mean weight. They always are if the population's
        size is unknown, since weights then average 1.
    rescale
        If True, the weights within the limits are multiplied by the one factor that restores the
        sum of all weights. A weight that this takes to a limit stops there.
    """

    upper: float | None = None
    _: KW_ONLY
    lower: float | None = None
    quantiles: tuple[float, float] | None = None
    rescale: bool = True
    relative: bool = False

    def __post_init__(self) -> None:
        checks.flag("rescale", self.rescale)
        checks.flag("relative", self.relative)
        if self.quantiles is not None:
            checks.unused(
                "when quantiles= is given",
                upper=self.upper,
                lower=self.lower,
                relative=self.relative,
            )
            object.__setattr__(self, "quantiles", _quantile_pair(self.quantiles))
            return
        if self.upper is None and self.lower is None:
            raise OptionError("Trim needs upper=, lower= or quantiles=.")
        if self.lower is not None:
            checks.between("lower", self.lower, 0, closed="low")
        if self.upper is not None:
            checks.between("upper", self.upper, self.lower or 0)


def _quantile_pair(pair: Any) -> tuple[float, float]:
    numbers = isinstance(pair, tuple | list) and len(pair) == 2 and all(map(checks.is_number, pair))
    if not numbers or not 0 <= pair[0] < pair[1] <= 1:
        raise OptionError(
            f"trim: {pair!r} must be two increasing quantiles from 0 to 1, such as (0, 0.99). For "
            "limits on the weights themselves, use pn.Trim(lower=..., upper=...)."
        )
    return float(pair[0]), float(pair[1])


TrimLike: TypeAlias = float | tuple[float, float] | Trim | None


def as_trim(trim: TrimLike) -> Trim | None:
    """Check the argument `trim`: a cap, a pair of quantiles or a `Trim`."""
    if trim is None or isinstance(trim, Trim):
        return trim
    if isinstance(trim, tuple | list):
        return Trim(quantiles=trim)
    if not checks.is_number(trim) or trim <= 1:
        raise OptionError(
            f"trim={trim!r} must be a cap on the weights, above 1; a pair of quantiles, such as "
            "(0, 0.99); or pn.Trim(...)."
        )
    return Trim(float(trim))


@dataclass(frozen=True)
class Classes:
    """Propensity classes: a unit's weight is the population over the sample in its class.

    Parameters
    ----------
    count
        The number of classes. By default √(n/2) for the smaller source's size n, and at most 100.
        Classes with under five sample units, or none of the reference, join a neighbour.
    fit
        How the propensity is fitted.
    """

    count: int | None = None
    _: KW_ONLY
    fit: Fitting = "mle"

    def __post_init__(self) -> None:
        checks.choice("fit", self.fit, Fitting)
        if self.count is not None:
            checks.whole("count", self.count, 2)
            checks.between("count", self.count, 1, MOST_CLASSES, closed="high")


@dataclass(frozen=True)
class Kernel:
    """Kernel weighting: each reference row shares its weight among sample units of like propensity.

    Parameters
    ----------
    bandwidth
        The standard deviation of the Gaussian kernel, on the scale of the linear predictor. By
        default s / ∛n, for the predictor's standard deviation s in the sample and the smaller
        source's size n.
    fit
        How the propensity is fitted.
    """

    bandwidth: float | None = None
    _: KW_ONLY
    fit: Fitting = "mle"

    def __post_init__(self) -> None:
        checks.choice("fit", self.fit, Fitting)
        if self.bandwidth is not None:
            checks.between("bandwidth", self.bandwidth, 0)


@dataclass(frozen=True, eq=False)
class Membership:
    """The propensity as a weighted regression, in the reference, of who is also in the sample.

    Parameters
    ----------
    column
        A binary column of the reference.
    """

    column: str | pl.Expr = "in_sample"


@dataclass(frozen=True, eq=False)
class TwoArm:
    """The exact likelihood of which source each row of the two stacked sources came from.

    Parameters
    ----------
    inclusion
        A column of the sample with each unit's known chance of being drawn for the survey. The
        survey's rows have one over their weight. Without it, that chance is modelled.
    terms
        The terms of that model, which both sources need. By default, those of the selection model.
    coverage, reference_coverage
        The known chance that a unit of the population is on the frame of the sample, and on that
        of the reference: a number, or a column that both sources have.
    """

    inclusion: str | pl.Expr | None = None
    _: KW_ONLY
    terms: Any = None
    coverage: float | str | pl.Expr = 1.0
    reference_coverage: float | str | pl.Expr = 1.0

    def __post_init__(self) -> None:
        if self.inclusion is not None:
            checks.unused("when inclusion= is given", terms=self.terms)
        for name in ("coverage", "reference_coverage"):
            if not isinstance(value := getattr(self, name), str | pl.Expr):
                checks.between(name, value, 0, 1, closed="high")

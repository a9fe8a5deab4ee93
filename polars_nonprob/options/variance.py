"""The variance methods: the sandwich, and those that refit under replicate weights."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal, TypeAlias

from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks


@dataclass(frozen=True, kw_only=True)
class Sandwich:
    """The linearised variance.

    Parameters
    ----------
    small_sample
        If True, it is ``"analytic"``: corrected for few units, high leverage and a sample that is
        much of an imputed population, with degrees of freedom for each estimate. If False, it is
        the plain one, as R's survey package gives it.
    """

    small_sample: bool = True

    def __post_init__(self) -> None:
        checks.flag("small_sample", self.small_sample)


@dataclass(frozen=True)
class Bootstrap:
    """Resample both sources `n` times, and refit.

    A survey is resampled within strata and clusters with Rao-Wu rescaling, or stage by stage with
    Preston's rescaled bootstrap if it has an fpc and several stages. If it ships replicate
    weights, those are used in turn.

    Parameters
    ----------
    n
        The number of replicates.
    fpc
        If True, each sample row's weight is multiplied by a gamma variable with variance 1 − π,
        so that a sample that is much of its population is not over-covered. Without weights the
        variance is 1. If False, the rows are drawn with replacement.
    """

    n: int = 500
    _: KW_ONLY
    fpc: bool = True

    def __post_init__(self) -> None:
        checks.whole("n", self.n, 2)
        checks.flag("fpc", self.fpc)


@dataclass(frozen=True)
class Jackknife:
    """Leave out one unit or group at a time: first of the sample, then of the survey.

    A survey gets JK1 without strata and JKn with them, or keeps its own replicate weights.

    Parameters
    ----------
    groups
        A source with more units than this is dealt at random into this many groups.
    fpc
        Whether the sample's share of the variance has the factor 1 − π.
    """

    groups: int = 500
    _: KW_ONLY
    fpc: bool = True

    def __post_init__(self) -> None:
        checks.whole("groups", self.groups, 2)
        checks.flag("fpc", self.fpc)


@dataclass(frozen=True)
class BRR:
    """Balanced repeated replication of a survey's design, while the sample is bootstrapped.

    Strata with more than two clusters are cut at random into pairs.

    Parameters
    ----------
    n
        The number of replicates, a power of two. Balance is full if it exceeds the number of pairs.
    fay
        Fay's coefficient: the half that is left out keeps this share of its weight.
    fpc
        As in `Bootstrap`.
    """

    n: int = 256
    _: KW_ONLY
    fay: float = 0.0
    fpc: bool = True

    def __post_init__(self) -> None:
        checks.whole("n", self.n, 4)
        if self.n & (self.n - 1):
            raise OptionError(f"n={self.n} must be a power of two, such as 128 or 256.")
        checks.between("fay", self.fay, 0, 1, closed="low")
        checks.flag("fpc", self.fpc)


@dataclass(frozen=True)
class MiniBootstrap:
    """Resample only the sample, `n` times with replacement, and add the survey's analytic variance.

    This is nonprobsvy's variance for matching. It counts some of the donors' noise twice.
    """

    n: int = 50
    fpc: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.whole("n", self.n, 2)


Resampling: TypeAlias = Bootstrap | Jackknife | BRR | MiniBootstrap
VarianceMethod: TypeAlias = Literal["analytic"] | Sandwich | Resampling | None
Interval: TypeAlias = Literal["auto", "normal", "t", "percentile"]


def corrects(method: VarianceMethod) -> bool:
    """Whether a method that is not one of replicates has the small-sample corrections."""
    return not isinstance(method, Sandwich) or method.small_sample


def name_of(method: VarianceMethod) -> str | None:
    """What `summary()` calls a method."""
    if method is None:
        return None
    plain = isinstance(method, Resampling) or not corrects(method)
    return type(method).__name__.lower() if plain else "analytic"

"""What is known about the population: a survey, a census or totals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

import polars as pl

from polars_nonprob.data import forms
from polars_nonprob.data.forms import Margin, TotalsLike
from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.terms import Terms, TermsLike, resolve_terms
from polars_nonprob.data.variables import (
    Column,
    ColumnList,
    Frame,
    Partitions,
    Resolver,
    Variable,
    schema_of,
)
from polars_nonprob.errors import InputError, Notice, OptionError, gathering, listing, warn
from polars_nonprob.options import checks

Lonely: TypeAlias = Literal["error", "certainty", "center", "average"]
ReplicateMethod: TypeAlias = Literal["bootstrap", "jackknife", "brr", "sdr"]
#: Margins may miss the size or one another by these shares of it: silently, and at all.
NOTICED, TOLERATED = 0.005 + 1e-9, 0.02 + 1e-9


@dataclass(frozen=True, eq=False)
class Replicates:
    """A survey's own replicate weights.

    The variance of an estimate θ is ``scale × Σ rscales[r] × (θ[r] − θ)²``.

    Parameters
    ----------
    columns
        Names or a selector. The columns hold full weights, not multipliers.
    method
        Sets the default `scale` for R replicates: 1/(R − 1) for ``"bootstrap"``,
        1/(R (1 − fay)²) for ``"brr"``, 4/R for ``"sdr"``, and for ``"jackknife"`` (R − 1)/R,
        or 1 when `rscales` is given.
    scale
        The overall factor, where the survey's documentation gives one.
    rscales
        One factor for each replicate, as a stratified jackknife has.
    fay
        Fay's coefficient, for ``"brr"``.
    """

    columns: ColumnList
    _: KW_ONLY
    method: ReplicateMethod = "bootstrap"
    scale: float | None = None
    rscales: Sequence[float] | None = None
    fay: float = 0.0

    def __post_init__(self) -> None:
        checks.choice("method", self.method, ReplicateMethod)
        checks.between("fay", self.fay, 0, 1, closed="low")
        if self.method != "brr":
            checks.unused(f"to method={self.method!r}, only to 'brr'", fay=self.fay or None)
        if self.scale is not None:
            checks.between("scale", self.scale, 0)
            checks.unused("when scale= is given", fay=self.fay or None)
        for value in () if self.rscales is None else self.rscales:
            checks.between("rscales", value, 0, closed="low")

    def factors(self, count: int) -> list[float]:
        """The factor of each of `count` replicates' squared deviations."""
        if count < 2:
            raise OptionError(f"Replicates: columns gives {count} column. At least 2 are needed.")
        rscales = [1.0] * count if self.rscales is None else list(self.rscales)
        if len(rscales) != count:
            raise OptionError(
                f"rscales has {len(rscales)} values for {count} replicate columns. Give one each."
            )
        default = {
            "bootstrap": 1 / (count - 1),
            "brr": 1 / (count * (1 - self.fay) ** 2),
            "sdr": 4 / count,
            "jackknife": (count - 1) / count if self.rscales is None else 1.0,
        }
        return [float(self.scale or default[self.method]) * float(value) for value in rscales]


@dataclass(frozen=True)
class DesignColumns:
    """A survey's design, resolved against its schema."""

    weights: Variable
    strata: list[Variable]
    clusters: list[Variable]
    fpc: list[Variable]
    replicates: list[Variable]
    factors: list[float]
    calibrated: Terms | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """A probability sample from the population.

    Parameters
    ----------
    frame
        One row for each respondent.
    weights
        Design weights that sum to the population's size. If they average about 1 instead, as
        those of most public files do, that size counts as unknown.
    strata
        A column, or a list of columns whose cross forms the strata of the first stage.
    clusters
        Cluster ids, one column for each stage. Ids are nested within strata and earlier stages.
    fpc
        Population counts of sampling units, one column for each stage. Without them, the first
        stage counts as drawn with replacement, and later stages need no term of their own.
    lonely
        What a stratum with one cluster adds to the variance: ``"error"``; ``"certainty"``,
        nothing; ``"center"``, its squared distance from the mean of all clusters;
        ``"average"``, the mean of what the other strata add.
    replicates
        The survey's own replicate weights, which replace strata, clusters and fpc.
    size
        The population's size, to which the weights are rescaled.
    calibrated
        The terms to whose known totals the weights were calibrated, as a formula or a list. The
        survey then adds only the variance that these leave unexplained.
    """

    frame: Frame
    _: KW_ONLY
    weights: Column
    strata: ColumnList | None = None
    clusters: ColumnList | None = None
    fpc: ColumnList | None = None
    lonely: Lonely = "error"
    replicates: Replicates | None = None
    size: float | None = None
    calibrated: TermsLike | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame", as_frame(self.frame, "reference"))
        checks.choice("lonely", self.lonely, Lonely)
        if self.size is not None:
            checks.between("size", self.size, 0)
        if self.replicates is not None:
            if not isinstance(self.replicates, Replicates):
                raise OptionError("replicates must be pn.Replicates(columns, method=...).")
            checks.unused(
                "with replicates=, which already carry the design",
                strata=self.strata,
                clusters=self.clusters,
                fpc=self.fpc,
                lonely=None if self.lonely == "error" else self.lonely,
            )
        self.design()

    def design(self) -> DesignColumns:
        """Resolve the design's columns."""
        resolver = Resolver(schema_of(self.frame, "reference"), "reference")

        def keys(items: ColumnList | None, argument: str) -> list[Variable]:
            return [] if items is None else resolver.many(items, argument, "factor")

        def amounts(items: ColumnList | None, argument: str) -> list[Variable]:
            found = [] if items is None else resolver.many(items, argument, "number")
            return [numeric(variable, resolver, argument) for variable in found]

        weights = numeric(resolver.one(self.weights, "weights", "number"), resolver, "weights")
        clusters, fpc = keys(self.clusters, "clusters"), amounts(self.fpc, "fpc")
        if len(fpc) > len(clusters) + 1:
            raise OptionError(
                f"fpc has {len(fpc)} columns for {len(clusters)} stages of clusters. Give one for "
                "each stage, and at most one more for the rows within the last clusters."
            )
        shipped = amounts(self.replicates.columns if self.replicates else None, "replicates")
        if weights in shipped:
            raise OptionError(
                f"replicates includes the main weight {weights.name!r}. Select the others only."
            )
        factors = self.replicates.factors(len(shipped)) if self.replicates else []
        margins = None
        if self.calibrated is not None:
            margins = resolve_terms(self.calibrated, resolver, "calibrated", weights.roots)
            if splines := [variable.name for variable in margins.variables if variable.basis]:
                raise OptionError(
                    f"calibrated: the knots of the spline of {listing(splines)} are not those of "
                    "the survey's calibration. Give the columns that it used."
                )
        strata = keys(self.strata, "strata")
        return DesignColumns(weights, strata, clusters, fpc, shipped, factors, margins)

    def __repr__(self) -> str:
        given = {
            name: getattr(self, name)
            for name in ("weights", "strata", "clusters", "fpc", "size", "calibrated")
        }
        return f"Survey({', '.join(f'{k}={v!r}' for k, v in given.items() if v is not None)})"


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """A census or register of the whole population. It adds no variance.

    Parameters
    ----------
    frame
        One row for each unit, or for each cell.
    count
        The number of units in each row, if rows are cells.
    """

    frame: Frame | Partitions
    _: KW_ONLY
    count: Column | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame", as_frame(self.frame, "reference"))
        self.counts()

    def counts(self) -> Variable | None:
        """Resolve `count`."""
        resolver = Resolver(schema_of(self.frame, "reference"), "reference")
        if self.count is None:
            return None
        return numeric(resolver.one(self.count, "count", "number"), resolver, "count")

    def __repr__(self) -> str:
        return f"Population(count={self.count!r})"


class Totals:
    """Known population totals. They add no variance.

    Parameters
    ----------
    totals
        ``{"region": {"02": 1234, ...}, "age": 1.9e6}``. A cross has a key such as ``("a", "b")``
        or ``"a:b"``, and its levels are tuples, nested dicts, or joined by ``:``. Or a frame with
        the columns ``variable``, ``level`` (null for a number) and ``total``. Or a list with a
        frame for each margin, which has its factors and one column of numbers. A pandas Series
        serves as a margin.
    size
        The number of units in the population. By default, what the margins sum to.
    rescale
        Margins within 2% of the size are rescaled to it, with a warning past 0.5%. With True,
        any gap is, without a warning.
    """

    rescale = False
    _kind: Literal["totals", "means", "shares"] = "totals"
    #: The size as it was given, which `size` is not if the margins gave it.
    given_size: float | None = None
    #: The warnings of their making, which every fit to them lists as its own.
    _notices: tuple[Notice, ...] = ()

    def __init__(
        self, totals: TotalsLike, *, size: float | None = None, rescale: bool = False
    ) -> None:
        if size is not None:
            checks.between("size", size, 0)
        checks.flag("rescale", rescale)
        self.size, self.rescale = None if size is None else float(size), rescale
        self._unit = 1.0 if self._kind == "totals" else self.size or 1.0
        self._given = forms.held(totals)
        self.given_size = self.size
        if not self.lazy and not forms.repeats(self._given):
            with gathering() as notices:
                self.size, self._kind = self.scale_of(forms.read(self._given))
            self._notices = tuple(notices)

    @classmethod
    def from_shares(
        cls, shares: TotalsLike, *, size: float | None = None, rescale: bool = False
    ) -> Totals:
        """Totals from the shares of levels: fractions or percentages, margin by margin.

        A single number is the share of a binary column's ones, or else a number's mean. Without
        `size`, the population's size is unknown.
        """
        return cls._of("shares", shares, size, rescale)

    @classmethod
    def from_means(
        cls, means: TotalsLike, *, size: float | None = None, rescale: bool = False
    ) -> Totals:
        """Totals from the means of numbers and the shares of levels, as fractions.

        A long frame holds them in a column ``mean`` or ``total``.
        """
        return cls._of("means", means, size, rescale)

    @classmethod
    def _of(
        cls, kind: Literal["means", "shares"], given: TotalsLike, size: float | None, rescale: bool
    ) -> Totals:
        totals = cls.__new__(cls)
        totals._kind = kind
        cls.__init__(totals, given, size=size, rescale=rescale)
        return totals

    @property
    def lazy(self) -> bool:
        """Whether the totals have a query that has not run."""
        return bool(self._queries())

    @property
    def query(self) -> pl.LazyFrame | None:
        """A query that reads all that those do."""
        queries = self._queries()
        if len(queries) > 1:
            return pl.concat([q.select(pl.all().cast(pl.String)) for q in queries], how="diagonal")
        return queries[0] if queries else None

    def _queries(self) -> list[pl.LazyFrame]:
        parts = self._given if isinstance(self._given, list) else [self._given]
        return [part for part in parts if isinstance(part, pl.LazyFrame)]

    def margins(self) -> dict[str, Margin]:
        """The totals by variable and level. This runs a lazy frame."""
        found = forms.read(self._given)
        for name, margin in found.items():
            if isinstance(margin, dict):
                counts = self._kind == "shares" and forms.holds_counts(name, margin)
                unit = self._unit / (share_unit(math.fsum(margin.values())) if counts else 1)
                found[name] = {level: total * unit for level, total in margin.items()}
            else:
                found[name] = margin * self._unit
        return found

    def scale_of(
        self, margins: Mapping[str, Margin]
    ) -> tuple[float | None, Literal["totals", "means", "shares"]]:
        """The population's size if it is known, and what the numbers in `margins` are."""
        if self._kind != "totals":
            return self.size, self._kind
        sums = {
            name: math.fsum(margin.values())
            for name, margin in margins.items()
            if isinstance(margin, dict) and forms.holds_counts(name, margin)
        }
        others = [name for name in margins if name not in sums]
        if self.size is not None:
            gap = min((abs(total / self.size - 1) for total in sums.values()), default=0)
            if self.rescale and others and gap > TOLERATED:
                raise InputError(
                    f"No margin sums to size={self.size:,.10g}, so it is unclear how many units "
                    f"the totals of {listing(others)} are for. Leave size= out and give the "
                    "estimator pop_size=, or give means to pn.Totals.from_shares()."
                )
            return self.size, self._kind
        if not sums or min(sums.values()) <= 0:
            raise InputError(
                "The totals do not give the population's size, which takes factors with positive "
                "totals. Pass size=, or give means to pn.Totals.from_means()."
            )
        slack = 0.2 if self.rescale else TOLERATED
        if all(abs(total / share_unit(total) - 1) <= slack for total in sums.values()):
            if others:
                raise InputError(
                    f"The margins sum to 1 or 100, as shares do, so {listing(others)} may be "
                    "means or totals. Use pn.Totals.from_shares() for means, or pass size=."
                )
            warn(
                "unknown_size",
                "The margins sum to 1 or 100, so they are taken as shares of a population of "
                "unknown size. Say so with pn.Totals.from_shares(), or pass size= for counts.",
            )
            return None, "shares"
        low, high = min(sums, key=sums.__getitem__), max(sums, key=sums.__getitem__)
        if sums[low] < (1 - TOLERATED) * sums[high] and not self.rescale:
            raise InputError(
                f"The totals of {low!r} sum to {sums[low]:,.10g}, but those of {high!r} to "
                f"{sums[high]:,.10g}. Give every level once. If the margins come from different "
                "sources, pass rescale=True, with the size= that you trust."
            )
        return sorted(sums.values())[len(sums) // 2], "totals"

    def __repr__(self) -> str:
        return f"Totals(size={'None' if self.size is None else format(self.size, 'g')})"


def share_unit(total: float) -> float:
    """What shares with this sum are parts of: 1 or 100."""
    return 100.0 if total > 10 else 1.0


Reference: TypeAlias = Survey | Population | Totals


class WeightedFile:
    """Stands in for the reference of a sample that has its weights, and names their columns."""

    weights: Variable
    strata: list[Variable]

    def __init__(self, lonely: Lonely) -> None:
        self.lonely = lonely

    def refusal(self, purpose: str) -> OptionError:
        """The error for something that compares the sample with a reference."""
        return OptionError(
            f"{purpose} needs a reference, and weighted() has none. To compare the file with one, "
            "or weight it further, use calibrate(..., base_weights=..., reference=...)."
        )

    def __repr__(self) -> str:
        strata = "".join(f", in strata of {variable.name!r}" for variable in self.strata)
        return f"none: weighted by {self.weights.name!r}{strata}"


def numeric(variable: Variable, resolver: Resolver, argument: str) -> Variable:
    """Require a numeric type of a column of weights or counts."""
    dtype = variable.dtype(resolver.schema, resolver.where)
    if not (dtype.is_numeric() or dtype == pl.Boolean):
        raise InputError(
            f"{argument}: {variable.name!r} has type {dtype} in the {resolver.where}, not a "
            "number. If numbers are stored as text, read the file with decimal_comma= or "
            "null_values=, or cast the column."
        )
    return variable

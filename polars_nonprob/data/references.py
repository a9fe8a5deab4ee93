"""What is known about the population: a survey, a census or totals."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_nonprob.data.variables import (
    Column,
    ColumnList,
    Frame,
    Partitions,
    Resolver,
    Variable,
    require_column,
    schema_of,
)
from polars_nonprob.errors import InputError, OptionError, listing, suggestion
from polars_nonprob.options import checks

Lonely: TypeAlias = Literal["error", "certainty", "center", "average"]
ReplicateMethod: TypeAlias = Literal["bootstrap", "jackknife", "brr", "sdr"]
Margins: TypeAlias = Mapping[str, float | Mapping[Any, float]]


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

    def __post_init__(self) -> None:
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
        return DesignColumns(weights, keys(self.strata, "strata"), clusters, fpc, shipped, factors)

    def __repr__(self) -> str:
        given = {
            name: getattr(self, name) for name in ("weights", "strata", "clusters", "fpc", "size")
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
        ``{"region": {"02": 1234, ...}, "age": 1.9e6}``, or a frame with the columns
        ``variable``, ``level`` (null for a number) and ``total``. A factor needs all its levels.
        An interaction is named ``"a:b"``, and its levels are tuples or joined by ``:``.
    size
        The number of units in the population.
    """

    def __init__(self, totals: Margins | Frame, *, size: float) -> None:
        checks.between("size", size, 0)
        self.size, self._unit, self._given = float(size), 1.0, totals
        if isinstance(totals, pl.DataFrame | pl.LazyFrame):
            schema = schema_of(totals, "totals frame")
            for name in ("variable", "level", "mean" if "mean" in schema else "total"):
                require_column(name, schema, "totals frame")
        elif isinstance(totals, Mapping):
            self._given = {k: dict(v) if isinstance(v, Mapping) else v for k, v in totals.items()}
        else:
            raise OptionError(
                f"totals must be a dict or a Polars frame, not {type(totals).__name__}: "
                "totals are matched by name, never by position."
            )
        if not self.lazy:
            self.margins()

    @classmethod
    def from_means(cls, means: Margins | Frame, *, size: float) -> Totals:
        """Totals from the means of numbers and the shares of levels.

        A frame holds them in a column ``mean`` or ``total``.
        """
        totals = cls(means, size=size)
        totals._unit = totals.size
        return totals

    @property
    def lazy(self) -> bool:
        """Whether the totals are a query that has not run."""
        return isinstance(self._given, pl.LazyFrame)

    @property
    def query(self) -> pl.LazyFrame | None:
        """That query."""
        return self._given if isinstance(self._given, pl.LazyFrame) else None

    def margins(self) -> dict[str, float | dict[Any, float]]:
        """The totals by variable and level. This runs a lazy frame."""
        given = self._given if isinstance(self._given, Mapping) else _from_frame(self._given)
        return {
            name: {level: self._amount(v, f"{name}[{level}]") for level, v in value.items()}
            if isinstance(value, Mapping)
            else self._amount(value, name)
            for name, value in given.items()
        }

    def _amount(self, value: Any, name: str) -> float:
        if not checks.is_number(value):
            raise InputError(f"The total of {name!r} is {value!r}. Give a finite number.")
        return float(value) * self._unit

    def __repr__(self) -> str:
        return f"Totals(size={self.size:g})"


Reference: TypeAlias = Survey | Population | Totals


def _from_frame(frame: Frame) -> Margins:
    amount = "total" if "total" in frame.collect_schema() else "mean"
    margins: dict[str, dict[Any, float]] = {}
    for name, level, total in frame.lazy().select("variable", "level", amount).collect().rows():
        if name is None and level is None and total is None:
            continue
        if level in margins.setdefault(name, {}):
            raise InputError(f"The totals list {name!r}, level {level!r}, twice. Keep one row.")
        margins[name][level] = total
    return {
        name: next(iter(levels.values())) if list(levels) in ([None], [""]) else levels
        for name, levels in margins.items()
    }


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


def find_margin(margins: Margins, names: list[str]) -> str:
    """The name under which the totals hold a term, whose variables may come in any order."""
    orders = itertools.islice(itertools.permutations(names), 720)
    for name in map(":".join, orders):
        if name in margins:
            return name
    term = ":".join(names)
    raise InputError(
        f"The totals miss the term {term!r}.{suggestion(term, margins)} They have "
        f"{listing(margins, 10)}. Add its totals, or drop the term."
    )

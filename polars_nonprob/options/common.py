"""The options that every estimator takes. A new one is declared and checked here alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypedDict

import polars as pl

from polars_nonprob.errors import OptionError, require
from polars_nonprob.options import checks
from polars_nonprob.options.variance import Resampling, Sandwich, VarianceMethod

Nulls: TypeAlias = Literal["error", "drop", "indicator"]
TargetNulls: TypeAlias = Literal["skip"]
OnFailure: TypeAlias = Literal["error", "null"]
Keys: TypeAlias = str | pl.Expr | Sequence[str | pl.Expr] | None
Start: TypeAlias = (
    Mapping[str, float] | Mapping[str, Mapping[str, float]] | pl.DataFrame | pl.LazyFrame | None
)


class Within(tuple[str, ...]):
    """What `over` is for the fit of one group: the names of the columns that are fixed in it."""


class Common(TypedDict, total=False):
    """`CommonOptions` as the keywords of an estimator."""

    variance: VarianceMethod
    pop_size: float | None
    case_weights: str | pl.Expr | None
    clusters: Keys
    nulls: Nulls
    target_nulls: TargetNulls | None
    over: Keys
    on_failure: OnFailure
    seed: int
    progress: bool | None
    engine: Any
    start: Start
    tol: float
    max_iter: int


@dataclass(frozen=True, eq=False, kw_only=True)
class CommonOptions:
    """Their values and defaults. What needs a frame's schema is checked by `Inputs`."""

    variance: VarianceMethod = "analytic"
    pop_size: float | None = None
    case_weights: str | pl.Expr | None = None
    clusters: Keys = None
    nulls: Nulls = "error"
    target_nulls: TargetNulls | None = None
    over: Keys = None
    on_failure: OnFailure = "error"
    seed: int = 0
    progress: bool | None = None
    engine: Any = None
    start: Start = None
    tol: float = 1e-8
    max_iter: int = 100

    def __post_init__(self) -> None:
        variance = self.variance
        if not (isinstance(variance, Sandwich | Resampling | None) or variance == "analytic"):
            raise OptionError(
                f"variance={variance!r} must be 'analytic', pn.Sandwich(), pn.Bootstrap(n), "
                "pn.Jackknife(), pn.BRR(), pn.MiniBootstrap(n) or None."
            )
        checks.choice("on_failure", self.on_failure, OnFailure)
        if self.over is None:
            checks.unused("without over=", on_failure=self.on_failure == "null" and "null")
        if self.pop_size is not None:
            checks.between("pop_size", self.pop_size, 0)
        checks.choice("nulls", self.nulls, Nulls)
        if self.target_nulls is not None:
            checks.choice("target_nulls", self.target_nulls, TargetNulls)
        checks.whole("seed", self.seed, 0)
        object.__setattr__(self, "seed", int(self.seed))
        if self.progress is not None:
            checks.flag("progress", self.progress)
        checks.between("tol", self.tol, 0, 1)
        checks.whole("max_iter", self.max_iter, 1)
        if self.engine is not None:
            _check_engine(self.engine)


def _check_engine(engine: Any) -> None:
    if not isinstance(engine, require("distributed", "dask").Client):
        raise OptionError(
            f"engine={engine!r} must be a distributed.Client, such as Client() for this machine "
            "or Client(address) for a scheduler, or None."
        )
    if engine.asynchronous:
        raise OptionError("engine= must be a blocking client. Leave out asynchronous=True.")

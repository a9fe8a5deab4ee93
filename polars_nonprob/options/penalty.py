"""Variable selection."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

from polars_nonprob.errors import OptionError
from polars_nonprob.options import checks

Kind: TypeAlias = Literal["scad", "lasso", "mcp"]
Rule: TypeAlias = Literal["min", "1se"]


@dataclass(frozen=True, eq=False)
class Penalty:
    """Choose a model's columns by a penalty, and refit on them without it.

    The penalty acts on columns scaled to unit variance in the sample, and is added to the mean
    loss. The intercept is never penalised.

    Parameters
    ----------
    kind
        ``"scad"``, ``"lasso"`` or ``"mcp"``.
    strength
        One λ, or several to cross-validate. By default, a path falls evenly on the log scale from
        the λ that keeps nothing.
    folds
        The folds of the cross-validation.
    path_length, path_end
        The number of strengths on the default path, and its last as a share of its first: 0.001,
        or 0.05 if there are more columns than rows.
    rule
        ``"min"`` takes the λ of least cross-validated loss, and ``"1se"`` the largest within one
        standard error of that. The default is ``"min"``, but in `ipw` ``"1se"``, because there
        each needless column adds bias to the weights.
    concavity
        3.7 for SCAD and 3 for MCP by default.
    keep
        Terms or columns that are never penalised, by name.
    ridge
        The share of λ that goes to a ridge penalty.
    grouped
        Keep or drop each term whole: all levels of a factor, all pieces of a spline.
    keep_predictors
        In `ipw`, also keep the columns that the same penalty finds to predict a target. On by
        default there, because dropping a confounder biases the estimate.
    refit
        If False, use the shrunken coefficients. They have no standard errors.
    reselect
        Repeat the selection in every bootstrap replicate.
    """

    kind: Kind = "scad"
    _: KW_ONLY
    strength: float | Sequence[float] | None = None
    folds: int = 10
    path_length: int = 100
    path_end: float | None = None
    rule: Rule | None = None
    concavity: float | None = None
    keep: str | Sequence[str] = ()
    ridge: float = 0.0
    grouped: bool = False
    keep_predictors: bool | None = None
    refit: bool = True
    reselect: bool = False

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, Kind)
        if self.rule is not None:
            checks.choice("rule", self.rule, Rule)
        checks.whole("folds", self.folds, 2)
        checks.whole("path_length", self.path_length, 2)
        checks.between("ridge", self.ridge, 0, 1, closed="low")
        for name in ("grouped", "refit", "reselect"):
            checks.flag(name, getattr(self, name))
        if self.keep_predictors is not None:
            checks.flag("keep_predictors", self.keep_predictors)
        if self.path_end is not None:
            checks.between("path_end", self.path_end, 0, 1)
        if self.kind == "lasso":
            checks.unused("to the lasso", concavity=self.concavity)
        elif self.concavity is not None:
            checks.between("concavity", self.concavity, 2 if self.kind == "scad" else 1)
        if not all(isinstance(name, str) for name in self.kept):
            raise OptionError(f"keep={self.keep!r} must be names of terms or model columns.")
        if not self.refit:
            checks.unused("with refit=False", keep_predictors=self.keep_predictors)
        if (strengths := self.strengths) is not None:
            length = self.path_length != 100 and self.path_length
            checks.unused("when strength= is given", path_length=length, path_end=self.path_end)
            if len(strengths) == 1:
                checks.unused(
                    "to a single strength", folds=self.folds != 10 and self.folds, rule=self.rule
                )

    @property
    def strengths(self) -> list[float] | None:
        """The given strengths, largest first."""
        if self.strength is None:
            return None
        given = list(self.strength) if hasattr(self.strength, "__iter__") else [self.strength]
        for value in given or [None]:
            checks.between("strength", value, 0, closed="low")
        return sorted(set(map(float, given)), reverse=True)

    @property
    def kept(self) -> list[str]:
        """The names in `keep`."""
        return [self.keep] if isinstance(self.keep, str) else list(self.keep)

    @property
    def gamma(self) -> float:
        """The concavity in use."""
        return float(self.concavity or (3.7 if self.kind == "scad" else 3.0))


PenaltyLike: TypeAlias = Kind | Penalty | None
Penalties: TypeAlias = PenaltyLike | Mapping[str, PenaltyLike]

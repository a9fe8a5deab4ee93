"""Recipes: the functions of a row in which a fitted model describes itself, to be saved.

The names of the operations and of their options are those of the file format, which
``docs/saving.md`` defines. They never change their meaning, and a new one needs a new version.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from polars_nonprob.errors import OptionError
from polars_nonprob.kernels.jit import Floats

Operand: TypeAlias = "Recipe | float"


@dataclass(frozen=True, eq=False)
class Recipe:
    """One operation on the values of others. Numbers and recipes combine with ``+ - * /``.

    Attributes
    ----------
    options
        Text, numbers and arrays.
    origin
        The covariate that it reads, or the columns that it is a linear predictor of. It is not
        saved.
    """

    op: str
    of: tuple[Recipe, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    origin: Any = None

    # NumPy's numbers then leave their arithmetic with a recipe to it.
    __array_ufunc__ = None

    def __add__(self, other: Operand) -> Recipe:
        return add(self, other)

    def __radd__(self, other: float) -> Recipe:
        return add(other, self)

    def __sub__(self, other: Operand) -> Recipe:
        return self if other == 0 else _step("subtract", self, other)

    def __rsub__(self, other: float) -> Recipe:
        return _step("subtract", other, self)

    def __mul__(self, other: Operand) -> Recipe:
        return multiply(self, other)

    def __rmul__(self, other: float) -> Recipe:
        return multiply(other, self)

    def __truediv__(self, other: Operand) -> Recipe:
        return _step("divide", self, other)

    def __rtruediv__(self, other: float) -> Recipe:
        return _step("divide", other, self)


def _step(op: str, *of: Operand, **options: Any) -> Recipe:
    return Recipe(op, tuple(x if isinstance(x, Recipe) else constant(x) for x in of), options)


def unsaved(model: str, needs: str, remedy: str) -> OptionError:
    """The error of a model that has no recipe."""
    return OptionError(
        f"save() does not apply to {model}, which needs {needs}, and a saved model holds neither "
        f"rows nor code. {remedy}, or pickle the fit, which keeps both."
    )


def constant(value: float) -> Recipe:
    """The same number in every row."""
    return Recipe("constant", options={"value": float(value)})


def add(*parts: Operand) -> Recipe:
    """The sum, from left to right."""
    return _combined("add", parts, 0.0)


def multiply(*parts: Operand) -> Recipe:
    """The product, from left to right."""
    return _combined("multiply", parts, 1.0)


def _combined(op: str, parts: Sequence[Operand], neutral: float) -> Recipe:
    step = _step(op, *([part for part in parts if part != neutral] or [neutral]))
    return step.of[0] if len(step.of) == 1 else step


def exp(x: Operand) -> Recipe:
    """eˣ."""
    return _step("exp", x)


def clip(x: Operand, lower: Operand, upper: Operand) -> Recipe:
    """x, cut at two limits."""
    return _step("clip", x, lower, upper)


def at_most(x: Operand, limit: Operand) -> Recipe:
    """1 where x ≤ limit, and 0 elsewhere, also where either is NaN."""
    return _step("at_most", x, limit)


def is_null(x: Recipe) -> Recipe:
    """1 where x is NaN, and 0 elsewhere."""
    return _step("is_null", x)


def where(condition: Recipe, then: Operand, otherwise: Operand) -> Recipe:
    """`then` where the condition is not 0."""
    return _step("where", condition, then, otherwise)


def filled(x: Recipe, value: Operand) -> Recipe:
    """x, with `value` for NaN."""
    return where(is_null(x), value, x)


def positive(x: Recipe) -> Recipe:
    """x where it is above 0, and NaN elsewhere."""
    return where(at_most(x, 0.0), np.nan, x)


def glm_mean(family: str, eta: Recipe) -> Recipe:
    """The mean of a GLM under its canonical link."""
    return eta if family == "gaussian" else _step("glm_mean", eta, family=family)


def inverse_propensity(link: str, eta: Recipe) -> Recipe:
    """1/π."""
    return _step("inverse_propensity", eta, link=link)


def normal_cdf(x: Recipe) -> Recipe:
    """Φ(x)."""
    return _step("normal_cdf", x)


def logistic_normal(level: Recipe, slope: Recipe) -> Recipe:
    """The mean of the logistic function of level + slope × e, for a standard normal e."""
    return _step("logistic_normal", level, slope)


def logistic_mean(eta: Recipe, variance: Recipe) -> Recipe:
    """The mean of the logistic function of η plus a normal error with this variance."""
    return _step("logistic_mean", eta, variance)


def softmax_normal(
    eta: Sequence[Recipe], variance: Sequence[Recipe], scores: Sequence[float]
) -> Recipe:
    """The mean score of the categories, whose log odds η have independent normal errors."""
    return _step("softmax_normal", *eta, *variance, scores=np.array(scores, np.float64))


def cell(levels: Sequence[Recipe], cells: Sequence[Sequence[int]]) -> Recipe:
    """The place of a row's combination of levels among `cells`, or −1."""
    listed = np.array(cells, np.int64).reshape(len(cells), len(levels))
    return _step("cell", *levels, cells=listed)


def take(place: Operand, values: Floats) -> Recipe:
    """One of the (places,) or (draws, places) values, or 0 for a place that they lack."""
    return _step("take", place, values=np.atleast_2d(np.asarray(values, np.float64)))


def average(x: Recipe) -> Recipe:
    """The mean over the draws."""
    return _step("average", x)


def spline(x: Recipe, knots: Floats, coefficients: Floats, degree: int) -> Recipe:
    """A combination of B-splines, whose outer pieces go on beyond the knots."""
    return _step("spline", x, knots=knots, coefficients=coefficients, degree=int(degree))


def count_cuts(x: Recipe, cuts: Floats) -> Recipe:
    """How many of the sorted cuts are at most x."""
    return _step("count_cuts", x, cuts=np.asarray(cuts, np.float64))


def interpolate(x: Recipe, values: Floats) -> Recipe:
    """The broken line through `values` at 0, 1, 2 and so on, which is flat beyond them."""
    return _step("interpolate", x, values=values)


def by_rows(sample: Recipe, others: Recipe) -> Recipe:
    """One recipe for rows that are weighted, and another for those that are predicted."""
    return _step("by_rows", sample, others)

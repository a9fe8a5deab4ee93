"""The steps of a saved fit: recipes as a flat list, in which each step uses earlier ones.

A value is an array of (draws, rows), and either axis may have the length 1.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from polars_nonprob.data.crosses import Cells
from polars_nonprob.kernels import links
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.results.saved import values

# The numbers that one evaluation may hold at once.
_MOST_NUMBERS = 1 << 23


def _take(place: Floats, values: Floats) -> Floats:
    size = values.shape[1]
    index = np.where((place[0] >= 0) & (place[0] < size), place[0], size).astype(np.intp)
    return np.hstack([values, np.zeros((len(values), 1))]).take(index, axis=1)


def _cell(*levels: Floats, cells: Floats) -> Floats:
    listed = list(map(tuple, cells.astype(np.int64).tolist()))
    order = np.array([*sorted(range(len(listed)), key=listed.__getitem__), -1], np.float64)
    codes = [level[0].astype(np.uint32) for level in np.broadcast_arrays(*levels)]
    return order[Cells(listed).find(codes)][None]


def _spline(x: Floats, knots: Floats, coefficients: Floats, degree: int) -> Floats:
    from scipy.interpolate import BSpline

    return BSpline(knots, coefficients, degree, extrapolate=True)(x)


def _interpolate(x: Floats, values: Floats) -> Floats:
    position = np.clip(x, 0, values.size - 1)
    node = np.minimum(np.nan_to_num(position).astype(np.intp), values.size - 2)
    part = position - node
    return values[node] * (1 - part) + values[node + 1] * part


def _normal_cdf(x: Floats) -> Floats:
    from scipy.special import ndtr

    return ndtr(x)


def _logistic_normal(level: Floats, slope: Floats) -> Floats:
    from polars_nonprob.kernels.tilted import tilted_moments

    return tilted_moments(level, slope)[0]


def _by_row(*values: Floats) -> Floats:
    """Values without draws as a (rows, values) array."""
    return np.ascontiguousarray(np.vstack(np.broadcast_arrays(*values)).T)


def _logistic_mean(eta: Floats, variance: Floats) -> Floats:
    from polars_nonprob.kernels.normal_means import logistic

    both = _by_row(eta, variance)
    mean, slope = np.zeros((2, len(both), 1))
    logistic(both[:, :1].copy(), np.maximum(both[:, 1], 0.0), mean, slope)
    return mean.T


def _softmax_normal(*parts: Floats, scores: Floats) -> Floats:
    from polars_nonprob.kernels.normal_means import softmax

    eta, variance = np.split(_by_row(*parts), 2, axis=1)
    mean, slopes = np.zeros(eta.shape), np.zeros((*eta.shape, scores.size))
    # Rows that the model cannot use must not keep the kernel from ending.
    softmax(eta.copy(), np.clip(np.nan_to_num(variance), 0.0, 400.0, order="C"), mean, slopes)
    return (mean @ scores)[None]


class _Operation(NamedTuple):
    """A function, its number of operands or None for any, and the test of each of its options."""

    apply: Callable[..., Any]
    operands: int | None
    options: Mapping[str, Callable[[Any], bool]] = {}


def _of_type(*kinds: type) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, kinds)


def _array(axes: int, least: int = 0) -> Callable[[Any], bool]:
    return lambda value: (
        isinstance(value, np.ndarray) and value.ndim == axes and len(value) >= least
    )


def _one_of(*choices: str) -> Callable[[Any], bool]:
    return choices.__contains__


def _given() -> None:
    """An input has its values from the frame."""


_WITHOUT_DRAWS = ("take", "cell", "logistic_mean", "softmax_normal")
_READS = {"variable": _of_type(int)}
OPERATIONS = {
    "number": _Operation(_given, 0, _READS | {"nulls": _of_type(bool), "least": _of_type(float)}),
    "level": _Operation(
        _given, 0, _READS | {"levels": _of_type(list), "match": _one_of("text", "meaning")}
    ),
    "constant": _Operation(lambda value: np.full((1, 1), value), 0, {"value": _of_type(float)}),
    "add": _Operation(lambda *parts: reduce(operator.add, parts), None),
    "multiply": _Operation(lambda *parts: reduce(operator.mul, parts), None),
    "subtract": _Operation(np.subtract, 2),
    "divide": _Operation(np.divide, 2),
    "exp": _Operation(np.exp, 1),
    "clip": _Operation(np.clip, 3),
    "at_most": _Operation(lambda x, limit: (x <= limit) * 1.0, 2),
    "is_null": _Operation(lambda x: np.isnan(x) * 1.0, 1),
    "where": _Operation(lambda test, then, other: np.where(test != 0, then, other), 3),
    "glm_mean": _Operation(
        lambda eta, family: links.mean_terms(family, np.ascontiguousarray(eta))[0],
        1,
        {"family": _one_of("binomial", "poisson")},
    ),
    "inverse_propensity": _Operation(
        lambda eta, link: links.weight_terms(link, eta)[0],
        1,
        {"link": _one_of("logit", "probit", "cloglog")},
    ),
    "normal_cdf": _Operation(_normal_cdf, 1),
    "logistic_normal": _Operation(_logistic_normal, 2),
    "logistic_mean": _Operation(_logistic_mean, 2),
    "softmax_normal": _Operation(_softmax_normal, None, {"scores": _array(1, 1)}),
    "cell": _Operation(_cell, None, {"cells": _array(2)}),
    "take": _Operation(_take, 1, {"values": _array(2, 1)}),
    "average": _Operation(lambda x: x.mean(axis=0, keepdims=True), 1),
    "spline": _Operation(
        _spline, 1, {"knots": _array(1), "coefficients": _array(1), "degree": _of_type(int)}
    ),
    "count_cuts": _Operation(
        lambda x, cuts: cuts.searchsorted(x, "right") * 1.0, 1, {"cuts": _array(1)}
    ),
    "interpolate": _Operation(_interpolate, 1, {"values": _array(1, 2)}),
}


class Step(NamedTuple):
    """An operation, the numbers of the steps that are its operands, and its options."""

    op: str
    of: list[int]
    options: dict[str, Any]

    @property
    def reads(self) -> bool:
        """Whether it is an input."""
        return "variable" in self.options


class Steps:
    """The steps of one fit, checked as they are read."""

    def __init__(self, listed: Iterable[Mapping[str, Any]]) -> None:
        self.listed: list[Step] = []
        self._draws: list[int] = []
        for found in listed:
            operation, of = OPERATIONS[found["op"]], found.get("of", [])
            options = {name: values.read(found[name]) for name in operation.options}
            step = Step(found["op"], of, options)
            if (
                len(of) != (max(len(of), 1) if operation.operands is None else operation.operands)
                or not all(0 <= number < len(self.listed) for number in of)
                or not all(test(options[name]) for name, test in operation.options.items())
                or not _consistent(step)
            ):
                raise ValueError(f"step {len(self.listed)} is no valid {step.op!r}")
            draws = {self._draws[number] for number in of} | {1}
            if step.op in _WITHOUT_DRAWS and max(draws) > 1:
                raise ValueError(f"step {len(self.listed)} takes no draws")
            if step.op == "take":
                draws.add(len(options["values"]))
            if len(draws) > 2:
                raise ValueError(f"step {len(self.listed)} mixes numbers of draws")
            self._draws.append(1 if step.op == "average" else max(draws))
            self.listed.append(step)

    def require_outputs(self, numbers: Iterable[int]) -> None:
        """Fail unless these are steps with one value a row."""
        if not all(number >= 0 and self._draws[number] == 1 for number in numbers):
            raise ValueError("a result is no step with one value a row")

    def behind(self, outputs: Iterable[int]) -> list[int]:
        """The steps that some outputs need, in order."""
        needed = set(outputs)
        for number in range(max(needed, default=-1), -1, -1):
            if number in needed:
                needed.update(self.listed[number].of)
        return sorted(needed)

    def inputs(self, outputs: Iterable[int]) -> list[int]:
        """The inputs among them."""
        return [number for number in self.behind(outputs) if self.listed[number].reads]

    def at(self, outputs: Sequence[int], inputs: Mapping[int, Floats], rows: int) -> Floats:
        """The (outputs, rows) values, given the (rows,) values of the inputs."""
        needed = self.behind(outputs)
        read = [number for number in needed if self.listed[number].reads]
        given = np.array([inputs[number] for number in read], np.float64).reshape(len(read), rows)
        place: Any = slice(None)
        if read and max(self._draws[number] for number in needed) > 1:
            given, place = np.unique(given, axis=1, return_inverse=True)
        found = np.empty((len(outputs), given.shape[1]))
        size = max(16, _MOST_NUMBERS // max(1, sum(self._draws[number] for number in needed)))
        for start in range(0, given.shape[1], size):
            known = dict(zip(read, given[:, None, start : start + size], strict=True))
            with np.errstate(all="ignore"):
                for number in needed:
                    if number not in known:
                        op, of, options = self.listed[number]
                        known[number] = OPERATIONS[op].apply(*(known[k] for k in of), **options)
            for row, number in zip(found, outputs, strict=True):
                row[start : start + size] = known[number][0]
        return found[:, place if isinstance(place, slice) else place.ravel()]


def _consistent(step: Step) -> bool:
    """Whether a step's options agree with one another."""
    options = step.options
    if step.op == "cell":
        return options["cells"].shape[1] == len(step.of)
    if step.op == "softmax_normal":
        return len(step.of) == 2 * options["scores"].size
    if step.op == "level":
        return len(set(options["levels"])) == len(options["levels"])
    if step.op == "spline":
        knots, degree, count = options["knots"], options["degree"], options["coefficients"].size
        return 0 <= degree < count == knots.size - degree - 1 and bool((np.diff(knots) >= 0).all())
    return True

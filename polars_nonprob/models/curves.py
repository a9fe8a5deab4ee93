"""Fitted functions of a row, with their slopes in the linear predictors that they depend on."""

from __future__ import annotations

import uuid
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data import recipes
from polars_nonprob.data.answers import Answers
from polars_nonprob.data.covariates import Factor, Number
from polars_nonprob.data.domains import Domains
from polars_nonprob.data.recipes import Recipe
from polars_nonprob.data.table import Chunk, Encoder
from polars_nonprob.data.variables import Variable
from polars_nonprob.kernels import links
from polars_nonprob.kernels.jit import Floats
from polars_nonprob.solve.equations import Block


class Indicator(Encoder[Floats]):
    """1 where a factor has a level, as (1, rows)."""

    def __init__(self, factor: Factor, code: int) -> None:
        self.factor, self.code, self.answers = factor, code, factor.answers
        self.name = f"{factor.name}[{factor.labels[code]}]"
        self.token: Hashable = (factor.token, code)

    def encode(self, chunk: Chunk) -> Floats:
        return (chunk[self.factor] == self.code).astype(np.float64)[None]


class AtMost(Encoder[Floats]):
    """1 where a number is at most a limit, which may differ by domain, as (1, rows)."""

    def __init__(self, number: Number, limits: Floats, domains: Domains | None) -> None:
        self.number, self.limits, self.domains = number, limits, domains
        self.answers = number.answers
        self.name = f"{number.name} <= {limits[0]:g}"
        self.token: Hashable = (number.token, limits.tobytes(), domains)

    def encode(self, chunk: Chunk) -> Floats:
        domain = None if self.domains is None else chunk[self.domains]
        limit = self.limits[0] if domain is None else self.limits.take(domain)
        return (chunk[self.number] <= limit).astype(np.float64)


#: Something observed on the sample's rows, of which a mean can be estimated.
Response = Number | Indicator | AtMost


def variable_of(response: Response) -> Variable:
    """The variable that a response is read from."""
    of = response.number if isinstance(response, AtMost) else response
    return (of.factor if isinstance(of, Indicator) else of).variable


class Smoother:
    """Base class of what imputes straight from the sample's responses, without coefficients.

    A curve gives its slope in the imputed value under the smoother's `token`.
    """

    @cached_property
    def token(self) -> int:
        """Stands for the smoother, also in another process."""
        return uuid.uuid4().int


#: A curve's (replicates, rows) slopes, by block or by a smoother's token.
Slopes = dict[Any, Floats]


def combined(*terms: tuple[Floats | float, Slopes]) -> Slopes:
    """The chain rule: the sum of factor × slopes, block by block."""
    total: Slopes = {}
    for factor, slopes in terms:
        for block, slope in slopes.items():
            total[block] = total[block] + factor * slope if block in total else factor * slope
    return total


class Values(NamedTuple):
    """A curve on a chunk: its (replicates, rows) values, and its slopes in blocks and smoothers."""

    value: Floats
    slopes: Slopes


class Curve:
    """Base class. Subclasses are frozen dataclasses."""

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The blocks that the curve depends on."""
        return ()

    @property
    def smoothers(self) -> tuple[Smoother, ...]:
        """The smoothers that the curve depends on."""
        return ()

    def compute(self, chunk: Chunk) -> Values:
        """Evaluate the curve."""
        raise NotImplementedError

    def at(self, chunk: Chunk) -> Values:
        """Evaluate the curve, once in a pass."""
        key = (self, *(id(block.theta) for block in self.blocks))
        return chunk.memo(key, lambda: self.compute(chunk))

    def recipe(self) -> Recipe:
        """The full fit's values, in the operations that a saved model has."""
        raise recipes.unsaved("this fit's model", "its own code", "Use another model")


@dataclass(frozen=True)
class Constant(Curve):
    """The same number in every row."""

    number: float

    def compute(self, chunk: Chunk) -> Values:
        return Values(np.full((1, chunk.size), self.number), {})

    def recipe(self) -> Recipe:
        return recipes.constant(self.number)


@dataclass(frozen=True)
class Observed(Curve):
    """y."""

    response: Response

    def compute(self, chunk: Chunk) -> Values:
        return Values(chunk[self.response], {})

    def recipe(self) -> Recipe:
        if not isinstance(self.response, Number):
            return super().recipe()
        # The columns that weights are made of are weights or probabilities themselves.
        read = self.response.recipe()
        return replace(read, options={**read.options, "least": 0.0})


@dataclass(frozen=True)
class Among(Curve):
    """A curve, or without one 1, in the rows that answered. In the others it is 0."""

    answers: Answers
    curve: Curve | None = None

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.curve.blocks if self.curve else ()

    @property
    def smoothers(self) -> tuple[Smoother, ...]:
        return self.curve.smoothers if self.curve else ()

    def compute(self, chunk: Chunk) -> Values:
        kept = chunk[self.answers]
        if self.curve is None:
            return Values(kept[None] * 1.0, {})
        value, slopes = self.curve.at(chunk)
        return Values(
            np.where(kept, value, 0.0), {k: np.where(kept, s, 0.0) for k, s in slopes.items()}
        )

    def recipe(self) -> Recipe:
        numbers = [part for part in self.answers.parts if isinstance(part, Number)]
        if len(numbers) < len(self.answers.parts):
            return super().recipe()
        skipped = recipes.is_null(recipes.add(*(number.recipe() for number in numbers)))
        return recipes.where(skipped, 0.0, self.curve.recipe() if self.curve else 1.0)


def among(response: Response, curve: Curve) -> Curve:
    """A curve that is 0 where a response was skipped."""
    return curve if response.answers is None else Among(response.answers, curve)


@dataclass(frozen=True)
class OfBlock(Curve):
    """Base class of curves of one linear predictor."""

    block: Block

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (self.block,)


@dataclass(frozen=True)
class InversePropensity(OfBlock):
    """1/π."""

    link: str

    def compute(self, chunk: Chunk) -> Values:
        weight, slope = links.weight_terms(self.link, self.block.eta(chunk))
        return Values(weight, {self.block: slope})

    def recipe(self) -> Recipe:
        return recipes.inverse_propensity(self.link, self.block.recipe())


@dataclass(frozen=True)
class Prediction(OfBlock):
    """The mean m of a GLM."""

    family: str

    def compute(self, chunk: Chunk) -> Values:
        mean, slope = links.mean_terms(self.family, self.block.eta(chunk))
        return Values(mean, {self.block: slope})

    def recipe(self) -> Recipe:
        return recipes.glm_mean(self.family, self.block.recipe())


@dataclass(frozen=True)
class OfTwo(Curve):
    """Base class of curves made of two others."""

    left: Curve
    right: Curve

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(dict.fromkeys(self.left.blocks + self.right.blocks))

    @property
    def smoothers(self) -> tuple[Smoother, ...]:
        return self.left.smoothers + self.right.smoothers

    def chained(self, chunk: Chunk, value: Floats, *factors: Floats | float) -> Values:
        """Attach slopes to `value`, given its derivatives in the left and the right curve."""
        slopes = self.left.at(chunk).slopes, self.right.at(chunk).slopes
        return Values(value, combined(*zip(factors, slopes, strict=True)))


@dataclass(frozen=True)
class Difference(OfTwo):
    """left − right."""

    def compute(self, chunk: Chunk) -> Values:
        value = self.left.at(chunk).value - self.right.at(chunk).value
        return self.chained(chunk, value, 1.0, -1.0)

    def recipe(self) -> Recipe:
        return self.left.recipe() - self.right.recipe()


@dataclass(frozen=True)
class Product(OfTwo):
    """left × right."""

    def compute(self, chunk: Chunk) -> Values:
        left, right = self.left.at(chunk).value, self.right.at(chunk).value
        return self.chained(chunk, left * right, right, left)

    def recipe(self) -> Recipe:
        return self.left.recipe() * self.right.recipe()

"""The rows of the sample that answered a question, as a mask and as a table of their own."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from polars_nonprob.caching import cached_property
from polars_nonprob.data import labels
from polars_nonprob.data.covariates import Covariate, Factor, Number
from polars_nonprob.data.profile import Moments, Profile
from polars_nonprob.data.sources import Reading
from polars_nonprob.data.table import Chunk, Encoder, Reweighting, Table
from polars_nonprob.data.variables import Field
from polars_nonprob.kernels.jit import Floats, Mask
from polars_nonprob.kernels.sums import describe

_Value = TypeVar("_Value")


class Answers(Encoder[Mask]):
    """Whether a row has a value in each of some columns."""

    def __init__(self, parts: Sequence[Covariate], edition: int = 0) -> None:
        """`edition` tells apart readings between which these columns may have changed."""
        self.parts, self.edition = tuple(parts), edition
        self.token = ("answers", edition, frozenset(part.variable.source for part in parts))

    def encode(self, chunk: Chunk) -> Mask:
        found = [
            chunk[part] < len(part.labels)
            if isinstance(part, Factor)
            else ~np.isnan(chunk[part][0])
            for part in self.parts
        ]
        return np.logical_and.reduce(found)


def jointly(numbers: Sequence[Number]) -> list[Number]:
    """The same numbers, each counted only in the rows that have them all."""
    parts = [part for number in numbers if number.answers for part in number.answers.parts]
    edition = max((number.answers.edition for number in numbers if number.answers), default=0)
    both, found = Answers(parts, edition) if parts else None, []
    for number in numbers:
        found.append(twin := number if number.answers == both else copy.copy(number))
        if twin is not number:
            twin.answers, twin.token = both, (number.token, both)
    return found


class _Answered(Chunk):
    """Some rows of a chunk."""

    def __init__(self, whole: Chunk, answers: Answers, reweighting: Reweighting | None) -> None:
        self._whole, self._answers, self._rows = whole, answers, np.flatnonzero(whole[answers])
        super().__init__(replace(whole.segment, size=self._rows.size), reweighting)

    def column(self, name: Field) -> Any:
        return self.memo(name, lambda: self._whole.column(name)[self._rows])

    @cached_property
    def count(self) -> Floats:
        return self._whole.count.take(self._rows, axis=1)

    @cached_property
    def weight(self) -> Floats:
        if self._reweighting is None:
            return self._whole.weight.take(self._rows, axis=1)
        return self._reweighting(self)

    def _stored_as(self, encoder: Encoder[Any]) -> Any:
        return self.segment.index, encoder.token, self._answers.token


def _on_answers(
    answers: Answers, reweighting: Reweighting | None, work: Callable[[Chunk], _Value], whole: Chunk
) -> list[_Value]:
    chunk = _Answered(whole, answers, reweighting)
    return [work(chunk)] if chunk.size else []


class _Inherited(NamedTuple):
    """The weights that the whole table has, which say that a table is a replicate's."""

    def __call__(self, chunk: Any) -> Floats:
        return chunk._whole.weight.take(chunk._rows, axis=1)


@dataclass(frozen=True)
class AnsweredTable(Table):
    """The rows of `whole` that answered. Its segments only say how many each has."""

    whole: Any = None
    answers: Any = None

    @classmethod
    def of(cls, whole: Table, answers: Answers, segments: Sequence[Any]) -> AnsweredTable:
        """Restrict a table, under its own weights."""
        rows, inherited = sum(s.size for s in segments), whole.reweighting and _Inherited()
        return cls(whole.side, segments, rows, whole.collapsed, False, inherited, whole, answers)

    @property
    def local(self) -> bool:
        return self.whole.local

    def map(self, work: Callable[[Chunk], _Value]) -> Iterator[_Value]:
        for found in self.whole.map(partial(_on_answers, self.answers, self.reweighting, work)):
            yield from found


class Outline(NamedTuple):
    """What is known of a segment whose rows are not at hand."""

    index: tuple[int, int]  # type: ignore[assignment]
    size: int


def outlines(whole: Table, answers: Answers) -> list[Outline]:
    """The segments in which some row answered."""
    return [
        own for found in whole.map(partial(_on_answers, answers, None, _outline)) for own in found
    ]


def _outline(chunk: Chunk) -> Outline:
    return Outline(chunk.segment.index, chunk.size)


def among(reading: Reading, table: Table) -> Reading:
    """A reading as it would be of the rows in `table` alone."""
    profile = table.sum(_profile)
    return replace(reading, table=table, profile=replace(profile, rows=table.rows))


def _profile(chunk: Chunk) -> Profile:
    weight = chunk.count[0]
    profile = Profile(weight=float(weight.sum()))
    for name in chunk.segment.fields:
        values = chunk.column(name)
        if name.coded:
            listed = labels.as_list(chunk.segment.dictionaries[name].values)
            levels = profile.levels[name] = {}
            for value, total in zip(listed, np.bincount(values, weight, len(listed)), strict=True):
                if total > 0:
                    levels[value] = levels.get(value, 0.0) + float(total)
            profile.nulls_kept[name] += None in levels
        else:
            known = ~np.isnan(values)
            profile.numbers[name] = Moments(*describe(values[known], weight[known]), None)
            profile.nulls_kept[name] += int((~known).sum())
    return profile

"""The query that reads a source, and the arrays that its batches become."""

from __future__ import annotations

import dataclasses
import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.references import Population, Survey
from polars_nonprob.data.store import Store
from polars_nonprob.data.table import Chunk, Dictionary, Segment
from polars_nonprob.data.variables import Field, Schema, Side, Variable, column, is_text
from polars_nonprob.kernels.hashing import Interner
from polars_nonprob.kernels.jit import Codes, Hashes

WEIGHT, BLANK, KEY = "weight", "blank", "key"
_MICROSECONDS_A_DAY = 86_400e6


@dataclass(frozen=True)
class Query:
    """The fields to read from one source. They arrive as columns "0", "1" and so on.

    Attributes
    ----------
    required
        Fields in which a null drops the row.
    modelled
        Fields whose levels become model columns, so that their number is limited.
    kept
        The columns that hold some expressions' values already, by their source.
    scale
        What the weights are multiplied by, also where a model reads them as a field.
    """

    side: Side
    schema: Schema
    variables: Mapping[Field, Variable]
    weight: Variable | None = None
    required: frozenset[Field] = frozenset()
    modelled: frozenset[Field] = frozenset()
    kept: Mapping[str, str] = dataclasses.field(default_factory=dict)
    scale: float = 1.0

    def field(self, variable: Variable) -> Field:
        """Where this source stores a variable."""
        return variable.stored(variable.dtype(self.schema, self.side))

    def adding(self, variables: Iterable[Variable]) -> Query:
        """The same query with more fields."""
        fields = dict(self.variables)
        for variable in variables:
            fields.setdefault(self.field(variable), variable)
        return replace(self, variables=fields)

    def expressions(self) -> list[pl.Expr]:
        """The fields, and the weight if there is one."""
        read = []
        for i, (name, variable) in enumerate(self.variables.items()):
            expr = pl.col(self.kept[name.source]) if name.source in self.kept else variable.expr
            dtype = variable.dtype(self.schema, self.side)
            expr = _prepared(expr, dtype, name.coded)
            if variable == self.weight and name not in self.modelled:
                expr = self.scaled(expr)
            read.append(expr.alias(str(i)))
        if self.weight is not None:
            read.append(self.scaled(self.weight.expr.cast(pl.Float64)).alias(WEIGHT))
        return read

    def scaled(self, weight: pl.Expr) -> pl.Expr:
        """A weight on the fit's scale."""
        return weight if self.scale == 1 else weight * self.scale

    def key(self) -> pl.Expr:
        """A 64-bit key of the fields that `expressions` gave. Equal rows have equal keys.

        It is a sum of the fields' codes or hashes with random odd multipliers, which wraps
        around. Two of a million distinct rows share a key with a chance near 1e-7.
        """
        parts, multipliers = [], random.Random(0)
        for i, (name, variable) in enumerate(self.variables.items()):
            dtype, value = variable.dtype(self.schema, self.side), pl.col(str(i))
            if name.coded and is_text(dtype):
                value = value.to_physical().cast(pl.UInt64).fill_null(2**32)
            elif dtype == pl.Boolean:
                value = value.cast(pl.UInt64).fill_null(2)
            else:
                value = value.hash()
            parts.append(value * pl.lit(multipliers.getrandbits(64) | 1, pl.UInt64))
        # Planning a chain of additions takes quadratic time, so they form a balanced tree.
        while len(parts) > 1:
            parts = [*parts[2:], parts[0] + parts[1]]
        return (parts[0] if parts else pl.repeat(0, pl.len(), dtype=pl.UInt64)).alias(KEY)

    def blank(self, *, everywhere: bool, also: Iterable[Variable] = ()) -> pl.Expr:
        """Whether a row is null in every column, or only in every column that is used."""
        used = [*self.variables.values(), *also, *([self.weight] if self.weight else [])]
        roots = list(dict.fromkeys(root for variable in used for root in variable.roots))
        names = list(self.schema) if everywhere else roots or list(self.schema)[:1]
        return pl.all_horizontal(column(name).is_null() for name in names).alias(BLANK)


def model_query(
    inputs: Inputs,
    side: Side,
    schema: Schema,
    weight: Variable | None = None,
    own: Sequence[Variable] = (),
) -> Query:
    """The query for a fit's covariates, and for variables of its `own` that may not be null.

    Only targets may be, if they are skipped, and factors in which null is a level.
    """
    free = {*(inputs.skipped if side == "sample" else []), *inputs.null_levels}
    query = Query(side, schema, {}, weight).adding([*inputs.covariates, *own])
    modelled = frozenset(map(query.field, inputs.covariates))
    strict = [v for v in inputs.covariates if v not in inputs.null_levels]
    strict = [] if inputs.options.nulls == "indicator" else strict
    required = frozenset(map(query.field, [*strict, *(v for v in own if v not in free)]))
    return replace(query, required=required, modelled=modelled)


def source_query(inputs: Inputs, side: Side) -> Query:
    """The query that a fit reads one of its sources with."""
    reference, schema = inputs.reference, inputs.schemas[side]
    if side == "sample":
        return model_query(inputs, side, schema, inputs.case_weights, inputs.own[side])
    assert isinstance(reference, Survey | Population)
    weight = reference.design().weights if isinstance(reference, Survey) else reference.counts()
    return model_query(inputs, side, schema, weight, inputs.own[side])


def _prepared(expr: pl.Expr, dtype: pl.DataType, coded: bool) -> pl.Expr:
    if not coded:
        return _as_number(expr, dtype)
    if isinstance(dtype, pl.String | pl.Null):
        # A private set of categories makes text as cheap as integers, and is freed with the fit.
        return expr.cast(pl.String).cast(pl.Categorical(pl.Categories.random()))
    if dtype.is_float():
        return expr.fill_nan(None)
    return expr


def _as_number(expr: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Dates, times and durations all count days, so that their types may differ by source."""
    if isinstance(dtype, pl.Datetime):
        return expr.dt.epoch("us").cast(pl.Float64) / _MICROSECONDS_A_DAY
    if isinstance(dtype, pl.Duration):
        return expr.dt.total_microseconds().cast(pl.Float64) / _MICROSECONDS_A_DAY
    if isinstance(dtype, pl.Time):
        return expr.to_physical().cast(pl.Float64) / (1000 * _MICROSECONDS_A_DAY)
    return expr.to_physical().cast(pl.Float64) if dtype == pl.Date else expr.cast(pl.Float64)


def _keys(series: pl.Series) -> Hashes:
    if isinstance(series.dtype, pl.Categorical | pl.Enum):
        keys = series.to_physical().cast(pl.UInt64)
        return (keys.fill_null(2**32) if keys.has_nulls() else keys).to_numpy()
    return series.hash().to_numpy()


class Coder:
    """Numbers the values of one column across batches, and remembers them."""

    def __init__(self) -> None:
        self._interner = Interner()
        self._values: list[pl.Series] = []
        self.null: int | None = None

    @property
    def count(self) -> int:
        """How many distinct values have appeared."""
        return self._interner.count

    def codes(self, series: pl.Series) -> Codes:
        """The code of each entry."""
        before = self.count
        codes, firsts = self._interner.add(_keys(series))
        if firsts.size or not self._values:
            new = series[firsts]
            self._values.append(new)
            if new.has_nulls():
                self.null = before + int(new.is_null().arg_true()[0])
        return codes

    def dictionary(self) -> Dictionary:
        """The values so far."""
        values = pl.concat(self._values)
        return Dictionary(values.cast(pl.String) if values.dtype == pl.Categorical else values)


def transient_chunk(query: Query, batch: pl.DataFrame) -> Chunk:
    """A batch of a query as a chunk, with every row in its place, for row-by-row results."""
    store, dictionaries = _Plain(), {}
    for i, name in enumerate(query.variables):
        series = batch.get_column(str(i))
        if name.coded:
            coder = Coder()
            store.put(((0, 0), name), coder.codes(series))
            dictionaries[name] = coder.dictionary()
        else:
            store.put(((0, 0), name), series.to_numpy())
    if query.weight is not None:
        store.put(((0, 0), "count"), batch.get_column(WEIGHT).to_numpy())
    fields = frozenset(query.variables)
    return Chunk(Segment((0, 0), batch.height, query.side, fields, dictionaries, store))


class _Plain(Store):
    """A store outside the budget, for arrays that last for one batch."""

    def put(self, key: Any, value: Any, share: float = 1.0, size: int | None = None) -> None:
        self._items[key] = value

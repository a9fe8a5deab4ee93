"""From Polars' expressions to saved ones.

A step is recognised by building each operation that might be it, and asking Polars whether the two
are the same. So what is saved never rests on a guess at Polars' internal form.
"""

from __future__ import annotations

import io
import itertools
import json
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from polars_nonprob.data import labels
from polars_nonprob.data.variables import Schema, Variable, column
from polars_nonprob.errors import OptionError
from polars_nonprob.results.saved import values
from polars_nonprob.results.saved.expressions import MOST_DEPTH, OPERATIONS, built
from polars_nonprob.results.saved.values import UnwritableError

Node = dict[str, Any]
#: How an operation refuses operands or options that are not meant for it.
_MISFITS = (pl.exceptions.PolarsError, TypeError, ValueError, OverflowError)
# An expression may name fewer values than this of a column that tells rows apart.
_MOST_IDS = 10
# Clusters of up to so many rows are households or persons, rather than places.
_SMALL_CLUSTER = 20


def translated(
    variable: Variable, schema: Schema, rows: pl.DataFrame, clusters: Collection[str] = ()
) -> Node:
    """A variable's saved form. It must give the same values as the variable on some `rows`."""
    whole, position = variable.expr, 0
    if variable.part_of is not None:
        whole = variable.part_of[0].expr
        position = list(_outputs(whole, schema)).index(variable.part_of[1])
    try:
        if not whole.meta.is_row_separable(schema=schema):
            raise UnwritableError("a step that depends on other rows, as a mean or a rank does")
        node = _Translator(schema).nodes(whole.meta.undo_aliases(), 0)[position]
        _require_no_ids(node, rows, clusters)
        if not _alike(rows, variable.expr, built(node)):
            raise UnwritableError("a step whose saved form would give other values")
    except UnwritableError as error:
        raise OptionError(
            f"save() cannot keep the expression {variable.name!r}, which has {error}. Add it to "
            "the frames as a column with with_columns(), and give the fit that column's name. New "
            "rows then need the column too."
        ) from None
    return node


def _outputs(expr: pl.Expr, schema: Schema) -> Schema:
    return pl.LazyFrame(schema=schema).select(expr).collect_schema()


def _alike(rows: pl.DataFrame, original: pl.Expr, saved: pl.Expr) -> bool:
    left = rows.select(original.alias("value")).to_series()
    with suppress(*_MISFITS):
        right = rows.select(saved.alias("value")).to_series()
        return left.equals(right, check_dtypes=True)
    return False


class _Translator:
    def __init__(self, schema: Schema) -> None:
        self.schema = schema

    def nodes(self, expr: pl.Expr, depth: int) -> list[Node]:
        """A node for each output of an expression, as a selector has several."""
        if depth >= MOST_DEPTH:
            raise UnwritableError(f"more than {MOST_DEPTH} levels of nesting")
        if expr.meta.is_column_selection():
            return [{"column": name} for name in _outputs(expr, self.schema)]
        if not expr.meta.root_names() and _is_constant(expr):
            return [_constant(expr)]
        name, operands, options = self._recognised(expr)
        parts = [self.nodes(operand, depth + 1) for operand in operands]
        if OPERATIONS[name].operands is None and name != "bin":
            return [{"op": name, "of": list(itertools.chain(*parts)), **options}]
        count = max(map(len, parts))
        return [
            {"op": name, "of": [part[k % len(part)] for part in parts], **options}
            for k in range(count)
        ]

    def _recognised(self, expr: pl.Expr) -> tuple[str, list[pl.Expr], Node]:
        operands = expr.meta.pop()[::-1]
        details, dtype = _details(expr), next(iter(_outputs(expr, self.schema).values()))
        for name, operation in OPERATIONS.items():
            if name == "bin" or len(operands) not in (operation.operands or [len(operands)]):
                continue
            # Polars lists the condition of when() last.
            given = [operands[2], *operands[:2]] if name == "when" else operands
            for options in _candidates(operation.options, details, dtype):
                with suppress(*_MISFITS):
                    if _same(operation.build(*given, **options), expr):
                        return name, given, _written(options)
        if len(operands) == 1 and (found := self._bins(operands[0], details)):
            return found
        raise UnwritableError(f"a step that a saved model lacks: {str(expr)[-150:]}")

    def _bins(self, operand: pl.Expr, details: Any) -> tuple[str, list[pl.Expr], Node] | None:
        """Polars is replacing its ways to bin, so ours is compared with them at every edge."""
        own = next(iter(_outputs(operand, self.schema).values()))
        with suppress(LookupError, *_MISFITS):
            if "Cut" in details:
                breaks = pl.Series(details["Cut"]["breaks"], dtype=pl.Float64).sort()
            else:
                packed = details["Bin"]["method"]["Intervals"]["spec"]["Breaks"]
                breaks = pl.read_ipc_stream(bytes(packed)).to_series()
            probe = {"Function": {"input": [{"Column": "x"}], "function": details}}
            original = pl.Expr.deserialize(io.StringIO(json.dumps(probe)), format="json")
            edges = _edges(breaks, own).to_frame("x")
            (to,), binning = edges.select(original).dtypes, OPERATIONS["bin"]
            for cast in (breaks, breaks.cast(own, strict=False)):
                limits = [pl.lit(value, cast.dtype) for value in cast]
                for options in _candidates(binning.options, None, to):
                    if options["to"] is not None and _alike(
                        edges, original, binning.build(column("x"), *limits, **options)
                    ):
                        return "bin", [operand, *limits], _written(options)
        return None


def _require_no_ids(node: Node, rows: pl.DataFrame, clusters: Collection[str]) -> None:
    """Refuse constants that name respondents or their households, as a look-up by id does."""
    constants, read, waiting = set[str](), set[str](), [node]
    while waiting:
        if "column" in (found := waiting.pop()):
            read.add(found["column"])
        elif "value" in found:
            listed = values.read(found["value"])
            listed = listed if isinstance(listed, list) else [listed]
            for text in map(labels.label, listed):
                constants |= {text, *re.split(r"[|()^$]", text)}
        else:
            waiting += found["of"][:1] if found["op"] == "bin" else found["of"]
    for name in sorted(read):
        known = rows.get_column(name).alias("").drop_nulls()
        # An Enum's levels are saved with its type.
        own = {*constants, *getattr(known.dtype, "categories", ())}
        if len(own) < _MOST_IDS or known.dtype.is_nested():
            continue
        counts = known.value_counts(name="rows")
        few = counts.filter(pl.col("rows") <= (_SMALL_CLUSTER if name in clusters else 1))
        named = own.intersection(map(labels.label, few.to_series()))
        if few["rows"].sum() > 0.8 * known.len() and len(named) >= _MOST_IDS:
            raise UnwritableError(
                f"a list of values of {name!r} that each stand for one respondent or cluster"
            )


def _is_constant(expr: pl.Expr) -> bool:
    if not (operands := expr.meta.pop()):
        return expr.meta.is_literal()
    return all(map(_is_constant, operands))


def _constant(expr: pl.Expr) -> Node:
    series = pl.select(expr).to_series()
    if series.len() != 1:
        raise UnwritableError("a column of values of its own")
    (value,) = series.to_list()
    # A bare number takes the type of what it is combined with.
    bare = isinstance(value, int | float) and str(expr) == str(pl.lit(value))
    typed = {} if bare else {"type": values.written_type(series.dtype)}
    return {"value": values.written(value), **typed}


def _same(left: pl.Expr, right: pl.Expr) -> bool:
    if left.meta.eq(right):
        return True
    # NaN makes an expression differ even from itself.
    unequal = not right.meta.eq(right)
    return unequal and left.meta.serialize() == right.meta.serialize()


def _details(expr: pl.Expr) -> Any:
    """What Polars records of a function besides its operands, where its options may be found."""
    try:
        tree = json.loads(expr.meta.serialize(format="json"))
    except Exception:
        # Python's functions are pickled for this, which can fail in any way.
        return {}
    return tree.get("Function", {}).get("function", {}) if isinstance(tree, dict) else {}


def _leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, dict) and "insertions" in tree:
        text, ends = tree["format"].encode(), [0, *tree["insertions"], None]
        yield "{}".join(text[a:b].decode() for a, b in itertools.pairwise(ends))
    elif isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree[:10]:
            yield from _leaves(branch)
    else:
        yield tree


def _candidates(options: Mapping[str, Any], details: Any, dtype: pl.DataType) -> Iterator[Node]:
    def choices(kind: Any) -> Sequence[Any]:
        if kind is pl.DataType:
            return None, dtype
        if isinstance(kind, tuple):
            return kind
        return list(dict.fromkeys(leaf for leaf in _leaves(details) if type(leaf) is kind))

    for chosen in itertools.product(*map(choices, options.values())):
        yield dict(zip(options, chosen, strict=True))


def _written(options: Node) -> Node:
    return {
        name: values.written_type(value) if isinstance(value, pl.DataType) else value
        for name, value in options.items()
    }


def _edges(breaks: pl.Series, dtype: pl.DataType) -> pl.Series:
    """The breaks, their neighbours and the values that are no numbers, in a column's type."""
    if not dtype.is_numeric():
        return breaks.cast(dtype).extend_constant(None, 1)
    near = [
        value
        for x in breaks.cast(pl.Float64)
        for value in (x - 1, x, x + 1, math.nextafter(x, -math.inf), math.nextafter(x, math.inf))
    ]
    return pl.Series([*near, math.inf, -math.inf, math.nan, None]).cast(dtype, strict=False)

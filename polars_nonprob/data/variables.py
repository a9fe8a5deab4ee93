"""Variables: the columns and expressions that a fit reads, checked against schemas only."""

from __future__ import annotations

import re
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import polars as pl
import polars.selectors as cs
from polars.io.plugins import register_io_source

from polars_nonprob.data.frames import as_frame
from polars_nonprob.errors import InputError, OptionError, listing, suggestion

Frame: TypeAlias = pl.DataFrame | pl.LazyFrame
Column: TypeAlias = str | pl.Expr
ColumnList: TypeAlias = Column | Sequence[Column]
Schema: TypeAlias = Mapping[str, pl.DataType]
Role: TypeAlias = Literal["auto", "factor", "number"]
Side: TypeAlias = Literal["sample", "reference"]
SIDES: tuple[Side, Side] = ("sample", "reference")
#: The name of case weights that an estimator made itself, by counting units.
COUNTED = "(units)"


class Partitions:
    """Frames with one schema that together are a sample or a population.

    With ``engine=``, each is read and kept by one worker. Without it they are concatenated.
    Results are lazy.
    """

    def __init__(self, frames: Iterable[Frame]) -> None:
        self.frames = [as_frame(frame, "partition") for frame in frames]
        if not self.frames:
            raise OptionError("Partitions has no frames. Check the pattern that found them.")
        first = schema_of(self.frames[0], "first partition")
        for number, frame in enumerate(self.frames):
            if (schema := schema_of(frame, "partition")) != first:
                names = [
                    name for name in {**first, **schema} if first.get(name) != schema.get(name)
                ]
                raise InputError(
                    f"Partition {number} differs from the first in the columns "
                    f"{listing(names or schema)}. Select and cast them alike."
                )

    def lazy(self) -> pl.LazyFrame:
        """All rows, in order."""
        return pl.concat([frame.lazy() for frame in self.frames])


class Field(NamedTuple):
    """One stored column: a source, read as codes with a dictionary or as numbers."""

    source: str
    coded: bool


@dataclass(frozen=True)
class Basis:
    """The arguments of a B-spline basis. Without `knots`, they come from the data."""

    df: int
    degree: int
    knots: tuple[float, ...] | None


class Several:
    """An expression with several outputs, which is checked once for all of them."""

    def __init__(self, expr: pl.Expr, schema: Schema) -> None:
        self.expr, self.rowwise = expr, expr.meta.is_row_separable(schema=schema)
        self._known: list[tuple[Schema, Schema]] = []

    def dtype(self, name: str, schema: Schema, where: str) -> pl.DataType:
        """The type of one output in a frame."""
        found = next((outputs for given, outputs in self._known if given is schema), None)
        if found is None:
            found = dict(_outputs(self.expr, schema, where))
            self._known = [(schema, found), *self._known[:3]]
        if name not in found:
            raise InputError(
                f"{self.expr} gives no column {name!r} in the {where}. Give both frames the "
                "columns that it selects, in the same types."
            )
        return found[name]


@dataclass(frozen=True)
class Variable:
    """A column or expression and its role. Equal variables read and mean the same."""

    source: str
    role: Role
    name: str = field(compare=False)
    expr: pl.Expr = field(compare=False)
    roots: tuple[str, ...] = field(compare=False)
    basis: Basis | None = None
    #: The expression of which this is one output, and that output's name.
    part_of: tuple[Several, str] | None = field(default=None, compare=False)
    #: Whether a model has no column for each level, so that the limit on columns spares them.
    any_levels: bool = field(default=False, compare=False)

    @classmethod
    def derived(cls, name: str, role: Role) -> Variable:
        """A variable that a model computes from others, so that no frame is read for it."""
        return cls(name, role, name, pl.lit(None), ())

    @property
    def plain(self) -> bool:
        """Whether this is a column as it stands, not a computed value."""
        return self.source.startswith("column:")

    def dtype(self, schema: Schema, where: str) -> pl.DataType:
        """The variable's type in a frame, which must have the columns that it uses."""
        for root in self.roots:
            require_column(root, schema, where)
        if self.plain:
            dtype = schema[self.roots[0]]
        elif self.part_of is not None:
            dtype = self.part_of[0].dtype(self.part_of[1], schema, where)
        else:
            dtype = _outputs(self.expr, schema, where)[0][1]
        if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
            raise InputError(
                f"{self.name!r} has type {dtype} in the {where}. Only numbers, Booleans, text "
                "and dates can be used: unnest or cast it first."
            )
        return dtype

    def found_in(self, schema: Schema) -> bool:
        """Whether a frame has all the columns that the variable uses."""
        return all(root in schema for root in self.roots)

    def stored(self, dtype: pl.DataType) -> Field:
        """How the variable is stored when it has type `dtype`."""
        return Field(self.source, self.role == "factor" or is_text(dtype))


def is_text(dtype: pl.DataType) -> bool:
    """Whether columns of this type are factors."""
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def _is_pattern(name: str) -> bool:
    return name == "*" or (name.startswith("^") and name.endswith("$"))


def column(name: str) -> pl.Expr:
    """The column with exactly this name, which `pl.col` could take for a pattern."""
    if _is_pattern(name):
        return cs.by_name(name).as_expr()
    return pl.col(name)


def gathered(series: pl.Series, rows: Any) -> pl.Series:
    """Some rows of a series. Most of its own methods take its name for a pattern."""
    return series.alias("").gather(rows).alias(series.name)


def side_by_side(columns: Iterable[pl.Series], height: int | None = None) -> pl.DataFrame:
    """A frame of columns that keep their names, even an empty one."""
    return pl.DataFrame({series.name: series for series in columns} or None, height=height)


def schema_of(frame: object, where: str) -> Schema:
    """The schema of a frame, without reading rows."""
    if isinstance(frame, Partitions):
        frame = frame.frames[0]
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise OptionError(
            f"The {where} must be a Polars DataFrame or LazyFrame, a pandas frame or an Arrow "
            f"table, not {type(frame).__name__}. Use pl.scan_csv, pl.scan_parquet or pl.DataFrame."
        )
    try:
        return frame.collect_schema()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise unreadable(error, where) from error


def unreadable(error: Exception, where: str) -> InputError:
    """Word a failure of the user's own query."""
    text, hint = str(error), ""
    if "utf-8" in text.lower() or "utf8" in text.lower():
        hint = " The file is not in UTF-8: save it so, or use pl.read_csv(..., encoding=...)."
    elif "could not parse" in text:
        hint = (
            " A column of numbers has text further down: give pl.scan_csv null_values= for "
            "codes such as 'NA', or infer_schema_length=None."
        )
    elif "more fields" in text:
        hint = " Check the file's separator=, and skip_rows= for lines above the header."
    return InputError(f"The {where} could not be read.{hint}\n{text}")


def file_hint(schema: Schema) -> str:
    """A sentence on how a file was misread, if its column names show it."""
    if any("\x00" in name for name in schema):
        return " The file seems to be in UTF-16: use pl.read_csv(..., encoding='utf-16')."
    if any(re.search("\r[^\n]", name) for name in schema):
        return " The file's lines seem to end in a carriage return: read it with eol_char='\\r'."
    return ""


def require_column(name: str, schema: Schema, where: str) -> None:
    """Fail with the nearest name if a frame has no column `name`."""
    if name in schema:
        return
    hint = file_hint(schema) or suggestion(name, schema)
    for separator in ";\t|,":
        if len(schema) < 3 and any(separator in other and name in other for other in schema):
            hint = f" The header was not split: read the file with separator={separator!r}."
    hint = hint or f" Its columns are {listing(schema, 10)}."
    raise InputError(f"The {where} has no column {name!r}.{hint}")


def _used(expr: pl.Expr, schema: Schema) -> Schema:
    """As much of a schema as `expr` needs, so that a wide frame costs no more than a narrow one."""
    roots = expr.meta.root_names()
    if expr.meta.has_multiple_outputs() or not roots or not all(root in schema for root in roots):
        return schema
    return {root: schema[root] for root in roots}


def _field(expr: pl.Expr, name: str) -> pl.Expr:
    """The output of `expr` with exactly this name."""
    if _is_pattern(name):
        return pl.struct(expr).name.prefix_fields("_").struct.field(f"_{name}")
    return pl.struct(expr).struct.field(name)


def _outputs(expr: pl.Expr, schema: Schema, where: str) -> list[tuple[str, pl.DataType]]:
    try:
        return list(pl.LazyFrame(schema=_used(expr, schema)).select(expr).collect_schema().items())
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{expr} cannot be computed on the {where}: {error}") from error


def _columns_read(expr: pl.Expr, schema: Schema) -> list[str]:
    """The columns that an expression reads, with those of selectors, which it does not name."""
    asked: list[str] = []

    def source(columns: list[str] | None, *_: Any) -> Iterator[pl.DataFrame]:
        asked.extend(schema if columns is None else columns)
        yield pl.DataFrame(schema={name: schema[name] for name in asked})

    # Only the projection matters, and a function may well fail on a frame without rows.
    with suppress(Exception):
        register_io_source(source, schema=dict(schema)).select(expr).collect()
    return sorted(asked, key=list(schema).index)


class Resolver:
    """Turns names, expressions and selectors into variables of one frame.

    Equal expressions get the same source, so they are read once.
    """

    def __init__(self, schema: Schema, where: str) -> None:
        self.schema, self.where = schema, where
        self._seen: list[tuple[pl.Expr, str]] = []
        self._by_text: dict[str, list[tuple[pl.Expr, str]]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Index the expressions anew, as another version of Polars may print them otherwise."""
        vars(self).update(state, _by_text={})
        for entry in self._seen:
            self._by_text.setdefault(str(entry[0]), []).append(entry)

    def many(
        self,
        items: ColumnList,
        argument: str,
        role: Role = "auto",
        skip: Iterable[str] = (),
        limit: Callable[[int], None] | None = None,
    ) -> list[Variable]:
        """Resolve one item or a list. Selectors pass over the columns in `skip`.

        `limit` sees how many columns an expression gives, before they are resolved.
        """
        found: list[Variable] = []
        for item in items if isinstance(items, list | tuple) else [items]:
            if isinstance(item, str):
                found.append(self._named(item, item, role))
            elif isinstance(item, pl.Expr):
                found += self._expanded(item, argument, role, set(skip), limit)
            else:
                raise OptionError(
                    f"{argument} takes column names and Polars expressions, not "
                    f"{type(item).__name__}. Add the values to the frame as a column."
                )
        for variable in found:
            variable.dtype(self.schema, self.where)
        return found

    def one(self, item: Column, argument: str, role: Role = "auto") -> Variable:
        """Resolve an item that must be a single column."""
        found = self.many(item, argument, role)
        if len(found) != 1:
            names = listing(variable.name for variable in found)
            raise OptionError(f"{argument} must be one column, but it gives {names or 'none'}.")
        return found[0]

    def distinct(self, items: ColumnList, argument: str, role: Role = "auto") -> list[Variable]:
        """Resolve items whose names will label results, and so must differ."""
        found = self.many(items, argument, role)
        counts = Counter(variable.name for variable in found)
        if repeated := sorted(name for name, count in counts.items() if count > 1):
            raise OptionError(
                f"{argument} names {listing(repeated)} more than once. Tell them apart with "
                ".alias()."
            )
        return found

    def _named(self, root: str, name: str, role: Role) -> Variable:
        return Variable(f"column:{root}", role, name, column(root), (root,))

    def _expanded(
        self,
        expr: pl.Expr,
        argument: str,
        role: Role,
        skip: set[str],
        limit: Callable[[int], None] | None,
    ) -> list[Variable]:
        roots = tuple(dict.fromkeys(expr.meta.root_names()))
        for root in roots:
            require_column(root, self.schema, self.where)
        names = [name for name, _ in _outputs(expr, self.schema, self.where)]
        if expr.meta.undo_aliases().meta.is_column():
            return [self._named(roots[0], names[0], role)]
        several, passed_over = expr.meta.has_multiple_outputs(), skip.intersection(names)
        if several and not (names := [name for name in names if name not in skip]):
            raise OptionError(f"{argument}: {expr} selects no column of the {self.where}.")
        if limit:
            limit(len(names))
        if expr.meta.is_column_selection():
            return [self._named(name, name, role) for name in names]
        if (bare := expr.meta.undo_aliases()).meta.is_column_selection():
            (root, _), *others = _outputs(bare, self.schema, self.where)
            if not others:
                return [self._named(root, names[0], role)]
        if not several:
            return [Variable(self._source(expr), role, names[0], expr, roots)]
        selected = (name for name in _columns_read(expr, self.schema) if name not in passed_over)
        roots = tuple(dict.fromkeys([*roots, *selected]))
        parts, whole = [_field(expr, name) for name in names], Several(expr, self.schema)
        return [
            Variable(self._source(part), role, name, part, roots, part_of=(whole, name))
            for name, part in zip(names, parts, strict=True)
        ]

    def _source(self, expr: pl.Expr) -> str:
        bare = expr.meta.undo_aliases()
        alike = self._by_text.setdefault(str(bare), [])
        for other, source in alike:
            if other.meta.eq(bare):
                return source
        self._seen.append((bare, f"expression:{uuid.uuid4().hex}"))
        alike.append(self._seen[-1])
        return self._seen[-1][1]


def require_rowwise(variable: Variable, schema: Schema, argument: str) -> None:
    """Refuse an expression that looks at other rows: it would differ between the sources."""
    if variable.plain or (variable.part_of is not None and variable.part_of[0].rowwise):
        return
    expr = variable.expr
    if not expr.meta.is_row_separable(schema=_used(expr, schema)):
        raise OptionError(
            f"{argument}: {variable.name!r} depends on other rows (as a mean, a rank or a "
            "quantile does), so it would mean one thing in the sample and another in the "
            "reference. Use fixed numbers in it, or add it to both frames as a column."
        )

"""The forms in which totals arrive, read into one: a number or a dict by level for each margin."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import polars as pl

from polars_nonprob.data.variables import require_column, schema_of, unreadable
from polars_nonprob.errors import InputError, OptionError, listing, suggestion
from polars_nonprob.options import checks

Margin: TypeAlias = float | dict[Any, float]
#: A dict by margin, a frame, a pandas Series, or a list of those.
TotalsLike: TypeAlias = Any
_Columns: TypeAlias = Mapping[str, list[Any]]
_BY_GROUP = " For the groups of over=, give reference= a dict of one pn.Totals for each."
_AMOUNTS = {
    *("total", "count", "n", "len", "freq", "population", "weight", "value"),
    *("mean", "share", "proportion", "percent", "percentage", "pct", "prop", "perc"),
    *("pop", "target", "counts", "frequency"),
}


class Cross(str):
    """The name ``a:b`` of a margin whose variables are known, even if their names have colons."""

    names: tuple[str, ...]
    #: The column of its amounts, if it came as a frame.
    amount: str | None = None

    @staticmethod
    def of(names: Iterable[str]) -> Cross:
        """The margin of these variables."""
        listed = tuple(names)
        cross = Cross(":".join(listed))
        cross.names = listed
        return cross


def names_in(name: str) -> tuple[str, ...]:
    """The variables of a margin."""
    return name.names if isinstance(name, Cross) else tuple(name.split(":"))


def pieces(level: Any, count: int) -> tuple[Any, ...]:
    """The levels in a cell of `count` variables."""
    if isinstance(level, tuple):
        return level
    return tuple(level.split(":")) if count > 1 and isinstance(level, str) else (level,)


def holds_counts(name: str, margin: Margin) -> bool:
    """Whether a margin has a level for each of its variables, unlike a number's total by level."""
    count = len(names_in(name))
    return isinstance(margin, dict) and all(len(pieces(key, count)) >= count for key in margin)


def own_margin(margins: Mapping[str, Margin], names: Sequence[str]) -> tuple[str, ...] | None:
    """The order in which the totals list a term's variables, if they have the term itself."""
    orders = itertools.islice(itertools.permutations(names), 720)
    return next((order for order in orders if ":".join(order) in margins), None)


def wider_margins(margins: Mapping[str, Margin], names: Sequence[str]) -> list[str]:
    """The crosses that give a term's totals when they are summed over their other factors."""
    return [
        name
        for name, margin in margins.items()
        if set(names) < set(own := names_in(name))
        and isinstance(margin, dict)
        and all(len(pieces(level, len(own))) == len(own) for level in margin)
    ]


def missing_term(margins: Mapping[str, Margin], names: Sequence[str]) -> InputError:
    """The error for a term without totals."""
    term = ":".join(names)
    return InputError(
        f"The totals miss the term {term!r}.{suggestion(term, margins)} They have "
        f"{listing(margins, 10) or 'none'}. Add its totals, or drop the term."
    )


@dataclass(frozen=True)
class Long:
    """A long frame with further columns, which may tell groups apart."""

    columns: _Columns

    @property
    def further(self) -> list[str]:
        """Their names."""
        return further_columns(self.columns)


def further_columns(names: Collection[str]) -> list[str]:
    """The columns of a frame of totals other than those that a long one needs."""
    if not _is_long(names):
        return list(names)
    return [name for name in names if name not in (*_LABELS, _long_amount(names))]


def repeats(given: Sequence[Any]) -> bool:
    """Whether some totals are listed once for each value of a further column."""

    def distinct(part: Long, names: Sequence[str]) -> int:
        return len(set(zip(*(map(repr, part.columns[name]) for name in names), strict=True)))

    return any(
        distinct(part, _LABELS) < distinct(part, [*_LABELS, *part.further])
        for part in given
        if isinstance(part, Long)
    )


def kept_part(part: Any) -> Any:
    """One part of totals, read unless it is a `Long`."""
    columns = None if _is_pandas(part, "DataFrame") and part.columns.name else _columns(part)
    if columns is not None and _is_long(columns) and further_columns(columns):
        return Long(columns)
    return dict(_entries(part))


def held(given: TotalsLike) -> Any:
    """A copy of totals in which only lazy frames are left to read."""
    parts = list(given) if isinstance(given, list | tuple) else [given]
    kept = [part if isinstance(part, pl.LazyFrame) else kept_part(part) for part in parts]
    for part in kept:
        if isinstance(part, pl.LazyFrame):
            schema = schema_of(part, "totals frame")
            if not _is_long(schema) and not any(dtype.is_numeric() for dtype in schema.values()):
                raise _no_amounts(schema)
    return kept


def read(given: Any) -> dict[str, Margin]:
    """The totals by variable and level. This runs lazy frames."""
    parts = given if isinstance(given, list) else [given]
    return dict(_distinct(entry for part in parts for entry in _entries(part)))


def _distinct(entries: Iterable[tuple[str, Margin]]) -> Iterator[tuple[str, Margin]]:
    known = set()
    for name, margin in entries:
        if name in known:
            raise InputError(f"The totals give the margin {name!r} twice. Keep one.")
        known.add(name)
        yield name, margin


def _entries(part: Any) -> Iterator[tuple[str, Margin]]:
    if isinstance(part, Mapping):
        yield from _distinct(_named(_name(key), value) for key, value in part.items())
    elif isinstance(part, Long):
        yield from _long(part.columns)
    elif _is_pandas(part, "Series"):
        if None in part.index.names:
            raise OptionError(
                "A Series of totals needs its variables as the names of its index. Use "
                "series.rename_axis('sex'), or give a dict such as {'sex': series}."
            )
        yield _named(_name(tuple(part.index.names)), part)
    elif _is_pandas(part, "DataFrame") and part.columns.name is not None:
        yield from _entries(part.stack())
    elif (columns := _columns(part)) is not None:
        yield from _long(columns) if _is_long(columns) else [_wide(columns)]
    else:
        raise OptionError(
            "totals must be a dict, a frame, a pandas Series or a list of those, not "
            f"{type(part).__name__}: totals are matched by name, never by position."
        )


def _name(key: Any) -> str:
    if isinstance(key, str):
        return key
    if isinstance(key, tuple) and key and all(isinstance(name, str) for name in key):
        return Cross.of(key)
    raise OptionError(
        f"The totals have the key {key!r}. Name each margin by its column, or by a tuple of "
        f"columns for a cross: {{'sex': {{'f': ..., 'm': ...}}}}.{_BY_GROUP}"
    )


def _named(name: str, value: Any) -> tuple[str, Margin]:
    if isinstance(value, Mapping) or _is_pandas(value, "Series"):
        cells = list(_flattened(value))
        if _is_pandas(value, "Series"):
            cells = _reordered(cells, list(value.index.names), names_in(name))
        return name, _margin(name, cells)
    if isinstance(value, pl.LazyFrame):
        raise OptionError(
            f"The totals of {name!r} are a LazyFrame within a dict. Collect it, or give a list "
            "of frames, one for each margin."
        )
    if _is_pandas(value, "DataFrame") and value.columns.name is not None:
        return _named(name, value.stack())
    if (columns := _columns(value)) is None:
        return name, _amount(value, name)
    own, margin = _wide(columns)
    if isinstance(margin, dict):
        listed = [(pieces(level, 1), total) for level, total in margin.items()]
        margin = _margin(name, _reordered(listed, names_in(own), names_in(name)))
    return name, margin


def _reordered(
    cells: list[tuple[tuple[Any, ...], Any]], have: Sequence[Any], wanted: Sequence[str]
) -> list[tuple[tuple[Any, ...], Any]]:
    """Cells whose levels follow the margin's name, if they came with the same names."""
    if set(have) != set(wanted) or len(have) != len(wanted):
        return cells
    return [(tuple(key[have.index(name)] for name in wanted), total) for key, total in cells]


def _flattened(nested: Any) -> Iterator[tuple[tuple[Any, ...], Any]]:
    for level, value in nested.items():
        key = tuple(map(_plain, pieces(level, 1)))
        if isinstance(value, Mapping):
            yield from ((key + rest, total) for rest, total in _flattened(value))
        else:
            yield key, value


def _margin(name: str, cells: Iterable[tuple[tuple[Any, ...], Any]]) -> dict[Any, float]:
    margin, names = {}, names_in(name)
    for key, total in cells:
        level = key[0] if len(key) == 1 else key
        if level in margin:
            raise InputError(f"The totals list {name!r}, level {level!r}, twice. Keep one row.")
        if len(key) > len(names):
            raise InputError(
                f"The totals of {name!r} have the level {level!r}, which is a cell of "
                f"{len(key)} variables. Name them all in the key, as in ({names[0]!r}, ...)."
                f"{_BY_GROUP}"
            )
        margin[level] = _amount(total, f"{name}[{level}]")
    if not margin:
        raise InputError(f"The totals of {name!r} have no levels. Add them, or drop the margin.")
    return margin


def _amount(value: Any, name: str) -> float:
    if not checks.is_number(value):
        raise InputError(
            f"The total of {name!r} is {value!r:.80}. Give a finite number, or a dict of them by "
            f"level.{_BY_GROUP * hasattr(value, 'margins')}"
        )
    return float(value)


def _is_pandas(value: Any, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def _plain(value: Any) -> Any:
    """A value as Polars would give it: NaN is null, and NumPy's scalars are Python's."""
    if type(value).__name__ in ("NAType", "NaTType") or value != value:
        return None
    if _is_pandas(value, "Interval"):
        return str(value)
    if type(value).__module__ != "numpy":
        return value
    return float(str(value)) if isinstance(value.item(), float) else value.item()


def _columns(frame: Any) -> _Columns | None:
    """A frame's values, without the rows that are null in every column."""
    if _is_pandas(frame, "DataFrame"):
        frame = frame if None in frame.index.names else frame.reset_index()
        found = {str(name): series.tolist() for name, series in frame.items()}
    elif isinstance(frame, pl.DataFrame | pl.LazyFrame):
        try:
            narrow = pl.col(pl.Float32).cast(pl.String).cast(pl.Float64)
            found = frame.lazy().with_columns(narrow).collect().to_dict(as_series=False)
        except (pl.exceptions.PolarsError, OSError) as error:
            raise unreadable(error, "totals frame") from error
    elif hasattr(frame, "to_pydict"):
        found = frame.to_pydict()
    else:
        return None
    rows = [tuple(map(_plain, row)) for row in zip(*found.values(), strict=True)]
    rows = [row for row in rows if any(value is not None for value in row)]
    return {name: [row[k] for row in rows] for k, name in enumerate(found)}


def _is_long(names: Collection[str]) -> bool:
    columns: dict[str, Any] = dict.fromkeys(names)
    if "variable" not in columns or len(columns) < 3:
        return False
    require_column("level", columns, "totals frame")
    if len(columns) > 3 and "mean" not in columns:
        require_column("total", columns, "totals frame")
    return True


def _long_amount(names: Collection[str]) -> str:
    return next(c for c in ("total", "mean", *names) if c in names and c not in _LABELS)


def _long(columns: _Columns) -> Iterator[tuple[str, Margin]]:
    amount = _long_amount(columns)
    cells: dict[str, list[tuple[tuple[Any, ...], Any]]] = {}
    for name, level, total in zip(*(columns[c] for c in (*_LABELS, amount)), strict=True):
        if (name, level, total) != (None, None, None):
            cells.setdefault(_name(name), []).append((pieces(level, 1), total))
    for name, listed in cells.items():
        if len(listed) == 1 and listed[0][0] in ((None,), ("",)):
            yield name, _amount(listed[0][1], name)
        else:
            yield name, _margin(name, listed)


_LABELS = ("variable", "level")


def _wide(columns: _Columns) -> tuple[str, Margin]:
    """The margin of a frame with its factors and one column of numbers."""
    amount = _amount_column(columns)
    factors = [name for name in columns if name != amount]
    if not factors:
        if len(columns[amount]) != 1:
            raise InputError(
                f"The frame of totals has only the column {amount!r}. Add its factors, or give "
                "one row for the total of a number."
            )
        return amount, _amount(columns[amount][0], amount)
    name, keys = Cross.of(factors), zip(*map(columns.__getitem__, factors), strict=True)
    name.amount = amount
    return name, _margin(name, zip(keys, columns[amount], strict=True))


def totalled(name: str) -> str | None:
    """The column of a frame's amounts, unless its name only says that they are amounts."""
    amount = name.amount if isinstance(name, Cross) else None
    return None if amount is None or amount.casefold() in _AMOUNTS else amount


def _amount_column(columns: _Columns) -> str:
    """Factors may be numeric codes. Then the name decides, then fractions, then the last place."""
    numbers = [name for name, values in columns.items() if any(map(checks.is_number, values))]
    if not numbers:
        raise _no_amounts(columns)
    named = [name for name in numbers if name.casefold() in _AMOUNTS]
    broken = [c for c in numbers if any(checks.is_number(x) and x % 1 for x in columns[c])]
    if len(named) > 1 and "total" not in named:
        raise InputError(
            f"A frame of totals has several columns of amounts: {listing(named)}. Select its "
            "factors and one of these, or name the right one 'total'."
        )
    return "total" if "total" in named else (named or broken or numbers)[-1]


def _no_amounts(columns: Iterable[str]) -> InputError:
    return InputError(
        f"The frame of totals with the columns {listing(columns, 10)} has no numbers. Give each "
        "frame its factors and one column of numbers. If they are stored as text, cast them."
    )

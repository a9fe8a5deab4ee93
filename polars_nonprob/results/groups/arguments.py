"""The arguments of a call with ``over=``, as each group's fit gets them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import polars as pl

from polars_nonprob.data import forms
from polars_nonprob.data.deferral import project
from polars_nonprob.data.references import Population, Survey, Totals
from polars_nonprob.data.sharing import Shared
from polars_nonprob.data.variables import (
    Frame,
    Resolver,
    Variable,
    schema_of,
)
from polars_nonprob.errors import Notice, OptionError, listing, warn
from polars_nonprob.options import checks
from polars_nonprob.options.common import Within
from polars_nonprob.results.groups import are_references
from polars_nonprob.results.groups.dicts import ByGroup
from polars_nonprob.results.groups.held import Divided, Held, key_columns, review_shared, stand_in
from polars_nonprob.results.groups.keys import Keys
from polars_nonprob.results.groups.totals import SplitTotals, columns_of, key_names, made_like

_LONG = {"variable": pl.String(), "level": pl.String(), "total": pl.Float64()}


@dataclass(frozen=True, eq=False)
class Argument:
    """A value that may differ by group.

    Attributes
    ----------
    stand_in
        What serves for it in the fit that checks arguments and gives schemas.
    bind
        Once the groups are known, gives the function from a group's number to its value.
    differs
        Whether it does.
    """

    stand_in: Any
    bind: Callable[[Keys], Callable[[int], Any]]
    differs: bool = False

    @classmethod
    def fixed(cls, value: Any) -> Argument:
        """The same value for all."""
        return cls(value, lambda keys: lambda group: value)


def resolve_keys(over: Any, schema: Mapping[str, pl.DataType]) -> list[Variable]:
    """The variables that `over` names."""
    if not (found := Resolver(schema, "sample").distinct(over, "over", "factor")):
        raise OptionError("over names no column. Give at least one, or None.")
    return found


class Call:
    """A call with ``over=``. Making one reads no row.

    Attributes
    ----------
    frames
        Every frame among the arguments, each once, and the sample first.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Mapping[str, Any],
        states: Sequence[dict[str, Any]] = (),
    ) -> None:
        """`states` are those of the frames of an earlier copy."""
        self.frames, self._states = list[Held](), states
        self._unions: dict[Any, pl.LazyFrame] = {}
        self.notices: list[Notice] = []
        self._known: dict[int, tuple[Any, Argument]] = {}
        self._divided: dict[tuple[int, bool], Divided] = {}
        self.sample = self._held(arguments["frame"], "sample")
        self.variables = resolve_keys(arguments["over"], self.sample.schema)
        self.names = [variable.name for variable in self.variables]
        self.arguments = self._arguments(arguments)
        self.function, self.stand_in = function, function(**self.arguments.stand_in)

    def divided(self, held: Held, keys: Keys, as_sample: bool = False) -> Divided:
        """The rows of one of the frames by group."""
        if (key := (id(held), as_sample)) not in self._divided:
            by = None if as_sample else key_columns(self.variables, held)
            self._divided[key] = Divided(held, keys, by)
        return self._divided[key]

    def held(self, given: Any) -> Held | None:
        """The frame that is `given`, or equal to it."""
        return next((held for held in self.frames if held.holds(given)), None)

    def _held(self, given: Any, where: str) -> Held:
        if (held := self.held(given)) is None:
            state = self._states[len(self.frames)] if self._states else None
            held = Held(given, state["schema"] if state else schema_of(given, where), where)
            if state:
                held.restore(state)
            self.frames.append(held)
        return held

    def _arguments(self, given: Mapping[str, Any]) -> Argument:
        fixed = Within(variable.roots[0] for variable in self.variables if variable.plain)
        if given["progress"] is not None:
            checks.flag("progress", given["progress"])
        own = {"over": fixed, "on_failure": "error", "engine": None, "progress": False}
        parts = {k: self._argument(k, v) for k, v in given.items() if k not in own}
        self.differs = {name: part.differs for name, part in parts.items()}
        pop_size, reference = parts["pop_size"], parts.get("reference")
        one_size = given["pop_size"] is not None and not pop_size.differs
        if one_size and (reference is None or reference.differs):
            raise _one_size("pop_size=", "Give pop_size= a dict by group")
        if reference is not None and reference.differs and given.get("known") is not None:
            self._require_known_by_group(given["known"], given["reference"])

        def bind(keys: Keys) -> Callable[[int], dict[str, Any]]:
            bound = {name: part.bind(keys) for name, part in parts.items()}
            return lambda group: {name: get(group) for name, get in bound.items()} | own

        return Argument({name: part.stand_in for name, part in parts.items()} | own, bind, True)

    def _require_known_by_group(self, known: Any, reference: Any) -> None:
        """Results of a whole population are not those of each part that a reference is split in."""
        listed, rows = self.held(known), self.held(getattr(reference, "frame", None))
        split = range(len(self.names)) if rows is None else key_columns(self.variables, rows)
        have = () if listed is None else key_columns(self.variables, listed)
        if lacking := [self.names[k] for k in split if k not in have]:
            raise OptionError(
                f"The reference differs by {listing(lacking)}, and known= does not, so each group "
                "would be forced to the result of the whole. Give known= these columns, or use "
                "them in by= instead of over=."
            )

    def _argument(self, name: str, value: Any) -> Argument:
        if name == "frame":
            held = self._held(value, "sample")
            return Argument(held.stand_in, lambda keys: self.divided(held, keys, True).frame, True)
        if isinstance(value, Survey | Population | Totals):
            return self._reference(value, True)
        if isinstance(value, list | tuple) and are_references({0: value}):
            return _several([self._reference(entry, True) for entry in value])
        if isinstance(value, Mapping) and (name == "pop_size" or are_references(value)):
            return self._by_group(name, value)
        if isinstance(value, pl.DataFrame | pl.LazyFrame) and name != "reference":
            return self._frame(name, self._held(value, f"{name} frame"))
        if hasattr(value, "_groups"):
            return self._earlier_fit(name, value)
        return Argument.fixed(value)

    def _reference(self, given: Any, splitting: bool, entry: bool = False) -> Argument:
        """A reference. Two steps of a fit that were given one object get one in each group."""
        if isinstance(given, list | tuple):
            return _several([self._reference(one, splitting, entry) for one in given])
        if not isinstance(given, Survey | Population | Totals):
            return Argument.fixed(given)
        if id(given) not in self._known:
            if isinstance(given, Totals):
                made = self._totals(given, splitting, entry)
            else:
                made = self._rows(given, splitting)
            bind = cache(lambda keys: cache(made.bind(keys)))
            self._known[id(given)] = given, replace(made, bind=bind)
        return self._known[id(given)][1]

    def _rows(self, given: Survey | Population, splitting: bool) -> Argument:
        held = self._held(given.frame, "reference")
        if not (splitting and key_columns(self.variables, held)):
            review_shared(self.variables, list(held.schema) if splitting else [])

            def shared(keys: Keys) -> Callable[[int], Any]:
                whole = _with_frame(given, held.frame, Shared())
                return lambda group: whole

            return Argument(_with_frame(given, held.stand_in), shared)
        review_shared(self.variables, list(held.schema))
        if getattr(given, "size", None) is not None:
            raise _one_size("The survey's size=", "Give reference= a dict of surveys by group")

        def bind(keys: Keys) -> Callable[[int], Any]:
            rows = self.divided(held, keys)

            made: dict[int, Any] = {}

            def of_group(group: int) -> Any:
                if not rows.split.rows(group).size:
                    raise keys.lacking("The reference has", group, rows.columns)
                if (part := rows.split.of_group[group]) not in made:
                    shared = Shared() if rows.split.count < keys.count else None
                    made[part] = _with_frame(given, rows.frame(group), shared)
                return made[part]

            return of_group

        return Argument(_with_frame(given, held.stand_in), bind, True)

    def _totals(self, given: Totals, splitting: bool, entry: bool) -> Argument:
        self.notices += () if entry else given._notices
        lazy = {id(p): self._held(p, "totals") for p in given._given if isinstance(p, pl.LazyFrame)}
        roots = [variable.roots[0] for variable in self.variables if variable.plain]
        listed = columns_of(given, [*self.names, *roots]) if splitting else []
        names = key_names(self.variables, listed)
        review_shared(self.variables, listed)
        split = bool(set(listed) & set(names))
        if split and given.given_size is not None:
            raise _one_size("The totals' size=", "Leave it out, and give pop_size= a dict by group")

        def bind(keys: Keys) -> Callable[[int], Totals]:
            parts = [
                forms.kept_part(lazy[id(p)].frame) if id(p) in lazy else p for p in given._given
            ]
            if split:
                return SplitTotals(given, parts, keys, names).of_group
            whole = made_like(given, [forms.read(parts)], given.given_size) if lazy else given

            def of_group(group: int) -> Totals:
                for notice in given._notices if entry else ():
                    warn(*notice)
                return whole

            return of_group

        if lazy or split or entry:
            return Argument(made_like(given, stand_in(_LONG), None), bind, split)
        return Argument(given, bind)

    def _by_group(self, name: str, given: Mapping[Any, Any]) -> Argument:
        listed = ByGroup(name, given, self.names)
        # An entry that serves several groups is split among them, if it has their columns.
        entries = [self._reference(entry, listed.partial, True) for entry in given.values()]

        def bind(keys: Keys) -> Callable[[int], Any]:
            entry_of, bound = listed.bind(keys), [entry.bind(keys) for entry in entries]
            return lambda group: bound[entry_of(group)](group)

        first = entries[0].stand_in
        if isinstance(first, Survey | Population):
            # An entry that lacks a column of the others fails by itself.
            schemas = [self._held(entry.frame, "reference").schema for entry in given.values()]
            union = {name: dtype for schema in schemas for name, dtype in schema.items()}
            columns = tuple({**union, **schemas[0]}.items())
            first = _with_frame(first, self._unions.setdefault(columns, stand_in(dict(columns))))
        return Argument(first, bind, True)

    def _frame(self, name: str, held: Held) -> Argument:
        """Any other frame. A group gets its rows without the keys, or else no `start`."""
        if not key_columns(self.variables, held):
            return Argument(held.stand_in, lambda keys: lambda group: held.frame)
        schema = {k: dtype for k, dtype in held.schema.items() if k not in self.names}

        def bind(keys: Keys) -> Callable[[int], Any]:
            def of_group(group: int) -> pl.DataFrame | None:
                rows = project(self.divided(held, keys).frame(group).lazy().collect(), [*schema])
                unfitted = name == "start" and rows.get_column("estimate").is_null().all()
                return None if unfitted else rows

            return of_group

        return Argument(stand_in(schema), bind, True)

    def _earlier_fit(self, name: str, fit: Any) -> Argument:
        """A fit that this one continues, which must have the same groups."""
        theirs = [] if fit._groups is None else fit._groups.variables
        if len(theirs) != len(self.variables) or not all(
            a.expr.meta.eq(b.expr) for a, b in zip(theirs, self.variables, strict=True)
        ):
            raise OptionError(
                f"{name} is a fit with over={fit._over or None!r}, and this call has "
                f"over={self.names!r}. The steps are fitted together, so give both the same."
            )
        inner = self._arguments(fit._arguments)

        def bind(keys: Keys) -> Callable[[int], Any]:
            arguments = inner.bind(keys)
            return lambda group: fit._function(**arguments(group))

        return Argument(fit._function(**inner.stand_in), bind, True)


def _several(entries: Sequence[Argument]) -> Argument:
    def bind(keys: Keys) -> Callable[[int], list[Any]]:
        bound = [entry.bind(keys) for entry in entries]
        return lambda group: [get(group) for get in bound]

    return Argument([e.stand_in for e in entries], bind, any(e.differs for e in entries))


def _with_frame(reference: Survey | Population, frame: Frame, shared: Shared | None = None) -> Any:
    """The same reference on other rows of the same schema, which need no new checks."""
    twin = copy.copy(reference)
    object.__setattr__(twin, "frame", frame)
    object.__setattr__(twin, "_shared", shared)
    return twin


def _one_size(what: str, remedy: str) -> OptionError:
    return OptionError(
        f"{what} is one number, but with over= it could be the size of each group's population or "
        f"of all together. {remedy}."
    )

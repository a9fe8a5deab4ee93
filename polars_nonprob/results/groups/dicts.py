"""Arguments that are given as a dict by group."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from polars_nonprob.errors import InputError, OptionError, listing
from polars_nonprob.options import checks
from polars_nonprob.results.groups.keys import Coded, Keys


class ByGroup:
    """The keys of such a dict.

    Attributes
    ----------
    partial
        Whether they are values of only one of several columns.
    """

    def __init__(self, name: str, given: Mapping[Any, Any], columns: Sequence[str]) -> None:
        if name == "pop_size":
            for size in given.values():
                checks.between("pop_size", size, 0)
        elif len(kinds := {type(entry).__name__ for entry in given.values()}) > 1:
            raise OptionError(
                f"{name} by group must be of one kind, not {listing(sorted(kinds))}. Fit the "
                "groups of each kind in a call of their own, and concatenate the results."
            )
        self._name, self._listed = name, [k if isinstance(k, tuple) else (k,) for k in given]
        if {len(key) for key in self._listed} not in ({1}, {len(columns)}):
            raise OptionError(
                f"{name} is a dict by group, so each key must be a value of {listing(columns)}"
                f"{', or a tuple of them in that order' * (len(columns) > 1)}."
            )
        self.partial = len(self._listed[0]) < len(columns)

    def bind(self, keys: Keys) -> Callable[[int], int]:
        """The function from a group's number to the position of its entry."""
        columns = dict(enumerate(map(Coded.listed, zip(*self._listed, strict=True))))
        if self.partial:
            columns = {_meant_key(self._name, keys, columns[0]): columns[0]}
        split = keys.match(columns)

        def entry_of(group: int) -> int:
            if (rows := split.rows(group)).size > 1:
                raise InputError(f"The dict in {self._name}= has this group twice. Keep one entry.")
            if not rows.size:
                order = ", whose tuples follow the order of over=," * (len(columns) > 1)
                raise keys.lacking(f"The dict in {self._name}={order} has", group, columns)
            return int(rows[0])

        return entry_of


def _meant_key(name: str, keys: Keys, listed: Coded) -> int:
    """Which of several keys a dict's plain values are of."""
    found = []
    for position in range(len(keys.variables)):
        split = keys.match({position: listed})
        found += [position] * bool((split.part < split.count).any())
    if len(found) != 1:
        names = listing(variable.name for variable in keys.variables)
        raise OptionError(
            f"The keys of the dict in {name}=, {listing(listed.values)}, are values of "
            f"{'several' if found else 'none'} of {names}. Give tuples of all, in that order."
        )
    return found[0]

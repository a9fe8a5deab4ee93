"""The argument `known`: which of its columns name the areas, and which hold the results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from polars_nonprob.data.frames import as_frame
from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.query import source_query
from polars_nonprob.data.variables import Frame, Resolver, Schema, Variable, schema_of
from polars_nonprob.errors import OptionError, listing

_VALUE_NAMES = ("share", "estimate", "known", "result")


class Form(NamedTuple):
    """Where a target's results stand: in one column, perhaps by `level`, or a column a level."""

    values: tuple[str, ...]
    level: str | None = None


@dataclass(frozen=True, eq=False)
class Known:
    """The frame, the variables of its areas, and the form of each target by its source."""

    frame: Frame
    keys: tuple[Variable, ...]
    forms: Mapping[str, Form]

    @classmethod
    def of(cls, inputs: Inputs, given: object, groupings: Sequence[Variable], joint: bool) -> Known:
        """Check the schema, and have the fit read the areas."""
        inputs.require_rows("known=")
        frame = as_frame(given, "known frame")
        schema, reference = schema_of(frame, "known frame"), inputs.schemas["reference"]
        weight = source_query(inputs, "reference").weight
        taken = {*(target.name for target in inputs.targets), *(weight.roots if weight else ())}
        keys, resolver = (
            {v.name: v for v in groupings if v.name in schema},
            Resolver(reference, "reference"),
        )
        for name, dtype in schema.items():
            if name in reference and name not in {*taken, *keys} and not dtype.is_float():
                keys[name] = replace(resolver.one(name, "known", "factor"), any_levels=True)
                if name in inputs.schemas["sample"]:
                    inputs.add_covariates([keys[name]])
                else:
                    inputs.own["reference"].append(keys[name])
        rest = {name: dtype for name, dtype in schema.items() if name not in keys}
        alone = len(inputs.targets) == 1
        found = {t.source: _form(t.name, rest, joint, alone) for t in inputs.targets}
        forms = {source: form for source, form in found.items() if form is not None}
        others = inputs.schemas["sample"].keys() - {target.name for target in inputs.targets}
        values = [name for form in forms.values() for name in form.values]
        if not joint and (foreign := [name for name in values if name in others]):
            raise OptionError(
                f"known has results of {listing(foreign)}, which is another column of the sample "
                "than the target. Name them as the target if they are its own, or pass known=None."
            )
        used = {name for form in forms.values() for name in (*form.values, form.level)}
        if forms and not keys and (other := [name for name in rest if name not in used]):
            raise OptionError(
                f"known has no column of areas that the reference has too, only {listing(other)}. "
                "Name the areas' columns as the reference does, and cast codes to integers. For "
                "the whole population's result, leave the other columns out."
            )
        spare = [name for name, dtype in rest.items() if dtype.is_float() and name not in used]
        if not forms or (spare and not alone):
            wanted = "a column of numbers named as the target"
            if joint:
                wanted = (
                    "the share of every level, which this family needs: a column for each, or the "
                    "target's column and one named 'share'"
                )
            raise OptionError(
                f"known: it is not clear which of the columns {listing(schema, 10)} hold the "
                f"results of {listing(t.name for t in inputs.targets)}. Give the areas' columns, "
                f"named as in the reference, and {wanted}."
            )
        return cls(frame.clone(), tuple(keys.values()), forms)


def _form(target: str, columns: Schema, joint: bool, alone: bool) -> Form | None:
    level = next((n for n in (target, *["level"] * alone) if joint and n in columns), None)
    numbers = tuple(name for name, dtype in columns.items() if dtype.is_numeric() and name != level)
    if joint and level is None:
        return Form(numbers) if alone and len(numbers) > 1 else None
    named = [name for name in (target, *_VALUE_NAMES * (alone or joint)) if name in numbers]
    if named or (alone and len(numbers) == 1):
        return Form(((named or numbers)[0],), level)
    return None

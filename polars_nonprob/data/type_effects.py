"""Terms whose expression means something else in each source, because a column's type differs.

A square overflows in a narrow integer, an Enum has its own order, and a weekday goes by the time
zone. Each source computes an expression in its own types, as Polars would.
"""

from __future__ import annotations

from contextlib import suppress

import polars as pl

from polars_nonprob.data.inputs import Inputs
from polars_nonprob.data.variables import Schema, Variable, column, is_text
from polars_nonprob.errors import warn

# The reference's rows on which an expression is tried in both types.
_ROWS = 2000


def review_types(inputs: Inputs) -> None:
    """Warn of an expression that gives the same rows other values in the sample's types."""
    if "reference" not in inputs.schemas:
        return
    own, other = inputs.schemas["sample"], inputs.schemas["reference"]
    for variable in inputs.covariates:
        if variable.plain or not (variable.found_in(own) and variable.found_in(other)):
            continue
        if types := {name: own[name] for name in variable.roots if own[name] != other[name]}:
            # Types that cannot be converted leave nothing to compare.
            with suppress(pl.exceptions.PolarsError, OSError):
                rows = inputs.given["reference"].lazy().head(_ROWS).collect()
                if _changes(variable, rows, types):
                    _tell(variable, types, other)


def _changes(variable: Variable, rows: pl.DataFrame, types: Schema) -> bool:
    def cast(value: pl.Expr, to: pl.DataType) -> pl.Expr:
        return (value.cast(pl.String) if is_text(to) else value).cast(to, strict=False)

    converted = {name: cast(column(name), to) for name, to in types.items()}
    rows = rows.filter(cast(value, rows.schema[k]) == column(k) for k, value in converted.items())
    changed = rows.with_columns(value.alias(name) for name, value in converted.items())
    left, right = (part.select(variable.expr).to_series().alias("") for part in (rows, changed))
    if is_text(left.dtype) or is_text(right.dtype):
        # Levels are matched by their labels, so only the way in which rows are grouped counts.
        pairs = pl.DataFrame({"left": left, "right": right}).n_unique()
        return pairs > min(left.n_unique(), right.n_unique())
    if left.dtype.is_temporal():
        return False
    both = pl.DataFrame({"left": left, "right": right}).cast(pl.Float64).fill_nan(None)
    gap = (pl.col("left") - pl.col("right")).abs()
    return bool(both.select((gap > 1e-4 * pl.col("left").abs().max()).any()).item())


def _tell(variable: Variable, types: Schema, other: Schema) -> None:
    found = "; ".join(
        f"{k!r} is {to} in the sample and {other[k]} in the reference" for k, to in types.items()
    )
    warn(
        "differing_types",
        f"The expression for {variable.name!r} gives equal rows different values in the two "
        f"sources, because {found}. The model then compares unlike things. Cast the columns to "
        "one type that holds the result, in the expression or in both frames.",
    )

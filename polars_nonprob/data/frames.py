"""pandas frames and Arrow tables as Polars frames, without importing either package."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from polars_nonprob.errors import InputError, listing


def as_frame(given: Any, where: str) -> Any:
    """A pandas frame or an Arrow table as a `pl.DataFrame`, and anything else as it is.

    A pandas frame is copied. The named levels of its index become leading columns, names become
    text, categoricals become Enums, and whatever pandas counts as missing becomes null.
    """
    # Whoever holds such a frame has imported its package.
    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if arrow is not None and isinstance(given, arrow.Table | arrow.RecordBatch):
        _require_distinct(given.column_names, where)
        try:
            return pl.from_arrow(given, rechunk=False)
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"Polars cannot hold the {where}. Select the columns that are needed.\n{error}"
            ) from error
    if pandas is None or not isinstance(given, pandas.DataFrame):
        return given
    names = [_name(name) for name in given.columns]
    _require_distinct(names, where)
    columns = {
        _name(name): given.index.get_level_values(level).to_series()
        for level, name in enumerate(given.index.names)
        if name is not None and _name(name) not in names
    }
    columns |= {name: values for name, (_, values) in zip(names, given.items(), strict=True)}
    return pl.DataFrame({name: _series(values, pandas) for name, values in columns.items()})


def _name(label: Any) -> str:
    if isinstance(label, tuple):
        return "_".join(str(part) for part in label if part != "")
    return str(label)


def _require_distinct(names: Sequence[str], where: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"The {where} has several columns named {listing(repeated)}. Rename or drop all but "
            "one of each."
        )


def _series(values: Any, pandas: Any) -> pl.Series:
    import numpy as np

    dtype = values.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        levels = [_text(level) for level in dtype.categories]
        codes = pl.Series(values.cat.codes.to_numpy()).cast(pl.Int64).replace(-1, None)
        return pl.Series(levels, dtype=pl.Enum(list(dict.fromkeys(levels)))).gather(codes)
    if isinstance(values.array, pandas.arrays.ArrowExtensionArray):
        found = pl.Series(values.array.__arrow_array__())
        return found.fill_nan(None) if found.dtype.is_float() else found
    if isinstance(dtype, pandas.DatetimeTZDtype):
        utc = _series(values.dt.tz_convert(None), pandas).dt.replace_time_zone("UTC")
        # Polars knows zones by name only. Under a fixed offset the instants are kept, in UTC.
        with suppress(pl.exceptions.PolarsError):
            return utc.dt.convert_time_zone(str(dtype.tz))
        return utc
    if isinstance(dtype, pandas.SparseDtype):
        return _series(values.sparse.to_dense(), pandas)
    missing = values.isna().to_numpy()
    if dtype.kind in "mM":
        array = values.to_numpy(copy=True)
        seconds = np.datetime_data(array.dtype)[0] == "s"
        return pl.Series(array.astype(f"{dtype.kind}8[ms]") if seconds else array)
    if dtype.kind in "biuf":
        plain = np.dtype(getattr(dtype, "numpy_dtype", dtype)).newbyteorder("=")
        filled = values.fillna(plain.type(0)) if missing.any() else values
        found = pl.Series(np.array(filled, plain if plain.itemsize <= 8 else np.float64))
        return found.scatter(np.flatnonzero(missing), None) if missing.any() else found
    objects = values.to_numpy(dtype=object, copy=True)
    objects[missing] = None
    return _of_objects(objects.tolist(), pandas.api.types.infer_dtype(objects, skipna=True))


def _of_objects(items: list[Any], kind: str) -> pl.Series:
    """Python objects in the type that they share, and as text if they share none."""
    if kind in ("string", "empty"):
        return pl.Series(items, dtype=pl.String)
    if kind in ("floating", "mixed-integer-float"):
        return pl.Series([None if item is None else float(item) for item in items])
    if kind in ("integer", "boolean"):
        items = [item.item() if hasattr(item, "item") else item for item in items]
    if kind in ("integer", "boolean") or len({type(item) for item in items} - {type(None)}) == 1:
        with suppress(TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
            if (found := pl.Series(items)).dtype != pl.Object:
                return found
    return pl.Series([None if item is None else _text(item) for item in items], dtype=pl.String)


def _text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)

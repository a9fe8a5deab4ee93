"""The ``.nonprob`` namespace of DataFrames and LazyFrames."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import polars as pl

from polars_nonprob.data.variables import Frame


@pl.api.register_dataframe_namespace("nonprob")
@pl.api.register_lazyframe_namespace("nonprob")
class Namespace:
    """Estimators that take this frame as their non-probability sample."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame


def register(*functions: Callable[..., Any]) -> None:
    """Make estimators methods of the namespace."""
    for function in functions:
        setattr(Namespace, function.__name__, _method(function))


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def method(self: Namespace, /, *args: Any, **kwargs: Any) -> Any:
        return function(self._frame, *args, **kwargs)

    method.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return method

"""The ``.nonprob`` namespace of DataFrames and LazyFrames."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import polars as pl

from polars_nonprob.api import calibration, estimators, heckman, mrp, nonignorable, two_arm
from polars_nonprob.data.variables import Frame


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    """An estimator as a method, whose frame is the namespace's."""

    @functools.wraps(function)
    def method(self: Namespace, /, *args: Any, **kwargs: Any) -> Any:
        return function(self._frame, *args, **kwargs)

    method.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return method


@pl.api.register_dataframe_namespace("nonprob")
@pl.api.register_lazyframe_namespace("nonprob")
class Namespace:
    """Estimators that take this frame as their non-probability sample."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame

    ipw = _method(estimators.ipw)
    mass_impute = _method(estimators.mass_impute)
    doubly_robust = _method(estimators.doubly_robust)
    calibrate = _method(calibration.calibrate)
    poststratify = _method(calibration.poststratify)
    two_arm = _method(two_arm.two_arm)
    nonignorable = _method(nonignorable.nonignorable)
    heckman = _method(heckman.heckman)
    mrp = _method(mrp.mrp)

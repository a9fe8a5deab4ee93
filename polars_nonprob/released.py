"""The module paths that pickles of earlier releases name. Nothing else may use them."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

_PATHS = (
    "api",
    "api.calibration",
    "api.estimators",
    "api.heckman",
    "api.mrp",
    "api.nonignorable",
    "api.two_arm",
    "options.outcome_models",
)


class _Moved(ModuleType):
    """Pickles name only public functions and classes, which the package itself has."""

    def __getattr__(self, name: str) -> Any:
        package = sys.modules["polars_nonprob"]
        if name not in package.__all__:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(package, name)


sys.modules.update({name: _Moved(name) for name in map("polars_nonprob.{}".format, _PATHS)})

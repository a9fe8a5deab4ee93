"""How kernels are compiled, and the array types of their signatures.

Every kernel is serial and releases the GIL; threads come from the caller. A kernel calls only
helpers of its own file, because numba's disk cache does not notice changes in other files.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

# The arrays are float64, but NumPy's stubs lose track of that in most arithmetic.
Floats = NDArray[Any]
Codes = NDArray[np.uint32]
Hashes = NDArray[np.uint64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SCALARS = {"f": "float64", "c": "uint32", "h": "uint64", "i": "int64", "b": "boolean"}


def _argument(code: str) -> Any:
    """``f2`` is a read-only float matrix, ``F2`` a writable one and ``f`` a scalar."""
    scalar = getattr(numba.types, _SCALARS[code[0].lower()])
    if len(code) == 1:
        return scalar
    return numba.types.Array(scalar, int(code[1]), "C", readonly=code[0].islower())


def _options(reorder: bool) -> dict[str, Any]:
    # Reordering lets sums use SIMD. The order is fixed by the compiled code, not by threads.
    fastmath = {"reassoc", "contract"} if reorder else False
    return {"nogil": True, "error_model": "numpy", "fastmath": fastmath}


def kernel(*signatures: str, reorder: bool = False) -> Callable[[_Function], _Function]:
    """Compile a function for the given argument types, with a disk cache where one is writable.

    Fixed signatures let read-only and writable arrays share one compiled version.
    """
    typed = [tuple(map(_argument, signature.split())) for signature in signatures]

    def build(function: _Function) -> _Function:
        try:
            compiled = numba.njit(typed, cache=True, **_options(reorder))(function)
        except (RuntimeError, OSError):
            compiled = numba.njit(typed, **_options(reorder))(function)
        return cast(_Function, compiled)

    return build


def helper(*, reorder: bool = False) -> Callable[[_Function], _Function]:
    """Mark a function that only kernels of the same file call."""
    options = {**_options(reorder), "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)

"""Where arrays stay between passes: in memory up to the budget, then in a temporary file."""

from __future__ import annotations

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from polars_nonprob.errors import ResourceError
from polars_nonprob.options.config import settings


@dataclass
class _Ledger:
    """The bytes that all stores of this process hold in memory."""

    held: int = 0
    # Reentrant, because the garbage collector may release a store at any moment.
    lock: threading.RLock = field(default_factory=threading.RLock)

    def reserve(self, size: int, share: float) -> bool:
        with self.lock:
            fits = self.held + size <= share * settings().memory_budget
            self.held += size * fits
            return fits


_ledger = _Ledger()


@dataclass
class _Holdings:
    size: int = 0
    file: IO[bytes] | None = None

    def release(self) -> None:
        with _ledger.lock:
            _ledger.held -= self.size
        if self.file is not None:
            self.file.close()


@dataclass(frozen=True)
class _Spilled:
    header: bytes
    offset: int
    sizes: tuple[int, ...]


class Store:
    """A map from keys to objects made of arrays.

    The temporary file has no name, so the system removes it however the process ends.
    """

    def __init__(self, base: Store | None = None) -> None:
        """What `base` holds is found here too."""
        self._base = base
        self._items: dict[Hashable, Any] = {}
        self._holdings = _Holdings()
        self._lock = threading.Lock()
        weakref.finalize(self, self._holdings.release)

    def __reduce__(self) -> tuple[Any, ...]:
        return _filled, ({key: self.get(key) for key in list(self._items)}, self._base)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._items or (self._base is not None and key in self._base)

    @property
    def size(self) -> int:
        """The bytes held, in memory and on disk."""
        spilled = (item for item in list(self._items.values()) if isinstance(item, _Spilled))
        return self._holdings.size + sum(sum(item.sizes) for item in spilled)

    @property
    def spilled(self) -> bool:
        """Whether something is on disk."""
        return self._holdings.file is not None

    def put(self, key: Hashable, value: Any, share: float = 1.0, size: int | None = None) -> None:
        """Keep `value`: in memory while less than `share` of the budget is in use.

        Its `size` saves measuring it. A size of 0 keeps it in memory in any case.
        """
        parts = None
        if size is None and isinstance(value, np.ndarray):
            size = value.nbytes
        elif size is None:
            parts = _taken_apart(value)
            size = len(parts[0]) + sum(view.nbytes for view in parts[1])
        with self._lock:
            if key in self._items:
                return
            if not size or _ledger.reserve(size, share):
                self._holdings.size += size
                self._items[key] = value
            else:
                self._items[key] = self._spill(*parts or _taken_apart(value))

    def get(self, key: Hashable) -> Any:
        """The value put under `key`."""
        if self._base is not None and key not in self._items:
            return self._base.get(key)
        item = self._items[key]
        if not isinstance(item, _Spilled):
            return item
        buffers = [np.empty(size, np.uint8) for size in item.sizes]
        file: Any = self._holdings.file
        if hasattr(os, "preadv"):
            # Reading at an offset needs no lock, so threads read side by side.
            os.preadv(file.fileno(), [buffer.data for buffer in buffers], item.offset)
        else:
            with self._lock:
                file.seek(item.offset)
                for buffer in buffers:
                    file.readinto(buffer)
        return pickle.loads(item.header, buffers=buffers)

    def _spill(self, header: bytes, views: list[memoryview]) -> _Spilled:
        folder = settings().temp_dir or tempfile.gettempdir()
        try:
            if self._holdings.file is None:
                self._holdings.file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
            file = self._holdings.file
            offset = file.seek(0, 2)
            for view in views:
                while view:
                    view = view[file.write(view) :]
        except OSError as error:
            raise ResourceError(
                f"The rows exceed the memory budget, and writing the rest to {folder!r} failed: "
                f"{error.strerror}. Free some disk, or set pn.Config(temp_dir=...) or a larger "
                "pn.Config(memory_budget=...)."
            ) from error
        return _Spilled(header, offset, tuple(view.nbytes for view in views))


def _taken_apart(value: Any) -> tuple[bytes, list[memoryview]]:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return header, [buffer.raw() for buffer in buffers]


def _filled(items: dict[Hashable, Any], base: Store | None = None) -> Store:
    store = Store(base)
    for key, value in items.items():
        store.put(key, value)
    return store


def has_room() -> bool:
    """Whether so little of the budget is in use that no store has reason to spill."""
    return _ledger.held < settings().memory_budget / 4


def fits_in_memory(size: float) -> bool:
    """Whether work may hold `size` bytes at once."""
    return size <= max(settings().memory_budget, 1 << 26)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that must hold `size` bytes at once, if that is more than the budget."""
    budget = settings().memory_budget
    if not fits_in_memory(size):
        raise ResourceError(
            f"{what} must hold about {size / 1e9:.2f} GB at once, and the memory budget is "
            f"{budget / 1e9:.2f} GB. Raise it with pn.Config(memory_budget=...), or {remedy}."
        )

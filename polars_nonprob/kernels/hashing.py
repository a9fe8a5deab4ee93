"""Row hashes, and the table that numbers distinct keys in order of appearance."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_nonprob.kernels.jit import Codes, Hashes, Integers, helper, kernel


@helper()
def _mix(x: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64: a bijection in which every bit affects all others."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel("H1 c1", "H1 h1")
def _absorb(hashes: Hashes, column: NDArray[Any]) -> None:
    for i in range(hashes.size):
        hashes[i] = _mix(hashes[i] + np.uint64(column[i]) + np.uint64(0x9E3779B97F4A7C15))


def hash_rows(columns: Iterable[NDArray[Any]], size: int) -> Hashes:
    """A 64-bit hash for each row of `columns`, which hold uint32, uint64 or float64.

    Rows with equal hashes are treated as equal. Among a million distinct rows, the chance that
    any two collide is 3e-8.
    """
    hashes = np.zeros(size, np.uint64)
    for column in columns:
        _absorb(hashes, column if column.dtype == np.uint32 else column.view(np.uint64))
    return hashes


@kernel("h1 H1 C1 i C1 I1")
def _intern(
    keys: Hashes, held: Hashes, numbers: Codes, count: int, codes: Codes, firsts: Integers
) -> int:
    """Open addressing. `numbers` holds one more than a key's code, so 0 is a free slot."""
    mask = np.uint64(held.size - 1)
    new = 0
    for i in range(keys.size):
        key = keys[i]
        slot = ((key * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & mask
        while numbers[slot] != 0 and held[slot] != key:
            slot = (slot + np.uint64(1)) & mask
        if numbers[slot] == 0:
            if 4 * (count + new) >= held.size:
                return -1 - new
            held[slot] = key
            firsts[new] = i
            new += 1
            numbers[slot] = count + new
        codes[i] = numbers[slot] - 1
    return new


class Interner:
    """Numbers distinct 64-bit keys from 0, in order of first appearance, across many calls."""

    def __init__(self) -> None:
        self.count = 0
        self._allocate(1 << 13)

    def _allocate(self, slots: int) -> None:
        self._held: Hashes = np.empty(slots, np.uint64)
        self._numbers: Codes = np.zeros(slots, np.uint32)

    def add(self, keys: Hashes) -> tuple[Codes, Integers]:
        """Return each key's number, and the positions at which new keys first appear."""
        codes, firsts = np.empty(keys.size, np.uint32), np.empty(keys.size, np.int64)
        while (new := _intern(keys, self._held, self._numbers, self.count, codes, firsts)) < 0:
            self._grow(self.count + keys.size)
        self.count += new
        return codes, firsts[:new]

    def _grow(self, most: int) -> None:
        """Move the keys of earlier calls to a table with room for up to `most`."""
        used = np.flatnonzero((self._numbers > 0) & (self._numbers <= self.count))
        keys = np.empty(self.count, np.uint64)
        keys[self._numbers[used] - 1] = self._held[used]
        self._allocate(1 << (4 * most).bit_length())
        scratch = np.empty(keys.size, np.uint32), np.empty(keys.size, np.int64)
        _intern(keys, self._held, self._numbers, 0, *scratch)


@kernel("i1 i h I1")
def shuffle_positions(positions: Integers, size: int, key: int, out: Integers) -> None:
    """Apply to `positions` the pseudo-random permutation of ``range(size)`` that `key` names.

    A Feistel network permutes the next power of four. Values past `size` go through it again.
    """
    bits = np.uint64(1)
    while (np.uint64(1) << (bits + bits)) < np.uint64(size):
        bits += np.uint64(1)
    mask = (np.uint64(1) << bits) - np.uint64(1)
    for i in range(positions.size):
        value = np.uint64(positions[i])
        while True:
            left, right = value >> bits, value & mask
            for turn in range(6):
                noise = _mix(_mix(np.uint64(key) + np.uint64(turn)) + right)
                left, right = right, left ^ (noise & mask)
            value = (left << bits) | right
            if value < np.uint64(size):
                break
        out[i] = value

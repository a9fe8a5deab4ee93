"""What the generated queries share. A step is Python text, so a failure prints its own program."""

import zlib
from contextlib import contextmanager
from dataclasses import dataclass

import polars as pl
from hypothesis import HealthCheck, note, settings
from hypothesis import strategies as st


def examples(share):
    """Settings with a share of the loaded profile's number of examples."""
    return settings(
        max_examples=max(1, round(share * settings().max_examples)),
        suppress_health_check=[HealthCheck.too_slow],
    )


@dataclass
class Choices:
    """Hypothesis's draws, with the options rotated by `salt`.

    Hypothesis starts from the first of all options. Unrotated, every estimator would spend its
    few quick examples on the same query.
    """

    data: st.DataObject
    salt: str
    made: int = 0

    def one(self, options):
        options, self.made = list(options), self.made + 1
        turn = zlib.crc32(f"{self.made} {self.salt}".encode())
        return options[(self.count(0, len(options) - 1) + turn) % len(options)]

    def some(self, options, most=3):
        return list(dict.fromkeys(self.one(options) for _ in range(self.count(1, most))))

    def count(self, low, high):
        return self.data.draw(st.integers(low, high))


def apply(step, q, **names):
    """The value of `step`, an expression in the LazyFrame `q`."""
    return eval(step, {"pl": pl, "col": pl.col, "q": q, **names})


@contextmanager
def panics_as_failures():
    """Hypothesis neither shrinks nor prints the example of a panic, which is no `Exception`."""
    try:
        yield
    except pl.exceptions.PanicException as panic:
        raise AssertionError(f"Polars panicked: {panic}") from panic


def noted(step):
    note(f"q = {step}")
    return step

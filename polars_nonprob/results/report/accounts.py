"""How an estimator describes itself to a reader who does not know it."""

from __future__ import annotations

from typing import NamedTuple, Protocol, runtime_checkable

_ALIKE = (
    "Among those who are alike in the variables above, members of the sample are taken to resemble "
    "the rest of the population. The data cannot confirm this, and the intervals do not allow for "
    "bias from any other difference."
)


class Account(NamedTuple):
    """A method in plain words.

    Attributes
    ----------
    steps
        What was done. The report goes on to list the variables and the settings.
    assumption
        What must be true for the estimates to be right.
    """

    name: str
    steps: str
    assumption: str = _ALIKE


@runtime_checkable
class Accounted(Protocol):
    """An estimator that has such an account. Others are described by their docstring."""

    @property
    def account(self) -> Account:
        """The account."""

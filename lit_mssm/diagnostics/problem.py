"""A warning about a fit, as a record."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Problem(NamedTuple):
    code: str  # for programs, in the summary's `warning_codes`
    facts: str
    remedy: str = ""

    @property
    def text(self) -> str:
        return f"{self.facts} {self.remedy}".rstrip()


@contextmanager
def optional_check(question: str, problems: list[Problem]) -> Iterator[None]:
    """Note a check that fails. A user's family can fail in any way, and must not lose its fit."""
    try:
        yield
    except Exception as error:
        facts = f"{question} could not be checked: {type(error).__name__}: {error}"
        problems.append(Problem("unchecked", facts))

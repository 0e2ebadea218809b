"""Lists and counts, as messages give them."""

from collections.abc import Sequence
from typing import Any


def listing(names: Sequence[Any], most: int = 20) -> str:
    """Return the first `most` names in quotes, and the number of the others."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(number: int, noun: str) -> str:
    """Return the number with its noun, in the plural if need be."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

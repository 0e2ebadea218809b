"""Checks of a family's options, which arrive from a config as any plain value."""

from typing import Any

from lit_mssm.errors import InputError


def check_whole(name: str, value: Any, lowest: int, highest: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not lowest <= value <= highest:
        raise InputError(
            f"model.options.{name} must be a whole number from {lowest} to {highest}, got {value!r}"
        )


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(f"model.options.{name} must be true or false, got {value!r}")

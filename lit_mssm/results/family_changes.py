"""Refuse to apply or resume a run with a family whose code is not that of the fit."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from lit_mssm.errors import InputError

_ACCEPTED = "LIT_MSSM_ACCEPT_CHANGED_FAMILY"  # in the environment, so that workers inherit it


@contextmanager
def accepting_changed_family(accept: bool = True) -> Iterator[None]:
    """Open, unpickle or resume runs in this block although their family's code has changed.

    Example:
        >>> with accepting_changed_family():
        ...     check_same_family({"source": "a"}, {"source": "b"}, "my-run")
    """
    is_new = accept and _ACCEPTED not in os.environ
    if is_new:
        os.environ[_ACCEPTED] = "1"
    try:
        yield
    finally:
        if is_new:
            del os.environ[_ACCEPTED]


def check_same_family(
    saved: Mapping[str, str] | None,
    current: Mapping[str, str] | None,
    run: object,
    way_out: str = "Restore it, or fit again.",
) -> None:
    """Compare two `families.code.code_digests`. One kind of digest that agrees is enough."""
    if not saved or not current or os.environ.get(_ACCEPTED) == "1":
        return
    agreements = [saved[kind] == current[kind] for kind in saved.keys() & current.keys()]
    if agreements and not any(agreements):
        raise InputError(
            f"the family's code has changed since {run} was fitted, so its estimates are of "
            f"another model. {way_out} If the change is intended and leaves them valid, add "
            "--accept_changed_family, or in Python use `with lit_mssm.accepting_changed_family():`."
        )

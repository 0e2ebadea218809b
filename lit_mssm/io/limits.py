"""What is refused before it is read: too much, or a damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager

from lit_mssm.errors import InputError

MAX_STEPS = 1_000_000
MAX_CELLS = 100_000_000
MAX_FILE_BYTES = 2 * 1024**3


def check_size(n_rows: int, width: int, longest: int = 0) -> None:
    """Refuse more numbers than the limit, or a series of more steps."""
    if longest > MAX_STEPS:
        raise InputError(
            f"a series has {longest:,} steps, and the limit is {MAX_STEPS:,}. "
            "Cut it into pieces, or use a coarser time step."
        )
    if n_rows * width > MAX_CELLS:
        raise InputError(
            f"{n_rows * width:,} cells, gaps included, are past the limit of {MAX_CELLS:,} values. "
            "Use a part of the data."
        )


def check_bytes(size: int) -> None:
    """Refuse a file, unpacked, of more bytes than the limit."""
    if size > MAX_FILE_BYTES:
        raise InputError(f"it is past the limit of {MAX_FILE_BYTES >> 30} GiB. Use a part of it.")


@contextmanager
def reading_as(what: str) -> Iterator[None]:
    """Name the format in place of whatever a library raises when it unpacks a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"it is damaged, or not {what} ({error})") from error

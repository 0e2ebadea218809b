"""From the bytes of a text file to its text."""

import io

import chardet

from lit_mssm.errors import InputError


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Return the text, with plain line ends, and a note if a legacy encoding was guessed."""
    era, size = chardet.EncodingEra.MODERN_WEB, len(content) + 1
    used = encoding or chardet.detect(content, encoding_era=era, max_bytes=size)["encoding"]
    if used is None:
        raise InputError("it is not a text file, or its encoding needs --data.encoding")
    try:
        text = io.TextIOWrapper(io.BytesIO(content), used).read().removeprefix("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"it cannot be read as {used} ({error}). Set --data.encoding.") from error
    is_sure = encoding or used.lower().startswith(("ascii", "utf"))
    return text, [] if is_sure else [
        f"Guessed the encoding {used}; if names look wrong, set --data.encoding."
    ]

"""From the bytes of a text file to its text."""

import codecs
import re

from lit_mssm.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, with plain line ends, and a note if its encoding had to be guessed."""
    notes = []
    given = encoding
    marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
    encoding = next(marked, None) or encoding or _unmarked_unicode(content)
    if not encoding:
        encoding = _code_page(content)
        notes.append(f"Guessed the encoding {encoding}; if names look wrong, set --data.encoding.")
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise InputError(f"--data.encoding {encoding} is not a known encoding") from error
    except UnicodeDecodeError as error:
        line = len((content[: error.start] + b".").splitlines())
        mended = _with_stray_bytes(content) if encoding == "utf-8" and not given else None
        if mended is None:
            raise InputError(f"line {line} is not {encoding} text. Set --data.encoding.") from error
        text = mended
        notes.append(
            f"Read bytes that are not UTF-8, first in line {line}, as cp1252; "
            "if names look wrong, set --data.encoding."
        )
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is not a text file, nor in another format that can be read")
    return (re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text), notes


def _with_stray_bytes(content: bytes) -> str | None:
    """UTF-8 into which other text was pasted. None if a cell has nothing else to be known by."""
    text = content.decode(errors="surrogateescape")
    if re.search(r'(?<![^,;|\t\r\n"])[\udc80-\udcff]+(?![^,;|\t\r\n"])', text):
        return None
    # Each byte gets a character of its own, so that names that differ stay apart.
    western = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
    return text.translate(western)


def _unmarked_unicode(content: bytes) -> str | None:
    head = content[:1000]
    for name, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return name
    # UTF-8 with a few stray bytes is still UTF-8: a code page would garble all the rest.
    text = content.decode(errors="replace")
    stray = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", errors="ignore")) - stray if stray else 0
    return "utf-8" if stray <= sound or b"\xef\xbf\xbd" in content else None


def _code_page(content: bytes) -> str:
    # Detectors go astray on a few accents among numbers, and such files are mostly Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|(?:[\x82-\x9f].){2}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    foreign = [line for line in content.splitlines() if not line.isascii()]
    best = from_bytes(b"\n".join(foreign[:1000])).best()
    if best is not None and not best.encoding.startswith("utf"):
        return best.encoding
    # A few odd bytes in a name fit no language. Latin-1 has a character for every byte.
    if 10 * len(re.findall(rb"[\x80-\xff]", content)) > len(content):
        raise InputError("it is not a text file, or its encoding needs --data.encoding")
    return "latin-1"

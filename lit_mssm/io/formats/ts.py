"""The .ts format of the UCR and UEA archives."""

import re
from collections.abc import Iterator, Mapping
from contextlib import nullcontext

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError, NameNotFound, naming
from lit_mssm.io.formats.encoding import decode
from lit_mssm.io.layout.arrays import finished, from_blocks, stacked
from lit_mssm.settings.reading import ReadOptions

Case = tuple[NDArray[np.float64], str | None]


def read_ts(files: Mapping[str, bytes], options: ReadOptions) -> SeriesSet:
    """The cases of one file, or of several pooled in order, with their class labels."""
    if options.values or options.id or options.time or options.inputs or options.covariates:
        raise NameNotFound("a .ts file has no named columns: give only --data.path")
    cases: list[Case] = []
    notes: list[str] = []
    for name, content in files.items():
        with naming(name) if len(files) > 1 else nullcontext():
            text, guessed = decode(content, options.encoding)
            cases += _cases(text, options)
            notes += guessed
    labels = [label for _, label in cases]
    block, known = stacked([values for values, _ in cases]), None if None in labels else labels
    return finished(
        from_blocks(block, None, options, labels=known, notes=notes, source=options), options
    )


def _cases(text: str, options: ReadOptions) -> Iterator[Case]:
    tags: dict[str, list[str]] = {}
    marks = {"?", "", *options.missing}
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if not line or line[0] in "#%":
            continue
        if line[0] == "@":
            tag, *words = line.lower().split()
            tags[tag] = words
            continue
        if "@data" not in tags:
            raise InputError(f"line {number} comes before @data, so this is not a .ts file")
        if _is_set(tags, "@timestamps"):
            raise InputError("it has time stamps. Save it as a long table: id, time, values.")
        fields, label = line.split(":"), None
        if _is_set(tags, "@classlabel"):
            label = fields.pop().strip()
            declared = tags["@classlabel"][1:]
            if not fields or (declared and label.lower() not in declared):
                raise InputError(f"line {number} does not end in one of the classes of @classLabel")
        elif _is_set(tags, "@targetlabel"):
            fields.pop()
        if not fields:
            raise InputError(f"line {number} has no values")
        channels = [_channel(field, marks, number) for field in fields]
        values = np.full((max(map(len, channels)), len(channels)), np.nan)
        for column, channel in enumerate(channels):
            values[: len(channel), column] = channel
        yield values, label


def _is_set(tags: dict[str, list[str]], tag: str) -> bool:
    return tags.get(tag, [])[:1] == ["true"]


def _channel(field: str, marks: set[str], line: int) -> NDArray[np.float64]:
    cells = ["nan" if cell.strip() in marks else cell for cell in field.split(",")]
    try:
        return np.array(cells, dtype=np.float64)
    except ValueError as error:
        cell = re.sub("^.*?: ", "", str(error))[:60]
        raise InputError(
            f"line {line} holds {cell}, which is not a number. "
            "If it marks a missing value, name it with --data.missing."
        ) from error

"""Values that are written as words, such as no and yes, or none, mild and severe."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from lit_mssm.data.levels import level_key
from lit_mssm.data.series import Values
from lit_mssm.errors import InputError
from lit_mssm.io.cells import blanked
from lit_mssm.io.marks import is_code
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.table import Table
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing

# Lowest first. The first scale that has all of a column's words is taken.
_SCALES = [
    scale.split(",")
    for scale in (
        *["no,yes", "n,y", "absent,present", "negative,positive", "neg,pos", "off,on"],
        *["failure,success", "fail,pass", "incorrect,correct", "low,medium,high"],
        *["low,moderate,high", "none,mild,moderate,severe,very severe", "none,low,medium,high"],
        *["never,rarely,sometimes,often,always", "very poor,poor,fair,good,very good,excellent"],
        "strongly disagree,disagree,neutral,agree,strongly agree",
        "strongly disagree,disagree,neither agree nor disagree,agree,strongly agree",
    )
]
_NO_ANSWER = r"refus|declin|(n.?t|not|un) ?(know|appl|ask|ans)|no answer|missing|^(dk|n/?a|niu)$"


def read_values(table: Table, names: Sequence[str], options: ReadOptions) -> Values:
    """Return the (row, column) values. A word becomes its position on its scale, from 0."""
    kinds = {"text", "empty"} if options.value_order else {"text"}  # None may be a word
    # Of a very wide table, whose columns are alike, a look at the first saves most of the time.
    has_words = any(table.kind(name, options.missing) in kinds for name in names[:20])
    worded = [name for name in names if has_words and table.kind(name, options.missing) in kinds]
    numeric = [name for name in names if name not in worded]
    numbers = read_numbers(table, numeric, options)
    columns = dict(zip(numeric, numbers.T, strict=True))
    if "far_values" not in (options.accept or ()):
        for name in table.value_labels.keys() & columns:
            _refuse_labelled_codes(table, name, columns[name])
    shared = scale_of(table, worded, options) if worded else None
    for name in worded:
        codes, texts = table.categories([name])
        if not (scale := shared or scale_of(table, [name], options)):
            raise InputError(
                f"the column {name!r} holds words in no known order: {listing(sorted(texts), 8)}. "
                "List them lowest first in --data.value_order, and others in --data.missing."
            )
        positions = {level_key(word): position for position, word in enumerate(scale)}
        columns[name] = np.array([positions.get(level_key(t), np.nan) for t in texts])[codes]
        note = f"Read {listing(scale, 12)} as 0 to {len(scale) - 1} (--data.value_order)."
        table.notes += [note] * (note not in table.notes)
    table.settled |= {"value_order": shared} if shared else {}
    return np.column_stack([columns[name] for name in names]) if worded else numbers


def scale_of(table: Table, names: Sequence[str], options: ReadOptions) -> list[str] | None:
    """Return the scale that has all the words of some columns: given, declared or usual."""
    texts = [text for name in names for text in table.categories([name])[1][:200]]
    words = set(map(level_key, blanked(texts, options.missing))) - {"", "-"}
    scales = options.value_order, table.declared_orders.get(names[0], []), *_SCALES
    for wanted, scale in product((words, words - {"none"}), scales):
        if wanted and wanted <= set(map(level_key, scale)):
            return scale
    return None


def _refuse_labelled_codes(table: Table, name: str, numbers: Values) -> None:
    labels = table.value_labels[name]
    plain = numbers[~np.isin(numbers, list(labels)) & ~np.isnan(numbers)]
    for code, label in labels.items():
        is_apart = len(plain) and is_code(code) and not plain.min() - 1 <= code <= plain.max() + 1
        if is_apart or re.search(_NO_ANSWER, label.casefold()):
            table.refuser([name])(
                numbers == code,
                f"which is labelled {label!r}. If it stands for missing, add --data.missing "
                f"{code:g}; if it is a measurement, --data.accept far_values.",
            )

"""Tables saved as JSON."""

import json
import re
from typing import Any

import pandas as pd

from lit_mssm.errors import InputError
from lit_mssm.io.limits import check_size
from lit_mssm.io.names import DATE_NAMES, TIME_NAMES, is_called


def json_frame(text: str) -> pd.DataFrame:
    """The table in a JSON document, or in one document per line."""
    try:
        frame = _frame(_documents(text))
        if lists := [name for name in frame if frame[name].map(type).eq(list).all()]:
            frame = _exploded(frame, lists)
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"its JSON is not a table ({error}). Write a list of records, such as "
            '[{"id": "a", "time": 0, "y": 1.5}, ...].'
        ) from error
    check_size(*frame.shape)
    # pandas and JavaScript write dates as milliseconds since 1970.
    for axis in "index", "columns":
        keys = getattr(frame, axis).astype(str)
        if keys.str.fullmatch(r"-?\d{0,10}000|0").all() and keys.str.len().max() > 11:
            dates = pd.to_datetime(keys.astype("int64"), unit="ms")
            frame = frame.set_axis(dates.rename("date"), axis=axis)
    for name in frame:
        whole = frame[name].dtype.kind == "i" and is_called(str(name), DATE_NAMES, TIME_NAMES)
        if whole and 1e11 < frame[name].abs().max() < 1e13:
            frame[name] = pd.to_datetime(frame[name], unit="ms")
    return frame


def _documents(text: str) -> Any:
    decoder, found = json.JSONDecoder(), []
    token, end = re.compile(r"\S"), 0
    try:
        while start := token.search(text, end):
            document, end = decoder.raw_decode(text, start.start())
            found.append(document)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON ({error.msg})") from error
    return found[0] if len(found) == 1 else found


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _frame(document: Any) -> pd.DataFrame:
    if _is_records(document):
        return pd.json_normalize(document)
    if isinstance(document, list):
        return pd.DataFrame(document)
    if {"columns", "data"} <= document.keys() and not _is_records(document["data"]):
        return pd.DataFrame(document["data"], document.get("index"), document["columns"])
    tables = {key: value for key, value in document.items() if _is_records(value)}
    if len(tables) == 1:
        return _frame(*tables.values())
    if tables and len(tables) == len(document):  # the records of each series, under its id
        frames = {key: _frame(records) for key, records in tables.items()}
        return pd.concat(frames, names=["series"]).reset_index(0).reset_index(drop=True)
    if not all(isinstance(value, list | dict) for value in document.values()):
        raise ValueError("it holds no list of rows or of columns")
    if all(key.isdigit() and isinstance(row, dict) for key, row in document.items()):
        return pd.DataFrame.from_dict(document, orient="index")
    return pd.DataFrame({key: pd.Series(column) for key, column in document.items()})


def _exploded(frame: pd.DataFrame, lists: list[str]) -> pd.DataFrame:
    """A row per step, from records that each hold a whole series."""
    if len(lists) == frame.shape[1]:
        frame = frame.rename_axis("series").reset_index()
    frame = frame.explode(lists, ignore_index=True).infer_objects()
    if len(lists) == 1 and _is_records(steps := frame[lists[0]].tolist()):
        return frame.drop(columns=lists).join(pd.json_normalize(steps))
    return frame

"""Tables saved as Stata files or as JSON, and the formats that are known but not read."""

import io
import json
import re
import warnings
from typing import Any

import pandas as pd

from lit_mssm.errors import InputError
from lit_mssm.io.cells import name_key
from lit_mssm.io.names import DATE_NAMES, TIME_NAMES, is_called
from lit_mssm.io.options import ReadOptions

# What it is and the way out: its suffixes, and a pattern for its first bytes.
_UNREAD = {
    "an SPSS file. Save it as CSV or as a Stata file (.dta)": (".sav .zsav .por", rb"\$FL[23]@"),
    "an R data file. Load it in R, and save the table with write.csv": (
        ".rds .rda .rdata",
        rb"RD[AX][23]\n|X\n\0\0\0",
    ),
    "an old or password-protected Excel file. Save it as .xlsx or CSV": (
        ".xlsb",  # not .xls, which is as often text
        rb"\xd0\xcf\x11\xe0",
    ),
    "a spreadsheet of OpenDocument or Numbers. Save it as .xlsx or CSV": (
        ".ods .numbers",
        rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis",
    ),
    "a SAS file. Export it as CSV": (".sas7bdat .xpt", rb"HEADER RECORD\*{7}"),
    "an HDF5 or NetCDF file. Save the array as .npz, or the table as CSV": (
        ".h5 .hdf5 .nc",
        rb"\x89HDF|CDF[\x01\x02]",
    ),
    "a Feather file. Save it as Parquet or CSV": (".feather .arrow", rb"ARROW1\0"),
    "an SQLite database. Export the table as CSV": (".sqlite", rb"SQLite format 3\0"),
    "a pickle, which is not loaded because it can run code. Save it as Parquet, CSV or .npz": (
        ".pkl .pickle .pt",
        rb"\x80[\x02-\x05]",
    ),
}


def refuse_unread(content: bytes, suffix: str | None = None) -> None:
    """Name a format that is not read, going by the first bytes or else by `suffix`."""
    for what, (suffixes, start) in _UNREAD.items():
        if re.match(start, content, re.DOTALL) or suffix in suffixes.split():
            raise InputError(f"it is {what}.")


def stata_frame(content: bytes, options: ReadOptions) -> pd.DataFrame:
    """Labelled values keep their numbers, except in inputs, where codes are no quantities."""
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
            wanted = set(map(name_key, options.inputs + options.covariates))
            if inputs := [name for name in frame if name_key(name) in wanted]:
                frame[inputs] = pd.read_stata(io.BytesIO(content), columns=inputs)
    except Exception as error:  # pandas lets through whatever its unpacking raises
        raise InputError(f"it is damaged, or not a Stata file ({error})") from error
    return frame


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
    for name in frame:
        # pandas and JavaScript write dates as milliseconds since 1970.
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

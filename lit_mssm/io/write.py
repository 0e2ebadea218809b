"""Series and result tables, written atomically."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.clock import clock_times, time_labels
from lit_mssm.data.levels import COVARIATE_PREFIX, INPUT_PREFIX, covariate_columns
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.formats.npz import TIMES
from lit_mssm.runtime.files import atomic_writer

Column = Sequence[Any] | NDArray[Any]

_FORMULA = re.compile(r"(?![-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\Z)(\s*[-=+@]|[\t\r])")
_ROWS_AT_ONCE = 50_000


def write_series(
    path: str | Path, series: SeriesSet, extra: Mapping[str, NDArray[Any]] | None = None
) -> None:
    """Write series so that `read_series` needs only the path. Only .npz keeps `extra`."""
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        with atomic_writer(path) as file:
            np.savez(file, **{**(extra or {}), **_arrays(series)})
    elif suffix == ".npy":
        if series.input_names or series.covariate_names or _has_own_times(series):
            raise InputError(
                f"cannot write {path}: a .npy file has no room for inputs, covariates or times. "
                "Use .npz."
            )
        with atomic_writer(path) as file:
            np.save(file, series.values)
    elif suffix in (".csv", ".tsv", ".parquet"):
        write_table(path, _long_columns(series))
    else:
        raise InputError(f"cannot write {path}: end it in .npz, .npy, .csv, .tsv or .parquet")


def write_table(path: str | Path, columns: Mapping[str, Column]) -> None:
    """Write CSV, or TSV or Parquet by suffix. A spreadsheet will not run any cell as a formula."""
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".npz", ".npy", ".json"):
        raise InputError(f"cannot write {path}: end it in .csv, .tsv or .parquet")
    if suffix == ".parquet":
        import pyarrow as pa
        import pyarrow.parquet as pq

        with atomic_writer(path) as file:
            pq.write_table(pa.table(dict(columns)), file)
        return
    with atomic_writer(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", errors="replace", newline="")
        writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n")
        writer.writerow(_cells(list(columns)))
        for start in range(0, max(map(len, columns.values()), default=0), _ROWS_AT_ONCE):
            part = (_cells(column[start : start + _ROWS_AT_ONCE]) for column in columns.values())
            writer.writerows(zip(*part, strict=True))
        text.detach()


def _cells(column: Column) -> list[Any]:
    if isinstance(column, np.ndarray):
        if column.dtype.kind == "f" and column.itemsize < 8:
            column = column.astype(str).astype(np.float64)  # 0.1, not 0.10000000149011612
        column = column.tolist()
    return [_defused(cell) if isinstance(cell, str) else _blank_nan(cell) for cell in column]


def _defused(text: str) -> str:
    # The csv module leaves a lone carriage return unquoted, where it would begin a new row.
    return ("'" if _FORMULA.match(text) else "") + text.replace("\r\n", "\n").replace("\r", "\n")


def _blank_nan(cell: Any) -> Any:
    return cell if cell == cell else None


def _has_own_times(series: SeriesSet) -> bool:
    """Other than 0, 1, 2 and so on."""
    if series.row_times is None or series.clock is None:
        return False
    moves = series.row_times - series.steps
    return bool(series.clock.origin or series.clock.starts is not None or moves.any())


def _arrays(series: SeriesSet) -> dict[str, Any]:
    arrays: dict[str, Any] = {"y": series.values}
    if series.input_names:
        arrays["inputs"] = series.inputs
    if series.times is not None and series.clock and _has_own_times(series):
        arrays[TIMES] = clock_times(series.clock, np.arange(len(series))[:, None], series.times)
    for name, column in covariate_columns(series).items():
        arrays[COVARIATE_PREFIX + name] = column.astype(str) if column.dtype == object else column
    if series.labels is not None:
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in set(series.labels))
        arrays["label"] = np.array(series.labels).astype(np.int64 if whole else str)
    if series.ids != [str(row) for row in range(len(series))]:
        arrays["id"] = np.array(series.ids)
    if (series.lengths != series.observed_lengths).any():
        arrays["lengths"] = series.lengths
    if series.named:
        arrays["channels"] = np.array(series.channels)
        if series.input_names:
            arrays["input_names"] = np.array(series.input_names)
    return arrays


def _long_columns(series: SeriesSet) -> dict[str, Column]:
    rows, steps = series.owners, series.steps
    columns: list[tuple[str, Column]] = [
        ("series", np.array(series.ids, dtype=object)[rows]),
        ("time", time_labels(series, rows, steps)),
        *zip(series.channels, series.row_values.T, strict=True),
    ]
    for name, column in zip(series.input_names, series.row_inputs.T, strict=True):
        columns.append((INPUT_PREFIX + name.removeprefix(INPUT_PREFIX), column))
    for name, column in covariate_columns(series).items():
        columns.append((COVARIATE_PREFIX + name, column[rows]))
    if series.labels is not None:
        columns.append(("label", np.array(series.labels, dtype=object)[rows]))
    if len(dict(columns)) < len(columns):
        raise InputError("a channel is called series, time or label. Rename it, or write .npz.")
    return dict(columns)

"""A fit's intervals as a table, as text, and in its run folder.

Each row has `cluster`, `parameter`, `estimate`, `lower`, `upper` and `open`. That of a profile also
has its points' `values`, `falls` of the log-likelihood and their `errors`.
"""

import math
from pathlib import Path
from typing import Any

from lit_mssm.io.write import write_table
from lit_mssm.results.manifest import INTERVALS, INTERVALS_TABLE, Manifest
from lit_mssm.runtime.files import read_json, write_json
from lit_mssm.wording import listing

COLUMNS = "cluster", "parameter", "estimate", "lower", "upper", "open"
OPEN_NOTE = "An open side is one on which the data do not bound the interval."


def misfit_note(intervals: dict[str, Any]) -> str | None:
    names = list(dict.fromkeys(intervals["too_narrow"]))
    return (
        f"These intervals assume the model. For {listing(names)} the series differ more than it "
        "allows, so the wider Wald intervals are the safer ones to quote."
        if names
        else None
    )


def interval_columns(intervals: dict[str, Any]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in intervals["rows"]] for name in COLUMNS}


def interval_rows(intervals: dict[str, Any]) -> list[list[str]]:
    """Return the table as text, with three digits of each interval's width."""

    def cells(row: dict[str, Any]) -> list[str]:
        numbers = [row[name] for name in COLUMNS[2:5]]
        ratio = abs(numbers[0]) / (numbers[2] - numbers[1] or math.inf)
        digits = min(4 + int(math.log10(ratio)), 12) if ratio > 1 else 3
        return [f"{number:.{digits}g}" for number in numbers]

    return [[r["parameter"], str(r["cluster"]), *cells(r), r["open"]] for r in intervals["rows"]]


def save_intervals(intervals: dict[str, Any], folder: Path, manifest: Manifest) -> None:
    """JSON has no infinity, so the ends are written as text."""
    manifest.reserve(folder, [INTERVALS, INTERVALS_TABLE])
    rows = [row | {end: str(row[end]) for end in ("lower", "upper")} for row in intervals["rows"]]
    write_table(folder / INTERVALS_TABLE, interval_columns(intervals))
    write_json(folder / INTERVALS, intervals | {"rows": rows})


def load_intervals(folder: Path) -> dict[str, Any] | None:
    manifest = Manifest.read(folder)
    if not (manifest and manifest.lists(INTERVALS) and (folder / INTERVALS).is_file()):
        return None
    saved = read_json(folder / INTERVALS)
    rows = [row | {end: float(row[end]) for end in ("lower", "upper")} for row in saved["rows"]]
    return saved | {"rows": rows}

"""Which column is what: the user's word first, then names and contents that leave no doubt."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from lit_mssm.errors import InputError
from lit_mssm.io.arrays import INPUT_PREFIX
from lit_mssm.io.cells import Table, is_date, is_number, name_key
from lit_mssm.io.checks import listing
from lit_mssm.io.dates import NUMBERED, calendar_part, holds_clock
from lit_mssm.io.options import Layout, ReadOptions

_SERIES_NAMES = re.compile(r"id|series|(series|unique|item|ts)_?(id|name)")
_OWNER_NAMES = re.compile(
    r".+_id|id_.+|(subject|patient|participant|individual|entity|item|product|sku|station|site"
    r"|sensor|device|machine|region|country|city|location|store|ticker|symbol|user|customer"
    r"|trial|run)(id)?|name"
)
_LABEL_NAMES = re.compile(r"(true_|class_)?(label|class|cluster)s?")
_DATE_NAMES = re.compile(r"date|date_?time|time_?stamp|ds|datum|fecha")
_TIME_NAMES = re.compile(r"time(_?(step|point|index|idx)|_m?s|_sec|_min)?|zeit")
_STEP_NAMES = re.compile(r"t|step|period|frame|tick|(second|minute|hour|day|week|month|year)s")
_NARROW = 5  # without names, so few columns could as well be an id, a time and channels


def is_known_name(name: str) -> bool:
    patterns = _SERIES_NAMES, _LABEL_NAMES, _DATE_NAMES, _TIME_NAMES, _STEP_NAMES
    owner = _called(name, _OWNER_NAMES) and not re.search(r"\d", name)
    return bool(owner or calendar_part(name) or any(_called(name, known) for known in patterns))


def assign_roles(table: Table, options: ReadOptions) -> ReadOptions:
    """`options` with the layout and every column's role filled in. Guesses go to the notes."""
    return _Roles(table, options).resolved()


def time_headers(names: list[str]) -> list[str]:
    """The largest group of names that read as times: numbers, dates, or t0, t1, and so on."""
    groups: dict[str, list[str]] = {}
    for name in names:
        numbered = re.fullmatch(NUMBERED, name)
        if is_number(name) or is_date(name):
            groups.setdefault("", []).append(name)
        elif numbered:
            groups.setdefault(numbered[1].casefold(), []).append(name)
    largest = max(groups.values(), key=len, default=[])
    return largest if len(largest) > 1 else []


def _called(name: str, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.fullmatch(name_key(re.sub(r"\s*[(\[].*[)\]]$", "", name))))


class _Roles:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self.given = {
            role: [table.find(name, role) for name in getattr(options, role)]
            for role in ("id", "time", "values", "inputs")
        }
        self.given["label"] = [table.find(options.label, "label")] if options.label else []
        self.refuse_double_roles()
        self.roles = {role: list(names) for role, names in self.given.items()}
        spoken_for = {name for names in self.given.values() for name in names}
        spoken_for.update(name for wanted in options.ignore for name in table.matching(wanted))
        # The columns still without a role, and what each holds.
        self.free = {
            name: table.kind(name, options.missing)
            for name in table.columns
            if name not in spoken_for
        }

    def refuse_double_roles(self) -> None:
        seen: dict[str, str] = {}
        for role, names in self.given.items():
            for name in names:
                # A label may also be part of the id, and the time may serve as an input.
                if name in seen and (seen[name], role) not in (("id", "label"), ("time", "inputs")):
                    raise InputError(
                        f"the column {name!r} is given for --data.{seen[name]} and --data.{role}"
                    )
                seen[name] = role

    def resolved(self) -> ReadOptions:
        self.guess("label", self.evident_label())
        layout = self.options.layout
        if self.table.files:
            layout = "long"
        elif layout != "columns":
            self.guess("id", self.named_ids())
        if layout != "wide":
            self.guess("time", self.evident_time())
        layout = layout or self.evident_layout()
        if layout != "long" and self.roles["inputs"]:
            raise InputError(
                f"--data.inputs needs a long table (a row a time step), but the layout is {layout}"
            )
        {"long": self.fill_long, "wide": self.fill_wide, "columns": self.fill_columns}[layout]()
        if not self.roles["values"]:
            raise self.unclear("no column of numbers is left for the values")
        self.note(layout)
        label = self.roles.pop("label")
        roles: dict[str, Any] = self.roles
        return replace(self.options, **roles, label=label[0] if label else None, layout=layout)

    def guess(self, role: str, names: list[str]) -> None:
        if not self.roles[role]:
            self.roles[role] = names
            for name in names:
                del self.free[name]

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.free.items() if kind in kinds]

    def named(self, pattern: re.Pattern[str]) -> list[str]:
        return [name for name in self.free if _called(name, pattern) and self.free[name] != "empty"]

    def distinct(self, names: list[str]) -> int:
        return len(self.table.categories(names)[1]) if names else 1

    def is_whole(self, name: str) -> bool:
        return not any(
            re.fullmatch(r"-?\d*[.,]\d*[1-9].*", cell) for cell in self.table.sample(name)
        )

    def evident_label(self) -> list[str]:
        if self.table.headed or self.table.files or self.options.layout not in (None, "wide"):
            return self.named(_LABEL_NAMES)[:1]
        # The UCR archive: no names, and the class before the values.
        path, first = Path(self.options.path or ""), next(iter(self.table.columns))
        archived = path.stem.upper().endswith(("_TRAIN", "_TEST"))
        if first not in self.free or self.roles["id"] or len(self.free) < 3:
            return []
        if archived or (path.suffix.lower() == ".tsv" and self.holds_classes(first)):
            return [first]
        return []

    def holds_classes(self, name: str) -> bool:
        repeated = self.distinct([name]) < len(self.table)
        rest = [other for other in self.free if other != name]
        numeric = all(self.free[other] in ("number", "empty") for other in rest)
        return repeated and self.is_whole(name) and numeric and len(rest) >= _NARROW

    def named_ids(self) -> list[str]:
        if self.roles["id"]:
            return []
        plain = self.named(_SERIES_NAMES)
        owners = [name for name in self.named(_OWNER_NAMES) if self.is_whole(name)]
        # Beside a column whose cells repeat, one that never does counts rows.
        for names in plain, owners:
            repeating = [name for name in names if self.distinct([name]) < len(self.table)]
            if repeating and (names is plain or not plain or self.evident_time()):
                return self.needed(repeating)
        return (plain + owners)[:1]

    def needed(self, names: list[str]) -> list[str]:
        """As few of the columns as tell the same series apart."""
        count, kept = self.distinct(names), list(names)
        for name in reversed(names):
            fewer = [other for other in kept if other != name]
            if fewer and self.distinct(fewer) == count:
                kept = fewer
        return kept

    def evident_time(self) -> list[str]:
        parts = {calendar_part(name): name for name in reversed(self.of_kind("number", "text"))}
        times = self.named(_TIME_NAMES)
        dates = self.named(_DATE_NAMES) or [name for name in times if self.free[name] == "date"]
        if not dates and not times and len(self.of_kind("date")) == 1:
            wide = len(time_headers(self.of_kind("number"))) > 1 and self.roles["id"]
            one_row_each = wide and self.distinct(self.roles["id"]) == len(self.table)
            dates = [] if one_row_each else self.of_kind("date")
        if dates:
            clocks = [name for name in self.of_kind("text") if holds_clock(self.table, name)]
            clocks += [parts["hour"]] if "hour" in parts else []
            timed = any(":" in cell.replace("00:00:00", "") for cell in self.table.sample(dates[0]))
            return dates[:1] + ([] if timed else clocks[:1])
        if times:
            return times[:1]
        if "year" in parts:
            period = next((part for part in ("month", "week", "quarter") if part in parts), None)
            if period == "month" and "week" in parts and "day" not in parts:
                period = "week"
            chosen = ["year", period, "day", "hour", "minute", "second"]
            return [parts[part] for part in chosen if part and part in parts]
        return (self.named(_STEP_NAMES) + [parts[part] for part in parts if part])[:1]

    def evident_layout(self) -> Layout:
        ids, times, values = self.roles["id"], self.roles["time"], self.roles["values"]
        numbers = values or self.of_kind("number", "empty")
        headers = time_headers(numbers)
        true_times = bool(headers) and (is_number(headers[0]) or is_date(headers[0]))
        if times:
            if ids or values or self.roles["inputs"] or self.roles["label"]:
                return "long"
            if self.distinct(times) < len(self.table) or len(numbers) == 1:
                return "long"
            return "columns"
        if ids:
            one_row_each = self.distinct(ids) == len(self.table)
            return "wide" if true_times or (one_row_each and len(numbers) > 1) else "long"
        if len(numbers) == 1 and not self.of_kind("text"):
            return "long"
        if not self.table.headed:
            if len(self.table.columns) > _NARROW or len(self.table) <= 2 * _NARROW:
                return "wide"
        elif headers and _called(headers[0].rstrip("0123456789._- "), _SERIES_NAMES):
            return "columns"
        elif headers:
            return "wide"
        raise self.unclear("it is not evident how the series are arranged")

    def fill_long(self) -> None:
        time = self.roles["time"]
        if not (self.roles["id"] or self.table.files) and time:
            self.guess("id", self.text_ids(time))
        prefixed = [name for name in self.free if name_key(name).startswith(INPUT_PREFIX)]
        self.guess("inputs", prefixed)
        measured = [
            name
            for name in self.measurements()
            if not (time and calendar_part(name))
            and not any(_called(name, known) for known in (_SERIES_NAMES, _LABEL_NAMES))
            and not name_key(name).endswith("_id")
        ]
        if not time and not self.table.files and not self.roles["values"] and len(measured) > 1:
            raise self.unclear("no column is evidently the time")
        if not self.roles["values"] and len(measured) > 1 and self.roles["id"]:
            measured = [name for name in measured if self.varies(name)] or measured
        self.guess("values", measured)

    def text_ids(self, time: list[str]) -> list[str]:
        """The text columns that tell apart rows of one time."""
        if self.distinct(time) == len(self.table):
            return []
        texts = self.of_kind("text")
        for names in [*sorted(([name] for name in texts), key=self.distinct), texts]:
            if names and self.distinct(names + time) == len(self.table):
                return self.needed(names)
        if len(texts) == 1 or (self.options.step is not None and not texts):
            return texts
        raise self.unclear(
            f"times in {listing(time)} repeat, and no column evidently names the series"
        )

    def varies(self, name: str) -> bool:
        """Whether a column changes within some series, unlike an age or a group number."""
        if re.fullmatch(r"y_\d+", name):  # a channel in a file that `write_series` wrote
            return True
        series, ids = self.table.categories(self.roles["id"])
        cells = self.table.columns[name].combine_chunks().dictionary_encode(null_encoding="encode")
        pairs = series * len(cells.dictionary) + cells.indices.to_numpy()
        return len(cells.dictionary) > len(ids) or len(pd.unique(pairs)) > len(ids)

    def measurements(self) -> list[str]:
        return [name for name in self.of_kind("number") if not self.table.is_unnamed(name)]

    def fill_wide(self) -> None:
        if self.roles["time"]:
            raise InputError("a wide table has its times in the column names, not in --data.time")
        headers = time_headers(list(self.free)) if self.table.headed else []
        if 2 * len(headers) <= len(self.measurements()) or not self.table.headed:
            headers = []
        others = [name for name in self.free if name not in headers]
        keys = [name for name in others if self.free[name] == "text" or self.table.is_unnamed(name)]
        if keys and not self.given["id"] and self.distinct(self.roles["id"]) < len(self.table):
            if self.distinct(self.roles["id"] + keys) == len(self.table):
                self.roles["id"] = self.needed(self.roles["id"] + keys)
            for name in self.roles["id"]:
                self.free.pop(name, None)
        numbers = [name for name in self.of_kind("number", "empty") if name not in keys]
        self.guess("values", headers or numbers)

    def fill_columns(self) -> None:
        if self.given["id"] or self.given["label"]:
            raise InputError("with a column for each series, there is no id or label column")
        names = [name for name in self.of_kind("number", "empty") if not calendar_part(name)]
        self.guess("values", [name for name in names if not self.table.is_unnamed(name)])

    def note(self, layout: str) -> None:
        notes = self.table.notes
        if layout != "long" and not self.options.layout:
            unit = "row" if layout == "wide" else "column"
            notes.append(f"Took each {unit} as one series (--data.layout).")
        guessed = [
            f"--data.{role} {listing(names, 6)}"
            for role, names in self.roles.items()
            if names and not self.given[role]
        ]
        if guessed:
            notes.append(f"Assumed {'; '.join(guessed)}.")
        if layout == "long" and not self.roles["time"]:
            notes.append("Took the rows as steps, in the order given (--data.time).")
        unused = [name for name in self.free if not self.table.is_unnamed(name)]
        if unused and not self.given["values"]:
            notes.append(f"Left out {listing(unused, 8)}.")

    def unclear(self, cause: str) -> InputError:
        return InputError(
            f"{cause}. The columns are {listing(list(self.table.columns), 40)}. For a row a time "
            "step, name them with --data.id, --data.time and --data.values; for a row a series, "
            "add --data.layout wide; for a column a series, --data.layout columns."
        )

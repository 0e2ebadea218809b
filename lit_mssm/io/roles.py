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
from lit_mssm.io.keys import counts_rows, counts_steps, distinct, is_whole, panel_key
from lit_mssm.io.measures import Measures, repeated_measures
from lit_mssm.io.names import (
    DATE_NAMES,
    LABEL_NAMES,
    OWNER_NAMES,
    ROW_NAMES,
    SERIES_NAMES,
    STEP_NAMES,
    TIME_NAMES,
    VISIT_NAMES,
    VISIT_OR_AGE_NAMES,
    is_called,
)
from lit_mssm.io.options import Layout, ReadOptions
from lit_mssm.io.visits import visit_times

_NARROW = 5  # without names, so few columns could as well be an id, a time and channels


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
        self.mark_counters()
        if layout in (None, "long") and not self.table.files:
            self.guess("time", self.occasion())
            self.reconsider_ids()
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

    def release(self, role: str, kind: str) -> None:
        """Take back a guess, and leave its columns free as columns of `kind`."""
        kinds = self.free | dict.fromkeys(self.roles[role], kind)
        self.free = {name: kinds[name] for name in self.table.columns if name in kinds}
        self.roles[role] = []

    def mark_counters(self) -> None:
        """Set aside the columns that count the rows, unless there are no other numbers."""
        numbers = self.of_kind("number")
        if self.table.headed:
            timed = {name for columns in self.measures().values() for name in columns}
            suspects = [n for n in numbers if n not in timed and not re.fullmatch(r"y_\d+", n)]
        else:
            suspects = [name for name in list(self.table.columns)[:1] if name in numbers]
        counters = [name for name in suspects if counts_rows(self.table, name)]
        if len(counters) == len(numbers):
            counters = counters[:-1]
        self.free |= dict.fromkeys(counters, "counter")

    def measures(self) -> Measures:
        """What the names of the free columns say was measured, and when."""
        names = list(self.free) if self.table.headed else []
        names = [name for name in names if not self.table.is_unnamed(name)]
        return repeated_measures(names, set(self.of_kind("number", "empty")).intersection(names))

    def key(self, time: list[str]) -> list[str]:
        """The columns of text or whole numbers that evidently name the series of a panel."""
        numbers = self.of_kind("number")
        whole = [name for name in numbers if is_whole(self.table, name) and not calendar_part(name)]
        names = [name for name in self.of_kind("text") + whole if name not in time]
        key = panel_key(self.table, names, time)
        return key if self.roles["values"] or set(numbers).difference(key, time) else []

    def occasion(self, pattern: re.Pattern[str] = VISIT_OR_AGE_NAMES) -> list[str]:
        """A column such as visit or age, if it is all that orders the rows of each series."""
        ids = self.roles["id"]
        if self.roles["time"] or self.roles["values"]:
            return []
        if self.distinct(ids) == len(self.table) or (not ids and self.measures()):
            return []
        for name in sorted(self.named(pattern), key=lambda n: self.distinct([n])):
            cells = self.table.categories([name])[1]
            if "" in cells or (self.free[name] == "text" and None in visit_times(cells)):
                continue
            if self.distinct([*ids, name]) == len(self.table) if ids else self.key([name]):
                return [name]
        return []

    def reconsider_ids(self, min_rows: int = 4) -> None:
        """Look further where the guesses give series of one step, or times that repeat.

        A table of fewer than `min_rows` rows is too small to show that a reading is absurd.
        """
        ids, time = self.roles["id"], self.roles["time"]
        if len(self.table) < min_rows:
            return
        if ids and self.distinct(ids) < len(self.table):
            self.refine_ids()
        elif time and self.is_wide_with_a_date():
            self.release("time", "date")
        elif ids and not self.given["id"]:
            self.replace_row_ids()

    def refine_ids(self) -> None:
        """A region or a site may hold many series, which another column names."""
        ids, time = self.roles["id"], self.roles["time"]
        vague = not self.given["id"] and not any(is_called(name, SERIES_NAMES) for name in ids)
        if time and vague and self.distinct(ids + time) < len(self.table):
            key = self.key(time)
            if len(key) == 1 and self.distinct(ids + key) == self.distinct(key):
                self.release("id", "text")
                self.guess("id", key)

    def replace_row_ids(self) -> None:
        """An id that never repeats names rows, unless each row is a series."""
        ids, time = self.roles["id"], self.roles["time"]
        if not time and self.measures():
            return
        self.release("id", "counter")
        self.guess("time", self.occasion(VISIT_NAMES))
        if time := self.roles["time"]:
            alone = self.distinct(time) == len(self.table)
            explained = alone or bool(self.key(time) or self.text_key(time))
        elif len(self.roles["values"] or self.of_kind("number", "empty")) > 1:
            self.guess("id", ids)
            return
        else:
            self.guess("id", self.named_ids())
            one_series = not self.of_kind("text") and counts_rows(self.table, ids[0])
            explained = one_series or 1 < self.distinct(self.roles["id"]) < len(self.table)
        if not explained:
            raise self.unclear(
                f"with {listing(ids)} as the id every series is one step long, and no other "
                "column evidently names the series"
            )

    def is_wide_with_a_date(self) -> bool:
        """Whether each row is a series, and what passed for the time is only its first date."""
        ids, time = self.roles["id"], self.roles["time"]
        if self.given["time"] or self.options.layout or self.roles["values"] + self.roles["inputs"]:
            return False
        if not self.given["id"] and self.key(time):
            return False
        measures, repeats = self.measures(), self.distinct(time) < len(self.table)
        if not ids and not (repeats and self.distinct(self.of_kind("text")) == len(self.table)):
            return False
        # With a time per row and names such as s1 and s2, the id may as well count the rows.
        counted = bool(ids) and counts_rows(self.table, ids[0], min_rows_if_first=2)
        return bool(measures) and (repeats or not counted or bool({"", "t"} & set(measures)))

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.free.items() if kind in kinds]

    def named(self, pattern: re.Pattern[str]) -> list[str]:
        return [
            name
            for name in self.free
            if is_called(name, pattern) and self.free[name] not in ("empty", "counter")
        ]

    def distinct(self, names: list[str]) -> int:
        return distinct(self.table, names)

    def evident_label(self) -> list[str]:
        if self.table.headed or self.table.files or self.options.layout not in (None, "wide"):
            return self.named(LABEL_NAMES)[:1]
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
        return repeated and is_whole(self.table, name) and numeric and len(rest) >= _NARROW

    def named_ids(self) -> list[str]:
        if self.roles["id"]:
            return []
        plain = self.named(SERIES_NAMES)
        owners = [name for name in self.named(OWNER_NAMES) if is_whole(self.table, name)]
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
        times = self.named(TIME_NAMES)
        dates = self.named(DATE_NAMES) or [name for name in times if self.free[name] == "date"]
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
        return (self.named(STEP_NAMES) + [parts[part] for part in parts if part])[:1]

    def evident_layout(self) -> Layout:
        ids, times, values = self.roles["id"], self.roles["time"], self.roles["values"]
        numbers = values or self.of_kind("number", "empty")
        headers = time_headers(numbers)
        true_times = bool(headers) and (is_number(headers[0]) or is_date(headers[0]))
        measures = {} if values else self.measures()
        if times:
            if ids or values or self.roles["inputs"] or self.roles["label"]:
                return "long"
            if self.distinct(times) < len(self.table) or len(numbers) == 1:
                return "long"
            return "columns"
        if ids:
            one_row_each = self.distinct(ids) == len(self.table)
            return (
                "wide"
                if true_times or "" in measures or (one_row_each and len(numbers) > 1)
                else "long"
            )
        if len(numbers) == 1 and not self.of_kind("text"):
            return "long"
        if not self.table.headed:
            if len(self.table.columns) > _NARROW or len(self.table) <= 2 * _NARROW:
                return "wide"
        elif headers and is_called(headers[0].rstrip("0123456789._- "), SERIES_NAMES):
            return "columns"
        elif headers or measures:
            return "wide"
        raise self.unclear("it is not evident how the series are arranged")

    def fill_long(self) -> None:
        time = self.roles["time"]
        if not (self.roles["id"] or self.table.files) and time:
            self.guess("id", self.evident_ids(time))
        prefixed = [name for name in self.free if name_key(name).startswith(INPUT_PREFIX)]
        self.guess("inputs", prefixed)
        measured = [
            name
            for name in self.measurements()
            if not (time and calendar_part(name))
            and not any(is_called(name, known) for known in (SERIES_NAMES, LABEL_NAMES))
            and not name_key(name).endswith("_id")
        ]
        if len(measured) > 1 and not self.roles["values"]:
            measured = self.without_step_counters(measured)
        if not time and not self.table.files and not self.roles["values"] and len(measured) > 1:
            raise self.unclear("no column is evidently the time")
        if not self.roles["values"] and len(measured) > 1 and self.roles["id"]:
            measured = [name for name in measured if self.varies(name)] or measured
        self.guess("values", measured)

    def without_step_counters(self, names: list[str]) -> list[str]:
        ids = self.roles["id"]
        series = self.table.categories(ids)[0] if ids else self.table.file_of_row
        if series is None:
            return names
        kept = [name for name in names if not counts_steps(self.table, name, series)]
        return kept or names

    def text_key(self, time: list[str]) -> list[str]:
        """The text columns that tell apart rows of one time, other than by naming each row."""
        texts = [name for name in self.of_kind("text") if self.distinct([name]) < len(self.table)]
        for names in [*sorted(([name] for name in texts), key=self.distinct), texts]:
            if names and self.distinct(names) < len(self.table) == self.distinct(names + time):
                return self.needed(names)
        return []

    def evident_ids(self, time: list[str]) -> list[str]:
        """The columns that tell apart rows of one time."""
        if self.distinct(time) == len(self.table):
            return []
        by_text, key = self.text_key(time), self.key(time)
        if key and (not by_text or self.distinct(key) < self.distinct(by_text)):
            return key
        if by_text:
            return by_text
        texts = [name for name in self.of_kind("text") if self.distinct([name]) < len(self.table)]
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
        timed = {name for columns in self.measures().values() for name in columns}
        headers = [name for name in self.free if name in timed] or headers
        others = [name for name in self.free if name not in headers]
        keys = [name for name in others if self.free[name] == "text" or self.table.is_unnamed(name)]
        if self.distinct(self.roles["id"] + keys) < len(self.table):
            keys += [name for name in others if is_called(name, ROW_NAMES) and name not in keys]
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

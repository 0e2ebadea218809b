"""The roles that a table's columns have so far, and the columns that have none yet."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lit_mssm.data.levels import COVARIATE_PREFIX
from lit_mssm.errors import InputError
from lit_mssm.io.layout.measures import Measures, repeated_measures
from lit_mssm.io.layout.roles.keys import is_whole, panel_key, rises_within
from lit_mssm.io.layout.words import scale_of
from lit_mssm.io.names import calendar_part, is_called, unused_covariates_note
from lit_mssm.io.table import Table
from lit_mssm.settings.reading import Layout, ReadOptions
from lit_mssm.wording import listing

NARROW = 5  # without names, so few columns could as well be an id, a time and channels
_COMPATIBLE = {("id", "label"), ("time", "inputs"), ("id", "covariates"), ("inputs", "covariates")}
_COMPATIBLE |= {("outcomes", "label")}


class RoleSheet:
    """What the user gave, what has been guessed since, and what is still free."""

    layout: Layout

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options, self.distinct = table, options, table.distinct
        self.given = {
            role: [table.find(name, role) for name in getattr(options, role)]
            for role in ("id", "time", "values", "inputs", "outcomes")
        }
        self.given["covariates"] = [  # which `write_series` marks with a prefix
            (table.matching(COVARIATE_PREFIX + name) or [table.find(name, "covariates")])[0]
            for name in options.covariates
        ]
        for role, name in (
            ("label", options.label),
            ("channel", options.channel),
            ("censored", options.censored),
        ):
            self.given[role] = [table.find(name, role)] if name else []
        self.n_notes = len(table.notes)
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

    @property
    def chosen(self) -> ReadOptions:
        """The options, with the layout and the roles filled in."""
        roles: dict[str, Any] = dict(self.roles)
        roles |= {
            name: "".join(self.roles[name]) or None for name in ("label", "channel", "censored")
        }
        return replace(self.options, **roles, layout=self.layout)

    def refuse_double_roles(self) -> None:
        seen: dict[str, str] = {}
        for role, names in self.given.items():
            for name in names:
                if name in seen and (seen[name], role) not in _COMPATIBLE:
                    raise InputError(
                        f"the column {name!r} is given for --data.{seen[name]} and --data.{role}"
                    )
                seen[name] = role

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

    def keep_values(self, but: list[str]) -> list[bool]:
        """Take back some of the guessed values. Returns which are kept."""
        names = self.roles["values"]
        self.release("values", "number")
        self.guess("values", [name for name in names if name not in but])
        return [name not in but for name in names]

    def worded(self) -> list[str]:
        """Return the free columns whose words lie on a scale."""
        return [name for name in self.of_kind("text") if scale_of(self.table, [name], self.options)]

    def of_kind(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.free.items() if kind in kinds]

    def named(self, pattern: re.Pattern[str]) -> list[str]:
        return [
            name
            for name in self.free
            if is_called(name, pattern) and self.free[name] not in ("empty", "counter")
        ]

    def measures(self) -> Measures:
        """What the names of the free columns say was measured, and when."""
        names = list(self.free) if self.table.headed else []
        names = [name for name in names if not self.table.is_unnamed(name)]
        return repeated_measures(
            names, {*self.of_kind("number", "empty"), *self.worded()} & {*names}
        )

    def needed(self, names: list[str]) -> list[str]:
        """As few of the columns as tell the same series apart."""
        count, kept = self.distinct(names), list(names)
        for name in reversed(names):
            fewer = [other for other in kept if other != name]
            if fewer and self.distinct(fewer) == count:
                kept = fewer
        return kept

    def key(self, time: list[str]) -> list[str]:
        """The columns of text or whole numbers that evidently name the series of a panel."""
        numbers = self.of_kind("number")
        whole = [name for name in numbers if is_whole(self.table, name) and not calendar_part(name)]
        names = [name for name in self.of_kind("text") + whole if name not in time]
        key = panel_key(self.table, names, time)
        return key if self.roles["values"] or set(numbers).difference(key, time) else []

    def text_key(self, time: list[str]) -> list[str]:
        """The text columns that tell apart rows of one time, other than by naming each row."""
        texts = [name for name in self.of_kind("text") if self.distinct([name]) < len(self.table)]
        for names in [*sorted(([name] for name in texts), key=self.distinct), texts]:
            if names and self.distinct(names) < len(self.table) == self.distinct(names + time):
                return self.needed(names)
        return []

    def note(self) -> None:
        """Say what was guessed, ahead of what reading the columns has noted."""
        layout, notes = self.layout, []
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
            notes += [f"{hint}." for hint in self.time_hint()]
        unused = [name for name in self.free if not self.table.is_unnamed(name)]
        if unused and not self.given["values"]:
            notes.append(f"Left out {listing(unused, 8)}.")
        if layout != "columns" and not self.roles["covariates"]:
            notes += unused_covariates_note(unused)
        self.table.notes[self.n_notes : self.n_notes] = notes

    def time_hint(self, others: Sequence[str] = ()) -> list[str]:
        """Names the free columns that could be the time of a long table, if there are any."""
        if not self.roles["id"]:
            return []
        series = self.table.categories(self.roles["id"])[0]
        names = [
            name
            for name in (*self.of_kind("number"), *others)
            if rises_within(self.table, name, series)
        ]
        flag = f"--data.time {shlex.quote(names[0])}" if names else ""
        verb = "rises" if len(names) == 1 else "rise"
        return [f"{listing(names, 4)} {verb} within every series: try {flag}"] if names else []

    def unclear(self, cause: str) -> InputError:
        return InputError(
            f"{cause}. The columns are {listing(list(self.table.columns), 40)}. For a row per "
            "step, name them with --data.id, --data.time and --data.values; for a row per series, "
            "add --data.layout wide; for a column per series, --data.layout columns."
        )

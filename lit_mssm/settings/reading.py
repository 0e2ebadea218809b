"""How a file is to be read. Light to import: the command line's help is built from it."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

Layout = Literal["long", "wide", "columns"]
Incomplete = Literal["drop", "hold"]
Weeks = Literal["iso", "mmwr", "monday", "sunday", "january"]
Packed = Literal["quarter", "month", "week", "day", "clock", "none"]
FINDINGS = ("far_times", "far_values", "restarts")  # of the audit, which the user may accept
NO_VALUES = "no_values"  # accepted where a fit's covariates speak for a new series
ONE_STEP = "one_step"  # accepted in an update, where each series may have a single row
DOSES = "doses"  # accepted for a family with a jump, whose events a NONMEM table then gives
RECORDED = "recorded"  # as the step: no grid
OWN_START = "first"  # as the origin: each series' first time
COMMON = "common"  # as the origin: 0 for numbers, and the earliest of all dates or time stamps


@dataclass
class ReadOptions:
    """Where the series are in a file.

    Attributes:
        path: Series to load. It replaces the simulation.
        values: The observed array or column(s). Default for .npz: y.
        id: The column(s) that name a series in a long table.
        time: The column(s) that hold the time in a long table.
        inputs: Exogenous array or column(s).
        label: True classes, used for the ARI and the confusion matrix only.
        missing: Your own marks for a missing value.
        ignore: Columns to leave out.
        layout: What a table holds. long: a row per time step; wide: a row per series; columns:
            a column per series. Default: detected.
        step: The time step, such as 0.5, 15min, day, week, month or business day. Times are moved
            onto it and values that meet are averaged. rows: one step per row, in order of time.
            recorded: each row keeps its time. Default: recorded for a family that takes uneven
            times, and otherwise detected.
        date_order: How to read dates such as 01/02/03. Default: detected.
        decimal: The decimal mark. Default: detected.
        delimiter: The character between columns, or tab or space. Default: detected.
        encoding: The text encoding, such as cp1252 or shift_jis. Default: detected.
        header: The row that holds the column names, from 1; 0 for none. Default: detected.
        sheet: The Excel sheet. Default: the only one that holds a table.
        transform: log, log1p, difference, log_difference or standardize (each series by itself);
            several apply in order. Forecasts come back in the original units.
        covariates: Columns or arrays with one value for each series, on which membership depends.
            Text becomes indicators.
        time_unit: What recorded dates are counted in: second, minute, hour, day, week, month or
            year. Default: day, or less if the gaps are short.
        time_origin: The number or date from which recorded times count; first: each series' own
            first time. common: 0 for numbers, and the earliest for dates and time stamps. Default:
            common, or first if the series hardly overlap in time.
        incomplete: What to do about a missing covariate, or a missing cell of an input that varies.
            drop: leave out that series or row. hold: give the cell the input's last known value.
            Default: stop.
        categorical: Inputs and covariates whose numbers are codes of groups, and become indicators.
            Default: those that a data frame or Parquet file holds as categories or as text.
        channel: In a long table, the column that says which measure a row holds. Default: one
            called DVID, variable, measure or the like.
        value_order: The words that the values are written in, lowest first. Default: that of
            ordered categories, or of a usual scale such as no, yes.
        absent: What a step without a row means. missing: a gap. zero: a count of 0, from the
            table's first time to its last. Default: missing, but counts without a zero stop.
        time_zone: The zone, such as Europe/Berlin, of times that are written without one. Others
            are converted to it. Default: the data's own.
        day_numbers: The program whose count of days the dates are: excel, sas, stata or unix.
            Default: detected.
        packed: What the end of a time such as 202403 or 2024-03 counts: quarter, month, week or day
            (of the year). clock: 1745 is a time of day. none: plain numbers. Default: detected.
        weeks: How weeks are numbered. iso; mmwr; monday or sunday: week 1 begins on the year's
            first such day; january: on 1 January. Default: the first that fits.
        events: Inputs that happen at their row and are zero elsewhere, such as doses. They follow
            the other inputs in step.inputs.
        censored: A column that is 1 where the row's value is an upper limit, and -1 where it is a
            lower one. Cells such as <1.0 need no flag.
        outcomes: Columns with a later outcome for each series, which is compared between clusters.
            They play no part in the fit.
        accept: Findings of the audit that are true of the data: far_times, far_values, restarts.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> as_series([[1, -999, 3]], options=ReadOptions(missing=["-999"])).values.ravel().tolist()
        [1.0, nan, 3.0]
    """

    path: str | None = None
    values: list[str] = field(default_factory=list)
    id: list[str] = field(default_factory=list)
    time: list[str] = field(default_factory=list)
    inputs: list[str] = field(default_factory=list)
    label: str | None = None
    missing: list[str] = field(default_factory=list)
    ignore: list[str] = field(default_factory=list)
    layout: Layout | None = None
    step: str | float | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    transform: list[str] = field(default_factory=list, kw_only=True)
    covariates: list[str] = field(default_factory=list, kw_only=True)
    time_unit: str | None = field(default=None, kw_only=True)
    time_origin: str | float | None = field(default=None, kw_only=True)
    incomplete: Incomplete | None = field(default=None, kw_only=True)
    categorical: list[str] | None = field(default=None, kw_only=True)
    channel: str | None = field(default=None, kw_only=True)
    value_order: list[str] = field(default_factory=list, kw_only=True)
    absent: Literal["missing", "zero"] | None = field(default=None, kw_only=True)
    time_zone: str | None = field(default=None, kw_only=True)
    day_numbers: Literal["excel", "sas", "stata", "unix"] | None = field(default=None, kw_only=True)
    packed: Packed | None = field(default=None, kw_only=True)
    weeks: Weeks | None = field(default=None, kw_only=True)
    accept: list[str] | None = field(default=None, kw_only=True)
    events: list[str] = field(default_factory=list, kw_only=True)
    censored: str | None = field(default=None, kw_only=True)
    outcomes: list[str] = field(default_factory=list, kw_only=True)

    def with_events_as_inputs(self) -> Self:
        events = [name.casefold() for name in self.events]
        others = [name for name in self.inputs if name.casefold() not in events]
        return replace(self, inputs=[*others, *self.events])


def format_of(name: str | None) -> str:
    """Return what a path holds: npz, npy, mat, ts, folder, or else table."""
    path = Path(name or "table").expanduser()
    suffix = path.suffix.lower()
    if name and (path.is_dir() or suffix == ".zip"):
        return "folder"
    return suffix[1:] if suffix in (".npz", ".npy", ".mat", ".ts") else "table"

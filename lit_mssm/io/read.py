"""The one way in for files: those of a fit, and new ones that are read as its were."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lit_mssm.data.calendar import step_name
from lit_mssm.data.conforming import conform
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError, NameNotFound, naming
from lit_mssm.io.formats.matlab import read_mat
from lit_mssm.io.formats.npz import read_npy, read_npz
from lit_mssm.io.formats.ts import read_ts
from lit_mssm.io.limits import check_bytes
from lit_mssm.settings.reading import NO_VALUES, ONE_STEP, RECORDED, ReadOptions, format_of

_COLUMNS = ("values", "id", "time", "inputs", "events", "censored", "layout", "channel")
# Encoding, delimiter, header row and sheet belong to one file, and are detected afresh.
_HABITS = ("step", "date_order", "decimal", "time_zone", "day_numbers", "weeks", "packed")
_MEANINGS = ("missing", "incomplete", "accept", "value_order")  # which hold for arrays too
_read_ahead: dict[str, SeriesSet] = {}  # by the options' repr


@contextmanager
def read_ahead(options: ReadOptions) -> Iterator[SeriesSet]:
    """Read now. In the block, the first `read_series` with these options gets the same series."""
    _read_ahead[repr(options)] = read_series(options)
    try:
        yield _read_ahead[repr(options)]
    finally:
        _read_ahead.pop(repr(options), None)


def read_series(options: ReadOptions) -> SeriesSet:
    """Read and check the series at `options.path`."""
    if not options.path:
        raise InputError("no data to read: give --data.path")
    if repr(options) in _read_ahead:
        return _read_ahead.pop(repr(options))
    path = Path(options.path).expanduser()
    with naming(options.path):
        if path.is_file() and path.stat().st_size == 0:
            raise InputError("the file is empty")
        check_bytes(path.stat().st_size)
        kind = format_of(options.path)
        if kind == "npz":
            return read_npz(path, options.with_events_as_inputs())
        if kind == "npy":
            return read_npy(path, options)
        if kind == "mat":
            return read_mat(path, options.with_events_as_inputs())
        if kind == "ts":
            return read_ts({path.name: path.read_bytes()}, options)
        # Imported here because pandas takes a while to load.
        from lit_mssm.io.formats.folders import read_folder
        from lit_mssm.io.formats.tables import load_table
        from lit_mssm.io.layout.tables import from_table

        if kind == "folder":
            return read_folder(path, options)
        return from_table(load_table(path.read_bytes(), path.name, options), options)


def reading_defaults(options: ReadOptions, layout: dict[str, Any]) -> ReadOptions:
    """Take what `options` leaves open from the fit. The fit's label is not required."""
    saved = layout.get("reading")
    options = replace(options, covariates=options.covariates or layout.get("covariates", []))
    if layout.get("covariates"):
        options = replace(
            options, accept=[*(options.accept or (saved or {}).get("accept") or ()), NO_VALUES]
        )
    if options.categorical is None:
        coded = [*layout.get("input_levels", ()), *layout.get("covariate_levels", ())]
        options = replace(options, categorical=coded)
    step = RECORDED if "clock" in layout else None
    if not saved:
        return replace(options, step=options.step or step)
    kind = format_of(options.path)
    carried = [*_MEANINGS, *(_HABITS if kind in ("table", "folder") else ())]
    if kind == saved["format"] and options.layout in (None, saved["layout"]):
        carried += _COLUMNS
    defaults = {
        name: saved[name] for name in carried if saved.get(name) and not getattr(options, name)
    }
    label = [saved["label"]] if saved["label"] else []
    defaults["step"] = options.step or defaults.get("step") or step
    return replace(
        options,
        absent=options.absent or saved.get("absent") or "missing",
        ignore=[*options.ignore, *saved["ignore"], *label, *saved.get("outcomes", ())],
        **defaults,
    )


def watching_options(options: ReadOptions, layout: dict[str, Any], is_update: bool) -> ReadOptions:
    """Return the options for rows that are to be judged, whose far values must not be refused.

    An update has too few rows to show its step, or to be audited by itself.
    """
    saved, grid = layout.get("reading") or {}, layout["grid"]
    accept = [*(options.accept or saved.get("accept") or ()), "far_values"]
    if not is_update:
        return replace(options, accept=accept)
    step = options.step or saved.get("step") or (grid and step_name(grid["step"], grid["unit"]))
    return replace(options, accept=[*accept, "far_times", NO_VALUES, ONE_STEP], step=step)


def read_like_fit(options: ReadOptions, layout: dict[str, Any]) -> SeriesSet:
    """Read new series with the fit's settings and conform them to its layout."""
    defaults = reading_defaults(options, layout)
    try:
        series = read_series(defaults)
    except NameNotFound as absent:
        # The file is arranged otherwise than the fit's, which is fine if it explains itself.
        own = replace(defaults, **{name: getattr(options, name) for name in _COLUMNS})
        try:
            return conform(read_series(own), layout)
        except InputError:
            raise absent from None
    with naming(options.path):
        return conform(series, layout)

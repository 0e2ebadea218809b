"""One clock for times that have a zone, or need one."""

from typing import Any

import numpy as np
import pandas as pd

from lit_mssm.data.calendar import Times
from lit_mssm.data.series import Rows, Values
from lit_mssm.errors import InputError
from lit_mssm.io.table import Refuse, Table

HOUR = 3600
# One for each rule by which summer time ends.
_RULES = "Europe/Berlin Europe/London Europe/Athens America/New_York Australia/Sydney".split()  # noqa: SIM905


def on_one_clock(
    local: Times, offsets: Values | None, zone: Any, table: Table, wanted: str | None
) -> Times:
    """Return local time where it is evenly spaced, under one offset or at one hour; else UTC.

    The table keeps the zone. Of times written with offsets, the latest offset stands for it.
    """
    if offsets is None:
        return local
    utc = local - offsets.astype("m8[s]")
    if wanted:
        there = _in_zone(pd.DatetimeIndex(utc, tz="UTC").tz_convert, wanted).tz_localize(None)
        moves = (there.to_numpy() - local) / np.timedelta64(1, "s")
        # An offset knows no summer time, so an hour's difference is the same place's other season.
        is_near = wanted[0] in "+-" and offsets.any() and np.abs(moves).max() <= HOUR
        if not (is_near and _at_one_hour(local)):
            local, offsets = there.to_numpy(), offsets + moves
        zone = wanted
    is_steady, latest = np.ptp(offsets) == 0, int(offsets[utc.argmax()]) // 60
    written = f"{'-' if latest < 0 else '+'}{abs(latest) // 60:02}:{abs(latest) % 60:02}"
    if _at_one_hour(local):
        table.settled["time_zone"] = zone or written
        table.clock = {"zone": zone or written} if is_steady or (zone or "+")[0] not in "+-" else {}
        return local
    table.clock = {"zone": zone or written, "utc_offset": float(offsets[0]) if is_steady else 0.0}
    return local if is_steady else utc


def offsets_in(zone: str, local: Times, series: Rows, refuse: Refuse) -> Values:
    """Return the offsets of local times. Of an hour that comes twice, the earlier is summer's."""
    rows = pd.DataFrame({"series": series, "time": local})
    ends = rows.groupby("series")["time"]
    is_reversed = ends.transform("first") > ends.transform("last")
    in_summer = np.where(is_reversed, ~rows.duplicated(keep="last"), ~rows.duplicated())
    skipped = "shift_forward" if _at_one_hour(local) else "NaT"
    zoned = _in_zone(pd.DatetimeIndex(local).tz_localize, zone, in_summer, skipped)
    refuse(zoned.isna(), f"a time that clocks in {zone} skipped (--data.time_zone)")
    return (zoned.tz_localize(None) - zoned.tz_convert(None)).total_seconds().to_numpy()


def zone_that_repeats(times: Times) -> str | None:
    """Return a zone whose clocks show most of these times twice."""
    distinct = pd.DatetimeIndex(np.unique(times)[:1000])
    shares = (distinct.tz_localize(zone, "NaT", "shift_forward").isna().mean() for zone in _RULES)
    return next((zone for zone, share in zip(_RULES, shares, strict=True) if share > 0.5), None)


def _in_zone(convert: Any, zone: str, *arguments: Any) -> pd.DatetimeIndex:
    try:
        return convert(zone, *arguments)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"--data.time_zone {zone} is not a zone, such as Europe/Berlin") from error


def _at_one_hour(local: Times) -> bool:
    return not np.ptp(local - local.astype("M8[D]"))

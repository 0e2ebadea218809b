"""Which columns name the series."""

from lit_mssm.errors import UnevenTimes
from lit_mssm.io.layout.roles.keys import counts_rows, is_whole, splits_files
from lit_mssm.io.layout.roles.sheet import RoleSheet
from lit_mssm.io.layout.roles.times import evident_time, occasion
from lit_mssm.io.names import (
    CHANNEL_NAMES,
    MEASURE_NAMES,
    OWNER_NAMES,
    SERIES_NAMES,
    VISIT_NAMES,
    is_called,
)
from lit_mssm.settings.reading import ONE_STEP, RECORDED
from lit_mssm.wording import listing


def named_ids(sheet: RoleSheet) -> list[str]:
    if sheet.roles["id"]:
        return []
    plain = sheet.named(SERIES_NAMES)
    owners = [name for name in sheet.named(OWNER_NAMES) if is_whole(sheet.table, name)]
    if sheet.table.file_ids:  # a file is a series, unless it holds several
        time = sheet.roles["time"] or evident_time(sheet)
        plain, owners = (
            [n for n in own if splits_files(sheet.table, n, time)] for own in (plain, owners)
        )
    # Beside a column whose cells repeat, one that never does counts rows.
    for names in plain, owners:
        repeating = [name for name in names if sheet.distinct([name]) < len(sheet.table)]
        if repeating and (names is plain or not plain or evident_time(sheet)):
            return sheet.needed(repeating)
    return (plain + owners)[:1]


def evident_ids(sheet: RoleSheet, time: list[str]) -> list[str]:
    """The columns that tell apart rows of one time."""
    if sheet.distinct(time) == len(sheet.table):
        return []
    by_text, key = sheet.text_key(time), sheet.key(time)
    if key and (not by_text or sheet.distinct(key) < sheet.distinct(by_text)):
        return key
    if by_text:
        return by_text
    texts = [name for name in sheet.of_kind("text") if sheet.distinct([name]) < len(sheet.table)]
    # Among recorded times a few may repeat; where many do, there are several series.
    one_series = sheet.options.step not in (None, RECORDED) or (
        sheet.options.step == RECORDED and sheet.distinct(time) > 0.8 * len(sheet.table)
    )
    if len(texts) == 1 or (one_series and not texts):
        return texts
    error = sheet.unclear(
        f"times in {listing(time)} repeat, and no column evidently names the series"
    )
    raise UnevenTimes(str(error)) if sheet.options.step is None else error


def reconsider_ids(sheet: RoleSheet, min_rows: int = 4) -> None:
    """Look further where the guesses give series of one step, or times that repeat.

    A table of fewer than `min_rows` rows is too small to show that a reading is absurd.
    """
    ids, time = sheet.roles["id"], sheet.roles["time"]
    if len(sheet.table) < min_rows:
        return
    if ids and sheet.distinct(ids) < len(sheet.table):
        _refine_ids(sheet)
    elif time and _is_wide_with_a_date(sheet):
        sheet.release("time", "date")
    elif ids and not sheet.given["id"] and not (time and ONE_STEP in (sheet.options.accept or ())):
        _replace_row_ids(sheet)


def _refine_ids(sheet: RoleSheet) -> None:
    """A region or a site may hold many series, which another column names."""
    ids, time = sheet.roles["id"], sheet.roles["time"] + sheet.roles["channel"]
    vague = not sheet.given["id"] and not any(is_called(name, SERIES_NAMES) for name in ids)
    if sheet.roles["time"] and vague and sheet.distinct(ids + time) < len(sheet.table):
        key = sheet.key(time)
        if len(key) == 1 and sheet.distinct(ids + key) == sheet.distinct(key):
            sheet.release("id", "text")
            sheet.guess("id", key)


def evident_channel(sheet: RoleSheet) -> list[str]:
    """Return the column that says which measure a row holds, if a series has several."""
    ids = [] if sheet.roles["channel"] else sheet.roles["id"]
    words = [name for name in sheet.of_kind("text") + ids if is_called(name, MEASURE_NAMES)]
    for name in words + [name for name in [*sheet.free, *ids] if is_called(name, CHANNEL_NAMES)]:
        owners = [other for other in ids if other != name]
        if name in sheet.given["id"] or not owners or not is_whole(sheet.table, name):
            continue
        if sheet.distinct(owners) < sheet.distinct([*owners, name]) <= len(sheet.table) / 2:
            sheet.roles["id"], sheet.free[name] = owners, "text"
            return [name]
    return []


def _replace_row_ids(sheet: RoleSheet) -> None:
    """An id that never repeats names rows, unless each row is a series."""
    ids, time = sheet.roles["id"], sheet.roles["time"]
    if not time and sheet.measures():
        return
    sheet.release("id", "counter")
    sheet.guess("time", occasion(sheet, VISIT_NAMES))
    if time := sheet.roles["time"]:
        alone = sheet.distinct(time) == len(sheet.table)
        explained = alone or bool(sheet.key(time) or sheet.text_key(time))
    elif len(sheet.roles["values"] or sheet.of_kind("number", "empty")) > 1:
        sheet.guess("id", ids)
        return
    else:
        sheet.guess("id", named_ids(sheet))
        one_series = not sheet.of_kind("text") and counts_rows(sheet.table, ids[0])
        explained = one_series or 1 < sheet.distinct(sheet.roles["id"]) < len(sheet.table)
    if not explained:
        raise sheet.unclear(
            f"with {listing(ids)} as the id every series is one step long, and no other "
            "column evidently names the series"
        )


def _is_wide_with_a_date(sheet: RoleSheet) -> bool:
    """Whether each row is a series, and what passed for the time is only its first date."""
    ids, time = sheet.roles["id"], sheet.roles["time"]
    if sheet.given["time"] or sheet.options.layout or sheet.roles["values"] + sheet.roles["inputs"]:
        return False
    if not sheet.given["id"] and sheet.key(time):
        return False
    measures, repeats = sheet.measures(), sheet.distinct(time) < len(sheet.table)
    if not ids and not (repeats and sheet.distinct(sheet.of_kind("text")) == len(sheet.table)):
        return False
    # With a time per row and names such as s1 and s2, the id may as well count the rows.
    counted = bool(ids) and counts_rows(sheet.table, ids[0], min_rows_if_first=2)
    return bool(measures) and (repeats or not counted or bool({"", "t"} & set(measures)))

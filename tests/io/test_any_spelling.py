"""Random panels, written in random ways, read back as the same series."""

import gzip

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from lit_mssm.data.clock import time_labels
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series

DAILY = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%a %d %b %Y", "%B %d, %Y", "%Y%m%d"]
SPELLINGS = {
    "h": ["%Y-%m-%dT%H:%M", "%H:%M %d/%m/%Y", "%m/%d/%Y %I:%M %p", "%Y%m%d%H", "%d%b%Y:%H:%M:%S"],
    "D": DAILY,
    "B": DAILY,
    "W-MON": [*DAILY, "%G-W%V"],
    "MS": ["%Y-%m", "%b-%y", "%Y %b", "%Y%m", "%m/%Y", "%d %B %Y"],
    "BME": DAILY,
}
# The delimiter, and the marks for decimals and thousands.
DIALECTS = [",.", ",.,", ";,", ";,.", "\t.", "\t, ", "|.'"]
NAMES = ["007", "NA", "North Bay", "Zürich", 'a "b", c', "x;y"]


@st.composite
def panels(draw):
    pace = draw(st.sampled_from(list(SPELLINGS)))
    # A day past the 12th shows the order of day and month.
    start = pd.Timestamp(draw(st.integers(1960, 2030)), draw(st.integers(1, 12)), 20)
    times = pd.date_range(start, periods=draw(st.integers(8, 30)), freq=pace)
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    values = random.normal(0, 3000, (draw(st.integers(2, 6)), len(times))).round(2)
    values[:, 1:-1][random.random(values[:, 1:-1].shape) < 0.1] = np.nan
    return times, draw(st.sampled_from(SPELLINGS[pace])), values


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    panel=panels(),
    layout=st.sampled_from(["long", "shuffled", "columns", "wide"]),
    dialect=st.sampled_from(DIALECTS),
    blank=st.sampled_from(["", "NA", "#N/A", "."]),
    title=st.sampled_from(["", "Readings of the gauges\n\n"]),
    end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    suffix=st.sampled_from([".csv", ".txt.gz"]),
    step=st.sampled_from([None, "recorded"]),
)
def test_a_panel_reads_back(
    tmp_path_factory, panel, layout, dialect, blank, title, end, encoding, suffix, step
):
    (times, form, values), marks = panel, {ord("."): dialect[1], ord(","): dialect[2:]}
    cells = [
        [blank if np.isnan(v) else f"{v:,.2f}".translate(marks) for v in row] for row in values
    ]
    ids = NAMES[: len(values)]
    frame = pd.DataFrame(
        cells, pd.Index(ids, name="id"), pd.Index(times.strftime(form), name="date")
    )
    if layout in ("long", "shuffled"):
        frame = (
            frame.stack().rename("level").sample(frac=1, random_state=0)
            if layout == "shuffled"
            else frame.stack().rename("level")
        )
    text = title + (frame.T if layout == "columns" else frame).to_csv(sep=dialect[0])
    content = text.replace("\n", end).encode(encoding)
    path = tmp_path_factory.mktemp("panel") / f"a{suffix}"
    path.write_bytes(gzip.compress(content) if suffix.endswith("gz") else content)

    series = read_series(ReadOptions(str(path), step=step))
    assert_array_equal(series.values[[series.ids.index(name) for name in ids], :, 0], values)
    assert list(map(pd.Timestamp, time_labels(series, 0, np.arange(len(times))))) == list(times)


def test_tabs_win_over_the_spaces_within_dates_and_thousands(tmp_path):
    rows = [f"{name}\tWed {day} Jan 1960\t1 {day}0,5" for name in "ab" for day in (13, 20, 27)]
    (path := tmp_path / "a.csv").write_text("\n".join(["id\tdate\tlevel", *rows]))
    assert read_series(ReadOptions(str(path))).values[0, :, 0].tolist() == [1130.5, 1200.5, 1270.5]

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, constraints

from lit_mssm.cli.early import TAKES_UNEVEN_TIMES
from lit_mssm.data.clock import time_labels
from lit_mssm.data.conforming import conform, layout_of
from lit_mssm.errors import InputError
from lit_mssm.families.reading import read_for
from lit_mssm.families.registry import build_family, find_family
from lit_mssm.io.containers import as_series, as_series_like_fit
from lit_mssm.io.describe import describe
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series
from lit_mssm.models import DataProfile, StateSpaceModel, parameter
from lit_mssm.models.timing import takes_uneven_times
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import ModelSettings

NAN = np.nan
RECORDED = ReadOptions(step="recorded")


def visits(times, ids="aaab"):
    return pd.DataFrame({"id": list(ids), "time": times, "y": np.arange(len(ids)) * 1.5})


def labels(series):
    return [time_labels(series, row, np.arange(n)) for row, n in enumerate(series.lengths)]


def elapsed(step):
    return step.dt[..., None]


class Walk(StateSpaceModel):
    state_names = ("x",)
    noise = parameter(1.0, constraints.positive)

    def initial(self, step):
        return Normal(torch.zeros_like(self.noise)[..., None], 1.0)

    def transition(self, state, step):
        return Normal(state, self.noise[..., None] * elapsed(step).sqrt())

    def emission(self, state, step):
        return Normal(state, 0.5)


def read_frame(frame, family, options=None):
    def read(options):
        return as_series(frame, options=options)

    return read_for(ModelSettings(), read, options or ReadOptions(), family)


def test_each_row_is_a_step_whatever_the_gaps():
    series = as_series(visits([1e5, 0.25, 0.25, 7.1]), options=RECORDED)
    np.testing.assert_equal(series.times, [[0.25, 0.25, 1e5], [7.1, NAN, NAN]])
    np.testing.assert_equal(series.values[..., 0], [[1.5, 3, 0], [4.5, NAN, NAN]])
    assert series.grid is None and "Kept 1 repeated time" in describe(series)


@pytest.mark.parametrize("times", [[0, 0.31, 1.7, 0.9], [0, 1, 5, 2], [0, 0, 1, 2]])
def test_a_family_that_reads_dt_gets_the_times_without_declaring_it(times):
    np.testing.assert_equal(read_frame(visits(times), Walk).times[0], times[:3])


@pytest.mark.parametrize("family", ["linear", "counts", "volatility", "sir"])
def test_a_family_of_even_steps_names_those_that_take_any(family):
    frame = visits([0, 0.31, 1.7, 0.9]).assign(y=[0.0, 1, 1, 0])
    with pytest.raises(InputError, match="not evenly spaced.*trajectory.*continuous.*Diffusion"):
        read_frame(frame, family)
    assert read_frame(frame.assign(time=[0, 1, 2, 0]), family).times is None


@pytest.mark.parametrize(("name", "takes_them"), TAKES_UNEVEN_TIMES.items())
def test_the_command_line_knows_which_families_take_them(name, takes_them):
    profile = DataProfile.standard(find_family(name).n_channels or 1)
    assert takes_uneven_times(build_family(name, {}, profile)) == takes_them


def test_a_tie_is_named_where_the_transition_has_no_density():
    series = read_frame(visits([0, 2.5, 2.5, 1]), Walk)
    profile = DataProfile.of(series)
    with pytest.raises(InputError, match=r"'a' has the time 2.5 twice.*Walk.transition"):
        checked_batch(Walk(profile), series)
    assert checked_batch(build_family("trajectory", {}, profile), series).dt[0, 2] == 0


def test_rows_without_a_time_and_a_value_are_missed_visits():
    frame = visits(["1.5", "NA", "3", "", "2"], "aaabc").assign(y=[1, NAN, NAN, NAN, 2])
    series = as_series(frame, options=RECORDED)
    np.testing.assert_equal(series.times, [[1.5, 3], [2, NAN]])
    assert series.left_out == ((1, "b"),) and "Skipped 2 rows" in describe(series)
    with pytest.raises(InputError, match="row 1 has 'NA'.*every row needs a time"):
        as_series(frame.assign(y=1.0), options=RECORDED)


def test_stacked_channels_do_not_pass_for_repeated_measurements():
    frame = visits([1, 1, 3, 3] * 2, "aaaabbbb").assign(cuff=["sbp", "dbp"] * 4)
    with pytest.raises(InputError, match="'cuff' tells those rows apart"):
        as_series(frame, options=RECORDED)
    assert as_series(frame, options=replace(RECORDED, ignore=["cuff"])).lengths.tolist() == [
        4,
        4,
    ]


def test_a_given_step_still_rounds_the_times():
    series = read_frame(visits([0.1, 2.2, 3.9, 6]), Walk, ReadOptions(step=2))
    np.testing.assert_equal(series.times, [[0, 2, 4], [6, NAN, NAN]])


def test_dates_count_days_and_come_back_as_dates():
    dates = ["2024-02-27", "2024-03-01", "2025-03-01", "2024-02-25"]
    series = as_series(visits(dates), options=RECORDED)
    np.testing.assert_equal(series.times, [[2, 5, 370], [0, NAN, NAN]])
    assert "in days from 2024-02-25" in describe(series)
    own = as_series(visits(dates), options=replace(RECORDED, time_origin="first", time_unit="year"))
    np.testing.assert_allclose(own.times[:, :2], [[0, 3 / 365.25], [0, NAN]])
    assert labels(series) == labels(own) == [dates[:3], dates[3:]]


def test_time_stamps_count_from_the_earliest():
    stamps = [1e9 + 0.5, 1e9 + 2, 1e9 + 9, 1e9]
    series = as_series(visits(stamps), options=RECORDED)
    np.testing.assert_equal(series.times[0], [0.5, 2, 9])
    assert labels(series)[0] == stamps[:3]


def test_new_series_count_from_the_fits_origin_in_its_unit():
    fitted = visits(["2024-01-01", "2024-01-09", "2024-02-01", "2024-01-03"])
    layout = layout_of(as_series(fitted, options=RECORDED))
    new = visits(["2024-01-02 06:00", "2024-01-02 12:00"], "cc")
    series = as_series_like_fit(new, None, ReadOptions(), layout)
    assert series.times.tolist() == conform(series, layout).times.tolist() == [[1.25, 1.5]]
    with pytest.raises(InputError, match="times are dates, but these series have plain numbers"):
        as_series_like_fit(visits([1, 2], "cc"), None, ReadOptions(), layout)


def test_wide_tables_and_arrays_keep_their_times(tmp_path):
    wide = pd.DataFrame({"id": ["a", "b"], "0": [1, 2], "0.7": [3, NAN], "30": [4, 5]})
    assert as_series(wide, options=RECORDED).times.tolist() == [[0, 0.7, 30]] * 2
    path = str(tmp_path / "a.npz")
    np.savez(path, y=[[1, 2, 3], [4, 5, NAN]], t=[[0, 0.7, 30], [2, 3, 0]], back=[3, 2, 1])
    series = read_series(replace(RECORDED, path=path, time=["t"]))
    np.testing.assert_equal(series.times, [[0, 0.7, 30], [2, 3, NAN]])
    with pytest.raises(InputError, match="series 0 at step 1"):
        read_series(replace(RECORDED, path=path, time=["back"]))


def test_a_time_of_an_unknown_name_is_suggested():
    frame = pd.DataFrame({"ID": [1, 1, 2, 2], "age65": [0.3, 0.8, 0.1, 0.4], "y": [6, 5, 3, 7]})
    hint = "'age65' rises within every series: try --data.time age65"
    with pytest.raises(InputError, match=f"no column is evidently the time, but {hint}"):
        as_series(frame)
    assert f"{hint}." in as_series(frame, options=ReadOptions(values=["y"])).notes

"""Rows that arrive in updates are judged as they are in the whole series."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from lit_mssm import InputError, ReadingWarning, StateSpaceMixture
from lit_mssm.cli import main
from lit_mssm.watching.watch import Watch

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
COLUMNS = {"id": "meter", "time": "at", "values": "kWh"}
LINEAR = {"family": "linear", "options": {"state_dim": 1}, "overrides": {"refine.starts": 1}}


def meters(count=16, length=40, step="h"):
    noise = np.random.default_rng(0).normal(size=(count, length))
    values = [30 + lfilter([1], [1, (-0.8, 0.5)[n % 2]], row) for n, row in enumerate(noise)]
    times = pd.date_range("2024-01-01", periods=length, freq=step)
    table = {"meter": np.arange(count).repeat(length) + 100, "at": np.tile(times, count)}
    return pd.DataFrame(table | {"kWh": np.ravel(values)})


def fitted(table, columns=None, **arguments):
    return StateSpaceMixture(2, columns=COLUMNS | (columns or {}), **arguments).fit(table)


@pytest.fixture(scope="module")
def model():
    return fitted(meters(), **LINEAR)


def in_order(tables):
    return pd.concat(tables).sort_values(["series", "time"]).reset_index(drop=True)


def assert_same(tables, whole):
    pd.testing.assert_frame_equal(in_order(tables), in_order([whole]), atol=1e-7, check_dtype=False)


@pytest.mark.parametrize(
    ("step", "columns", "arguments"),
    [
        ("h", {}, LINEAR),
        ("MS", {"transform": ["log_difference"]}, LINEAR),
        ("B", {}, LINEAR | {"varying": ["mean"]}),
        ("D", {}, {"options": {"period": 7}}),
        ("D", {}, {"family": "trajectory", "options": {"serial": True}}),
    ],
)
def test_updates_with_gaps_and_new_series_agree_with_the_whole(step, columns, arguments, tmp_path):
    table = meters(step=step)
    model, steps = fitted(table, columns, **arguments), table.index % 40
    table = table[
        ~((table.meter == 101) & steps.isin([20, 21])) & ~((table.meter == 102) & (steps < 21))
    ]
    watch, found = model.watch(), []
    for first, last in (0, 19), (20, 20), (21, 21), (22, 22), (23, 39):
        found.append(watch.update(table[(table.index % 40).isin(range(first, last + 1))]))
        watch.save(tmp_path / "state")
        watch = model.watch(state=tmp_path / "state")
    assert_same(found, model.monitor(table))


def test_arrays_go_on_where_they_ended():
    X = meters().kWh.to_numpy().reshape(16, 40).copy()
    X[3, 10:12] = np.nan
    model = StateSpaceMixture(2, **LINEAR).fit(X)
    watch = model.watch()
    found = [watch.update(part) for part in np.split(X, [10, 11, 12, 13], 1)]
    assert_same(found, model.monitor(X))


def test_rows_that_come_twice_or_late_are_named_and_change_nothing(model):
    table, watch = meters(), model.watch()
    steps = table.index % 40
    first = watch.update(table[steps < 30])
    with pytest.warns(ReadingWarning, match="Left out 32 rows .* series '100'"):
        second = watch.update(table[steps >= 28])
    assert_same([first, second], model.monitor(table))


def test_a_refused_update_leaves_the_state_alone(model):
    table, watch = meters(), model.watch()
    first, rest = watch.update(table[table.index % 40 < 30]), table[table.index % 40 >= 30]
    with pytest.raises(InputError, match="far_times"):
        watch.update(rest.assign(at=rest["at"] + pd.DateOffset(years=10)))
    assert_same([first, watch.update(rest)], model.monitor(table))


def test_the_state_does_not_grow_and_belongs_to_one_fit(model, tmp_path):
    sizes = []
    for length in 30, 600:
        (watch := model.watch()).update(meters(length=length))
        watch.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]
    with pytest.raises(InputError, match="another fit"):
        fitted(meters(14), **LINEAR).watch(state=tmp_path / "state")
    (tmp_path / "state").write_bytes((tmp_path / "state").read_bytes()[:500])
    with pytest.raises(InputError, match="state"):
        model.watch(state=tmp_path / "state")


def test_a_nightly_job_that_is_killed_can_be_run_again(model, tmp_path, monkeypatch):
    table = meters()
    model.save(tmp_path / "run", report=False)
    monkeypatch.chdir(tmp_path)

    def monitor(rows, out, *more):
        rows.to_csv("rows.csv", index=False)
        assert (
            main(["monitor", "--run", "run", "--data.path", "rows.csv", "--out", out, *more]) == 0
        )
        return pd.read_parquet(out)

    def killed(*_):
        raise OSError("killed")

    first = monitor(table[table.index % 40 < 39], "1.parquet", "--state", "state")
    last = table[table.index % 40 == 39]
    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(Watch, "save", killed)
        monitor(last, "2.parquet", "--state", "state")
    second = monitor(last, "2.parquet", "--state", "state")
    assert_same([first, second], monitor(table, "whole.parquet"))
    assert monitor(last, "2.parquet", "--state", "state").equals(second)
    assert main(["changes", "--run", "run", "--out", "changes.csv"]) == 0
    assert list(pd.read_csv("changes.csv")) == ["series", "time", "before", "after", "probability"]

"""What the audit stops at, the flag that settles it, and the sound data that it lets pass."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lit_mssm.data.conforming import layout_of
from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series, as_series_like_fit
from lit_mssm.io.options import ReadOptions

RANDOM = np.random.default_rng(0)
SHAPE = 12, 30
READINGS, COUNTS = RANDOM.normal(20, 2, SHAPE).round(2), RANDOM.poisson(1.2, SHAPE)
RATINGS, INCOMES = RANDOM.integers(1, 6, SHAPE), RANDOM.lognormal(8, 1, SHAPE).round(2)
either_way = pytest.mark.parametrize("step", [None, "recorded"])


def long(values, name="y", times=None):
    ids, steps = np.indices(values.shape).reshape(2, -1)
    return pd.DataFrame(
        {"id": ids, "time": steps if times is None else times[steps], name: values.ravel()}
    )


def of(data, **options):
    return as_series(data, options=ReadOptions(**options))


def marked(values, *codes):
    values = values.astype(float)
    for number, code in enumerate(codes):
        values[::2, 3 + number] = code
    return values


@pytest.mark.parametrize(
    "values, codes",
    [(READINGS, [code]) for code in (-999, -999.9, 9999, 99, -1, -32768, 1e20, 555, 9.96921e36)]
    + [
        (RATINGS, [9]),
        (RATINGS, [9, 8]),
        (READINGS, [-127]),
        (READINGS, [99999999]),
        (RATINGS, [99, 98]),
        (RATINGS, [-9, -8]),
        (INCOMES, [-99]),
        (INCOMES, [-1]),
    ]
    + [(READINGS + 1000, [0])],
)
def test_a_code_for_missing_stops_until_it_is_named(values, codes):
    coded, clean = marked(values, *codes), marked(values, *[np.nan] * len(codes))
    for data, place in (
        (coded, "series '0' at step 3"),
        (long(coded), "row 3"),
        (pd.DataFrame(coded), "row 0, column '3'"),
    ):
        with pytest.raises(
            InputError, match=f"{place}.*--data.missing .*--data.accept far_values"
        ) as stop:
            of(data)
        flag = str(stop.value).split("--data.missing ")[1].partition(";")[0]
        assert_array_equal(of(data, missing=[flag, *map(str, codes[1:])]).values[..., 0], clean)
        assert_array_equal(of(data, accept=["far_values"]).values[..., 0], coded)


def test_codes_in_inputs_and_covariates():
    frame = long(READINGS).assign(heat=marked(READINGS, -999).ravel())
    with pytest.raises(InputError, match="row 3 holds -999.*'heat'"):
        of(frame, inputs=["heat"])
    frame["age"] = np.where(frame.id < 2, 999, 30 + frame.id)
    with pytest.raises(InputError, match="series '0' holds 999.*'age'"):
        of(frame, values=["y"], covariates=["age"])


@pytest.mark.parametrize(
    "values",
    [
        COUNTS,
        RANDOM.negative_binomial(0.3, 0.02, SHAPE),
        RANDOM.standard_cauchy(SHAPE),
        (COUNTS > 1) * (READINGS + 500),
        np.clip(READINGS, 18, 22),
        np.clip(RANDOM.normal(80, 20, SHAPE).round(), 0, 99),
        RANDOM.integers(-1, 4, SHAPE),
        RANDOM.integers(0, 10, SHAPE),
        RANDOM.integers(-1, 2, SHAPE),
        RANDOM.integers(94, 100, SHAPE),
        np.where(np.arange(360).reshape(SHAPE) == 7, 480.0, READINGS),
        np.where(np.arange(12)[:, None] == 3, 500.0, READINGS),
    ],
)
def test_zeros_tails_ceilings_outliers_and_a_flat_series_pass(values):
    assert_array_equal(of(values).values[..., 0], values)


@either_way
@pytest.mark.parametrize(
    "wrong", ["9999-12-31", "1900-01-01", "1970-01-01", "2204-03-01", -999, 9999]
)
def test_a_far_time_stops_and_can_be_left_out(wrong, step):
    dated = pd.date_range("2024", periods=30, freq="30D").strftime("%Y-%m-%d")
    frame = long(READINGS, times=dated if isinstance(wrong, str) else None)
    frame.loc[[59, 89], "time"] = wrong
    with pytest.raises(InputError, match=f"row 59 has the time {wrong}.*--data.missing {wrong}"):
        of(frame, step=step)
    assert of(frame, step=step, missing=[str(wrong)]).lengths[:4].tolist() == [30, 29, 29, 30]
    assert of(frame, step="recorded", accept=["far_times"]).lengths.sum() == 360


def test_a_planned_late_visit_and_a_mark_among_the_times_pass():
    times = np.r_[np.arange(29), 2000]
    assert of(long(READINGS, times=times), step="recorded", missing=["9"]).lengths.sum() == 360


@either_way
@pytest.mark.parametrize("name, shuffled", [("OCC", False), ("OCC", True), ("phase", False)])
def test_time_that_restarts_names_the_column(name, shuffled, step):
    frame = long(READINGS, times=np.r_[0:15, 0.1:15]).assign(
        **{name: np.tile(np.repeat([1, 2], 15), 12)}
    )
    frame = frame.sample(frac=1, random_state=0) if shuffled else frame
    with pytest.raises(InputError, match=f"runs back where '{name}' changes.*--data.id id,{name}"):
        of(frame, step=step)
    assert of(frame, step=step, id=["id", name]).values.shape == (24, 15, 1)
    assert of(frame, step="recorded", ignore=[name]).values.shape == (12, 30, 1)


def test_occasions_that_follow_one_another_are_one_series():
    frame = long(READINGS).assign(occasion=lambda rows: rows.time // 10 + 1)
    assert_array_equal(
        of(frame.sample(frac=1, random_state=0).sort_values("id")).values[..., 0], READINGS
    )


@pytest.mark.parametrize("name", ["visit", "k", "age"])
def test_another_clock_is_no_channel(name):
    frame = long(READINGS, times=np.arange(30) ** 1.1)
    frame[name] = 40 + frame.time / 12 if name == "age" else np.tile(np.arange(1, 31), 12)
    series = of(frame.sample(frac=0.8, random_state=0), step="recorded")
    assert series.channels == ["y"] and f"Left out {name!r}." in series.notes


def test_a_running_total_is_a_channel():
    assert of(long(READINGS).assign(cases=COUNTS.cumsum(1).ravel())).channels == ["y", "cases"]


@pytest.mark.parametrize("name", ["Total", "Average", "USA"])
def test_a_column_of_totals_is_no_series(name):
    frame = pd.DataFrame(
        READINGS.T, pd.date_range("2024", periods=30, name="date"), [*"ABCDEFGHIJKL"]
    )
    total = frame.mean(axis=1).round(2) if name == "Average" else frame.sum(axis=1)
    assert_array_equal(of(frame.assign(**{name: total})).values[..., 0], READINGS)


def test_totals_in_other_layouts_and_one_that_is_not():
    months = pd.DataFrame(READINGS[:, :4], columns=["Jan", "Feb", "Mar", "Apr"]).assign(
        id=[*"abcdefghijkl"]
    )
    assert of(months.assign(Total=READINGS[:, :4].sum(1))).values.shape == (12, 4, 1)
    with pytest.raises(InputError, match="'Total' is named like a total.*--data.ignore Total"):
        of(months.assign(Total=READINGS.sum(1)))
    parts = long(READINGS).assign(z=COUNTS.ravel(), total=lambda rows: rows.y + rows.z)
    assert of(parts).channels == ["y", "z"]


@either_way
@pytest.mark.parametrize("name, factor", [("y", 1), ("sales", 6)])
def test_counts_without_their_zeros(name, factor, step):
    whole = long(factor * COUNTS, name, pd.date_range("2024", periods=30))
    sold = whole[whole[name] > 0]
    with pytest.raises(InputError, match="none is 0.*--data.absent zero.*--data.absent missing"):
        of(sold, step=step)
    filled = of(sold, step=step, absent="zero")
    assert_array_equal(filled.values[..., 0], factor * COUNTS)
    assert_array_equal(
        as_series_like_fit(sold, None, ReadOptions(), layout_of(filled)).values, filled.values
    )
    assert np.nanmin(of(sold, step=step, absent="missing").values) == factor


@pytest.mark.parametrize(
    "values, name",
    [(RATINGS, "y"), (COUNTS, "sales"), (COUNTS + 80, "sales"), (COUNTS * 99 + 150, "cd4_count")],
)
def test_gaps_among_ratings_and_other_counts_are_gaps(values, name):
    assert np.isnan(of(long(values, name).sample(frac=0.7, random_state=0)).values).any()


def test_an_unknown_finding_is_refused():
    with pytest.raises(InputError, match="--data.accept takes far_times"):
        of(READINGS, accept=["all"])


def test_sparse_sales_beside_a_price_and_sales_that_add_up():
    units = np.random.default_rng(0).poisson(0.15, (12, 70))
    whole = long(units, "units", pd.date_range("2024", periods=70)).assign(
        price=lambda f: 2 + f.index / 9
    )
    sold = whole[whole.units > 0]
    with pytest.raises(InputError, match="--data.absent zero"):
        of(sold, step="recorded")
    weekly = of(sold, values=["units"], absent="zero", step="week")
    assert_array_equal(weekly.values[..., 0], units.reshape(12, 10, 7).sum(2))


def test_a_table_sorted_by_another_column_passes():
    frame = long(READINGS).assign(rater=RANDOM.choice([*"ab"], 360))
    assert_array_equal(
        of(frame.sort_values(["id", "rater"], kind="stable")).values[..., 0], READINGS
    )


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%Y-%m-%d 23:59:59"])
def test_the_advice_on_a_far_time_names_its_cell(form):
    frame = long(READINGS, times=pd.date_range("2024", periods=30).strftime(form))
    frame.loc[29, "time"] = cell = pd.Timestamp("9999-12-31").strftime(form)
    with pytest.raises(InputError, match=f"--data.missing '?{cell}"):
        of(frame)
    assert of(frame, missing=[cell]).lengths[0] == 29

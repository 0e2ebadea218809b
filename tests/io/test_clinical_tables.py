"""Tables as trials and pharmacometrics keep them."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from lit_mssm.data.conforming import layout_of
from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series, as_series_like_fit
from lit_mssm.io.options import ReadOptions

RANDOM = np.random.default_rng(0)
TIMES, VALUES = RANDOM.random((6, 4)).cumsum(1).round(3), RANDOM.normal(9, 2, (6, 4, 2)).round(2)
VISITS = pd.DataFrame({"ID": np.repeat(range(6), 4), "TIME": TIMES.ravel()})
DOSED = """ID,TIME,AMT,DV,EVID,MDV,WT
1,0,200,0,1,1,70
1,0.5,0,3.6,0,0,70
1,2,0,0,0,1,70
1,4,0,4.5,0,0,70
2,0,.,0.1,0,0,81
2,0,100,.,1,1,81
2,1,.,2.5,0,0,81
"""


def of(frame, **options):
    return as_series(frame, options=ReadOptions(step="recorded", **options))


def again(frame, series):
    return as_series_like_fit(frame, None, ReadOptions(), layout_of(series))


def stacked(name, levels):
    parts = [
        VISITS.assign(**{name: level, "DV": VALUES[..., n].ravel()})
        for n, level in enumerate(levels)
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("given", [{}, {"id": ["ID"], "time": ["TIME"], "values": ["DV"]}])
@pytest.mark.parametrize(
    "name, levels, channels",
    [
        ("DVID", [1, 2], ["DVID=1", "DVID=2"]),
        ("variable", "ab", [*"ab"]),
        ("PARAMCD", "ab", [*"ab"]),
    ],
)
def test_measures_in_one_column_are_channels(name, levels, channels, given):
    frame = stacked(name, levels).sample(frac=1, random_state=0).sort_values("ID")
    series = of(frame, **given)
    assert series.channels == channels
    assert_array_equal(series.values, VALUES)
    assert_array_equal(again(frame[::-1], series).values[::-1], VALUES)


def test_a_column_of_another_name_is_asked_about():
    frame = stacked("assay", [7, 8]).assign(dose=lambda rows: rows.ID * 2.0)
    with pytest.raises(InputError, match="repeats where 'assay' changes.*--data.channel assay"):
        of(frame, id=["ID"], values=["DV"])
    series = of(frame.drop(1), channel="assay", inputs=["dose"])
    assert_array_equal(series.values[1:], VALUES[1:])
    assert_array_equal(series.values[0, 1], [nan, VALUES[0, 1, 1]])
    assert series.inputs[:, 1, 0].tolist() == [0, 2, 4, 6, 8, 10]


def test_replicates_are_further_measurements():
    assert of(stacked("replicate", [1, 2])).values.shape == (6, 8, 1)


@pytest.mark.parametrize("kept", ["AMT DV EVID MDV", "DV MDV", "DV AMT MDV"])
def test_nonmem_has_one_channel_and_no_value_at_a_dose(read, kept):
    frame = pd.DataFrame(
        [line.split(",") for line in DOSED.split()[1:]], columns=DOSED.split()[0].split(",")
    )
    series = read(frame[["ID", "TIME", *kept.split()]].to_csv(index=False), step="recorded")
    assert series.channels == ["DV"]
    assert_array_equal(series.values[..., 0], [[nan, 3.6, nan, 4.5], [0.1, 2.5, nan, nan]])


def test_a_single_dose_is_an_input_and_a_second_stops(read):
    series = read(DOSED, step="recorded", inputs=["AMT"], covariates=["WT"])
    assert series.row_inputs.ravel().tolist() == [200] * 4 + [100] * 2
    with pytest.raises(InputError, match="row 9 has '100' in 'AMT'.*NONMEM"):
        read(DOSED + "2,12,100,.,1,1,81\n", step="recorded", inputs=["AMT"])
    with pytest.raises(InputError, match="row 9 .*starts afresh.*--data.id"):
        read(DOSED + "2,0,100,.,4,1,81\n", step="recorded")
    with pytest.raises(InputError, match="'CENS', but a mark is 1, 0 or -1"):
        read(DOSED.replace("WT", "CENS"), step="recorded")


@pytest.mark.parametrize("cell", ["BLQ", "<LLOQ", "ND"])
@pytest.mark.parametrize("count", [1, 9])
def test_censored_cells_without_a_limit_stop(read, cell, count):
    cells = ["4,5", "3,1", *[cell] * count]
    with pytest.raises(InputError, match="row 4, column 'conc'.*censored.*bias") as stop:
        read("t;conc\n" + "".join(f"{t};{cell}\n" for t, cell in enumerate(cells)))
    assert "--data.missing" not in str(stop.value)


@pytest.mark.parametrize(
    ("cell", "limit", "side"), [("<1,0", 1, 2), ("< 0,5", 0.5, 2), (">100", 100, -2), ("≤2", 2, 1)]
)
@pytest.mark.parametrize("count", [1, 9])
def test_censored_cells_give_their_limits(read, cell, limit, side, count):
    cells = ["4,5", "3,1", *[cell] * count]
    series = read("t;conc\n" + "".join(f"{t};{cell}\n" for t, cell in enumerate(cells)))
    assert series.row_values.ravel().tolist() == [4.5, 3.1, *[limit] * count]
    assert series.row_sides.ravel().tolist() == [0, 0, *[side] * count]


@pytest.mark.parametrize("given", [[], ["age"], ["age_1", "age_2", "age_3", "age_4"]])
def test_a_wide_table_with_its_own_times(given):
    frame = pd.DataFrame({"id": [*"abcdef"], "sex": [*"FMFMFM"]})
    for wave in range(4):
        frame[f"age_{wave + 1}"], frame[f"score_{wave + 1}"] = TIMES[:, wave], VALUES[:, wave, 0]
    frame.loc[5, ["age_4", "score_4"]] = nan
    series = of(frame, time=given, covariates=["sex"])
    assert (series.channels, series.lengths.tolist()) == (["score"], [4] * 5 + [3])
    for own in series, again(frame, series):
        assert_array_equal(own.times[:5], TIMES[:5])
        assert_array_equal(own.values[:5], VALUES[:5, :, :1])


def test_a_wide_table_with_its_own_dates(read):
    text = "date1,y1,date2,y2\n2024-01-01,1.5,2024-01-04,2\n2024-01-02,3,2024-01-09,4\n"
    assert read(text, step="recorded").times.tolist() == [[0, 3], [1, 8]]


@pytest.mark.parametrize("given", [[], ["y"]])
@pytest.mark.parametrize(
    "words, numbers",
    [
        (["Yes", "no", "NO", "NA"], [1, 0, 0, nan]),
        (["Severe", "None", "mild", "moderate"], [3, 0, 1, 2]),
        (pd.Categorical([*"cabc"], [*"cba"], ordered=True), [0, 2, 1, 0]),
    ],
)
def test_words_on_a_scale(words, numbers, given):
    frame = VISITS.assign(y=pd.concat([pd.Series(words)] * 6).array, age=VISITS.ID + 50)
    series = of(frame, values=given)
    assert_array_equal(series.values[0, :, 0], numbers)
    assert any("--data.value_order" in note for note in series.notes)
    assert_array_equal(again(frame[:2].astype({"y": str}), series).values.ravel(), numbers[:2])


def test_other_words_need_their_order(read):
    text = "id,t,state\n" + "".join(
        f"1,{t},{word}\n" for t, word in enumerate(["ill", "well", "ill"])
    )
    with pytest.raises(InputError, match="'ill', 'well'.*--data.value_order"):
        read(text)
    assert read(text, value_order=["well", "ill"]).values.ravel().tolist() == [1, 0, 1]


def test_words_in_a_wide_table(read):
    series = read("id,wk1,wk2,wk3\na,yes,no,no\nb,no,,yes\n")
    assert_array_equal(series.values[..., 0], [[1, 0, 0], [0, nan, 1]])


def test_spellings_of_a_level_or_an_id_are_one(read):
    series = read(
        "id,t,y,arm\n1,0,1,drug\n1.0,1,2,Drug.\n2,0,3,ｄｒｕｇ\n2,1,3,none\n", inputs=["arm"]
    )
    assert (series.ids, series.row_inputs.ravel().tolist()) == (["1", "2"], [0, 0, 0, 1])


@pytest.mark.parametrize("clock", ["time_{}", "t{}", "visit_age_w{}", "w{}_days"])
def test_other_names_of_own_times(clock):
    frame = pd.DataFrame({"subj": range(11, 17)})
    for wave in range(4):
        frame[clock.format(wave)], frame[f"y_{wave}"] = TIMES[:, wave], VALUES[:, wave, 0]
    series = of(frame)
    assert (series.ids[0], series.channels) == ("11", ["y"])
    assert_array_equal(series.times, TIMES)


def test_days_that_do_not_rise_are_a_measure():
    frame = pd.DataFrame(
        VALUES.reshape(6, 8), columns=[f"{m}_{t}" for t in range(4) for m in ("sick_days", "wage")]
    )
    assert_array_equal(of(frame.assign(id=[*"abcdef"])).values, VALUES)


def test_a_dose_without_a_time_is_not_skipped(read):
    with pytest.raises(InputError, match="row 3.*time"):
        read("id,time,y,dose\n1,0,2.5,\n1,,,50\n1,2,1.5,\n1,3,1,\n", events=["dose"])


def test_doses_under_other_names(read):
    series = read("SUBJ,TAD,CONC,AMT\n1,0,0,50\n1,1,2.5,0\n1,2,1.5,0\n", step="recorded")
    assert_array_equal(series.values.ravel(), [nan, 2.5, 1.5])


def test_truths_are_numbers_and_intervals_are_levels():
    frame = VISITS.assign(y=VALUES[..., 0].ravel() > 9, band=pd.cut(VISITS.ID, 2))
    series = of(frame, inputs=["band"])
    assert_array_equal(series.values[..., 0], VALUES[..., 0] > 9)
    assert series.inputs[:, 0, 0].tolist() == [0, 0, 0, 1, 1, 1]

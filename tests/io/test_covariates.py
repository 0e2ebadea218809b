import numpy as np
import pandas as pd
import pytest

from lit_mssm.data.conforming import layout_of
from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series, as_series_like_fit
from lit_mssm.io.options import ReadOptions
from lit_mssm.models.validation import check_covariates

FRAME = pd.DataFrame(
    {
        "id": list("aabbcc"),
        "time": [0, 1] * 3,
        "y": [1.5, 2, 3, 4, 5, 6],
        "age": [50, 50, np.nan, 61, 70, 70],
        "arm": ["low", "low", "High", "high", "none", None],
    }
)
BOTH = ReadOptions(covariates=["age", "arm"])
CODED = [[50, 1, 0], [61, 0, 0], [70, 0, 1]]


def test_text_becomes_indicators_and_one_row_is_enough():
    series = as_series(FRAME, options=BOTH)
    assert series.covariate_names == ("age", "arm=low", "arm=none")
    assert series.covariates.tolist() == CODED and series.channels == ["y"]


def test_every_container_gives_the_same():
    wide = FRAME.groupby("id")[["age", "arm"]].first().assign(t0=1.0, t1=2.0).reset_index()
    pieces = {name: piece.drop(columns="id") for name, piece in FRAME.groupby("id")}
    for data in wide, pieces, FRAME.set_index(["id", "time"]):
        assert as_series(data, options=BOTH).covariates.tolist() == CODED


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": [50, 50, 60, 61, 70, 70]}, "'age' changes within series 'b'.*60 in row 2.*61"),
        ({"arm": list("xxyyxy")}, "'arm' changes within series 'c'.*'x' in row 4"),
        ({"arm": ["x", "x", "", "NA", "y", "y"]}, "series 'b' has no finite value of .* 'arm'"),
        ({"age": 50}, "'age' is the same for every series"),
        ({"arm": "x"}, "'arm' is the same for every series"),
        ({}, "'arm=none' follows from 'age', 'arm=low'"),
    ],
)
def test_a_covariate_that_cannot_be_used_is_named(change, message):
    with pytest.raises(InputError, match=message):
        check_covariates(as_series(FRAME.assign(**change), options=BOTH))


def test_a_prefix_alone_makes_no_covariate():
    long = as_series(FRAME[["id", "time", "y"]].assign(covariate_a=FRAME.y**2, covariate_b=7))
    assert long.channels == ["y", "covariate_a"] and long.covariates is None
    assert long.notes[-1] == "To use covariates, add --data.covariates b."
    wide = as_series(pd.DataFrame({"covariate_1": [0.5, 0.1], "covariate_2": [0.2, 0.9]}))
    assert wide.values.shape == (2, 2, 1) and wide.covariates is None


def test_a_prefix_stays_only_if_it_was_typed():
    frame = FRAME.rename(columns={"age": "covariate_1"})
    assert as_series(frame, options=ReadOptions(covariates=["1"])).covariate_names == ("1",)
    typed = as_series(frame, options=ReadOptions(covariates=["covariate_1"]))
    assert typed.covariate_names == ("covariate_1",)


def test_new_series_are_coded_as_the_fitted_ones():
    layout = layout_of(as_series(FRAME, options=BOTH))

    def new(frame):
        return as_series_like_fit(frame, None, ReadOptions(), layout)

    assert new(FRAME[4:]).covariates.tolist() == CODED[2:]
    with pytest.raises(InputError, match="no column 'age'"):
        new(FRAME.drop(columns="age"))
    with pytest.raises(InputError, match="'arm' has 'placebo', but the model was fitted on 'High'"):
        new(FRAME.assign(arm="placebo"))
    with pytest.raises(InputError, match="'age' holds text"):
        new(FRAME.assign(age="old"))

"""Later outcomes by cluster."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from lit_mssm import InputError, StateSpaceMixture

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")
LEVELS = {"options": {"degree": 0}, "varying": [], "overrides": {"refine.starts": 2}}


def cohort(count):
    rng = np.random.default_rng(0)
    is_high = rng.random(count) < 0.4
    later = np.where(rng.random(count) < 0.1, np.nan, is_high + rng.normal(size=count))
    died = np.where(rng.random(count) < 0.1 + 0.6 * is_high, "yes", "no")
    values = 1.15 * is_high[:, None] + rng.normal(size=(count, 4))
    own = pd.DataFrame({"id": range(count), "later": later, "died": died})
    return own, own.loc[own.index.repeat(4)].assign(t=[0, 1, 2, 3] * count, y=values.ravel())


def test_outcomes_are_corrected_and_play_no_part_in_the_fit(tmp_path):
    own, frame = cohort(3000)
    model = StateSpaceMixture(2, "trajectory", columns={"outcomes": ["later", "died"]}, **LEVELS)
    summary = model.fit(frame).result_.summary
    plain = StateSpaceMixture(2, "trajectory", **LEVELS).fit(frame[["id", "t", "y"]])
    assert summary["bic"] == plain.result_.summary["bic"]
    found = pd.DataFrame(summary["outcomes"]).set_index("outcome")
    assert (abs(found.estimate - [0, 1, 0.1, 0.7]) < 2.5 * found.std_error).all()
    assert np.ptp(own.later.groupby(model.labels_).mean()) < 0.85  # by assigned cluster
    known = sm.OLS(own.later, model.predict_proba(frame), missing="drop").fit(cov_type="HC2")
    assert found.estimate["later"].to_numpy() == pytest.approx(known.params.to_numpy())
    ratios = found.std_error["later"].to_numpy() / known.bse.to_numpy()
    assert (ratios > 1.01).all() and (ratios < 1.6).all()  # the mixture's own errors add to them
    assert [test["p_value"] < 1e-9 for test in summary["outcome_tests"]] == [True, True]
    model.save(tmp_path)
    assert "died=yes" in (tmp_path / "report.html").read_text()
    assert (StateSpaceMixture.load(tmp_path).predict(frame[:40]) == model.labels_[:10]).all()


def test_a_share_of_zero_has_an_error():
    y = np.random.default_rng(0).normal(np.repeat([0, 20], [48, 24]))
    frame = pd.DataFrame({"id": np.arange(36).repeat(2), "t": [0, 1] * 36, "y": y, "died": 0})
    model = StateSpaceMixture(2, "trajectory", columns={"outcomes": "died"}, **LEVELS).fit(frame)
    errors = [row["std_error"] for row in model.result_.summary["outcomes"]]
    assert errors == pytest.approx([stats.bernoulli.std(2 / (n + 4)) / n**0.5 for n in (24, 12)])


def test_an_outcome_that_varies_is_refused():
    with pytest.raises(InputError, match="outcome 'later' changes within series '0'"):
        frame = cohort(5)[1].assign(later=range(20))
        StateSpaceMixture(2, "trajectory", columns={"outcomes": "later"}).fit(frame)

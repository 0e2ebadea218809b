"""Bootstrap likelihood ratio tests for the number of clusters."""

import json
import subprocess
import sys

import numpy as np
import pytest

from lit_mssm import StateSpaceMixture
from lit_mssm.results.ratio_tests import Test as RatioTest

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")
X = np.repeat([0.0, 3.0], 15)[:, None] + np.random.default_rng(0).normal(size=(30, 3))


def test_the_sequential_test_keeps_its_level():
    draws = np.random.default_rng(0).chisquare(3, (4000, 100))
    found = [RatioTest("", 1, 2, row[0]).decided(row[1:], 99) for row in draws]
    p_values = np.array([one["p_value"] for one in found])
    assert ((p_values <= 0.05) == ((draws[:, 1:] >= draws[:, :1]).sum(1) < 5)).all()
    assert (p_values <= 0.5).mean() == pytest.approx(0.5, abs=0.03)
    assert np.mean([one["replicates"] for one in found]) < 25
    assert RatioTest("", 1, 2, 900.0).decided(draws[0], 99)["replicates"] == 24


def test_the_estimator_stops_at_the_first_number_that_is_not_rejected():
    quick = {"options": {"degree": 0}, "varying": [], "overrides": {"refine.starts": 2}}
    model = StateSpaceMixture(
        range(1, 4), "trajectory", criterion="bootstrap", replicates=19, **quick
    )
    first, second = model.fit(X).selection_["tests"]
    one, two = (row["log_likelihood"] for row in model.selection_["rows"][:2])
    assert first["statistic"] == pytest.approx(60 * (two - one)) and first["p_value"] == 0.05
    assert model.n_clusters_ == 2 and second["p_value"] > 0.05 and second["replicates"] < 19


def test_a_sweeps_replicates_are_shared_out_and_resume(tmp_path):
    def command(text):
        subprocess.run([sys.executable, "-m", "lit_mssm", *text.split()], cwd=tmp_path, check=True)
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("sweep/replicates/*")}

    np.save(tmp_path / "x.npy", X)
    sweep = "sweep --config trajectory --data.path x.npy --clusters 1-2 --restarts 1 --out sweep "
    sweep += "--model.options.degree 0 --model.varying [] --refine.starts 2 "
    whole = command(sweep + "--criterion bootstrap --replicates 19 --workers 2")
    selection = json.loads((tmp_path / "sweep/selection.json").read_text())
    assert len(whole) == 19 and selection["n_clusters"] == 2
    assert selection["tests"][0]["p_value"] == 0.05
    assert 'id="tests"' in (tmp_path / "sweep/report.html").read_text()
    lost = {path: path.read_text() for path in sorted(whole)[1::9]}
    for path in lost:
        path.unlink()
    again = command("select sweep --replicates 19 --share 2/9")
    assert {path: path.read_text() for path in again if again[path] != whole[path]} == lost

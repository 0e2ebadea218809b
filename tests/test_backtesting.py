"""A backtest scores forecasts of steps that its fit has not seen."""

import numpy as np
import pandas as pd
import pytest

from lit_mssm import StateSpaceMixture
from lit_mssm.cli import main
from lit_mssm.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
RANDOM = np.random.default_rng(0)
VALUES = 20 + 3 * np.sin(np.arange(40) * np.pi / 2) + RANDOM.normal(size=(30, 40))
ARGUMENTS = {
    "auto": {},
    "linear": {"options": {"state_dim": 1, "period": 4}, "columns": {"transform": ["log"]}},
}


@pytest.mark.parametrize("family", ARGUMENTS)
def test_its_figures_are_those_of_a_fit_to_the_earlier_steps(family):
    def fitted(values):
        return StateSpaceMixture(1, family, **ARGUMENTS[family]).fit(values)

    found, (past, future) = fitted(VALUES).backtest(4), np.split(VALUES, [36], 1)
    _, lower, median, upper = (part[..., 0] for part in fitted(past).forecast(horizon=4))
    scale = np.abs(past[:, 4:] - past[:, :-4]).mean(1, keepdims=True)
    assert found.horizon.tolist() == [1, 2, 3, 4] and (found.n == 30).all()
    assert np.allclose(found.error, np.abs(median - future).mean(0))
    assert np.allclose(found.naive_error, np.abs(past[:, -4:] - future).mean(0))
    assert np.allclose(found.scaled_error, (np.abs(median - future) / scale).mean(0))
    assert np.allclose(found.coverage, ((lower <= future) & (future <= upper)).mean(0))
    assert found.error.mean() < 0.9  # the noise alone gives 0.8, and the wave 1.5


def test_the_command_writes_a_table_and_the_report_shows_it(tmp_path):
    values = VALUES.copy()
    values[0, 2:], values[1, -2] = np.nan, np.nan
    model = StateSpaceMixture(1).fit(values)
    model.save(tmp_path / "run", report=False)
    run, out = str(tmp_path / "run"), tmp_path / "backtest.csv"
    assert main(["backtest", "--run", run, "--horizon", "2", "--out", str(out)]) == 0
    assert pd.read_csv(out).n.tolist() == [28, 29]
    assert main(["report", run, "--backtest", "2"]) == 0
    assert f"{pd.read_csv(out).error[0]:.4g}" in (tmp_path / "run" / "report.html").read_text()
    with pytest.raises(InputError, match="shorter horizon"):
        model.backtest(40)

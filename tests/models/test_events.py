"""Repeated doses, against sums of decays and dense Gaussian algebra."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from lit_mssm import InputError, StateSpaceMixture
from lit_mssm.cli import main
from lit_mssm.data.batch import Batch
from lit_mssm.families.registry import find_family
from lit_mssm.inference.backends import choose_backend
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.settings.reading import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")
DOSES = f"{Path(__file__).parents[2]}/docs/examples/doses.py:Doses"


def decays(times, amounts, volume, clearance):
    """A row sees the doses of the rows before it."""
    ages = np.subtract.outer(np.array(times), np.array(times)).clip(min=0)
    return np.tril(np.exp(-clearance / volume * ages), -1) @ np.array(amounts) / volume


def nonmem_table():
    """At 24 a trough comes before the dose, and a peak after it. The last row is a dose."""
    rng, parts = np.random.default_rng(0), []
    for patient in range(6):
        times, amounts = (
            [0, 2, 12, 24, 24, 24, 40, 48],
            np.array([1, 0, 1, 0, 1, 0, 0, 1]) * (20 + patient),
        )
        values = decays(times, amounts, 2.0, 0.1) + 0.3 * rng.normal(size=8)
        rows = {"ID": patient, "TIME": times, "AMT": amounts, "DV": values * (amounts == 0)}
        parts.append(pd.DataFrame(rows | dict.fromkeys(["EVID", "MDV"], np.sign(amounts))))
    return pd.concat(parts, ignore_index=True)


def test_a_nonmem_table_fits_as_it_is(tmp_path):
    table, run = nonmem_table(), tmp_path / "run"
    table.to_csv(tmp_path / "doses.csv", index=False)
    given = f"--model.family={DOSES}", "--model.n_clusters=1", f"--data.path={tmp_path}/doses.csv"
    assert main(["fit", *given, f"--out={run}"]) == 0
    model = StateSpaceMixture.load(run, DOSES)
    *values, noise = (model.params_[name][0] for name in ("volume", "clearance", "noise"))
    assert values == pytest.approx([2.0, 0.1], rel=0.05)
    table["curve"] = np.concatenate(
        [decays(x.TIME, x.AMT, *values) for _, x in table.groupby("ID")]
    )
    seen = table.query("MDV == 0")
    exact = stats.norm.logpdf(seen.DV, seen.curve, noise).sum()
    assert 6 * model.result_.summary["log_likelihood"] == pytest.approx(exact, abs=1e-3)
    assert model.monitor().prediction_DV[seen.index].tolist() == pytest.approx(
        seen.curve.tolist(), abs=1e-3
    )

    own = table.query("ID == 0").drop(columns="curve")
    ahead = decays(
        [*own.TIME, 44, 60, 70][:7] + [44, 48, 60, 70], [*own.AMT[:7], 0, 20, 0, 0], *values
    )
    for found in model.forecast(times=[44, 60, 70]), model.forecast(own, times=[44, 60, 70]):
        assert found.median[0, :, 0] == pytest.approx(ahead[[7, 9, 10]], rel=1e-3)
    with pytest.raises(InputError, match="every dose a row"):
        StateSpaceMixture(1, DOSES).fit(own.assign(ADDL=own.EVID, II=12))


def test_an_equation_with_noise_jumps_too():
    class Noisy(find_family(DOSES)):
        def start(self, step):
            return Normal(step.time.new_zeros(1), 0.5)

        def diffusion(self, state, step):
            return 0.4 + 0 * state

    frame = pd.DataFrame(
        {"t": [0, 1, 1.5, 3, 4], "dose": [5, None, 2, 3, None], "y": [0.2, 3, 2.5, 2, 4]}
    )
    options = ReadOptions(time=["t"], values=["y"], events=["dose"], step="recorded")
    series = as_series(frame, options=options)
    mixture = Mixture(Noisy(DataProfile.of(series)), 1, {"clearance": 0.5})
    times = frame.t.to_numpy()
    total, apart = np.add.outer(times, times), np.abs(np.subtract.outer(times, times))
    covariance = 0.16 * np.exp(-apart / 2) + (0.25 - 0.16) * np.exp(-total / 2) + np.eye(5)
    exact = stats.multivariate_normal(decays(times, frame.dose.fillna(0), 1, 0.5), covariance)
    batch, own = Batch.from_series(series, torch.float64), torch.ones(20, 1, 1, dtype=torch.bool)
    for proposal in "bootstrap", "defensive":
        found = choose_backend(mixture.family, 500, proposal).joint(mixture, batch, own, 0)
        assert found.mean().item() == pytest.approx(exact.logpdf(frame.y), abs=0.03)


def test_events_come_last_add_up_and_keep_their_place_among_channels():
    frame = pd.DataFrame({"t": [0, 0.1, 2, 3], "d": [1, 2, None, 4], "x": 5.0, "y": [1, 2, 3, 4.5]})
    options = ReadOptions(time=["t"], values=["y"], inputs=["d", "x"], events=["d"], step=1)
    assert as_series(frame, options=options).row_inputs.tolist() == [[5, 3], [5, 0], [5, 0], [5, 4]]
    stacked = pd.DataFrame(
        {
            "id": 1,
            "t": [0, 1, 1, 1, 1],
            "measure": list("abaab"),
            "y": [1, 2, None, 3, 4],
            "d": [0, 0, 9, 0, 0],
        }
    )
    options = ReadOptions(
        time=["t"], values=["y"], events=["d"], channel="measure", step="recorded"
    )
    found = as_series(stacked, options=options)
    assert found.row_inputs[:, 0].tolist() == [0, 9, 0] and found.row_values[2].tolist() == [3, 4]

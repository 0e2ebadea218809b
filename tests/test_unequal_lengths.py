"""One long series among many short ones: the same numbers as when padded, without the padding."""

import tracemalloc
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from lit_mssm import StateSpaceMixture
from lit_mssm.data.batch import Batch
from lit_mssm.data.packed import Packed, batch_of
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")


def panel(lengths):
    random, ids = np.random.default_rng(0), np.repeat(np.arange(len(lengths)), lengths)
    times = np.concatenate([np.arange(length) for length in lengths])
    return pd.DataFrame(
        {"id": ids, "time": times, "y": 6 * (ids % 2) + random.normal(size=len(ids))}
    )


def assert_same(packed, padded):
    for name in [*(field.name for field in fields(Batch)), "n_seen"]:
        one, other = getattr(packed, name), getattr(padded, name)
        assert one is other is None or torch.equal(one, other), name


@pytest.mark.parametrize("step", [None, "recorded"])
def test_packed_series_give_the_batches_of_padded_ones(step):
    frame = panel([3, 400, *[2, 5] * 150]).assign(u=lambda f: f.time**0.5, age=lambda f: f.id % 7)
    frame["z"] = frame.y.where((frame.index % 3 > 0) & (frame.id != 2))
    series = as_series(frame, options=ReadOptions(step=step, inputs=["u"], covariates=["age"]))
    packed, padded = batch_of(series, torch.float64), Batch.from_series(series, torch.float64)
    rows, starts = torch.tensor([1, 2, 3]), torch.tensor([390, 0, 2])
    assert isinstance(packed, Packed) and isinstance(packed[rows], Batch)
    assert_same(packed, padded)
    assert_same(packed[2:], padded[2:].trimmed())
    assert_same(packed.first_steps(4), padded.first_steps(4))
    assert_same(packed.windows(rows, starts, 20), padded.windows(rows, starts, 20))
    others = torch.ones(2, 5, 2).double()
    replaced = [data.with_last_values(others)[-3:].trimmed() for data in (packed, padded)]
    assert torch.equal(*(batch.values[batch.valid] for batch in replaced))


def test_a_fit_pads_nothing_to_the_longest(tmp_path, monkeypatch):
    frame, sizes, pad = panel([2000, *[6] * 1000]), [], Packed.padded.func
    monkeypatch.setattr(
        Packed, "padded", property(lambda own: sizes.append(len(own) * own.n_steps) or pad(own))
    )
    model = StateSpaceMixture(
        2, "trajectory", options={"degree": 0}, varying=[], overrides={"refine.starts": 1}
    )
    model.fit(frame).save(tmp_path / "run", report=False)
    tracemalloc.start()
    model = StateSpaceMixture.load(tmp_path / "run")
    scores, ahead = (
        model.score_samples(frame.assign(y=frame.y + 0.1)),
        model.forecast(as_frame=True),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1001 * 2000 and max(sizes) < 1001 * 2000 / 4
    assert (tmp_path / "run" / "series.npz").stat().st_size < 40 * len(frame)
    assert ahead.time[:2].tolist() == [2000, 6]
    own = model.params_["intercept"][:, 0], model.params_["obs_noise"][:, 0]
    terms = (
        pd.DataFrame(norm.logpdf(frame.y.to_numpy()[:, None] + 0.1, *own)).groupby(frame.id).sum()
    )
    np.testing.assert_allclose(
        scores, np.logaddexp.reduce(terms.to_numpy() + np.log(model.weights_), 1), 1e-5
    )
    states = model.smooth(as_frame=True)
    assert states.series.astype(int).tolist() == frame.id.tolist()
    np.testing.assert_allclose(states["mean"], own[0][model.labels_][frame.id], atol=0.05)

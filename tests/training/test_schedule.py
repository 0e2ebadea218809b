import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies
from sklearn.metrics import adjusted_rand_score

from lit_mssm.settings import Settings, find_config
from lit_mssm.training.metrics import Contingency
from lit_mssm.training.schedule import STAGES, Schedule

PAPER = Settings.from_file(find_config("paper/sl"))


def test_annealing_follows_the_papers_formula():
    schedule = Schedule.of(PAPER, 900)
    for n in range(1, 260):
        expected = 1200 if n < 100 else (200 - n) / (200 - 100) * 1200 if n < 200 else 0
        assert schedule.alpha(n - 1) == pytest.approx(expected)


def test_rate_and_momentum_cycle_as_torchs_scheduler_then_the_rate_stays_low():
    schedule = Schedule.of(PAPER, 900)
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)])
    reference = torch.optim.lr_scheduler.CyclicLR(optimizer, 1e-3, 1e-1, 200)
    for step in range(900):
        assert schedule.rate(*divmod(step, 20)) == pytest.approx(reference.get_last_lr()[0])
        momentum = optimizer.param_groups[0]["momentum"]
        assert schedule.momentum(*divmod(step, 20)) == pytest.approx(momentum)
        optimizer.step()
        reference.step()
    assert [schedule.stage(e) for e in (2999, 3000, 3400)] == ["cyclical", "decay", "fine-tune"]
    assert schedule.rate(3200, 0) == schedule.rate(3410, 5) == 1e-3


def test_default_rate_decays_to_its_end():
    schedule = Schedule.of(Settings(), 100)
    decay = range(schedule.first_epoch("decay"), schedule.first_epoch("fine-tune") + 1)
    rates = [schedule.rate(epoch, 0) for epoch in decay]
    training = schedule.training
    np.testing.assert_allclose(
        rates, np.linspace(training.decay_rate, training.final_rate, len(rates))
    )


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(strategies.integers(4, 500))
def test_max_epochs_scales_every_stage(total):
    full = Schedule.of(Settings(), 100)
    scaled = Schedule.of(Settings().updated({"trainer.max_epochs": total}), 100)
    assert scaled.n_epochs == total
    assert {scaled.stage(epoch) for epoch in range(total)} == set(STAGES)
    np.testing.assert_allclose(
        scaled.lengths, np.array(full.lengths) * total / full.n_epochs, atol=1.5
    )
    assert scaled.alpha(scaled.first_epoch("decay")) == 0


def test_ari_is_right_on_a_large_set_and_the_confusion_is_matched():
    rng = np.random.default_rng(0)
    classes = rng.integers(3, size=200_000)
    clusters = np.where(rng.random(200_000) < 0.8, (classes + 1) % 3, rng.integers(3, size=200_000))
    metric = Contingency(3, 3)
    for part in np.array_split(np.arange(200_000), 4):
        metric.update(torch.tensor(clusters[part]), torch.tensor(classes[part]))
    result = metric.compute()
    assert float(result["ari"]) == pytest.approx(adjusted_rand_score(classes, clusters))
    assert result["confusion"].argmax(1).tolist() == [0, 1, 2]

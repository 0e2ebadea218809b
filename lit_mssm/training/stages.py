"""The paper's three tricks, as callbacks."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from lit_mssm.training.state import MixtureState


class EntropyAnnealing(Callback):
    """Holds q(z) near its anchor at first, so that no cluster takes every series.

    >>> from types import SimpleNamespace as Stub
    >>> from lit_mssm.training.schedule import Schedule, Settings
    >>> module = Stub(schedule=Schedule.of(Settings(), n_series=100))
    >>> EntropyAnnealing().on_train_epoch_start(Stub(current_epoch=0), module)
    >>> module.alpha
    100.0
    """

    def on_train_epoch_start(self, trainer: Trainer, module: MixtureState) -> None:
        module.alpha = module.schedule.alpha(trainer.current_epoch)


class CyclicalThenDecayingRate(Callback):
    """Cycles to leave poor optima, then decays to settle.

    >>> from types import SimpleNamespace as Stub
    >>> from lit_mssm.training.schedule import Schedule, Settings
    >>> module = Stub(schedule=Schedule.of(Settings(), n_series=100))
    >>> trainer = Stub(current_epoch=0, optimizers=[])
    >>> CyclicalThenDecayingRate().on_train_batch_start(trainer, module, None, 0)
    >>> module.rate
    0.008
    """

    def on_train_batch_start(
        self, trainer: Trainer, module: MixtureState, batch: Any, step: int
    ) -> None:
        module.rate = module.schedule.rate(trainer.current_epoch, step)
        for optimizer in trainer.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = module.rate * group.get("factor", 1.0)
                if "momentum" in group:
                    group["momentum"] = module.schedule.momentum(trainer.current_epoch, step)


class FineTune(Callback):
    """Trains only the initial state's parameters and the flow, which the other terms drown out.

    The rest lose their gradients after the backward pass: DDP needs every parameter in the graph,
    and a zero gradient would still move a parameter that has momentum.

    >>> from types import SimpleNamespace as Stub
    >>> import torch
    >>> weight = torch.ones(1, requires_grad=True)
    >>> weight.sum().backward()
    >>> module = Stub(stage="fine-tune", mixture=Stub(initial_state=None), guide=None)
    >>> module.parameters = lambda: [weight]
    >>> FineTune().on_after_backward(None, module)
    >>> weight.grad is None
    True
    """

    def on_after_backward(self, trainer: Trainer, module: MixtureState) -> None:
        if module.stage == "fine-tune":
            trained = {
                module.mixture.initial_state,
                *(module.guide.flow_parameters() if module.guide else ()),
            }
            for parameter in module.parameters():
                if parameter not in trained:
                    parameter.grad = None

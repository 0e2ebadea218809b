"""The callback that keeps steps which are not finite from failing quietly."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lit_mssm.errors import FitError
from lit_mssm.training.state import MixtureState


class NonFiniteGuard(Callback):
    """The module skips a step whose gradient is not finite. This handles a run of such steps.

    It goes back to where the last sound epoch began, and ends the fit if that does not help and no
    refinement follows, which needs no guide.

    >>> NonFiniteGuard(ids=["a", "b"]).n_skipped  # the summary's `skipped_steps`
    0
    """

    GO_BACK_EVERY = 4
    GIVE_UP_AT = 40

    def __init__(self, ids: list[str]) -> None:
        self.ids = ids
        self.n_skipped, self.in_a_row = 0, 0
        self.sound: list[Tensor] = []

    def on_train_epoch_start(self, trainer: Trainer, module: MixtureState) -> None:
        if not (self.in_a_row and self.sound):
            self.sound = [parameter.detach().clone() for parameter in module.parameters()]

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, module: MixtureState, outputs: Any, batch: Any, step: int
    ) -> None:
        if outputs.get("finite", True):
            self.in_a_row = 0
            return
        self.n_skipped, self.in_a_row = self.n_skipped + 1, self.in_a_row + 1
        variational_steps = module.schedule.first_epoch("refine") * module.schedule.steps_per_epoch
        is_stuck = self.in_a_row >= min(self.GIVE_UP_AT, variational_steps)
        if is_stuck and not module.schedule.lengths[-1]:
            raise FitError(self._cause(module, outputs["failed_rows"].unique().tolist()))
        if self.in_a_row % self.GO_BACK_EVERY == 0:
            for parameter, value in zip(module.parameters(), self.sound, strict=True):
                parameter.copy_(value)

    def _cause(self, module: MixtureState, rows: list[int]) -> str:
        if rows:
            named = ", ".join(repr(self.ids[row]) for row in rows[:5])
            cause = f"the log density of series {named} is not finite under some cluster"
        else:
            cause = "the log density is finite but its gradient is not"
        return (
            f"training cannot recover in epoch {module.current_epoch}: for {self.in_a_row} steps "
            f"in a row {cause}. Check those series for values that the family cannot produce, "
            "check the family's distributions, or lower training.max_rate."
        )

    def state_dict(self) -> dict[str, Any]:
        return {"n_skipped": self.n_skipped, "in_a_row": self.in_a_row, "sound": self.sound}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

"""What each epoch reports: to the loggers, to the history and to a progress display."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from lit_mssm.models.diffusion import Diffusion
from lit_mssm.models.mixture import Mixture
from lit_mssm.training.state import MixtureState

OnProgress = Callable[[str, float, str], None]
"""Takes the stage, the share of the fit that is done, and a short status."""


class Monitor(Callback):
    """Logs each epoch through `self.log`, and keeps its figures as the run's history.

    >>> Monitor(on_progress=print).history
    []
    """

    def __init__(self, on_progress: OnProgress | None = None) -> None:
        self.on_progress = on_progress
        self.history: list[dict[str, Any]] = []

    def on_train_epoch_start(self, trainer: Trainer, module: MixtureState) -> None:
        module.means.reset()
        if module.contingency is not None:
            module.contingency.reset()

    def on_train_epoch_end(self, trainer: Trainer, module: MixtureState) -> None:
        epoch, stage = trainer.current_epoch, module.stage
        value, *shares = module.means.compute().tolist()
        objective = "log_likelihood" if stage == "refine" else "elbo"
        scalars = {objective: value, "alpha": module.alpha}
        if stage != "refine":
            scalars["learning_rate"] = module.rate
        matched = None if module.contingency is None else module.contingency.compute()
        if matched is not None:
            scalars["ari"] = float(matched["ari"])
        finite = {name: number for name, number in scalars.items() if math.isfinite(number)}
        self.history.append({"epoch": epoch, "stage": stage, **finite})

        sizes = {f"cluster_size/{k}": share * len(module.data) for k, share in enumerate(shares)}
        # "step" makes the epoch the loggers' axis: refinement has one batch in each.
        logged = scalars | sizes | {"epoch": float(epoch), "step": float(epoch)}
        if module.guide is None:  # an exact family's bound is its likelihood
            logged |= {"elbo": value, "log_likelihood": value}
        module.log_dict(logged, sync_dist=True)
        if "elbo" not in logged:
            # For a callback that monitors it: the likelihood is the ELBO of the exact posterior.
            trainer.callback_metrics["elbo"] = torch.tensor(value, device=module.device)
        for logger in trainer.loggers if trainer.is_global_zero else ():
            logger.log_metrics(_parameters(module.mixture), epoch)  # too many for `self.log`
            if matched is not None and isinstance(logger, TensorBoardLogger):
                _log_confusion(logger, matched["confusion"], epoch)
        if self.on_progress is not None and trainer.is_global_zero:
            status = f"{'ELBO' if objective == 'elbo' else 'log-likelihood'} {value:.1f}"
            if stage == "refine" and isinstance(module.mixture.family, Diffusion):
                status += f", substeps {module.mixture.values()['substeps'].max():.0f}"
            self.on_progress(stage, (epoch + 1) / module.schedule.n_epochs, status)

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]


def _parameters(mixture: Mixture) -> dict[str, float]:
    scalars = {}
    for name, value in {"weight": mixture.log_weights.exp(), **mixture.values()}.items():
        for (cluster, *entry), number in np.ndenumerate(value.detach().cpu().numpy()):
            scalars[f"{'_'.join(map(str, [name, *entry]))}/cluster_{cluster}"] = float(number)
    return scalars


def _log_confusion(logger: TensorBoardLogger, table: Tensor, epoch: int) -> None:
    """True classes down, matched clusters across: as counts, and as a picture of shares."""
    table = torch.atleast_2d(table)  # torchmetrics squeezes a 1 x 1 result
    lines = ["    " + " ".join(f"{count:6d}" for count in row) for row in table.tolist()]
    logger.experiment.add_text("confusion_matrix", "\n".join(lines), epoch)
    shares = (table / table.sum(1, keepdim=True).clamp(min=1)).cpu().numpy()
    picture = np.kron(shares, np.ones((max(1, 64 // max(table.shape)),) * 2))
    logger.experiment.add_image("confusion_matrix", picture, epoch, dataformats="HW")

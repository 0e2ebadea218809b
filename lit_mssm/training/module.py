"""The LightningModule: the mixture, its guide, the ELBO step and the refinement step."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import SGD, Optimizer

from lit_mssm.data.batch import Batch
from lit_mssm.inference.variational.elbo import Bounds, bounds_of_all, build_guide, cluster_bounds
from lit_mssm.initialize.starting import start_mixture
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize import newton
from lit_mssm.optimize.progress import Progress
from lit_mssm.optimize.refinement import refine
from lit_mssm.runtime.parallel import across_ranks
from lit_mssm.runtime.randomness import derive_seed, seeded
from lit_mssm.training.datamodule import SeriesDataModule
from lit_mssm.training.metrics import Contingency, SeriesMeans
from lit_mssm.training.optimizers import build_optimizers
from lit_mssm.training.schedule import Stage

MOST_CLASSES = 1000


class MixtureModule(LightningModule):
    """Optimisation is manual: the stages use different optimisers, and the last one uses none.

    Callbacks set `alpha` and the rates, and drop the gradients of what is frozen.
    """

    log_anchor: Tensor
    nudge: Tensor  # (series, cluster): nats added to the bounds in q(z), by `Reseeding`
    classes: Tensor

    def __init__(self, source: SeriesDataModule) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings, self.schedule, self.data = (
            source.settings,
            source.schedule,
            source.everything,
        )
        self.seed, model = self.settings.seed_everything, self.settings.model
        self.mixture = Mixture(source.family, model.n_clusters, model.fixed, model.shared)
        with seeded(self.seed, "start"):
            self.guide = build_guide(source.family, model.n_clusters, self.settings.guide)
            if self.guide is not None:
                self.guide.calibrate(self.data[torch.randperm(len(self.data))[:2000]])
            log_anchor = start_mixture(self.mixture, self.data, self.settings.training)
        self.register_buffer("log_anchor", log_anchor, persistent=False)
        self.register_buffer("nudge", torch.zeros_like(log_anchor))

        names, classes = np.unique(
            source.series.labels or [""] * len(self.data), return_inverse=True
        )
        self.register_buffer("classes", torch.as_tensor(classes), persistent=False)
        labelled = source.series.labels is not None and len(names) <= MOST_CLASSES
        self.contingency = Contingency(len(names), model.n_clusters) if labelled else None
        self.means = SeriesMeans(1 + model.n_clusters)  # the ELBO, then the memberships

        self.alpha, self.rate = 0.0, 0.0
        self.variational_vector: Tensor | None = None
        self.final_bounds: Bounds | None = None
        self.progress: Progress | None = None

    @property
    def stage(self) -> Stage:
        return self.schedule.stage(self.current_epoch)

    def configure_optimizers(self) -> list[Optimizer]:
        return build_optimizers(self.mixture, self.guide, self.settings.training.optimizer)

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        if self.stage == "refine":
            return {"log_likelihood": self._refine()}
        # A rank without a share still takes part in the gradient exchange, with weight zero.
        rank, n_ranks = self.global_rank, self.trainer.world_size
        share = slice(rank, None, n_ranks) if rank < len(batch) else slice(1)
        own, n_counted = batch[share], len(range(rank, len(batch), n_ranks))
        noise = None
        if self.guide is not None:
            with seeded(self.seed, "noise", self.current_epoch, batch_idx, device=self.device):
                noise = self.guide.draw_noise(self.settings.training.n_samples, batch)[:, :, share]
        bounds = cluster_bounds(self.mixture, self.guide, own, noise)
        log_anchor = self.log_anchor[own.index]
        nudged = bounds._replace(joint=bounds.joint + self.nudge[own.index])
        log_q = nudged.log_memberships(self.alpha, log_anchor)
        objective = bounds.objective(log_q, self.alpha, log_anchor)[:n_counted]

        self.zero_grad()
        self.manual_backward(-objective.sum() * n_ranks / len(batch))
        moving = [parameter for parameter in self.parameters() if parameter.grad is not None]
        norm = torch.nn.utils.clip_grad_norm_(
            moving, self.settings.training.gradient_clip, foreach=True
        )
        # The ranks hold the same gradient by now, so they all take the step or all skip it.
        finite = bool(norm.isfinite())
        if finite:
            for optimizer in self._active_optimizers():
                optimizer.step()
            with torch.no_grad():
                # A window's bound is scaled up to its whole series.
                elbo = (
                    bounds.objective(log_q)
                    * self.data.lengths[own.index.cpu()].to(own.lengths)
                    / own.lengths
                )
                self._count(own.index[:n_counted], elbo[:n_counted], log_q.exp()[:n_counted])
        return {"finite": finite, "failed_rows": own.index[~bounds.joint.isfinite().all(1)]}

    def _active_optimizers(self) -> list[Optimizer]:
        first, *others = self.trainer.optimizers
        if isinstance(first, SGD):
            return [first] if self.stage == "cyclical" else others
        return [first, *others]

    def _count(self, rows: Tensor, objective: Tensor, memberships: Tensor) -> None:
        self.means.update(torch.cat([objective[:, None], memberships], 1))
        if self.contingency is not None:
            self.contingency.update(memberships.argmax(1), self.classes[rows])

    def bounds_of(self, data: Batch, *stream: int | str) -> Bounds:
        if self.guide is not None and self.trainer.world_size > 1:
            # Running statistics differ between ranks, and only the first rank's are saved.
            for buffer in self.guide.buffers():
                torch.distributed.broadcast(buffer, 0)
        with across_ranks(self.trainer.world_size > 1):
            return bounds_of_all(self.mixture, self.guide, data, derive_seed(self.seed, *stream))

    def close_variational_stages(self) -> Bounds:
        """Keep the ELBO and its parameters, from which refinement moves on."""
        if self.final_bounds is None:
            self.final_bounds = self.bounds_of(self.data, "elbo")
            self.variational_vector = self.mixture.vector().detach().cpu()
        return self.final_bounds

    @torch.no_grad()
    def _refine(self) -> float:
        settings = replace(self.settings.refine, max_epochs=self.schedule.lengths[-1])
        bounds = self.close_variational_stages()
        if self.progress is None:
            self.progress = newton.begin(self.mixture, self.data, bounds.joint, settings)
        with across_ranks(self.trainer.world_size > 1):
            value = refine(self.mixture, self.data, self.progress, settings, self.seed)
        rows = torch.arange(len(self.data))[self.global_rank :: self.trainer.world_size]
        memberships = self.progress.behind[rows].neg().softmax(1).to(self.device)
        self._count(rows.to(self.device), torch.full_like(memberships[:, 0], value), memberships)
        return value

    def on_train_epoch_end(self) -> None:
        if self.progress is not None and self.progress.finished:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["refinement"] = {
            "variational_vector": self.variational_vector,
            "final_bounds": self.final_bounds and tuple(self.final_bounds),
            "progress": self.progress and vars(self.progress),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["refinement"]
        self.variational_vector = saved["variational_vector"]
        self.final_bounds = saved["final_bounds"] and Bounds(*saved["final_bounds"])
        self.progress = saved["progress"] and Progress(**saved["progress"])
        if self.progress is not None and self.progress.finished:
            self.trainer.should_stop = True

"""The LightningModule: the mixture, its guide, the ELBO step and the refinement step."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from torch import Tensor
from torch.nn import ModuleList
from torch.optim import SGD, Optimizer

from lit_mssm.data.batch import Batch
from lit_mssm.errors import FitWarning, InputError
from lit_mssm.guides.roulette import Roulette
from lit_mssm.inference.variational.elbo import Bounds, build_guide, cluster_bounds
from lit_mssm.kernels.targets import compile_ahead
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.refinement import begin_refinement, refinement_epoch
from lit_mssm.optimize.state import State
from lit_mssm.results.migrations import begin_auto_again, current_progress, make_room_for
from lit_mssm.runtime.cores import at_most_threads
from lit_mssm.runtime.parallel import across_ranks
from lit_mssm.runtime.randomness import seeded
from lit_mssm.training import graphs
from lit_mssm.training.datamodule import SeriesDataModule
from lit_mssm.training.graphs import Graphs
from lit_mssm.training.metrics import Contingency, SeriesMeans
from lit_mssm.training.monitoring import Monitor
from lit_mssm.training.optimizers import build_optimizers
from lit_mssm.training.reseeding import Reseeding
from lit_mssm.training.safeguards import NonFiniteGuard
from lit_mssm.training.stages import CyclicalThenDecayingRate, EntropyAnnealing, FineTune
from lit_mssm.training.starting import calibrate_without_guess, start_mixture, step_rule_for
from lit_mssm.training.state import MixtureState

MAX_CLASSES = 1000  # more labels than this are ids, and their confusion matrix is no use
STEPS_PER_THREAD = 1000  # of a batch; on fewer, waking a thread costs more than it saves
WARM_UP_PARTS = 4  # for the first quarter of the cyclical stage, the guide has no random effects


class MixtureModule(MixtureState):
    """Optimisation is manual: the stages use different optimisers, and the last one uses none.

    It brings its callbacks to any Trainer. They set `alpha` and the rates, and drop the gradients
    of what is frozen. `fitting.to_fit` makes the result of a trained module.

    >>> from lit_mssm.settings import Settings
    >>> settings = Settings().updated({"model.family": "linear", "data.simulation.sizes": [4]})
    >>> module = MixtureModule(SeriesDataModule(settings))
    >>> module.stage, module.finished
    ('cyclical', False)
    """

    log_anchor: Tensor
    classes: Tensor
    lengths: Tensor
    graphs: Graphs | None = None  # while it trains on a GPU

    def __init__(self, source: SeriesDataModule) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings, self.schedule, self.data = (
            source.settings,
            source.schedule,
            source.everything,
        )
        self.series = source.series
        self.seed, model = self.settings.seed_everything, self.settings.model
        self.mixture = Mixture(source.family, model.n_clusters, model.fixed, model.shared)
        with seeded(self.seed, "start"):
            self.guide = build_guide(source.family, model.n_clusters, self.settings.guide)
            if self.guide is not None:
                self.guide.calibrate(self.data[torch.randperm(len(self.data))[:2000]].clipped())
            log_anchor = start_mixture(self.mixture, self.data, self.settings.training)
            if self.guide is not None and self.settings.training.start == "data":
                calibrate_without_guess(self.guide, self.mixture, self.data, log_anchor.argmax(1))
        self.start_vector = self.mixture.vector().detach()
        self.register_buffer("log_anchor", log_anchor, persistent=False)
        self.register_buffer("lengths", self.data.lengths.clone(), persistent=False)
        self.register_buffer("nudge", torch.zeros_like(log_anchor))

        names, classes = np.unique(
            source.series.labels or [""] * len(self.data), return_inverse=True
        )
        self.register_buffer("classes", torch.as_tensor(classes), persistent=False)
        labelled = source.series.labels is not None and len(names) <= MAX_CLASSES
        self.contingency = Contingency(len(names), model.n_clusters) if labelled else None
        self.means = SeriesMeans(1 + model.n_clusters)

        self.monitor, self.reseeding = Monitor(), Reseeding()
        self.guard = NonFiniteGuard(source.series.ids)

        self.alpha, self.rate, self.n_epochs_done = 0.0, 0.0, 0
        self.variational_vector: Tensor | None = None
        self.final_bounds: Bounds | None = None
        self.progress: State | None = None

    @property
    def finished(self) -> bool:
        """Whether the last stage has come to its own end."""
        refined = self.progress is not None and self.progress.finished
        return refined or self.n_epochs_done >= self.schedule.n_epochs

    def configure_callbacks(self) -> list[Callback]:
        stages = [EntropyAnnealing(), CyclicalThenDecayingRate(), FineTune()]
        return [*stages, self.guard, self.monitor, self.reseeding]

    def setup(self, stage: str) -> None:
        trainer, n_epochs = self.trainer, self.schedule.n_epochs
        if trainer.precision != "32-true":
            raise InputError("the Trainer's precision cannot be set: each family sets its own")
        if 0 <= (trainer.max_epochs or 0) < n_epochs:
            warnings.warn(
                f"The Trainer stops after {trainer.max_epochs} of the stages' {n_epochs} epochs. "
                "To shorten every stage instead, put trainer.max_epochs in the settings.",
                FitWarning,
                stacklevel=1,
            )
        for metric in (self.means, self.contingency):
            if metric is not None:  # a host program's own ranks may be fitting other things
                metric._to_sync = self.distributed
        # Ours go first, so that the user's see this step's rate and this epoch's metrics.
        ours = {type(callback) for callback in self.configure_callbacks()}
        trainer.callbacks.sort(key=lambda callback: type(callback) not in ours)  # type: ignore[attr-defined]

    def configure_optimizers(self) -> list[Optimizer]:
        return build_optimizers(self.mixture, self.guide, self.settings.training.optimizer)

    def training_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        if self.stage == "refine":
            self.zero_grad()
            self._step_optimizers()  # moves nothing, but ModelCheckpoint waits for `global_step`
            return {"log_likelihood": self._refine()}
        with at_most_threads(len(batch) * batch.n_steps // STEPS_PER_THREAD):
            return self._variational_step(batch, batch_idx)

    def _variational_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        # A rank without a share still takes part in the gradient exchange, with weight zero.
        rank, n_ranks = self.global_rank, self.trainer.world_size
        share = slice(rank, None, n_ranks) if rank < len(batch) else slice(1)
        own, n_counted = batch[share], len(range(rank, len(batch), n_ranks))
        noise = uniform = None
        if self.guide is not None:
            with seeded(self.seed, "noise", self.current_epoch, batch_idx, device=self.device):
                noise = self.guide.draw_noise(self.settings.training.n_samples, batch)[:, :, share]
                if self.settings.training.skip_below:
                    uniform = torch.rand(len(batch), self.mixture.n_clusters, device=self.device)[
                        share
                    ]
        # Random effects would follow an untrained guide's paths wherever they went.
        untrained = self.current_epoch < self.schedule.lengths[0] // WARM_UP_PARTS
        variant = n_counted, n_ranks / len(batch), untrained and bool(self.mixture.family.variation)
        alpha = torch.full((), self.alpha, dtype=torch.float64, device=self.device)
        inputs = [noise, uniform, alpha, self.log_anchor[own.index], self.nudge[own.index]]
        inputs += vars(own).values()
        objective = partial(self._objective, *variant)
        if self.graphs is None:
            loss, elbo, memberships, is_sound = objective((self.mixture, self.guide), inputs)
        else:
            loss, elbo, memberships, is_sound = self.graphs(objective, inputs, variant)

        self.zero_grad()
        self.manual_backward(loss)
        moving = [parameter for parameter in self.parameters() if parameter.grad is not None]
        norm = torch.nn.utils.clip_grad_norm_(
            moving, self.settings.training.gradient_clip, foreach=True
        )
        # The ranks hold the same gradient by now, so they all take the step or all skip it.
        if not norm.isfinite():
            return {"finite": False, "failed_rows": own.index[~is_sound]}
        self._step_optimizers()
        elbo = elbo * self.lengths[own.index] / own.lengths  # a window stands for its whole series
        self._count(own.index[:n_counted], elbo[:n_counted], memberships[:n_counted])
        return {"finite": True}

    def _objective(
        self, n_counted: int, weight: float, typical: bool, networks: Any, inputs: Sequence[Any]
    ) -> tuple[Tensor, ...]:
        """Return the loss; and each series' ELBO, its memberships, and whether they are finite."""
        (mixture, guide), (noise, uniform, alpha, log_anchor, nudge, *parts) = networks, inputs
        roulette = None if uniform is None else Roulette(uniform, self.settings.training.skip_below)
        bounds = cluster_bounds(mixture, guide, Batch(*parts), noise, typical, roulette)
        log_q = bounds._replace(joint=bounds.joint + nudge).log_memberships(alpha, log_anchor)
        loss = -weight * bounds.objective(log_q, alpha, log_anchor)[:n_counted].sum()
        with torch.no_grad():
            return loss, bounds.objective(log_q), log_q.exp(), bounds.joint.isfinite().all(1)

    def _step_optimizers(self) -> None:
        active = self.trainer.optimizers
        if isinstance(active[0], SGD):
            active = active[:1] if self.stage == "cyclical" else active[1:]
        # `global_step` counts the steps of Lightning's wrappers, so one of them steps per batch.
        wrappers = self.optimizers()
        wrappers = wrappers if isinstance(wrappers, list) else [wrappers]
        wrappers[self.trainer.optimizers.index(active[0])].step()
        for optimizer in active[1:]:
            optimizer.step()

    def _count(self, rows: Tensor, objective: Tensor, memberships: Tensor) -> None:
        self.means.update(torch.cat([objective[:, None], memberships], 1))
        if self.contingency is not None:
            self.contingency.update(memberships.argmax(1), self.classes[rows])

    def close_variational_stages(self) -> Bounds:
        """Keep the ELBO and its parameters, from which refinement moves on."""
        if self.final_bounds is None:
            self.final_bounds = self.bounds_of(self.data, "elbo")
            self.variational_vector = self.mixture.vector().detach().cpu()
        return self.final_bounds

    @torch.no_grad()
    def _refine(self) -> float:
        settings = replace(self.settings.refine, max_epochs=self.schedule.lengths[-1])
        objective = Objective(self.mixture, self.data, settings, self.seed)
        bounds, rule = self.close_variational_stages(), step_rule_for(self.mixture.family)
        n_left = self.schedule.n_epochs - self.current_epoch - 1
        with across_ranks(self.trainer.world_size > 1):
            state = self.progress or begin_refinement(
                objective, rule, bounds.joint, self.start_vector
            )
            self.progress, value = refinement_epoch(objective, rule, state, n_left)
        rows = torch.arange(len(self.data))[self.global_rank :: self.trainer.world_size]
        memberships = self.progress.memberships[rows].to(self.device)
        self._count(rows.to(self.device), torch.full_like(memberships[:, 0], value), memberships)
        return value

    def on_train_start(self) -> None:
        self.trainer.should_stop |= self.finished
        if self.guide is not None:
            compile_ahead(self.device, self.mixture.family.dtype)
            if graphs.can_capture(self.device):
                self.graphs = Graphs(ModuleList([self.mixture, self.guide]), [self.mixture.family])

    def on_train_end(self) -> None:
        self.graphs = None

    def on_train_epoch_end(self) -> None:
        self.n_epochs_done = self.current_epoch + 1
        self.trainer.should_stop |= self.finished

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.n_epochs_done > self.current_epoch:
            # Record the start of the next epoch, so that a resume neither skips nor repeats a hook.
            loop = checkpoint["loops"]["fit_loop"]
            for counts in loop["epoch_progress"].values():
                counts.update(dict.fromkeys(counts, self.n_epochs_done))
            batches = loop["epoch_loop.batch_progress"]
            batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
        checkpoint["refinement"] = {
            "variational_vector": self.variational_vector,
            "final_bounds": self.final_bounds and tuple(self.final_bounds),
            "progress": self.progress and self.progress.plain(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        begin_auto_again(checkpoint, self.mixture)
        make_room_for(self.mixture, checkpoint["state_dict"], "mixture.")
        saved = checkpoint["refinement"]
        self.variational_vector = saved["variational_vector"]
        self.final_bounds = saved["final_bounds"] and Bounds(*saved["final_bounds"])
        progress = saved["progress"]
        self.progress = progress and State.from_plain(
            current_progress(progress, self.schedule.lengths[-1])
        )
        epochs = checkpoint["loops"]["fit_loop"]["epoch_progress"]
        self.n_epochs_done = epochs["current"]["processed"]
        # A Trainer restores these as well, but `load_from_checkpoint` does not.
        for callback in self.configure_callbacks():
            if state := checkpoint.get("callbacks", {}).get(callback.state_key):
                callback.load_state_dict(state)

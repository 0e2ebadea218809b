"""What the callbacks see of the module, which imports them and so cannot be imported by them."""

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.guides.guide import Guide
from lit_mssm.inference.variational.elbo import Bounds, bounds_of_all
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import across_ranks
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.training.metrics import Contingency, SeriesMeans
from lit_mssm.training.schedule import Schedule, Stage


class MixtureState(LightningModule):
    """The base of `MixtureModule`. A callback of your own may read all of it.

    >>> from lightning.pytorch import Callback
    >>> class ShowWeights(Callback):
    ...     def on_train_epoch_end(self, trainer, module: MixtureState):
    ...         print(module.stage, module.mixture.log_weights.exp())
    """

    mixture: Mixture
    guide: Guide | None
    data: Batch  # every series
    schedule: Schedule
    seed: int
    alpha: float
    rate: float
    nudge: Tensor  # (series, cluster): nats added to the bounds in q(z), by `Reseeding`
    means: SeriesMeans  # of this epoch: the objective, then the memberships
    contingency: Contingency | None

    @property
    def stage(self) -> Stage:
        return self.schedule.stage(self.current_epoch)

    @property
    def distributed(self) -> bool:
        return self._trainer is not None and self.trainer.world_size > 1

    def bounds_of(self, data: Batch, *stream: int | str) -> Bounds:
        if self.guide is not None and self.distributed:
            # Running statistics differ between ranks, and only the first rank's are saved.
            for buffer in self.guide.buffers():
                torch.distributed.broadcast(buffer, 0)
        with across_ranks(self.distributed):
            # One draw per series will do, unless there are too few to average its noise out.
            seed, n_samples = derive_seed(self.seed, *stream), max(1, 32 // len(data))
            return bounds_of_all(self.mixture, self.guide, data, seed, n_samples)

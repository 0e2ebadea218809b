"""Which stage an epoch belongs to, and the annealing strength and the rate at any point."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from lit_mssm.settings import AnnealingSettings, Settings, TrainingSettings

Stage = Literal["cyclical", "decay", "fine-tune", "refine"]
STAGES: tuple[Stage, ...] = ("cyclical", "decay", "fine-tune", "refine")


@dataclass(frozen=True)
class Schedule:
    """Epochs count from 0. Everything follows from the epoch, so a resume needs no state.

    >>> schedule = Schedule.of(Settings().updated({"trainer.max_epochs": 28}), n_series=100)
    >>> schedule.lengths, schedule.stage(9)
    ((9, 6, 1, 12), 'decay')
    """

    training: TrainingSettings
    lengths: tuple[int, ...]  # of the stages, in epochs
    steps_per_epoch: int

    @classmethod
    def of(cls, settings: Settings, n_series: int) -> "Schedule":
        training = settings.training
        lengths = (
            training.cyclical_epochs,
            training.decay_epochs,
            training.fine_tune_epochs,
            settings.refine.max_epochs,
        )
        total: int | None = settings.trainer.get("max_epochs")
        if total is not None and any(lengths):
            factor, annealing = total / sum(lengths), training.annealing
            training = replace(
                training,
                cycle_epochs=max(1, round(training.cycle_epochs * factor)),
                annealing=AnnealingSettings(
                    annealing.alpha,
                    round(annealing.start * factor),
                    math.ceil(annealing.end * factor),
                ),
            )
            return cls(training, _apportion(lengths, total), _steps(training, n_series))
        return cls(training, lengths, _steps(training, n_series))

    @property
    def n_epochs(self) -> int:
        return sum(self.lengths)

    def first_epoch(self, stage: Stage) -> int:
        return sum(self.lengths[: STAGES.index(stage)])

    def stage(self, epoch: int) -> Stage:
        return next(stage for stage in reversed(STAGES) if epoch >= self.first_epoch(stage))

    def alpha(self, epoch: int) -> float:
        """The paper's alpha_n, whose epochs n count from 1."""
        annealing, n = self.training.annealing, epoch + 1
        if n >= annealing.end:
            return 0.0
        if n < annealing.start:
            return annealing.alpha
        return annealing.alpha * (annealing.end - n) / (annealing.end - annealing.start)

    def rate(self, epoch: int, step: int) -> float:
        """Triangular cycles, then a straight decay, then constant."""
        training, stage = self.training, self.stage(epoch)
        if stage == "cyclical":
            height = self._height(epoch, step)
            return training.min_rate + height * (training.max_rate - training.min_rate)
        if stage == "decay":
            position = epoch - self.first_epoch(stage) + step / self.steps_per_epoch
            left = 1 - position / self.lengths[1]
            return training.final_rate + left * (training.decay_rate - training.final_rate)
        return training.final_rate

    def momentum(self, epoch: int, step: int) -> float:
        """SGD's, which falls as the rate rises."""
        lowest, highest = self.training.min_momentum, self.training.max_momentum
        return highest - self._height(epoch, step) * (highest - lowest)

    def _height(self, epoch: int, step: int) -> float:
        """From 0 at the ends of a cycle to 1 in its middle."""
        cycles = (epoch + step / self.steps_per_epoch) / self.training.cycle_epochs
        return 1 - abs(2 * (cycles % 1) - 1)


def _steps(training: TrainingSettings, n_series: int) -> int:
    return training.steps_per_epoch or math.ceil(n_series / training.batch_size)


def _apportion(lengths: tuple[int, ...], total: int) -> tuple[int, ...]:
    """Whole numbers in proportion that sum to `total`; no stage vanishes while there is room."""
    exact = [length * total / sum(lengths) for length in lengths]
    room = total >= sum(map(bool, lengths))
    shares = [max(int(share), int(room and share > 0)) for share in exact]
    while sum(shares) > total:
        shares[shares.index(max(shares))] -= 1
    while sum(shares) < total:
        shares[max(range(len(shares)), key=lambda stage: exact[stage] - shares[stage])] += 1
    return tuple(shares)

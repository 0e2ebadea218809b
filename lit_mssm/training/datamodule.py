"""Simulated or loaded series, served as random batches of windows."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from lightning.pytorch import LightningDataModule

from lit_mssm.auto.choosing import choose_model
from lit_mssm.data.batch import Batch
from lit_mssm.data.levels import check_categorical
from lit_mssm.data.recorded import with_recorded_times
from lit_mssm.data.series import SeriesSet
from lit_mssm.data.staggered import aligned_if_staggered, from_first_values
from lit_mssm.data.transforms import transformed
from lit_mssm.errors import InputError
from lit_mssm.families.freedoms import family_for
from lit_mssm.families.reading import read_for
from lit_mssm.families.registry import Family
from lit_mssm.families.synthetic import simulate
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.kalman.backend import KalmanBackend
from lit_mssm.io.read import read_series
from lit_mssm.models.checker_paths import check_paths
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.timing import takes_uneven_times
from lit_mssm.models.validation import check_covariates, checked_batch
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import Settings
from lit_mssm.training.schedule import Schedule

FROM_THE_BEGINNING = 0.25  # share of windows, which alone teach the initial state


def given_series(settings: Settings, series: SeriesSet | None, family: Family | None) -> SeriesSet:
    """Return `series`, or else those that `settings` read or simulate, after their transform."""
    if series is None and settings.data.path:
        series = read_for(settings.model, read_series, settings.data, family)
    elif series is None:
        series = simulate(settings, family)[0]
    return transformed(series, settings.data.transform)


class SeriesDataModule(LightningDataModule):
    """Every rank draws the same batches, from the seed and the epoch, and takes its share of each.

    No sampler pads with duplicates, and the number of ranks does not change what is learned.

    Args:
        settings: Says what to load or simulate, unless `series` is given.
        series: Series already in memory.
        family: A family's class, in place of the name in `settings`.

    Example:
        >>> settings = Settings().updated({"data.simulation": {"sizes": [4, 3], "length": 10}})
        >>> SeriesDataModule(settings).series.values.shape
        (7, 10, 1)
    """

    def __init__(
        self, settings: Settings, series: SeriesSet | None = None, family: Family | None = None
    ) -> None:
        super().__init__()
        series = given_series(settings, series, family)
        if settings.model.n_clusters > len(series):
            raise InputError(
                f"cannot find {settings.model.n_clusters} clusters among {len(series)} series; "
                "lower model.n_clusters"
            )
        check_covariates(series)
        check_categorical(series, settings.data.categorical or ())
        self.as_given = series  # before the chosen family has put them on its clock
        self.choice = choose_model(settings, series, family)
        settings, family = self.choice.settings, self.choice.family
        profile = replace(DataProfile.of(series), learned=self.choice.learned)
        self.family = family_for(settings.model, profile, family)
        if series.row_times is None and takes_uneven_times(self.family):
            series = with_recorded_times(series, settings.data)
        if settings.data.time_origin is None and not settings.data.simulates(series):
            series = aligned_if_staggered(series, self.family.time_zero_may_move)
        series = from_first_values(series)
        if series.row_times is not None:
            self.family = family_for(settings.model, DataProfile.of(series), family)
        self.settings, self.series = settings, series
        self.everything = checked_batch(self.family, series)
        if self.family.priors and not settings.refine.max_epochs:
            raise InputError("priors act in refinement, so refine.max_epochs cannot be 0")
        backend = choose_backend(self.family)
        is_exact = isinstance(backend, ExactBackend) and type(backend) is not KalmanBackend
        if not self.family.has_smooth_states:
            model = settings.model
            defaults = Mixture(self.family, model.n_clusters, model.fixed, model.shared)
            check_paths(defaults, series, self.everything, "the default parameters")
        if not (is_exact or self.family.has_smooth_states or settings.refine.max_epochs):
            raise InputError(
                "whole-number and simulated states have no variational stages, so "
                "refine.max_epochs cannot be 0"
            )
        if (is_exact or not self.family.has_smooth_states) and settings.refine.max_epochs:
            # Without a guide the likelihood is the ELBO, and refinement climbs that far sooner.
            stages = "cyclical_epochs", "decay_epochs", "fine_tune_epochs"
            settings = settings.updated({"training": dict.fromkeys(stages, 0)})
        self.schedule = Schedule.of(settings, len(series))

    def train_dataloader(self) -> "EpochBatches":
        return EpochBatches(self)

    def batches(self, epoch: int) -> Iterator[Batch]:
        training, data, stage = self.settings.training, self.everything, self.schedule.stage(epoch)
        if stage == "refine":
            yield data[:0]  # one step, which draws its own subsample of the series
            return
        generator = torch.Generator().manual_seed(
            derive_seed(self.settings.seed_everything, "batches", epoch)
        )
        wanted = self.schedule.steps_per_epoch * training.batch_size
        n_passes = -(-wanted // len(data)) if training.steps_per_epoch else 1
        order = torch.cat([torch.randperm(len(data), generator=generator) for _ in range(n_passes)])
        width = training.window or data.n_steps
        for rows in order[:wanted].split(training.batch_size):
            place, choice = torch.rand(2, len(rows), generator=generator)
            starts = (place * (data.lengths[rows] - width + 1).clamp(min=1)).long()
            moved = (choice > FROM_THE_BEGINNING) & (stage != "fine-tune")
            yield data.windows(rows, starts * moved, width)


class EpochBatches:
    """Asks the trainer for the epoch only when the first batch is wanted, as a resume needs.

    >>> settings = Settings().updated({"data.simulation": {"sizes": [4, 3], "length": 10}})
    >>> len(EpochBatches(SeriesDataModule(settings))) == settings.training.steps_per_epoch
    True
    """

    def __init__(self, source: SeriesDataModule) -> None:
        self.source = source

    def __len__(self) -> int:
        return self.source.schedule.steps_per_epoch

    def __iter__(self) -> Iterator[Batch]:
        assert self.source.trainer is not None
        yield from self.source.batches(self.source.trainer.current_epoch)

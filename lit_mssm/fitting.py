"""The one way to fit, which the command line, the sweep and the estimator share."""

import copy
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from lit_mssm.auto.contest import KEEP, auto_fits_better
from lit_mssm.concluding import Trained, conclude
from lit_mssm.data.series import SeriesSet
from lit_mssm.diagnostics.problem import Problem
from lit_mssm.families.code import code_digests
from lit_mssm.families.registry import Family
from lit_mssm.inference.backends import choose_backend
from lit_mssm.kernels.targets import SWITCH
from lit_mssm.report.page import write_results
from lit_mssm.results.fingerprints import decisive_settings, fingerprint
from lit_mssm.results.fit import Fit
from lit_mssm.results.folder import (
    as_begun,
    check_room,
    claimed,
    request_digest,
    run_manifest,
    stop_if_answered,
)
from lit_mssm.results.manifest import CONFIG, Manifest
from lit_mssm.results.rescoring import choose_at_one_fidelity
from lit_mssm.results.selection import Candidate
from lit_mssm.runtime.cores import within_usable_cores
from lit_mssm.runtime.files import write_text
from lit_mssm.runtime.launch import alone, declines_ranks
from lit_mssm.runtime.parallel import across_ranks, check_same_job, on_first_rank
from lit_mssm.settings import Settings
from lit_mssm.training.checkpoints import latest_checkpoint
from lit_mssm.training.datamodule import SeriesDataModule, given_series
from lit_mssm.training.module import MixtureModule
from lit_mssm.training.monitoring import OnProgress
from lit_mssm.training.trainer import build_trainer, join_ranks, placed, quiet_libraries, train

_HARDWARE = ("accelerator", "devices", "num_nodes", "strategy", "max_epochs")


def fit_mixture(
    settings: Settings,
    series: SeriesSet | None = None,
    *,
    family: Family | None = None,
    folder: Path | None = None,
    overwrite: bool = False,
    report: bool = True,
    on_data: Callable[[SeriesSet], None] | None = None,
    on_progress: OnProgress | None = None,
) -> Fit:
    """Train, refine and score. Under DDP every rank calls this alike, and the first one writes.

    Args:
        settings: The whole recipe.
        series: In place of the file or simulation in `settings`.
        family: A class, in place of the name in `settings`.
        folder: Where to keep the run; an unfinished one there is resumed. None writes nothing.
        overwrite: Replace whatever run the folder holds.
        report: Write report.html too.
        on_data: Called once the series are read.
        on_progress: Called after each epoch.

    Raises:
        AlreadyFinished: The folder holds this very run, complete.
        Interrupted: SIGTERM, SIGUSR1 or Ctrl-C came during training, and a checkpoint was saved.
            As `OutOfTime`: so it was at `trainer.max_time`.
    """
    with quiet_libraries(), within_usable_cores(), ExitStack() as stack:
        if declines_ranks(settings.trainer):
            stack.enter_context(alone())
        if folder is not None:
            check_room(folder, settings)
            settings = settings if overwrite else as_begun(settings, folder)
        given, request = given_series(settings, series, family), None
        if folder is not None and family is None and settings.model.family == "auto":
            request = request_digest(settings, given)
            if not overwrite:  # before the search for a model, which takes seconds
                stop_if_answered(folder, request)
        source = SeriesDataModule(settings, given, family)
        if on_data is not None:
            on_data(source.series)
        source = settled(source, settings, on_progress)
        sentence, is_counted = source.choice.sentence, not settings.model.n_clusters
        if source.choice.count_is_open:
            count = _count_by_bic(source, on_progress)
            sentence = f"{sentence} BIC chose {count} cluster{'s' * (count > 1)}."
            counted = source.settings.updated({"model.n_clusters": count})
            source = SeriesDataModule(counted, source.series)
        settings = source.settings
        module = MixtureModule(source)
        module.monitor.on_progress = on_progress
        trainer = build_trainer(
            placed(settings, source.series), source.schedule.n_epochs, [], folder
        )

        def open_folder() -> tuple[Manifest | None, Path | None]:
            if folder is None:
                return None, None
            code = code_digests(type(source.family))
            wanted = replace(run_manifest(folder, settings, source.series, code), request=request)
            manifest = stack.enter_context(claimed(folder, wanted, overwrite))
            write_text(folder / CONFIG, settings.shareable().to_yaml())
            return manifest, latest_checkpoint(folder, manifest.run_id)

        def job() -> dict[str, Any]:
            origin = settings if series is None else Settings()  # given series are not simulated
            return decisive_settings(settings) | {
                "the family": type(source.family).__qualname__,
                "the data's digest": fingerprint(origin, source.series),
                SWITCH: os.environ.get(SWITCH),  # it changes the random numbers
                "the output": folder and str(folder.resolve()),
            }

        join_ranks(trainer)
        with across_ranks(trainer.world_size > 1):
            check_same_job(job)
            manifest, checkpoint = on_first_rank(open_folder)
        train(trainer, module, source, checkpoint, manifest.run_id if manifest else None)

        if on_progress is not None:
            on_progress("scoring", 1.0, "")
        fit = to_fit(module.to(trainer.strategy.root_device))
        if is_counted and (count := _n_occupied(fit)) < settings.model.n_clusters:
            fit, sentence = _without_empty(source, count, on_progress)
        if sentence:
            fit.summary["model_choice"] = sentence
        if folder is not None and manifest is not None and trainer.is_global_zero:
            write_results(fit, folder, manifest, report)
        return fit


def fitted_likelihood(settings: Settings, series: SeriesSet, family: Family | None) -> float:
    """Return the summed log-likelihood of a fit, without its errors, checks or files."""
    with quiet_libraries(), within_usable_cores(), alone():
        source = SeriesDataModule(_unlogged(settings), series, family)
        module = MixtureModule(source)
        trainer = build_trainer(placed(source.settings, series), source.schedule.n_epochs, [], None)
        train(trainer, module, source, None, None)
        mixture, state = module.to(trainer.strategy.root_device).mixture, module.progress
        backend = choose_backend(
            mixture.family, *((*state.fidelity[:2], state.sites) if state else ())
        )
        found = backend.likelihood(mixture, module.data, None, settings.seed_everything)
        return float(found.per_series.clamp(min=-1e9).sum())


def settled(
    source: SeriesDataModule, asked: Settings, on_progress: OnProgress | None = None
) -> SeriesDataModule:
    """Return `source`, or take its whole numbers back to `auto` if that fits them better."""

    def summary_of(settings: Settings, series: SeriesSet) -> dict[str, Any]:
        return fit_mixture(_unlogged(settings), series, on_progress=on_progress).summary

    if not source.choice.is_contested:
        return source
    if auto_fits_better(asked, source.settings, source.as_given, summary_of):
        return SeriesDataModule(asked.updated(KEEP), source.as_given)
    return source


def _unlogged(settings: Settings) -> Settings:
    """Return the settings for a further fit on the same hardware, without loggers or callbacks."""
    return replace(settings, trainer={k: v for k, v in settings.trainer.items() if k in _HARDWARE})


def _count_by_bic(source: SeriesDataModule, on_progress: OnProgress | None, most: int = 8) -> int:
    """Add clusters for as long as the BIC falls. These fits write nothing."""
    fits: dict[str, Fit] = {}
    for count in range(1, min(most, len(source.series)) + 1):
        fits[str(count)] = _refit(source, count, on_progress)
        candidates = [Candidate(m, fit.summary, fit.assignment.clusters) for m, fit in fits.items()]
        if (best := choose_at_one_fidelity(candidates, fits.__getitem__)["n_clusters"]) < count:
            break
    return best


def _without_empty(
    source: SeriesDataModule, count: int, on_progress: OnProgress | None
) -> tuple[Fit, str]:
    """Return a fit of at most `count` clusters, none of them empty, and what to say of it."""
    fit = _refit(source, count, on_progress)
    if _n_occupied(fit) < count:
        return _without_empty(source, _n_occupied(fit), on_progress)
    sentence = f"The series fall into {count} cluster{'s' * (count > 1)}; any more stayed empty."
    return fit, f"{sentence} {fit.summary.get('model_choice', '')}".rstrip()


def _n_occupied(fit: Fit) -> int:
    return sum(cluster["size"] > 0 for cluster in fit.summary["clusters"])


def _refit(source: SeriesDataModule, count: int, on_progress: OnProgress | None) -> Fit:
    """Fit the chosen model with `count` clusters, and write nothing."""
    changes = {"model.n_clusters": count, "model.options": source.choice.options}
    settings = _unlogged(source.settings).updated(changes)
    return fit_mixture(
        settings, source.series, family=source.choice.family, on_progress=on_progress
    )


def to_fit(module: MixtureModule) -> Fit:
    """Score a trained module, on the device that it is on. Under DDP every rank calls this.

    The module is left as it is, so it can be trained further.
    """
    vector = module.variational_vector
    trained = Trained(
        copy.deepcopy(module.mixture),
        copy.deepcopy(module.guide),
        module.mixture.vector().detach().cpu() if vector is None else vector,
        module.final_bounds or module.bounds_of(module.data, "elbo"),
        module.progress,
        list(module.monitor.history),
        list(module.reseeding.moves),
        module.guard.n_skipped,
        None if module.finished else _cut_short(module),
    )
    with across_ranks(module.distributed):
        return conclude(module.settings.shareable(), module.series, module.data, trained)


def _cut_short(module: MixtureModule) -> Problem:
    facts = (
        f"Training was stopped after {module.n_epochs_done} of {module.schedule.n_epochs} "
        "epochs, by a callback or a limit of the Trainer such as max_time. The estimates have "
        "not converged, and their errors are missing or provisional."
    )
    return Problem("cut_short", facts)

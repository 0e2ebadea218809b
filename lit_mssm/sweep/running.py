"""Fit a grid of models and restarts, each cell in a run folder of its own."""

import importlib
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import AlreadyFinished, InputError, LitMssmError
from lit_mssm.families.code import code_digests
from lit_mssm.fitting import fit_mixture, settled
from lit_mssm.models.mixture import Mixture
from lit_mssm.results.family_changes import check_same_family
from lit_mssm.results.fingerprints import differences, fingerprint, same_data
from lit_mssm.results.folder import (
    RUN_FILES,
    WAY_OUT,
    as_begun,
    check_room,
    discard,
    is_finished,
    manifest_of,
    refuse_to_replace,
)
from lit_mssm.results.manifest import (
    BEST,
    CHOICE,
    FAILURE,
    NEEDLESS,
    PLAN,
    REPLICATES,
    Manifest,
    present,
    source_record,
)
from lit_mssm.runtime.files import write_json, write_text
from lit_mssm.runtime.launch import alone, asks_for_ranks
from lit_mssm.runtime.locks import locked
from lit_mssm.runtime.signals import OutOfTime
from lit_mssm.settings import Settings
from lit_mssm.sweep.choice import EDITING, clear_choice
from lit_mssm.sweep.finished import gather
from lit_mssm.sweep.grid import Cell, Plan
from lit_mssm.sweep.hardware import Slot, occupied, share_out
from lit_mssm.sweep.stopping import is_settled
from lit_mssm.sweep.workers import Event, run_jobs
from lit_mssm.training.additions import callbacks_from, loggers_from
from lit_mssm.training.datamodule import SeriesDataModule
from lit_mssm.training.monitoring import OnProgress
from lit_mssm.training.trainer import placed

# A fit imports these on the way; forked workers should find them loaded.
_LATE_IMPORTS = ("torch._decomp.decompositions_for_jvp", "torch.utils.tensorboard")


def run_sweep(
    settings: Settings,
    cells: Sequence[Cell],
    folder: Path,
    *,
    n_workers: int | None = None,
    overwrite: bool = False,
    fork: bool = False,
    stop_early: bool = False,
    on_start: Callable[[SeriesSet, list[Cell], list[Slot]], None] | None = None,
    on_event: Callable[[Event], None] | None = None,
) -> dict[str, str]:
    """Fit the cells that are not finished. Returns why each failed one failed, by name.

    Args:
        settings: What the cells share.
        cells: See `grid.grid`.
        folder: The sweep's own. One with the same settings and series is continued or extended.
        n_workers: Fits at a time. Default: one for each GPU, or else for each core.
        overwrite: Discard the sweep that the folder holds.
        fork: See `workers.run_jobs`.
        stop_early: Leave out the restarts if the first fit of each model settles the choice.
        on_start: Called with the series, the cells left to fit and the workers' slots.
        on_event: Called with the workers' news, and twice a second without any.

    Raises:
        OutOfTime: Every cell has had its turn, and `trainer.max_time` left some to be resumed.
    """
    fork = fork and sys.platform == "linux"
    share_out(settings.trainer, n_workers, len(cells))  # a mistake here shows before any reading
    check_sweep_room(folder, settings)
    settings = settings if overwrite else as_begun(settings, folder)
    job = _load_apart(settings, cells, on_event) if fork else load_job(settings, cells)
    settings, series, _ = job
    # From the whole grid: a resumed cell must have the threads it had, to round as it did.
    slots = share_out(placed(settings, series), n_workers, len(cells))
    failures: dict[str, str] = {}
    out_of_time = False
    with locked(folder):
        missing = enrol(job, cells, folder, overwrite)
        if on_start is not None:
            on_start(series, missing, slots)
        for module in _LATE_IMPORTS if fork and missing else ():
            with suppress(ImportError), warnings.catch_warnings(action="ignore"):
                importlib.import_module(module)
        for batch in _rounds(missing, folder, len(slots)) if stop_early else [missing]:
            jobs = {
                cell.name: partial(_fit_in_slot, settings, cell, series, folder, slots)
                for cell in batch
            }
            with closing(run_jobs(jobs, len(slots), fork)) as events:
                for event in events:
                    out_of_time |= event.kind == "stopped"
                    if event.kind == "failed":
                        failures[event.job] = event.value
                        record_failure(folder / event.job, event.value, event.details)
                    if on_event is not None:
                        on_event(event)
    if out_of_time:
        raise OutOfTime
    return failures


def _rounds(missing: list[Cell], folder: Path, n_slots: int) -> Iterator[list[Cell]]:
    """The first fit of each model, and then the restarts unless those fits make them needless."""
    plan, first = Plan.read(folder), [cell for cell in missing if cell.restart == 0]
    if first and n_slots >= len(missing):  # the restarts run beside them at no cost in time
        yield missing
        return
    yield first
    restarts = [cell for cell in missing if cell.restart]
    if restarts and is_settled(plan.cells, gather(folder, plan)[0]):
        manifest = manifest_of(folder)
        assert manifest is not None
        manifest.reserve(folder, [NEEDLESS])
        write_json(folder / NEEDLESS, [cell.name for cell in restarts])
    else:
        yield restarts


class Job(NamedTuple):
    """What all cells of a sweep share.

    Attributes:
        settings: In these `auto` has made its choice, so that cells differ only in what is swept.
        series: Read or simulated once, since a cell's options would change a simulation.
        family_code: See `families.code`.
    """

    settings: Settings
    series: SeriesSet
    family_code: dict[str, str] | None = None


def load_job(settings: Settings, cells: Sequence[Cell]) -> Job:
    """Read the series, and check the family on them."""
    count = 1 if settings.model.n_clusters else 0
    asked = settings.updated({"model.n_clusters": count})
    source = settled(SeriesDataModule(asked), asked)
    if source.choice.sentence:
        settings = source.settings.updated({"model.options": source.choice.options})
    # A mistake must show before --overwrite discards anything.
    last = SeriesDataModule(cells[-1].settings(settings), source.series)
    Mixture(
        last.family, last.settings.model.n_clusters, settings.model.fixed, settings.model.shared
    )
    loggers_from(settings.trainer.get("logger") or [])
    callbacks_from(settings.trainer.get("callbacks") or [])
    return Job(settings, source.series, code_digests(type(source.family)))


def enrol(job: Job, cells: Sequence[Cell], folder: Path, overwrite: bool = False) -> list[Cell]:
    """Add the cells to the folder's plan, unless it is another sweep's. Returns the unfinished."""
    plan = Plan(job.settings.shareable(), fingerprint(job.settings, job.series), list(cells))
    check_sweep_room(folder, job.settings)
    with locked(folder, EDITING, wait=True):
        manifest, earlier = manifest_of(folder), _earlier_plan(folder)
        for cell in set(cells) - set(earlier.cells if earlier else ()):
            if manifest_of(folder / cell.name):
                raise InputError(f"{folder / cell.name} holds a run that is not of this sweep")
            refuse_to_replace(folder / cell.name, None, (*RUN_FILES, FAILURE), job.settings)
        # A sweep that never began, as after a mistake in the settings, has nothing to lose.
        has_begun = earlier and any(manifest_of(folder / cell.name) for cell in earlier.cells)
        if manifest and earlier and not overwrite and (has_begun or not _conflict(earlier, plan)):
            if conflict := _conflict(
                replace(earlier, settings=as_begun(earlier.settings, folder)), plan
            ):
                raise InputError(f"{folder} holds a sweep {conflict}. {WAY_OUT}")
            if has_begun:
                check_same_family(manifest.family_code, job.family_code, folder, WAY_OUT)
            every = list(dict.fromkeys([*earlier.cells, *cells]))
            plan = replace(earlier, fingerprint=plan.fingerprint, cells=every)
        else:
            manifest = _begin_anew(job, folder, manifest, earlier)
        missing = [cell for cell in cells if not is_finished(folder / cell.name)]
        if missing and manifest.lists(NEEDLESS):
            (folder / NEEDLESS).unlink(missing_ok=True)
        if manifest.family_code and manifest.family_code != job.family_code and missing:
            replace(manifest, family_code=job.family_code).write(folder)
        # A finished sweep is left untouched, even if its fingerprint is of the older kind.
        if plan != earlier and (missing or earlier is None or plan.cells != earlier.cells):
            plan.write(folder)
    return missing


def check_sweep_room(folder: Path, settings: Settings) -> None:
    """Raise if a sweep in `folder` would replace its data, or any file that is not its own."""
    found = manifest_of(folder)
    if found and found.lit_mssm == "run":
        raise InputError(f"{folder} holds a single run, not a sweep. Choose another --out.")
    refuse_to_replace(folder, found, (PLAN, NEEDLESS, *CHOICE), settings)
    earlier = _earlier_plan(folder) if found else None
    for name in (BEST, *(cell.name for cell in (earlier.cells if earlier else ()))):
        check_room(folder / name, settings)


def _earlier_plan(folder: Path) -> Plan | None:
    return Plan.read(folder) if (folder / PLAN).exists() else None


def _begin_anew(job: Job, folder: Path, old: Manifest | None, plan: Plan | None) -> Manifest:
    """Discard the sweep that `old` and its `plan` list, and write the manifest of `job`."""
    if old is not None:
        clear_choice(folder, old)
        for path in present(folder, filter(old.lists, [REPLICATES])):
            path.unlink()
    for cell in plan.cells if plan else ():
        (folder / cell.name / FAILURE).unlink(missing_ok=True)
        discard(folder / cell.name)
    # best/ may be left, with files of the user's.
    files = dict.fromkeys([PLAN, *(old.files.keys() & {BEST, NEEDLESS} if old else ())])
    settings, source = (
        asdict(job.settings.shareable()),
        source_record(job.settings.data.path, folder),
    )
    manifest = Manifest("sweep", files, settings, family_code=job.family_code, source=source)
    manifest.write(folder)
    return manifest


def fit_cell(
    settings: Settings,
    cell: Cell,
    series: SeriesSet,
    folder: Path,
    on_progress: OnProgress | None = None,
) -> None:
    """In this process. `settings` and `folder` are the sweep's."""
    (folder / cell.name / FAILURE).unlink(missing_ok=True)
    with suppress(AlreadyFinished), alone(not asks_for_ranks(settings.trainer)):
        fit_mixture(
            cell.settings(settings),
            series,
            folder=folder / cell.name,
            on_progress=on_progress,
            report=False,
        )


def record_failure(cell_folder: Path, reason: str, details: str = "") -> None:
    """For `select` to quote. The next attempt at the cell removes it."""
    with suppress(LitMssmError):  # the disk may be what failed
        write_text(cell_folder / FAILURE, f"{' '.join(reason.split())}\n{details}")


def _conflict(earlier: Plan, wanted: Plan) -> str:
    before, after = (plan.settings.updated({"model.n_clusters": 1}) for plan in (earlier, wanted))
    if changes := differences(before, after):
        return f"with other settings ({changes})"
    if not same_data(earlier.fingerprint, wanted.fingerprint):
        return f"on other data than {wanted.settings.data.path}"
    if len({cell.state_dim is None for cell in (*earlier.cells, *wanted.cells)}) > 1:
        return f"{'without' if wanted.cells[0].options else 'with'} --state_dims"
    return ""


def _load_apart(
    settings: Settings, cells: Sequence[Cell], on_event: Callable[[Event], None] | None
) -> Job:
    """In a worker, since computing with torch here would make it unsafe to fork the others."""
    events = list(run_jobs({"": lambda *_: load_job(settings, cells)}, 1, fork=True))
    for event in events:
        if event.kind == "warning" and on_event is not None:
            on_event(event)
        if event.kind == "failed":
            raise InputError(event.details or event.value)
    return next(event.value for event in events if event.kind == "done")


def _fit_in_slot(
    settings: Settings,
    cell: Cell,
    series: SeriesSet,
    folder: Path,
    slots: list[Slot],
    number: int,
    on_share: Callable[[float], None],
) -> None:
    with occupied(slots[number]):
        placed = replace(settings, trainer=slots[number].trainer)
        fit_cell(placed, cell, series, folder, lambda _, share, __: on_share(share))

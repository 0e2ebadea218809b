"""The `sweep` verb."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.arguments import add_settings, settings_from
from lit_mssm.cli.fit import output_folder
from lit_mssm.cli.select import add_criterion, choose_and_show
from lit_mssm.errors import FitError, FitWarning, InputError, Interrupted
from lit_mssm.runtime.launch import asks_for_ranks, prepare_process, set_alone
from lit_mssm.settings import Settings
from lit_mssm.sweep.grid import Cell, grid, parse_range

if TYPE_CHECKING:
    from lit_mssm.data.series import SeriesSet
    from lit_mssm.sweep.hardware import Slot
    from lit_mssm.sweep.workers import Event


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--clusters", type=str, default="1-5", help="Numbers of clusters: 2-5, or 1,2,4-6.")
    add("--restarts", type=int, default=3, help="Fits of each model, from different seeds.")
    add(
        "--every_restart",
        action="store_true",
        help="Run the restarts even if the first fit of each model settles the choice.",
    )
    add("--state_dims", type=str, help="Values of model.options.state_dim to try as well: 1-4.")
    add(
        "--out",
        type=str,
        help="The sweep's folder; only what it lacks is fitted. Default: a new one under runs/.",
    )
    add("--workers", type=int, help="Fits at a time. Default: one per GPU, or else per core.")
    add("--overwrite", action="store_true", help="Discard the sweep in --out.")
    add_criterion(parser)
    add(
        "--plan",
        action="store_true",
        help="For job arrays: prepare --out, fit nothing, and print three lines: the numbers of "
        "the unfinished cells, the criterion and the family.",
    )
    add("--cell", type=int, help="For job arrays: fit only the cell of this number.")
    add_settings(parser)


def run(arguments: Namespace) -> None:
    settings, dims = settings_from(arguments), arguments.state_dims
    cells = grid(
        parse_range(arguments.clusters, "--clusters"),
        arguments.restarts,
        None if dims is None else parse_range(dims, "--state_dims"),
    )
    if "n_clusters" in arguments.given[0].get("model", {}):
        raise InputError("a sweep sets model.n_clusters itself; give the range with --clusters")
    if arguments.criterion == "bootstrap" and (dims or not 19 <= arguments.replicates <= 9999):
        raise InputError(
            "--criterion bootstrap takes 19 to 9,999 --replicates, and no --state_dims"
        )
    if (arguments.plan or arguments.cell is not None) and not arguments.out:
        raise InputError("--plan and --cell need --out")
    with output_folder(arguments, f"{settings.model.family}-sweep") as folder:
        if arguments.plan:
            _plan(settings, cells, folder, arguments)
        elif arguments.cell is not None:
            _fit_one(settings, cells, folder, arguments.cell)
        else:
            _fit_all(settings, cells, folder, arguments)


def _fit_all(settings: Settings, cells: list[Cell], folder: Path, arguments: Namespace) -> None:
    with prepare_process():
        from lit_mssm.cli.display import progress_bar
        from lit_mssm.sweep.running import run_sweep

    with progress_bar(settings.trainer.get("enable_progress_bar", True), threaded=False) as update:
        tally = _Tally(cells, folder, update)
        run_sweep(
            settings,
            cells,
            folder,
            n_workers=arguments.workers,
            overwrite=arguments.overwrite,
            fork=True,
            stop_early=not arguments.every_restart and arguments.criterion == "bic",
            on_start=tally.start,
            on_event=tally.note,
        )
    selection = choose_and_show(folder, arguments, settings.model.family)
    compared = [(row["n_clusters"], row["options"]) for row in selection["rows"]]
    if any((cell.n_clusters, cell.options) not in compared for cell in cells):
        raise FitError("every restart of some model failed, so the comparison is incomplete")


def _plan(settings: Settings, cells: list[Cell], folder: Path, arguments: Namespace) -> None:
    with prepare_process():
        from lit_mssm.runtime.locks import locked
        from lit_mssm.sweep.running import enrol, load_job

    job = load_job(settings, cells)
    with locked(folder):
        missing = set(enrol(job, cells, folder, arguments.overwrite))
    numbers = ",".join(str(number) for number, cell in enumerate(cells) if cell in missing)
    criterion = arguments.criterion + f" {arguments.replicates}" * (
        arguments.criterion == "bootstrap"
    )
    print(numbers, criterion, job.settings.model.family, sep="\n")


def _fit_one(settings: Settings, cells: list[Cell], folder: Path, number: int) -> None:
    """--overwrite is for --plan alone: every task of an array gets the same arguments."""
    if not 0 <= number < len(cells):
        raise InputError(f"--cell must be from 0 to {len(cells) - 1} for this grid, got {number}")
    with prepare_process():
        from lit_mssm.cli.display import progress_bar, say
        from lit_mssm.sweep.running import enrol, fit_cell, load_job, record_failure

    set_alone(not asks_for_ranks(settings.trainer))
    cell, job = cells[number], load_job(settings, cells)
    enrol(job, cells, folder)
    try:
        with progress_bar(settings.trainer.get("enable_progress_bar", True)) as update:
            fit_cell(job.settings, cell, job.series, folder, update)
    except Exception as error:
        if not isinstance(error, Interrupted):
            record_failure(folder / cell.name, str(error))
        raise
    say(f"Results are in {folder / cell.name}")


class _Tally:
    """One progress display for all workers."""

    def __init__(
        self, cells: list[Cell], folder: Path, update: Callable[[str, float, str], None]
    ) -> None:
        self.folder, self.update = folder, update
        self.shares = dict.fromkeys((cell.name for cell in cells), 1.0)
        self.n_done, self.n_failed = 0, 0

    def start(self, series: "SeriesSet", missing: list[Cell], slots: list["Slot"]) -> None:
        from lit_mssm.cli.display import say
        from lit_mssm.io.describe import describe

        self.shares |= dict.fromkeys((cell.name for cell in missing), 0.0)
        self.n_done = len(self.shares) - len(missing)
        say(describe(series))
        if missing:
            share = f"{len(missing)} of {len(self.shares)}"
            say(f"Fitting {share} in {self.folder}, {min(len(slots), len(missing))} at a time")
        else:
            say(f"{self.folder} already holds these fits, finished")

    def note(self, event: "Event") -> None:
        if event.kind == "warning":
            message = f"{event.job}: {event.value}" if event.job else event.value
            warnings.warn(message, FitWarning, stacklevel=1)
            return
        if event.kind == "progress":
            self.shares[event.job] = 0.9 * event.value  # the rest is the final scoring
        elif event.kind == "stopped":
            message = f"{event.job} reached trainer.max_time; it is saved, and can be resumed"
            warnings.warn(message, FitWarning, stacklevel=1)
        elif event.kind == "waiting":
            failed = f", {self.n_failed} failed" if self.n_failed else ""
            status = f"{self.n_done} of {len(self.shares)} done{failed}"
            self.update("sweep", sum(self.shares.values()) / len(self.shares), status)
        else:
            self.shares[event.job] = 1.0
            self.n_done += event.kind == "done"
            self.n_failed += event.kind == "failed"
            if event.kind == "failed":
                warnings.warn(f"{event.job} failed: {event.value}", FitWarning, stacklevel=1)

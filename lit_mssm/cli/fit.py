"""The `fit` verb."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.arguments import add_settings, settings_from
from lit_mssm.errors import AlreadyFinished, InputError, Interrupted
from lit_mssm.runtime.launch import (
    declines_ranks,
    external_ranks,
    is_first_rank,
    prepare_process,
    set_alone,
    started_by_srun,
)
from lit_mssm.runtime.signals import OutOfTime
from lit_mssm.settings import Settings

# Lightning starts the other ranks with the same command, and they must use the same folder.
FOLDER_VARIABLE = "LIT_MSSM_RUN_FOLDER"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=str,
        help="The run folder; an unfinished run there is resumed. Default: a new one under runs/.",
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace the run in --out.")
    add_settings(parser)


def run(arguments: Namespace) -> None:
    settings = settings_from(arguments)
    set_alone(declines_ranks(settings.trainer))
    with output_folder(arguments, settings.model.family) as folder:
        _fit(settings, folder, arguments.overwrite)


def _fit(settings: Settings, folder: Path, overwrite: bool) -> None:
    with prepare_process():
        from lit_mssm.cli.display import progress_bar, say, show_fit
        from lit_mssm.fitting import fit_mixture
        from lit_mssm.io.describe import describe
        from lit_mssm.results.storage import load_fit

    try:
        with progress_bar(settings.trainer.get("enable_progress_bar", True)) as on_progress:
            fit = fit_mixture(
                settings,
                folder=folder,
                overwrite=overwrite,
                on_data=lambda series: say(describe(series)),
                on_progress=on_progress,
            )
    except AlreadyFinished as finished:
        say(str(finished))
        named = settings.model.family
        fit = load_fit(folder, None if named == "auto" else named)  # it may have chosen another
    show_fit(fit)
    say(f"Results are in {folder}")


@contextmanager
def output_folder(arguments: Namespace, family: str) -> Iterator[Path]:
    """--out, or else a new folder, which is removed again if nothing was written to it."""
    out = arguments.out
    folder = Path(out).expanduser() if out else _new_folder(family.rpartition(":")[2])
    try:
        yield folder
    except Interrupted as stop:
        command = "the same command" + ("" if out else f" with --out {folder}")
        command += " without --overwrite" if arguments.overwrite else ""
        if isinstance(stop, OutOfTime):
            raise OutOfTime(command) from None
        raise Interrupted(stop.signal_number, command) from None
    finally:
        if not out:
            with suppress(OSError):
                folder.rmdir()
                folder.parent.rmdir()


def _new_folder(name: str) -> Path:
    if not is_first_rank() and FOLDER_VARIABLE in os.environ:
        return Path(os.environ[FOLDER_VARIABLE])
    if started_by_srun():
        return Path("runs", f"{name}-job-{os.environ['SLURM_JOB_ID']}")
    if external_ranks() or "NODE_RANK" in os.environ:
        raise InputError("ranks that are started separately need --out, to agree on a folder")
    stem, number = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}", 1
    while True:
        folder = Path("runs", stem + (f"-{number}" if number > 1 else ""))
        with suppress(FileExistsError):
            folder.mkdir(parents=True)  # at once: another command may begin in the same second
            os.environ[FOLDER_VARIABLE] = str(folder)
            return folder
        if not folder.parent.is_dir():
            raise InputError(f"{folder.parent} is not a folder; give --out")
        number += 1

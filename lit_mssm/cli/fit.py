"""The `fit` verb."""

import itertools
import os
import time
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.arguments import add_settings, settings_from
from lit_mssm.errors import AlreadyFinished
from lit_mssm.launch import prepare_process, started_by_srun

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
    folder = (
        Path(arguments.out).expanduser() if arguments.out else new_folder(settings.model.family)
    )
    with prepare_process():
        from lit_mssm.cli.display import progress_bar, say, show_fit
        from lit_mssm.data.describe import describe
        from lit_mssm.fitting import fit_mixture
        from lit_mssm.results.storage import load_fit

    try:
        with progress_bar(settings.trainer.get("enable_progress_bar", True)) as on_progress:
            fit = fit_mixture(
                settings,
                folder=folder,
                overwrite=arguments.overwrite,
                on_data=lambda series: say(describe(series)),
                on_progress=on_progress,
            )
    except AlreadyFinished as finished:
        say(str(finished))
        fit = load_fit(folder, settings.model.family)
    show_fit(fit)
    say(f"Results are in {folder}")


def new_folder(family: str) -> Path:
    if "LOCAL_RANK" in os.environ and FOLDER_VARIABLE in os.environ:
        return Path(os.environ[FOLDER_VARIABLE])
    name = family.rpartition(":")[2]
    if started_by_srun() or "TORCHELASTIC_RUN_ID" in os.environ:
        job = os.environ.get("SLURM_JOB_ID") or os.environ["TORCHELASTIC_RUN_ID"]
        return Path("runs", f"{name}-job-{job}")
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = (stem + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
    folder = next(path for name in names if not (path := Path("runs", name)).exists())
    os.environ[FOLDER_VARIABLE] = str(folder)
    return folder

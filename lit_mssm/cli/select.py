"""The `select` verb."""

import re
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.arguments import add_family
from lit_mssm.errors import InputError
from lit_mssm.runtime.launch import prepare_process
from lit_mssm.sweep.grid import Plan


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=str, help="The sweep's folder.")
    add_criterion(parser)
    parser.add_argument(
        "--workers", type=int, help="Replicates at a time. Default: one per GPU or core."
    )
    parser.add_argument(
        "--share",
        type=str,
        help="For job arrays: as 3/20, fit only the third of 20 shares of the replicates.",
    )
    add_family(parser)


def add_criterion(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--criterion",
        type=Literal["bic", "bic_paper", "bootstrap"],
        default="bic",
        help="bic: the simplest model within Monte Carlo error of the lowest BIC. bic_paper: the "
        "paper's, from the mean ELBO, which misses close clusters. bootstrap: the fewest clusters "
        "that a likelihood ratio test does not reject at 5%%.",
    )
    parser.add_argument("--replicates", type=int, default=99, help="The most for each test.")


def run(arguments: Namespace) -> None:
    folder = Path(arguments.folder).expanduser()
    Plan.read(folder)  # a wrong folder is told at once, before the slow imports
    if arguments.share:
        return _fit_replicates(folder, arguments, arguments.family, _share(arguments.share))
    choose_and_show(folder, arguments, arguments.family)
    return None


def _share(text: str) -> slice:
    match = re.fullmatch(r"(\d{1,6})/(\d{1,6})", text)
    if not (match and 1 <= int(match[1]) <= int(match[2])):
        raise InputError(f"--share takes two numbers such as 3/20, from 1 up; got {text!r}")
    return slice(int(match[1]) - 1, None, int(match[2]))


def _fit_replicates(
    folder: Path, arguments: Namespace, family: str | None, share: slice | None = None
) -> None:
    with prepare_process():
        import_module("lit_mssm.bootstrap_tests")  # for the workers to find loaded
        from lit_mssm.cli.display import progress_bar
        from lit_mssm.results.selection import check_criterion
        from lit_mssm.sweep.choice import replicates_of, sweep_tests
        from lit_mssm.sweep.hardware import share_out

    check_criterion("bootstrap", arguments.replicates)
    tests, trainer = sweep_tests(folder), Plan.read(folder).settings.trainer
    replicates = replicates_of(folder, family, arguments.replicates)
    slots = share_out(trainer, 1 if share else arguments.workers, arguments.replicates)
    with progress_bar(trainer.get("enable_progress_bar", True), threaded=False) as update:
        if share:
            replicates.work(tests, share, slots[0], lambda done: update("test", done, ""))
        else:
            replicates.run(tests, slots, sys.platform == "linux", update)


def choose_and_show(folder: Path, arguments: Namespace, family: str | None) -> dict[str, Any]:
    if arguments.criterion == "bootstrap":
        _fit_replicates(folder, arguments, family)
    with prepare_process():
        from lit_mssm.cli.display import say, show_selection
        from lit_mssm.results.manifest import BEST
        from lit_mssm.sweep.choice import select_run

    selection = select_run(folder, arguments.criterion, family, arguments.replicates)
    show_selection(selection)
    if needless := selection.get("needless"):
        say(
            f"{len(needless)} restarts were not needed: the fits with more clusters found the "
            "chosen ones too. To run them all the same, add --every_restart to the sweep."
        )
    say(f"The chosen run is in {folder / BEST}")
    return selection

"""The `select` verb."""

from pathlib import Path
from typing import Any, Literal

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.arguments import add_family
from lit_mssm.runtime.launch import prepare_process
from lit_mssm.sweep.grid import Plan


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=str, help="The sweep's folder.")
    add_criterion(parser)
    add_family(parser)


def add_criterion(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--criterion",
        type=Literal["bic", "bic_paper"],
        default="bic",
        help="bic: the simplest model within Monte Carlo error of the lowest BIC. bic_paper: the "
        "paper's, from the mean ELBO, which misses close clusters.",
    )


def run(arguments: Namespace) -> None:
    folder = Path(arguments.folder).expanduser()
    Plan.read(folder)  # a wrong folder is told at once, before the slow imports
    choose_and_show(folder, arguments.criterion, arguments.family)


def choose_and_show(folder: Path, criterion: str, family: str | None) -> dict[str, Any]:
    with prepare_process():
        from lit_mssm.cli.display import say, show_selection
        from lit_mssm.results.manifest import BEST
        from lit_mssm.sweep.choice import select_run

    selection = select_run(folder, criterion, family)
    show_selection(selection)
    if needless := selection.get("needless"):
        say(
            f"{len(needless)} restarts were not needed: the fits with more clusters found the "
            "chosen ones too. To run them all the same, add --every_restart to the sweep."
        )
    say(f"The chosen run is in {folder / BEST}")
    return selection

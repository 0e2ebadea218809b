"""The `intervals` verb."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Literal

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import write_columns
from lit_mssm.cli.arguments import add_run
from lit_mssm.results.manifest import BEST, INTERVALS, INTERVALS_TABLE, REPORT
from lit_mssm.runtime.launch import prepare_process


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    add = parser.add_argument
    methods = Literal["wald", "profile", "bootstrap"]
    add("--method", type=methods, default="profile", help="wald is from the standard errors.")
    add("--parameters", type=str, help="Names as in the fit's table, with commas. Default: all.")
    add("--level", type=float, default=0.95, help="The probability within an interval.")
    add("--replicates", type=int, default=199, help="Of the bootstrap.")
    add(
        "--out",
        type=str,
        help="A file for the table. Default: intervals.csv in the run, with its report.",
    )


def run(arguments: Namespace) -> None:
    folder = Path(arguments.run).expanduser()
    with prepare_process():
        from lit_mssm.cli.display import progress_bar, say, show_table
        from lit_mssm.intervals.table import intervals_of
        from lit_mssm.results import intervals
        from lit_mssm.results.chosen import load_chosen
        from lit_mssm.results.folder import manifest_of
        from lit_mssm.results.outputs import check_output, check_report

    fit, selection = load_chosen(folder, arguments.family)
    if arguments.out:
        check_output(Path(arguments.out).expanduser(), [arguments.family], folder)
    else:
        own = folder / BEST if (folder / BEST).is_dir() else folder
        manifest = manifest_of(own)
        assert manifest is not None
        manifest.refuse_others(own, [INTERVALS, INTERVALS_TABLE, REPORT])
    # A comma within brackets belongs to a name: noise[0,1], or correlation(a, b).
    names = arguments.parameters and re.split(
        r"\s*,\s*(?![^()]*\)|[^\[\]]*\])", arguments.parameters
    )
    with progress_bar(True) as on_progress:
        given = arguments.method, names, arguments.level, arguments.replicates
        found = intervals_of(fit, *given, on_progress)
    show_table(
        ["", "cluster", "estimate", "lower", "upper", "open"], intervals.interval_rows(found)
    )
    if any(row["open"] for row in found["rows"]):
        say(intervals.OPEN_NOTE)
    if note := intervals.misfit_note(found):
        say(note)
    if arguments.out:
        return write_columns(arguments.out, intervals.interval_columns(found))
    from lit_mssm.report.page import write_report

    assert manifest is not None
    intervals.save_intervals(found, own, manifest)
    for place in {own, folder}:
        check_report(place / REPORT, [arguments.family], place)
        write_report(replace(fit, intervals=found), place / REPORT, selection)
    return say(f"Wrote {own / INTERVALS_TABLE}, and added them to {folder / REPORT}")

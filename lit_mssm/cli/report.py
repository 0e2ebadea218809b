"""The `report` verb."""

from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.arguments import add_family
from lit_mssm.errors import InputError
from lit_mssm.runtime.launch import prepare_process


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=str, help="A finished run, or a sweep with its best/.")
    parser.add_argument("--out", type=str, help="The page. Default: report.html in the folder.")
    parser.add_argument(
        "--backtest", type=int, help="Add a backtest of this many steps, which takes a further fit."
    )
    parser.add_argument(
        "--names", type=str, help="For the clusters, in their order: Workday,Weekend."
    )
    add_family(parser)


def run(arguments: Namespace) -> None:
    folder = Path(arguments.folder).expanduser()
    out = Path(arguments.out).expanduser() if arguments.out else folder / "report.html"
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}")
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must name an .html file, got {out}")
    with prepare_process():
        from lit_mssm.cli.display import say
        from lit_mssm.report.page import with_names, write_report
        from lit_mssm.results.chosen import load_chosen
        from lit_mssm.results.outputs import check_report

    fit, selection = load_chosen(folder, arguments.family)
    check_report(out, [arguments.family], folder)
    fit, table = with_names(fit, arguments.names), None
    if arguments.backtest is not None:
        from lit_mssm.backtesting import backtest

        table = backtest(fit, arguments.backtest)
    write_report(fit, out, selection, table)
    say(f"Wrote {out}")

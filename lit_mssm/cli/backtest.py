"""The `backtest` verb."""

from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import add_level, write_columns
from lit_mssm.cli.arguments import add_run
from lit_mssm.runtime.launch import prepare_process


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("--horizon", type=int, required=True, help="Last steps to hold out.")
    parser.add_argument("--out", type=str, help="A .csv, .tsv or .parquet file for the table.")
    add_level(parser)


def run(arguments: Namespace) -> None:
    folder = Path(arguments.run).expanduser()
    with prepare_process():
        from lit_mssm.backtesting import backtest
        from lit_mssm.cli.display import progress_bar, show_table
        from lit_mssm.results.backtest import HEADINGS, backtest_rows
        from lit_mssm.results.chosen import load_chosen
        from lit_mssm.results.outputs import check_output

    if arguments.out:
        check_output(Path(arguments.out).expanduser(), [arguments.family], folder)
    fit = load_chosen(folder, arguments.family)[0]
    with progress_bar(True) as on_progress:
        columns = backtest(fit, arguments.horizon, arguments.level, on_progress)
    show_table(list(HEADINGS.values()), backtest_rows(columns))
    if arguments.out:
        write_columns(arguments.out, columns)

"""The `simulate` verb."""

from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.arguments import add_run, add_settings, settings_from
from lit_mssm.errors import InputError
from lit_mssm.runtime.launch import prepare_process


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=str, help="A .npz (with the states), .npy, .csv or .parquet.")
    add_run(parser, required=False)
    parser.add_argument("--n_series", type=int, help="With --run. Default: as many as it had.")
    parser.add_argument(
        "--length",
        type=int,
        help="With --run. Default: its longest series'; with recorded times, each series' own.",
    )
    add_settings(parser)


def run(arguments: Namespace) -> None:
    settings = settings_from(arguments)
    if not arguments.out:
        raise InputError("give --out FILE")
    if bool(arguments.run) == bool(arguments.config or settings.data.simulation.sizes):
        raise InputError("give either --config FILE or --run DIR")
    if not arguments.run and (arguments.n_series, arguments.length) != (None, None):
        raise InputError("with a config, set --data.simulation.sizes and --data.simulation.length")
    with prepare_process():
        from lit_mssm.cli.display import say
        from lit_mssm.families.synthetic import simulate
        from lit_mssm.io.describe import describe
        from lit_mssm.io.write import write_series
        from lit_mssm.results.outputs import check_output
        from lit_mssm.results.storage import load_fit

    inputs = [
        *(arguments.config or ()),
        settings.data.path,
        settings.model.family,
        arguments.family,
    ]
    check_output(Path(arguments.out).expanduser(), inputs, arguments.run and Path(arguments.run))
    if arguments.run:
        fit = load_fit(arguments.run, arguments.family)
        own = fit.series
        n_series = len(own) if arguments.n_series is None else arguments.n_series
        longest = int(own.lengths.max()) if own.row_times is None else None
        length = longest if arguments.length is None else arguments.length
        series, states = fit.model.sample(n_series, length, settings.seed_everything, like=own)
    else:
        series, states = simulate(settings)
    write_series(Path(arguments.out).expanduser(), series, {"states": states})
    say(f"{describe(series)}\nWrote {arguments.out}")

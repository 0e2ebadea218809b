"""The `forecast` verb."""

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import add_job_arguments, add_level, open_job, write_bands


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument(
        "--horizon", type=int, required=True, help="Steps past each series' last observation."
    )
    add_level(parser)


def run(arguments: Namespace) -> None:
    with open_job(arguments) as (model, series, memberships):
        bands = model.forecast(series, arguments.horizon, arguments.level, memberships=memberships)
    from lit_mssm.io.transforms import forecast_starts

    write_bands(arguments.out, series, bands, forecast_starts(series), "channel", series.channels)

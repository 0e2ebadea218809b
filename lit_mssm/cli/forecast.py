"""The `forecast` verb."""

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import add_job_arguments, add_times, open_job, write_columns


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument(
        "--horizon",
        type=int,
        help="Steps past each series' last observation; uneven series advance by their usual gap. "
        "Default: a quarter of a typical series.",
    )
    add_times(parser, "see --horizon")
    parser.add_argument(
        "--level",
        type=float | list[float],
        default=0.9,
        help="The intervals' probability, or a list such as [0.8,0.95].",
    )


def run(arguments: Namespace) -> None:
    with open_job(arguments) as (model, series, memberships):
        from lit_mssm.results.band_tables import at_levels, forecast_columns

        given = {"memberships": memberships, "times": arguments.times}
        bands = at_levels(model, series, arguments.horizon, arguments.level, **given)
    write_columns(
        arguments.out, forecast_columns(series, bands, arguments.times, arguments.level), series
    )

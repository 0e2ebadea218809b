"""The `forecast` verb."""

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import add_job_arguments, add_level, add_times, open_job, write_columns


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument(
        "--horizon",
        type=int,
        help="Steps past each series' last observation; uneven series advance by their usual gap. "
        "Default: a quarter of a typical series.",
    )
    add_times(parser, "see --horizon")
    add_level(parser)


def run(arguments: Namespace) -> None:
    with open_job(arguments) as (model, series, memberships):
        bands = model.forecast(
            series,
            arguments.horizon,
            arguments.level,
            memberships=memberships,
            times=arguments.times,
        )
    from lit_mssm.results.band_tables import forecast_columns

    write_columns(arguments.out, forecast_columns(series, bands, arguments.times))

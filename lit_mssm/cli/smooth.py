"""The `smooth` verb."""

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import add_job_arguments, add_level, add_times, open_job, write_columns


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    add_level(parser)
    add_times(parser, "its own")


def run(arguments: Namespace) -> None:
    with open_job(arguments) as (model, series, memberships):
        from lit_mssm.results.band_tables import state_columns

        columns = state_columns(model, series, arguments.level, memberships, arguments.times)
    write_columns(arguments.out, columns, series)

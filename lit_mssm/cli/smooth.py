"""The `smooth` verb."""

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import add_job_arguments, add_level, add_times, open_job, write_bands


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    add_level(parser)
    add_times(parser, "its own")


def run(arguments: Namespace) -> None:
    with open_job(arguments) as (model, series, memberships):
        bands = model.smooth(series, arguments.level, memberships, arguments.times)
    write_bands(
        arguments.out,
        series,
        bands,
        None,
        "state",
        model.mixture.family.state_names,
        arguments.times,
    )

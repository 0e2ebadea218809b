"""The `changes` verb."""

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import add_job_arguments, open_job, write_columns


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser, has_ranks=False)


def run(arguments: Namespace) -> None:
    with open_job(arguments, is_watched=True) as (model, series, _):
        from lit_mssm.cli.display import say
        from lit_mssm.watching.changes import change_columns
        from lit_mssm.watching.monitor import Monitor
        from lit_mssm.wording import counted

        columns = change_columns(Monitor(model).whole(series))
    n_series = len(set(columns["series"]))
    say(f"{counted(len(columns['series']), 'change')} of cluster, in {n_series:,} series.")
    write_columns(arguments.out, columns, series)

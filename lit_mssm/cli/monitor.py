"""The `monitor` verb."""

from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.applying import add_job_arguments, open_job, write_columns
from lit_mssm.cli.arguments import reading_from
from lit_mssm.errors import InputError
from lit_mssm.runtime.launch import prepare_process


def add_arguments(parser: ArgumentParser) -> None:
    add_job_arguments(parser, has_ranks=False)
    parser.add_argument(
        "--false_alarms",
        type=float,
        default=0.001,
        help="The share of healthy rows that raise an alarm.",
    )
    parser.add_argument(
        "--state",
        type=str,
        help="A file that remembers the rows so far, so that only new ones need be given. "
        "It is made if it does not exist.",
    )


def run(arguments: Namespace) -> None:
    if arguments.state:
        return _update(arguments, Path(arguments.state).expanduser())
    with open_job(arguments, is_watched=True) as (model, series, _):
        from lit_mssm.watching.monitor import Monitor

        columns = Monitor(model, arguments.false_alarms).whole(series).columns()
    _say_alarms(columns)
    return write_columns(arguments.out, columns, series)


def _update(arguments: Namespace, state: Path) -> None:
    """The state is saved after the table, so a job that is killed can simply be run again."""
    options, out = reading_from(arguments), Path(arguments.out).expanduser()
    if not options.path:
        raise InputError("--state needs the new rows, in --data.path")
    if out.resolve() == state.resolve():
        raise InputError("--out and --state must be different files")
    with prepare_process():
        from lit_mssm.cli.display import say
        from lit_mssm.io.read import read_like_fit, watching_options
        from lit_mssm.results.outputs import check_output
        from lit_mssm.results.storage import load_model
        from lit_mssm.runtime.locks import locked
        from lit_mssm.watching.monitor import Monitor
        from lit_mssm.watching.watch import Watch

    for path in out, state:
        check_output(path, [options.path, arguments.family], Path(arguments.run))
    watch = Watch(
        Monitor(load_model(arguments.run, arguments.family), arguments.false_alarms), options
    )
    with locked(state.parent, f".{state.name}.lock"):
        if state.exists():
            watch.load(state)
        series = read_like_fit(
            watching_options(options, watch.layout, is_update=True), watch.layout
        )
        if watch.repeats_last(series):
            return say(
                "These rows have no times, and equal the last update's. Nothing was changed."
            )
        columns, known = watch.judged(series, int(series.lengths.max()))
        _say_alarms(columns)
        if len(columns["series"]) or not out.exists():
            write_columns(arguments.out, columns, series)
        else:
            say(f"No row is new, so {arguments.out} is left as it is.")
        watch.adopt(known)
        return watch.save(state)


def _say_alarms(columns: dict[str, Any]) -> None:
    from collections import Counter

    from lit_mssm.cli.display import say
    from lit_mssm.wording import counted

    reasons, n_series = (
        Counter(columns["reason"][columns["alarm"]]),
        len(set(columns["series"][columns["alarm"]])),
    )
    details = ", ".join(f"{reason} {count:,}" for reason, count in reasons.most_common())
    found = f"{counted(reasons.total(), 'alarm')} in {counted(len(columns['series']), 'row')}"
    say(f"{found}, of {n_series:,} series: {details}." if reasons else f"{found}.")

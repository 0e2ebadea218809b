"""What the verbs that apply a fitted run to series have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jsonargparse import ArgumentParser, Namespace

from lit_mssm.cli.arguments import add_reading, add_run, reading_from
from lit_mssm.errors import InputError
from lit_mssm.runtime.launch import (
    declines_ranks,
    external_ranks,
    is_first_rank,
    prepare_process,
    set_alone,
)

if TYPE_CHECKING:
    import numpy as np

    from lit_mssm.data.series import SeriesSet
    from lit_mssm.results.fitted import FittedMixture


class Job(NamedTuple):
    """A run's model, and the series to apply it to.

    Example:
        >>> Job._fields  # as in: with open_job(arguments) as (model, series, memberships)
        ('model', 'series', 'memberships')
    """

    model: "FittedMixture"
    series: "SeriesSet"
    memberships: "np.ndarray | None"  # known for the run's own series


def add_job_arguments(parser: ArgumentParser, has_ranks: bool = True) -> None:
    add_run(parser)
    parser.add_argument("--out", type=str, required=True, help="A .csv, .tsv or .parquet file.")
    if has_ranks:
        parser.add_argument(
            "--trainer",
            type=dict[str, Any],
            default={},
            help="Where to compute: --trainer.accelerator, .devices, .num_nodes and .strategy.",
        )
    add_reading(parser)


def add_level(parser: ArgumentParser) -> None:
    parser.add_argument("--level", type=float, default=0.9, help="The intervals' probability.")


def add_times(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--times",
        type=list[str] | None,
        help=f"Numbers or dates as in the data, for every series. Default: {default}.",
    )


@contextmanager
def open_job(arguments: Namespace, is_watched: bool = False) -> Iterator[Job]:
    """The series of --data.path, or else the run's own, on every rank that --trainer asks for."""
    trainer = arguments.get("trainer")
    set_alone(trainer is None or declines_ranks(trainer))
    options, out = reading_from(arguments), Path(arguments.out).expanduser()
    with prepare_process():
        from lit_mssm.io.read import read_like_fit, watching_options
        from lit_mssm.results.opening import read_model
        from lit_mssm.results.outputs import check_output

        # Before torch is loaded, so that a bad file is refused at once.
        check_output(out, [options.path, arguments.family], Path(arguments.run))
        layout = read_model(arguments.run)[0]["layout"]
        options = watching_options(options, layout, is_update=False) if is_watched else options
        series = read_like_fit(options, layout) if options.path else None

        from lit_mssm.cli.display import say
        from lit_mssm.data.transforms import parse_transform
        from lit_mssm.errors import naming
        from lit_mssm.io.describe import describe
        from lit_mssm.results.storage import load_fit, load_model
        from lit_mssm.runtime.cores import within_usable_cores
        from lit_mssm.runtime.parallel import across_ranks, check_same_job

    if series is not None:
        model = load_model(arguments.run, arguments.family)
        with naming(options.path):
            job = Job(model, model.prepared(series), None)
    else:
        fit = load_fit(arguments.run, arguments.family)
        job = Job(fit.model, fit.series, fit.assignment.reported_memberships)
    own = parse_transform(job.model.settings.data.transform)
    if options.transform and parse_transform(options.transform) != own:
        raise InputError(
            f"the run applies its own transform ({', '.join(own) or 'none'}); "
            "leave out --data.transform"
        )
    say(describe(job.series))
    distributed = bool(trainer or external_ranks())
    if distributed:
        from lit_mssm.training.trainer import launch_ranks

        job.model.to(launch_ranks(trainer))
    with across_ranks(distributed), within_usable_cores():
        check_same_job(lambda: _facts(arguments, job, out))
        yield job


def _facts(arguments: Namespace, job: Job, out: Path) -> dict[str, Any]:
    """What the ranks must agree on. Files may lie in other places on other machines."""
    from lit_mssm.results.fingerprints import fingerprint
    from lit_mssm.settings import Settings

    places = ("data", "family", "out", "run", "trainer")
    return {name: value for name, value in arguments.given[0].items() if name not in places} | {
        "the data's digest": fingerprint(Settings(), job.series),
        "the model's digest": hash(tuple(job.model.mixture.vector().tolist())),
        "the output": str(out.resolve()),
    }


def write_columns(path: str, columns: dict[str, Any], series: "SeriesSet | None" = None) -> None:
    """Write a table of results, on the first rank. Parquet keeps the types of the `series`."""
    from lit_mssm.cli.display import say
    from lit_mssm.io.write import write_table

    if series is not None and path.lower().endswith(".parquet"):
        from lit_mssm.results.frames import typed

        columns = typed(columns, series, as_tuples=False)
    if is_first_rank():
        write_table(Path(path).expanduser(), columns)
        say(f"Wrote {path}")

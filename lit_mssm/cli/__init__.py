"""The command line: one module a verb, with `add_arguments` and `run`.

A verb imports torch only inside `run`, so that help and mistakes in flags answer at once.
"""

import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from lit_mssm.errors import Interrupted, LitMssmError
from lit_mssm.results.family_changes import accepting_changed_family
from lit_mssm.runtime.launch import (
    alone,
    declines_ranks,
    follow_launcher,
    is_first_rank,
    leave_ranks,
    lost_contact,
    set_alone,
)

VERBS = {
    "fit": "Fit one mixture and write a run folder.",
    "sweep": "Fit a range of cluster counts with restarts, and choose among them.",
    "select": "Choose among the runs that a sweep or a SLURM array has finished.",
    "predict": "Cluster new series with a fitted run.",
    "forecast": "Forecast series, with intervals.",
    "monitor": "Judge each row of series by its prediction, and raise alarms.",
    "changes": "Find when series moved from one cluster to another.",
    "backtest": "Fit again without the last steps, and score their forecasts.",
    "intervals": "Find intervals for the estimates, by profile likelihood or the bootstrap.",
    "smooth": "Estimate the latent states of series, with bands.",
    "simulate": "Write simulated series, from a config or a fitted run.",
    "report": "Write report.html for a run or a sweep.",
}
_FITTING = ("fit", "sweep")
_DISTRIBUTED = ("fit", "predict", "forecast", "smooth")  # these join the ranks that were started


def usage() -> str:
    verbs = "\n".join(f"  {verb:<10}{job}" for verb, job in VERBS.items())
    return (
        "usage: lit-mssm VERB [options]\n\nCluster time series by the dynamics behind them.\n\n"
        f"{verbs}\n\nlit-mssm VERB --help lists a verb's options."
    )


def main(argv: Sequence[str] | None = None) -> int:
    verb, *rest = (sys.argv[1:] if argv is None else argv) or [""]
    if verb in ("-h", "--help"):
        print(usage())
        return 0
    if verb not in VERBS:
        print(usage() + (f"\n\nerror: unknown verb {verb!r}" if verb else ""), file=sys.stderr)
        return 2
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    follow_launcher()
    with alone(verb not in _DISTRIBUTED):
        status = _run_and_explain(verb, rest)
    leave_ranks(status)
    return status


def _run_and_explain(verb: str, argv: list[str]) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            return _run(verb, argv)
    except LitMssmError as error:
        _complain("error", error, error.on_every_rank)
        return 128 + error.signal_number if isinstance(error, Interrupted) else 1
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        _complain("error", str(error) or "out of memory", on_every_rank=False)
        return 1
    except RuntimeError as error:
        if not lost_contact(error):
            raise
        detail = str(error).partition("\n")[0].rpartition("] ")[2].partition(". ")[0]
        _complain("error", f"lost contact with another rank ({detail})")
        return 1


def _run(verb: str, argv: list[str]) -> int:
    from lit_mssm.cli.arguments import new_parser, parse, settings_from
    from lit_mssm.cli.early import file_read_early

    command = importlib.import_module(f"lit_mssm.cli.{verb}")
    parser = new_parser(verb, VERBS[verb])
    command.add_arguments(parser)
    arguments = parse(parser, argv)
    with accepting_changed_family(arguments.accept_changed_family):
        if verb not in _FITTING:
            from lit_mssm.cli.display import clear_of

            with clear_of(arguments.get("out")):
                return command.run(arguments) or 0
        settings = settings_from(arguments)
        if verb in _DISTRIBUTED:
            set_alone(declines_ranks(settings.trainer))
        with file_read_early(settings):
            return command.run(arguments) or 0


def _complain(kind: str, message: object, on_every_rank: bool = True) -> None:
    if is_first_rank():
        print(f"{kind}: {message}", file=sys.stderr)
    elif not on_every_rank:
        print(f"{kind} on a rank other than the first: {message}", file=sys.stderr)

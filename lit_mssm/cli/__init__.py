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
from lit_mssm.launch import is_first_rank

VERBS = {
    "fit": "Fit one mixture and write a run folder.",
    "sweep": "Fit a range of cluster counts with restarts, and choose among them.",
    "select": "Choose among the runs that a sweep or a SLURM array has finished.",
    "predict": "Cluster new series with a fitted run.",
    "forecast": "Forecast series, with intervals.",
    "smooth": "Estimate the latent states of series, with bands.",
    "simulate": "Write simulated series, from a config or a fitted run.",
    "report": "Write report.html for a run or a sweep.",
}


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
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            return _run(verb, rest)
    except LitMssmError as error:
        _complain("error", error)
        return 128 + error.signal_number if isinstance(error, Interrupted) else 1
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        _complain("error", str(error) or "out of memory")
        return 1


def _run(verb: str, argv: list[str]) -> int:
    from lit_mssm.cli.arguments import new_parser, parse

    command = importlib.import_module(f"lit_mssm.cli.{verb}")
    parser = new_parser(verb, VERBS[verb])
    command.add_arguments(parser)
    return command.run(parse(parser, argv)) or 0


def _complain(kind: str, message: object) -> None:
    if is_first_rank():
        print(f"{kind}: {message}", file=sys.stderr)

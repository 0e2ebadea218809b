"""Stands in for `python -m lit_mssm` in jobs: a first attempt is warned of its time limit."""

import os
import signal
import subprocess
import sys

from processes import at, plain_report, wait_until

from lit_mssm.cli import main
from lit_mssm.runtime.launch import prepare_process


def warn_of_time_limit(job):
    """As --signal=B:USR1 does, and then wait until the batch script has passed the signal on."""
    note, arrived = signal.getsignal(signal.SIGUSR1), []
    signal.signal(signal.SIGUSR1, lambda *details: arrived.append(note(*details)))
    subprocess.run(["scancel", "--batch", "--signal=USR1", job], check=True)
    wait_until(lambda: arrived)


if __name__ == "__main__":
    env, argv = os.environ, sys.argv[3:]
    if "SLURM_JOB_ID" in env:
        with prepare_process():
            plain_report()
            if argv[0] != "select":
                import lit_mssm.fitting  # noqa: F401  (`at` would import it more slowly)
    if env.get("SLURM_PROCID") == "0" and "SLURM_RESTART_COUNT" not in env:
        if argv[0] == "fit":
            at(5, warn_of_time_limit, env["SLURM_JOB_ID"])()
        elif env.get("SLURM_ARRAY_TASK_ID") == "1":
            at(5, warn_of_time_limit, f"{env['SLURM_ARRAY_JOB_ID']}_1")()
    sys.exit(main(argv))

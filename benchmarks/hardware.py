"""The targets for speed on a GPU, on many cores and on two. A row says if it cannot be measured.

    git clone . ../released && git -C ../released checkout 9e506e8
    python -m benchmarks.hardware ../released

Run it on an idle Linux machine. The rows of the filter need JAX, on a GPU with its CUDA build.
"""

import os
import re
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch

from benchmarks.harness import new_parser, print_table, timed_command
from benchmarks.speed import FITS, paper_step_seconds
from lit_mssm.runtime.cores import usable_cores

HERE = Path(__file__).parents[1]
CONFIGS = "sl", "sir", "linear", "counts", "volatility", "continuous", "trajectory", "auto"
GPU, CPU = "--trainer.accelerator=cuda", "--trainer.accelerator=cpu"


def on_cores(count: int | None) -> Callable[[], None]:
    """Return what a new process calls to keep to that many cores."""
    return partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:count])


def fit_seconds(
    *arguments: str, cores: int | None = None, checkout: Path = HERE, is_cold: bool = False
) -> float:
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | ({"XDG_CACHE_HOME": folder} if is_cold else {})
        command = "fit", *arguments, "--out", Path(folder, "run")
        options = {"checkout": checkout, "env": variables, "preexec_fn": on_cores(cores)}
        return timed_command(*command, **options)["seconds"]


def warm_seconds(*arguments: str, **options: object) -> float:
    """Return the time of the second of two runs, which finds its loops compiled."""
    return [fit_seconds(*arguments, **options) for _ in range(2)][1]


def filter_ratio(device: str, n_particles: int, cores: int | None) -> str:
    command = [sys.executable, "-m", "benchmarks.versus_jax", f"--device={device}"]
    variables = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    table = subprocess.check_output(
        [*command, f"--particles={n_particles}"],
        env=variables,
        preexec_fn=on_cores(cores),
        text=True,
    )
    seconds = {name: float(time) for name, time in re.findall(r"\| (.+?) \| ([\d.e-]+) \|", table)}
    ours, theirs = seconds["ours, compiled"], seconds["JAX"]
    return f"{ours / theirs:.2f} ({1e3 * ours:.3g} ms, JAX {1e3 * theirs:.4g} ms)"


def beyond_imports() -> str:
    importing = partial(subprocess.check_call, [sys.executable, "-c", "import lit_mssm.fitting"])
    imports = min(timeit.repeat(importing, number=1, repeat=2))
    return f"{warm_seconds(*FITS['sl'], GPU) - imports:.1f} s"


def slowest_default() -> str:
    ratios = {
        name: warm_seconds(f"--config={name}") / warm_seconds(f"--config={name}", CPU)
        for name in CONFIGS
    }
    return "{:.2f}, for {}".format(*max(zip(ratios.values(), ratios, strict=True)))


def many_cores() -> str:
    many, two = (
        run(*FITS["100000"], CPU, cores=n) for run, n in ((warm_seconds, 12), (fit_seconds, 2))
    )
    return f"{many / two:.2f} ({many:.0f} s, on two cores {two:.0f} s)"


def beside_release(released: Path, name: str) -> str:
    """The release is timed before and after, since a machine's speed drifts."""
    seconds = partial(fit_seconds, *FITS[name], CPU, cores=2)
    before, cold = seconds(checkout=released), seconds(is_cold=True)
    warm = min(seconds(), seconds())
    theirs = min(before, seconds(checkout=released))
    return f"{warm / theirs:.2f}; {cold / theirs:.2f} ({warm:.0f} s; {cold:.0f} s; {theirs:.0f} s)"


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("released", type=Path, help="a checkout of 9e506e8")
    released = parser.parse_args().released.resolve()
    has = {"a GPU": torch.cuda.is_available(), "JAX": bool(find_spec("jax"))}
    has |= {f"{count} cores": usable_cores() >= count for count in (2, 12)}
    rows = [
        (
            "the filter, over JAX's time",
            "0.5",
            ["a GPU", "JAX"],
            partial(filter_ratio, "cuda", 256, None),
        ),
        ("`sl` beyond the imports", "6 s", ["a GPU"], beyond_imports),
        (
            "100,000 oscillators",
            "25 s",
            ["a GPU"],
            lambda: f"{warm_seconds(*FITS['100000'], GPU):.0f} s",
        ),
        (
            "a step of the paper's recipe",
            "20 ms",
            ["a GPU"],
            lambda: f"{1e3 * paper_step_seconds('paper/sl', 'cuda'):.0f} ms",
        ),
        ("the slowest default, over the CPU's time", "1.1", ["a GPU"], slowest_default),
        ("100,000 oscillators, over two cores' time", "0.33", ["12 cores"], many_cores),
        *(
            (
                f"`{name}`, over the release's time; with an empty cache",
                "0.5; 1",
                ["2 cores"],
                partial(beside_release, released, name),
            )
            for name in ("sl", "sir")
        ),
        (
            "the filter on one core, over JAX's time",
            "0.2",
            ["JAX"],
            partial(filter_ratio, "cpu", 192, 1),
        ),
    ]

    def measured(job: str, target: str, needs: list[str], measure: Callable[[], str]) -> list[str]:
        lacking = " and ".join(need for need in needs if not has[need])
        return [
            needs[0],
            job,
            target,
            f"unmeasured, for want of {lacking}" if lacking else measure(),
        ]

    print_table(["needs", "job", "at most", "measured"], (measured(*row) for row in rows))


if __name__ == "__main__":
    main()

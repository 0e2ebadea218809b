"""Whole commands at larger sizes, and the cost of a step of the paper's recipe.

Run it on an idle machine.
"""

import json
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import cached, new_parser, print_table, settings_for, timed_command
from lit_mssm.files import read_json

SIZES = {
    "default": ([300] * 3, 256),
    "10x-series": ([3000] * 3, 256),
    "10x-length": ([300] * 3, 2560),
    "100000": ([33334, 33333, 33333], 100),
}
ROWS = (*SIZES, "predict", "sweep", "paper")


def simulation_flags(sizes: list[int], length: int) -> list[str]:
    flags = f"--data.simulation.sizes={json.dumps(sizes)}", f"--data.simulation.length={length}"
    return ["--config=sl", *flags]


def paper_step_seconds(config: str) -> float:
    """From the times at which epochs end; the first, which warms up, is left out."""
    from lit_mssm.fitting import fit_mixture

    class Enough(Exception):
        pass

    ends: list[float] = []

    def on_progress(*_: object) -> None:
        ends.append(time.perf_counter())
        if len(ends) == 4:
            raise Enough

    try:
        fit_mixture(
            settings_for(config, 0, {"training.steps_per_epoch": 5}), on_progress=on_progress
        )
    except Enough:
        return (ends[-1] - ends[0]) / 15
    raise AssertionError("the recipe ended early")


def measure(out: Path, wanted: list[str]) -> Iterator[list[object]]:
    def row(name: str, *command: object, result: Path | None = None) -> list[object]:
        cost = cached(out / f"speed-{name}.json", partial(timed_command, *command))
        ari = f"ARI {read_json(result / 'summary.json')['ari']:.3f}" if result else ""
        return [
            name,
            f"{cost['seconds']:.0f}",
            f"{cost['cpu']:.0f}",
            f"{cost['gigabytes']:.2f}",
            ari,
        ]

    for name, size in SIZES.items():
        if name in wanted or (name == "default" and "predict" in wanted):
            folder = out / f"speed-{name}"
            yield row(
                name, "fit", *simulation_flags(*size), "--out", folder, "--overwrite", result=folder
            )
    if "predict" in wanted:
        new = out / "speed-new.npz"
        timed_command(
            "simulate",
            *simulation_flags([3334, 3333, 3333], 256),
            "--seed_everything=1",
            "--out",
            new,
        )
        command = (
            "predict",
            "--run",
            out / "speed-default",
            "--data.path",
            new,
            "--out",
            out / "speed-new.csv",
        )
        yield row("predict-10000", *command)
        yield row("predict-10000-guide-only", *command, "--guide_only")
    if "sweep" in wanted:
        folder = out / "speed-sweep"
        command = (
            "sweep",
            "--config=sl",
            "--clusters=2-5",
            "--restarts=3",
            "--out",
            folder,
            "--overwrite",
        )
        yield row("sweep", *command, result=folder / "best")
    for config in ("paper/sl", "paper/sir") if "paper" in wanted else ():
        yield [f"a step of {config}", f"{paper_step_seconds(config):.3f}", "", "", ""]


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    arguments = parser.parse_args()
    print_table(["", "seconds", "CPU seconds", "GB", ""], measure(arguments.out, arguments.rows))


if __name__ == "__main__":
    main()

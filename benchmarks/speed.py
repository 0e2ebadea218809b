"""Whole commands at several sizes, and the paper's recipe by the cost of its steps.

Run it on an idle machine.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from benchmarks.harness import cached, flags, new_parser, print_table, settings_for, timed_command
from lit_mssm.runtime.files import read_json
from lit_mssm.runtime.launch import prepare_process
from lit_mssm.training.schedule import Schedule

Row = list[object]


def oscillators(sizes: list[int], length: int) -> list[str]:
    return [
        "--config=sl",
        *flags({"data.simulation.sizes": sizes, "data.simulation.length": length}),
    ]


FITS = {
    "sl": ["--config=sl"],
    "sir": ["--config=sir"],
    "10x-series": oscillators([3000] * 3, 256),
    "10x-length": oscillators([300] * 3, 2560),
    "100000": oscillators([33334, 33333, 33333], 100),
}
ROWS = (*FITS, "predict", "sweep", "paper")
STEPS_AN_EPOCH, TIMED_EPOCHS = 5, 4


def cost_of(out: Path, name: str, *command: object) -> dict[str, float]:
    return cached(out / f"speed-{name}.json", partial(timed_command, *command))


def fit_cost(out: Path, name: str) -> dict[str, float]:
    return cost_of(out, name, "fit", *FITS[name], "--out", out / f"speed-{name}", "--overwrite")


def row(name: str, cost: dict[str, float], remark: str = "") -> Row:
    return [
        name,
        f"{cost['seconds']:.0f}",
        f"{cost['cpu']:.0f}",
        f"{cost['gigabytes']:.2f}",
        remark,
    ]


def outcome(folder: Path) -> str:
    summary = read_json(folder / "summary.json")
    return f"M {summary['n_clusters']}, ARI {summary['ari']:.3f}, converged {summary['converged']}"


def fit_row(out: Path, name: str) -> Row:
    cost = fit_cost(out, name)
    ratio = cost["seconds"] / fit_cost(out, "sl")["seconds"]
    return row(name, cost, f"{outcome(out / f'speed-{name}')}; {ratio:.1f} times sl")


def predict_rows(out: Path) -> Iterator[Row]:
    fit_cost(out, "sl")
    new, series = out / "speed-new.npz", oscillators([3334, 3333, 3333], 256)
    timed_command("simulate", *series, "--seed_everything=1", "--out", new)
    command = "predict", "--run", out / "speed-sl", "--data.path", new, "--out", out / "new.csv"
    for name, extra in (("predict", ()), ("predict-guide-only", ("--guide_only",))):
        yield row(name, cost_of(out, name, *command, *extra))


def sweep_row(out: Path) -> Row:
    folder, grid = out / "speed-sweep", ("--clusters=2-5", "--restarts=3")
    cost = cost_of(out, "sweep", "sweep", "--config=sl", *grid, "--out", folder, "--overwrite")
    return row("sweep", cost, outcome(folder / "best"))


def paper_step_seconds(config: str, accelerator: str = "cpu") -> float:
    """From the times at which epochs end; the first, which warms up, is left out."""
    with prepare_process():
        from lit_mssm.fitting import fit_mixture

    class Enough(Exception):
        pass

    ends: list[float] = []

    def on_progress(*_: object) -> None:
        ends.append(time.perf_counter())
        if len(ends) > TIMED_EPOCHS:
            raise Enough

    changes = {"training.steps_per_epoch": STEPS_AN_EPOCH, "trainer.accelerator": accelerator}
    settings = settings_for(config, 0, changes)
    with suppress(Enough):
        fit_mixture(settings, on_progress=on_progress)
    return (ends[-1] - ends[0]) / (TIMED_EPOCHS * STEPS_AN_EPOCH)


def paper_row(out: Path, name: str) -> Row:
    settings, step = settings_for(f"paper/{name}", 0), paper_step_seconds(f"paper/{name}")
    schedule = Schedule.of(settings, sum(settings.data.simulation.sizes))
    seconds = step * schedule.n_epochs * schedule.steps_per_epoch
    ratio = seconds / fit_cost(out, name)["seconds"]
    remark = f"extrapolated from {step:.3f} s a step; {ratio:.0f} times {name}"
    return [f"paper/{name}", f"{seconds:.0f}", "", "", remark]


def measure(out: Path, wanted: list[str]) -> Iterator[Row]:
    yield from (fit_row(out, name) for name in FITS if name in wanted)
    if "predict" in wanted:
        yield from predict_rows(out)
    if "sweep" in wanted:
        yield sweep_row(out)
    if "paper" in wanted:
        yield from (paper_row(out, name) for name in ("sl", "sir"))


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    arguments = parser.parse_args()
    print_table(["", "seconds", "CPU seconds", "GB", ""], measure(arguments.out, arguments.rows))


if __name__ == "__main__":
    main()

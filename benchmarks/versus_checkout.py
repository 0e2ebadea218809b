"""Whole commands here and in another checkout, by turns, as a ratio of their times.

    git clone . ../before && git -C ../before checkout dc8575d
    python -m benchmarks.versus_checkout ../before

Run it on an idle machine.
"""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import new_parser, print_table, timed_command
from benchmarks.speed import FITS, outcome

JOBS = {name: ["fit", *arguments] for name, arguments in FITS.items()} | {
    "sweep": ["sweep", "--config=sl", "--clusters=2-5", "--restarts=3"]
}


def rows(other: Path, jobs: list[str], out: Path) -> Iterator[list[object]]:
    for name in jobs:
        seconds, cells = [], []
        for side, checkout in ("there", other), ("here", Path(__file__).parents[1]):
            folder = out.resolve() / f"versus-{name}-{side}"
            cost = timed_command(*JOBS[name], "--out", folder, "--overwrite", checkout=checkout)
            result = outcome(folder / "best" if name == "sweep" else folder)
            seconds.append(cost["seconds"])
            cells.append(f"{cost['seconds']:.0f} s, {cost['gigabytes']:.1f} GB; {result}")
        yield [name, *cells, f"{seconds[1] / seconds[0]:.2f}"]


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    options = parser.parse_args()
    print_table(["", "there", "here", "ratio"], rows(options.checkout, options.jobs, options.out))


if __name__ == "__main__":
    main()

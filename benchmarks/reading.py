"""How long a large CSV takes to read, and what one long series adds to a fit of short ones.

With `--checkout FOLDER`, that checkout reads the same files. Run it on an idle machine.
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.harness import new_parser, print_table, timed_command

READ = """
import resource, sys, time
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series
began = time.perf_counter()
read_series(ReadOptions(sys.argv[1]))
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""
DAYS = pd.date_range("2020-01-01", periods=100)
TIMES = {
    "numbers": np.arange(100),
    "ISO dates": DAYS.strftime("%Y-%m-%d"),
    "day-first dates": DAYS.strftime("%d/%m/%Y"),
}


def large_files(out: Path, checkouts: list[Path], n_series: int) -> Iterator[list[str]]:
    ids = np.repeat([f"s{number}" for number in range(n_series)], len(DAYS))
    values, path = np.random.default_rng(0).normal(size=len(ids)).round(4), out / "large.csv"
    for name, times in TIMES.items():
        table = pa.table({"id": ids, "time": np.tile(times, n_series), "y": values})
        csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))
        command = [sys.executable, "-c", READ, str(path)]
        runs = [[subprocess.check_output(command, cwd=c).split() for c in checkouts] for _ in "123"]
        costs = np.median(np.array(runs, float), 0)
        yield [name, *(f"{seconds:.1f} s, {gigabytes:.1f} GB" for seconds, gigabytes in costs)]


def one_long_series(out: Path, families: list[str]) -> Iterator[list[str]]:
    lengths, random = np.r_[5000, np.full(5000, 8)], np.random.default_rng(1)
    ids = np.repeat(np.arange(len(lengths)), lengths)
    frame = pd.DataFrame({"id": ids, "time": pd.Series(ids).groupby(ids).cumcount()})
    states = random.normal(size=len(ids))
    for row in np.flatnonzero(frame.time):
        states[row] = 0.7 * (states[row - 1] + states[row])
    frame["y"] = 3 * (ids % 2) + states + random.normal(0, 0.5, len(ids))
    for family in families:
        own = frame.assign(y=random.poisson(np.exp(frame.y / 2))) if family == "counts" else frame
        costs = []
        for part in own[ids > 0], own:
            part.round(3).to_csv(out / "visits.csv", index=False)
            flags = f"--config={family}", "--model.n_clusters=2", f"--data.path={out}/visits.csv"
            costs.append(timed_command("fit", *flags, f"--out={out}/lengths", "--overwrite"))
        cells = [f"{cost['seconds']:.0f} s, {cost['gigabytes']:.2f} GB" for cost in costs]
        ratios = (costs[1][name] / costs[0][name] for name in ("seconds", "gigabytes"))
        yield [family, *cells, "{:.2f}, {:.2f}".format(*ratios)]


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--checkout", type=Path)
    parser.add_argument("--series", type=int, default=100_000, help="Of 100 rows; 0 skips them.")
    families = ["auto", "trajectory", "linear", "continuous", "counts"]
    parser.add_argument("--families", nargs="*", default=families)
    options = parser.parse_args()
    (out := options.out.resolve()).mkdir(parents=True, exist_ok=True)
    checkouts = [Path(__file__).parents[1], *filter(None, [options.checkout])]
    # First, since a child's peak memory starts from its parent's.
    print_table(["", "short", "and one long", "ratios"], one_long_series(out, options.families))
    if options.series:
        rows = large_files(out, checkouts, options.series)
        print_table(["times", *["here", "there"][: len(checkouts)]], rows)


if __name__ == "__main__":
    main()

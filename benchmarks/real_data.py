"""Cluster labelled data sets with `auto` and `linear`, beside k-means on values and on catch24.

    python -m benchmarks.real_data DATA_FOLDER

The folder holds a NAME.npz for each set, with `y`, shaped (series, time, channel) and NaN after a
series' end, and `label`. Every method gets the number of classes and no label. The sets are split
in two by turns, in alphabetical order: `auto` was tuned on the first half.
"""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import cached, new_parser, print_table, timed_command
from lit_mssm.agreement import adjusted_rand_index, contingency
from lit_mssm.results.storage import load_clusters

OURS = ("auto", "linear")
METHODS = (*OURS, "k-means", "catch24")


def our_clusters(config: str, path: Path, n_clusters: int, seed: int, out: Path) -> tuple:
    """By the whole command, with its imports and its report."""
    cost = timed_command(
        *("fit", "--config", config, "--data.path", path, "--model.n_clusters", n_clusters),
        *("--seed_everything", seed, "--out", out, "--overwrite"),
    )
    return load_clusters(out), cost


def peer_clusters(method: str, values: np.ndarray, n_clusters: int, seed: int) -> tuple:
    from sklearn.cluster import KMeans
    from sklearn.preprocessing import scale

    began = time.process_time()
    signals = [[channel[~np.isnan(channel)] for channel in series.T] for series in values]
    describe = catch24 if method == "catch24" else partial(stretched, length=values.shape[1])
    points = np.array([np.concatenate([describe(one) for one in series]) for series in signals])
    points = scale(np.nan_to_num(points)) if method == "catch24" else points
    clusters = KMeans(n_clusters, n_init=10, random_state=seed).fit_predict(points)
    return clusters, {"cpu": time.process_time() - began}


def catch24(signal: np.ndarray) -> list[float]:
    from pycatch22 import catch22_all

    return catch22_all(signal.tolist(), catch24=True)["values"]


def stretched(signal: np.ndarray, length: int) -> np.ndarray:
    return np.interp(np.linspace(0, 1, length), np.linspace(0, 1, len(signal)), signal)


def measure(method: str, path: Path, seed: int, out: Path) -> dict[str, Any]:
    with np.load(path) as archive:
        values, labels = np.atleast_3d(archive["y"]), archive["label"]
    n_classes = len(np.unique(labels))
    if method in OURS:
        clusters, cost = our_clusters(method, path, n_classes, seed, out)
    else:
        clusters, cost = peer_clusters(method, values, n_classes, seed)
    size = f"{' × '.join(f'{n:,}' for n in values.shape)}; {n_classes}"
    return {"ari": adjusted_rand_index(contingency(labels, clusters)), "size": size, **cost}


def main() -> None:
    parser = new_parser(__doc__, "0")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    paths = sorted(arguments.folder.glob("*.npz"), key=lambda path: path.name.lower())
    if not paths:
        raise SystemExit(f"{arguments.folder} holds no .npz file")
    methods, everything = arguments.methods, []

    def runs_of(path: Path, method: str) -> list[dict[str, Any]]:
        stem = arguments.out / "real_data" / f"{path.stem}-{method}"
        return [
            cached(Path(f"{stem}-{seed}.json"), partial(measure, method, path, seed, stem))
            for seed in arguments.seeds
        ]

    def means(name: str, sets: list, size: str = "") -> list[str]:
        scores = np.mean([[[run["ari"] for run in runs] for runs in one] for one in sets], (0, 2))
        cells = [f"{score:z.{2 if size else 3}f}" for score in scores]
        best = cells[scores.argmax()]
        return [name, size, *(f"**{cell}**" if cell == best else cell for cell in cells)]

    def rows() -> Iterator[list[str]]:
        for title, half in ("tuned on", paths[::2]), ("held out", paths[1::2]):
            for path in half:
                everything.append([runs_of(path, method) for method in methods])
                yield means(path.stem, everything[-1:], everything[-1][0][0]["size"])
            if half:
                yield means(f"**Mean, {title}**", everything[-len(half) :])
        yield means("**Mean of all**", everything)
        for title, key, summary in (
            ("CPU seconds, median", "cpu", np.median),
            ("CPU seconds, most", "cpu", np.max),
            ("Memory in GB, most", "gigabytes", np.max),
        ):
            columns = [
                [run[key] for runs in column for run in runs if key in run]
                for column in zip(*everything, strict=True)
            ]
            yield [title, "", *(f"{summary(column):.1f}" if column else "" for column in columns)]

    print_table(["Set", "Series × steps × channels; classes", *methods], rows())


if __name__ == "__main__":
    main()

"""Cluster public data sets, beside k-means, k-Shape and aeon's KASBA and k-means on catch22.

    python -m benchmarks.real_data DATA_FOLDER

The folder holds Epilepsy_TRAIN.ts, Epilepsy_TEST.ts and Bonn_EEG_dataset.zip. BasicMotions and
JapaneseVowels come from there too, or else from the aeon package. Every method gets the number of
classes and no label.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import cached, new_parser, print_table, settings_for
from lit_mssm.agreement import adjusted_rand_index, contingency
from lit_mssm.data.series import SeriesSet
from lit_mssm.families.synthetic import simulate
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series
from lit_mssm.runtime.launch import prepare_process

SETS = ("Epilepsy", "BasicMotions", "JapaneseVowels", "Bonn", "volatility")
BONN_SAMPLES = 1024
SCALED = {"series_scale": True, "state_dim": 12, "moving_average": False}
OURS = {"default": {}, "scaled": {"model.options": SCALED, "refine.max_epochs": 5}}
PEERS = {
    "k-means": ("sklearn.cluster", "KMeans", {"n_init": 10}),
    "k-Shape": ("tslearn.clustering", "KShape", {}),
    "KASBA": ("aeon.clustering", "KASBA", {}),
    "catch22": ("aeon.transformations.collection.feature_based", "Catch22", {"replace_nans": True}),
}


@cache
def load(name: str, folder: Path) -> SeriesSet:
    if name == "volatility":
        return simulate(settings_for("volatility", 0))[0]
    if name == "Bonn":
        series = read_series(ReadOptions(str(folder / "Bonn_EEG_dataset.zip")))
        series = series.take([row for row, label in enumerate(series.labels) if label[0] in "ADE"])
        return replace(as_series(series.values[:, :BONN_SAMPLES]), labels=series.labels)
    if not (folder / f"{name}_TRAIN.ts").is_file() and (aeon := find_spec("aeon")):
        folder = Path(aeon.origin).parent / "datasets" / "data" / name
    parts = [read_series(ReadOptions(str(folder / f"{name}_{p}.ts"))) for p in ("TRAIN", "TEST")]
    pooled = as_series([y[:n] for p in parts for y, n in zip(p.values, p.lengths, strict=True)])
    return replace(pooled, labels=[label for part in parts for label in part.labels])


def our_clusters(config: str, changes: dict[str, Any]) -> Callable[..., tuple[Any, dict]]:
    with prepare_process():
        from lit_mssm.fitting import fit_mixture

    def cluster(series: SeriesSet, n_clusters: int, seed: int) -> tuple[Any, dict]:
        settings = settings_for(config, seed, {"model.n_clusters": n_clusters, **changes})
        fit = fit_mixture(settings, series)
        return fit.assignment.clusters, {key: fit.summary[key] for key in ("bic", "converged")}

    return cluster


@cache
def peer_clusters(name: str) -> Callable[..., tuple[Any, dict]]:
    module, class_name, options = PEERS[name]
    kind = getattr(import_module(module), class_name)

    def cluster(series: SeriesSet, n_clusters: int, seed: int) -> tuple[Any, dict]:
        values = stretched(series)
        if name == "k-Shape":  # which is defined on z-normalised series
            values = (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)
        else:
            values = values.reshape(len(values), -1) if name == "k-means" else values.swapaxes(1, 2)
        if name == "catch22":
            return scaled_k_means(n_clusters, seed).fit_predict(
                kind(**options).fit_transform(values)
            ), {}
        return kind(n_clusters=n_clusters, random_state=seed, **options).fit_predict(values), {}

    # numba compiles on first use, which is not to be timed.
    cluster(as_series(np.random.default_rng(0).normal(size=(12, 30, 2))), 2, 0)
    return cluster


def scaled_k_means(n_clusters: int, seed: int) -> Any:
    """The catch22 features have very different units."""
    from sklearn.cluster import KMeans
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return make_pipeline(StandardScaler(), KMeans(n_clusters, n_init=10, random_state=seed))


def stretched(series: SeriesSet) -> np.ndarray:
    """Every series resampled to the longest length, since the peers need equal lengths."""
    grid = np.linspace(0, 1, series.values.shape[1])
    return np.array(
        [
            [np.interp(grid, np.linspace(0, 1, length), channel[:length]) for channel in values.T]
            for values, length in zip(series.values, series.lengths, strict=True)
        ]
    ).swapaxes(1, 2)


def measure(method: str, name: str, folder: Path, seed: int) -> dict[str, Any]:
    series = load(name, folder)
    config = "volatility" if name == "volatility" else "linear"
    cluster = our_clusters(config, OURS[method]) if method in OURS else peer_clusters(method)
    began = time.process_time()
    clusters, details = cluster(replace(series, labels=None), len(set(series.labels)), seed)
    seconds = time.process_time() - began
    ari = adjusted_rand_index(contingency(series.labels, clusters))
    return {"ari": ari, "seconds": seconds, **details}


def main() -> None:
    parser = new_parser(__doc__, "0-4")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--methods", nargs="+", choices=[*OURS, *PEERS], default=[*OURS, *PEERS])
    arguments = parser.parse_args()

    def rows() -> Iterator[list[str]]:
        for name in arguments.sets:
            for method in arguments.methods:
                if (name, method) == ("volatility", "scaled"):
                    continue  # options of the linear family
                runs = [
                    cached(
                        arguments.out / "real_data" / f"{name}-{method}-{seed}.json",
                        partial(measure, method, name, arguments.folder, seed),
                    )
                    for seed in arguments.seeds
                ]
                ari, seconds = ([run[key] for run in runs] for key in ("ari", "seconds"))
                row = [name, method, f"{np.mean(ari):z.3f}", f"{min(ari):z.3f} to {max(ari):z.3f}"]
                row.append(f"{np.mean(seconds):.1f}")
                if method not in OURS:
                    yield [*row, "", ""]
                    continue
                best = min(runs, key=lambda run: run["bic"])
                converged = f"{sum(run['converged'] for run in runs)} of {len(runs)}"
                yield [*row, f"{best['bic']:,.0f} ({best['ari']:.3f})", converged]

    header = [
        "Set",
        "Method",
        "Mean ARI",
        "Range",
        "CPU s a fit",
        "Best BIC (its ARI)",
        "Converged",
    ]
    print_table(header, rows())


if __name__ == "__main__":
    main()

"""What the benchmarks on simulated data share: cached fits, the truth, and tables."""

import argparse
import json
import os
import subprocess
import sys
import time
import timeit
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from lit_mssm.agreement import adjusted_rand_index, contingency, matched_columns
from lit_mssm.data.series import SeriesSet
from lit_mssm.families.synthetic import true_mixture
from lit_mssm.inference.backends import choose_backend
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.validation import checked_batch
from lit_mssm.results.estimates import list_estimates
from lit_mssm.results.fit import Fit
from lit_mssm.results.folder import is_finished
from lit_mssm.results.storage import load_fit
from lit_mssm.runtime.files import read_json, write_json
from lit_mssm.runtime.launch import prepare_process
from lit_mssm.settings import Settings, find_config


def new_parser(description: str | None, seeds: str | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/benchmarks"), help="finished fits here are reused"
    )
    if seeds:
        parser.add_argument("--seeds", type=_span, default=seeds, help=f"default: {seeds}")
    warnings.simplefilter("ignore")
    return parser


def _span(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def authors_file(folder: Path) -> dict[str, str]:
    return {
        "data.path": str(folder / "sir_data.npz"),
        "data.values": "I_obs",
        "data.label": "cluster",
    }


def settings_for(config: str, seed: int, changes: dict[str, Any] | None = None) -> Settings:
    return Settings.from_file(find_config(config)).updated(
        {"seed_everything": seed, **(changes or {})}
    )


def cached_fit(folder: Path, settings: Settings, series: SeriesSet | None = None) -> Fit:
    """Fit in this process, without a report, unless the folder holds the fit already."""
    if not is_finished(folder):
        with prepare_process():
            from lit_mssm.fitting import fit_mixture
        began = time.process_time()
        fit_mixture(settings, series, folder=folder, report=False)
        print(f"{folder}: {time.process_time() - began:.0f} s of CPU", file=sys.stderr)
    return load_fit(folder)


def cached(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.is_file():
        write_json(path, compute())
    return read_json(path)


def timed_command(
    *arguments: object, checkout: Path | None = None, **process_options: Any
) -> dict[str, float]:
    """Wall and CPU seconds, and peak memory, of one whole `lit-mssm` command.

    With a `checkout` it runs in that folder, and so with that code.
    """
    began = time.perf_counter()
    command = [sys.executable, "-m", "lit_mssm", *map(str, arguments)]
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(command, stdout=quiet, stderr=quiet, cwd=checkout, **process_options)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {subprocess.list2cmdline(command)}")
    seconds = time.perf_counter() - began
    return {
        "seconds": seconds,
        "cpu": usage.ru_utime + usage.ru_stime,
        "gigabytes": usage.ru_maxrss / 1e6,
    }


def median_seconds(work: Callable[[], object]) -> float:
    """Of 15 calls, after one to warm up."""
    return float(np.median(timeit.repeat(work, number=1, repeat=16)[1:]))


def flags(changes: dict[str, Any]) -> list[str]:
    return [
        f"--{name}={value if isinstance(value, str) else json.dumps(value)}"
        for name, value in changes.items()
    ]


def truth_ari(fit: Fit) -> float:
    """The ARI of assigning by the true model, which no fit can be expected to beat."""
    truth = true_mixture(fit.model.settings)
    data = checked_batch(truth.family, fit.series)
    level = torch.zeros(len(data), truth.n_clusters, dtype=torch.float64)
    joint = choose_backend(truth.family).likelihood(truth, data, level, 0, precise=False).joint
    return adjusted_rand_index(contingency(fit.series.labels, joint.argmax(1)))


def likelihood_gap(fit: Fit) -> float:
    """By how many nats a series the true parameters beat the estimates, filtered alike."""

    backend = choose_backend(fit.model.mixture.family, fit.model.n_particles, fit.model.proposal)

    def mean(mixture: Mixture, clusters: np.ndarray) -> float:
        data = checked_batch(mixture.family, fit.series)
        own = torch.nn.functional.one_hot(torch.as_tensor(clusters), mixture.n_clusters).bool()
        bounds = torch.where(own, 0.0, -1e9).double()
        return float(backend.likelihood(mixture, data, bounds, 1).per_series.mean())

    labels = np.array(fit.series.labels, dtype=int)
    return mean(true_mixture(fit.model.settings), labels) - mean(
        fit.model.mixture, fit.assignment.clusters
    )


class Comparison(NamedTuple):
    true_cluster: int
    parameter: str
    truth: float
    estimate: float
    std_error: float  # NaN if flagged


def against_truth(fit: Fit) -> list[Comparison]:
    """Every free parameter, with the clusters matched to the true ones."""
    truth, model = true_mixture(fit.model.settings), fit.model
    table = np.zeros((truth.n_clusters, model.mixture.n_clusters), dtype=int)
    np.add.at(table, (np.array(fit.series.labels, dtype=int), fit.assignment.clusters), 1)
    matched = matched_columns(table)
    true_values = {
        (e.cluster, e.parameter): e.estimate for e in list_estimates(truth, model.errors)
    }
    return [
        Comparison(
            k := matched.index(e.cluster),
            e.parameter,
            true_values[k, e.parameter],
            e.estimate,
            e.std_error,
        )
        for e in list_estimates(model.mixture, model.errors)
        if e.status != "fixed"
    ]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, row by row as they come."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)

"""One quick look at the whole engine: does a change keep every fit as good, and as fast?

Each fit runs in this process and leaves one line, so run it in two checkouts and compare them.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness, panels, robustness, varying
from benchmarks.harness import cached, new_parser, print_table, settings_for
from benchmarks.zoo import cases, models, peaks
from lit_mssm.data.series import SeriesSet
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions
from lit_mssm.runtime.launch import keep_freed_memory, prepare_process
from lit_mssm.settings import Settings

Job = tuple[Settings, SeriesSet | None]
Case = Callable[[int, Path], Job]  # of a seed and the folder of the published sets


def _config(config: str, changes: dict[str, Any], seed: int, data: Path) -> Job:
    return settings_for(config, seed, changes), None


def _own_family(family: type, n_clusters: int, seed: int) -> Settings:
    model = {"family": f"{family.__module__}:{family.__name__}", "n_clusters": n_clusters}
    return Settings().updated({"seed_everything": seed, "model": model})


def _zoo(name: str, seed: int, data: Path) -> Job:
    return cases.settings_of(name, seed), None


def _peaks(name: str, seed: int, data: Path) -> Job:
    simulation = peaks.SIMULATIONS[name]
    settings = _own_family(getattr(peaks, name), len(simulation["sizes"]), seed)
    return settings.updated({"data.simulation": simulation}), None


def _phases(seed: int, data: Path) -> Job:
    settings = cases.settings_of("Phase", seed, (40, 25, 10, 5))
    frequencies = {"data.simulation.params": {"frequency": [1.3, 0.3, 2.2, 0.7]}}
    return settings.updated(frequencies | {"model.n_clusters": 4}), None


def _degree_days(seed: int, data: Path) -> Job:
    """A year that begins in summer. The maximum is near -1,425."""
    rng = np.random.default_rng(seed)
    excess = 9 * np.cos((np.arange(365) - 35) / 58) + rng.normal(-2, 3, 365)
    use = rng.normal(200 + np.maximum(-4 * excess, 5 * excess), 12)
    table = pd.DataFrame({"id": 0, "time": range(365), "use": use, "degrees": 23 + excess})
    return _own_family(peaks.DegreeDays, 1, seed), as_series(
        table, options=ReadOptions(inputs=["degrees"])
    )


def _robustness(case: int, seed: int, data: Path) -> Job:
    return robustness.draw_case("sl", case), None


def _panel(name: str, n_clusters: int, seed: int, data: Path) -> Job:
    table, changes = pd.read_csv(data / f"{name}.csv"), panels.PUBLISHED[name][0]
    if "X1" in table:
        table["X1_Time"] = table.X1 * table.Time
    settings = settings_for("trajectory", seed, changes | {"model.n_clusters": n_clusters})
    return settings, as_series(table, options=replace(settings.data, step="recorded"))


def _nile(seed: int, data: Path) -> Job:
    values = pd.read_csv(data / "Nile.csv").value.to_numpy()
    return _own_family(models.LocalLevel, 1, seed), as_series(values[None])


def _pound(seed: int, data: Path) -> Job:
    settings = settings_for("volatility", seed, {"model": {"n_clusters": 1, "fixed": {"mean": 0}}})
    return settings, as_series(pd.read_csv(data / "pound_dollar.csv").y.to_numpy()[None])


def _varying(name: str, n_clusters: int, sizes: list[int], seed: int, data: Path) -> Job:
    case = varying.CASES[name]
    simulation = case.simulation | {"sizes": sizes}
    settings = settings_for(case.config, seed, {"data.simulation": simulation})
    model = replace(settings.model, varying=case.varying, n_clusters=n_clusters)
    return replace(settings, model=model), varying.simulated(settings)[0]


CASES: dict[str, Case] = {
    **{name: partial(_config, name, {}) for name in ("sl", "sir", "linear", "counts")},
    **{name: partial(_zoo, name) for name in cases.CASES},
    **{name: partial(_peaks, name) for name in peaks.SIMULATIONS},
    "Phases": _phases,
    "DegreeDays": _degree_days,
    **{f"oscillators{case}": partial(_robustness, case) for case in range(10)},
    **{
        f"{name}{count}": partial(_panel, name, count)
        for name, (_, totals) in panels.PUBLISHED.items()
        for count in totals
    },
    "Nile": _nile,
    "pound": _pound,
    "sir-too-many": partial(_config, "sir", {"model.n_clusters": 3}),
    "sl-too-many": partial(_config, "sl", {"model.n_clusters": 4}),
    "sl-too-few": partial(_config, "sl", {"model.n_clusters": 2}),
    "varying-linear": partial(_varying, "autoregressions", 2, [100, 100]),
    "varying-sl": partial(_varying, "oscillators", 3, [60] * 3),
    "varying-too-few": partial(_varying, "oscillators", 2, [60] * 3),
}
COLUMNS = ("log_likelihood", "under the truth", "ari", "largest error / SE", "± ?", "converged")
COLUMNS += ("refinement_steps", "CPU s", "warnings")


def measure(settings: Settings, series: SeriesSet | None) -> dict[str, Any]:
    """Fit once. The gap to the truth is in nats per series, where the true model is known."""
    with prepare_process():
        from lit_mssm.fitting import fit_mixture
    began = time.process_time()
    fit = fit_mixture(settings, series)
    found = fit.summary | {"CPU s": time.process_time() - began}
    found["± ?"] = sum(len(cluster["unidentified"]) for cluster in fit.summary["clusters"])
    if series is None and len(set(fit.series.labels)) == settings.model.n_clusters:
        errors = [abs(c.estimate - c.truth) / c.std_error for c in harness.against_truth(fit)]
        found["largest error / SE"] = max((e for e in errors if math.isfinite(e)), default=None)
        found["under the truth"] = harness.likelihood_gap(fit)
    return {name: found.get(name) for name in COLUMNS}


def _cell(value: object) -> object:
    if isinstance(value, list):
        return " ".join(f"{text[:110]}..." for text in value)
    return f"{value:z.2f}" if isinstance(value, float) else "" if value is None else value


def main() -> None:
    parser = new_parser(__doc__, seeds="0")
    parser.add_argument("data", type=Path, help="the folder of the published sets, as .csv")
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    arguments = parser.parse_args()
    keep_freed_memory()

    def rows() -> Iterator[list[object]]:
        for seed in arguments.seeds:
            for name in arguments.cases:
                job = partial(CASES[name], seed, arguments.data)
                path = arguments.out / "engine" / f"{name}-{seed}.json"
                found = cached(path, lambda job=job: measure(*job()))
                yield [name, seed, *map(_cell, found.values())]

    print_table(["case", "seed", *COLUMNS], rows())


if __name__ == "__main__":
    main()

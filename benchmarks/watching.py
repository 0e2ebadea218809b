"""Alarms and changes of cluster, beside a per-series ARIMA with control limits and ruptures.

Each family is fitted to its config's simulation, and then judges new and longer series.
With `--data FOLDER`, it also watches the bearings of `labelled/CWRU10.npz`.
"""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks.harness import cached_fit, new_parser, print_table, settings_for
from lit_mssm import StateSpaceMixture
from lit_mssm.families.synthetic import simulate

# The family's config, and the config whose simulation it is given.
CASES = {"linear": "linear", "auto": "linear", "counts": "counts", "sl": "sl"}
LENGTH, ONSET, PER_CLUSTER, RATE = 300, 150, 150, 0.001
N_FOR_PEERS = 60

Alarms = Callable[[np.ndarray], np.ndarray]  # (series, time, channel) -> (series, time)
Changes = Callable[[np.ndarray], list[list[int]]]


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--peers", action="store_true", help="needs statsmodels and ruptures")
    parser.add_argument("--data", type=Path)
    arguments, alarm_rows, change_rows = parser.parse_args(), [], []
    for name in arguments.cases:
        model = fitted(name, arguments.seed, arguments.out)
        healthy, labels = new_series(CASES[name], arguments.seed + 100)
        alarm_rows.append([name, "ours", *judge_alarms(our_alarms(model), healthy)])
        change_rows.append([name, "ours", *judge_changes(our_changes(model), healthy, labels)])
        if arguments.peers and name != "auto":
            some = slice(None, None, len(healthy) // N_FOR_PEERS)
            alarm_rows.append([name, "ARIMA", *judge_alarms(arima_alarms, healthy[some])])
            found = judge_changes(ruptures_changes, healthy[some], labels[some])
            change_rows.append([name, "ruptures", *found])
        if name == "linear":
            print(f"An update of 100,000 series by one row: {update_seconds(model, healthy):.2f} s")
    columns = ["False alarms in 1,000 rows", "Frozen: within 15", "Spike: at once", "ms a series"]
    print_table(["Case", "Method", *columns], alarm_rows)
    columns = ["Found within 25 steps", "Median error", "Series with a false one", "ms a series"]
    print_table(["Case", "Method", *columns], change_rows)
    if arguments.data:
        bearings(arguments.data, arguments.peers)


def fitted(name: str, seed: int, out: Path) -> StateSpaceMixture:
    folder, series = out / f"watching-{name}-{seed}", simulate(settings_for(CASES[name], seed))[0]
    count = len(set(series.labels))
    cached_fit(folder, settings_for(name, seed, {"model.n_clusters": count}), series)
    return StateSpaceMixture.load(folder)


def new_series(config: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    settings = settings_for(config, seed)
    simulation = settings.data.simulation
    simulation.sizes, simulation.length = [PER_CLUSTER] * len(simulation.sizes), LENGTH
    series = simulate(settings)[0]
    return series.values, np.array(series.labels, dtype=int)


def judge_alarms(alarms: Alarms, healthy: np.ndarray) -> list[str]:
    frozen, spiked = healthy.copy(), healthy.copy()
    frozen[:, ONSET:, 0] = frozen[:, ONSET - 1 : ONSET, 0]
    size = 6 * healthy[:, ONSET - 50 : ONSET + 50, 0].std(1)
    spiked[:, ONSET, 0] += size.round() if (healthy % 1 == 0).all() else size
    caught = alarms(frozen)[:, ONSET : ONSET + 15].any(1).mean(), alarms(spiked)[:, ONSET].mean()
    began = time.perf_counter()
    false = 1000 * alarms(healthy)[:, ONSET - 50 :].mean()
    each = 1000 * (time.perf_counter() - began) / len(healthy)
    return [f"{false:.2f}", *(f"{share:.0%}" for share in caught), f"{each:.2g}"]


def judge_changes(changes: Changes, healthy: np.ndarray, labels: np.ndarray) -> list[str]:
    """Each series goes on as one of another cluster, the one that is nearest to it at the onset."""
    gaps = np.abs(healthy[:, None, ONSET - 1] - healthy[None, :, ONSET - 1]).sum(-1)
    partners = np.where(labels[:, None] == labels, np.inf, gaps).argmin(1)
    spliced = np.concatenate([healthy[:, :ONSET], healthy[partners, ONSET:]], 1)
    errors = np.array(
        [min((abs(t - ONSET) for t in ts), default=LENGTH) for ts in changes(spliced)]
    )
    began = time.perf_counter()
    false = np.mean([bool(times) for times in changes(healthy)])
    each = 1000 * (time.perf_counter() - began) / len(healthy)
    return [f"{(errors <= 25).mean():.0%}", f"{np.median(errors):g}", f"{false:.1%}", f"{each:.2g}"]


def our_alarms(model: StateSpaceMixture) -> Alarms:
    return lambda X: model.monitor(X, false_alarms=RATE).alarm.to_numpy().reshape(X.shape[:2])


def our_changes(model: StateSpaceMixture) -> Changes:
    def changes(X: np.ndarray) -> list[list[int]]:
        times = model.changes(X).groupby("series").time.agg(list)
        return [times.get(row, []) for row in range(len(X))]

    return changes


def arima_alarms(X: np.ndarray, n_fitted: int = ONSET - 50) -> np.ndarray:
    """An ARMA(2, 1) for each series and channel, fitted to its opening, with Shewhart's limits."""
    from statsmodels.tsa.arima.model import ARIMA

    warnings.simplefilter("ignore")  # importing it turns its warnings back on

    def one(y: np.ndarray) -> np.ndarray:
        fit = ARIMA(y[:n_fitted], order=(2, 0, 1)).fit().apply(y)
        return np.abs(fit.standardized_forecasts_error[0]) > norm.isf(RATE / 2 / X.shape[-1])

    return np.array([np.any([one(y) for y in series.T], 0) for series in X])


def ruptures_changes(X: np.ndarray, order: int = 2) -> list[list[int]]:
    """PELT with a Gaussian cost on each value and its lags, and the BIC's penalty."""
    import ruptures

    def one(series: np.ndarray) -> list[int]:
        lagged = np.hstack([series[lag : len(series) - order + lag] for lag in range(order + 1)])
        size = lagged.shape[1]
        penalty = (size * (size + 3) / 2 + 1) * np.log(len(lagged))
        ends = ruptures.Pelt("normal", min_size=20, jump=2).fit_predict(lagged, penalty)
        return [end + order for end in ends[:-1]]

    return [one(series) for series in X]


def update_seconds(model: StateSpaceMixture, healthy: np.ndarray, count: int = 100_000) -> float:
    X, watch, seconds = np.resize(healthy[:, :12, 0], (count, 12)), model.watch(), []
    for step in range(X.shape[1]):
        rows = pd.DataFrame({"series": range(count), "time": step, "y": X[:, step]})
        began = time.perf_counter()
        watch.update(rows)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def bearings(folder: Path, has_peers: bool) -> None:
    """Fit half of the windows without their labels, and splice the others in pairs."""
    data = np.load(folder / "labelled" / "CWRU10.npz")
    order = np.random.default_rng(0).permutation(len(data["y"]))
    X, labels = data["y"][order].reshape(len(order), -1, 1), data["label"][order]
    half, rows = len(X) // 2, []
    model = StateSpaceMixture(10).fit(X[:half])
    X, labels = X[half:, :LENGTH], labels[half:]
    methods: list[Any] = [("ours", our_alarms(model), our_changes(model), len(X))]
    methods += [("ARIMA; ruptures", arima_alarms, ruptures_changes, N_FOR_PEERS)] * has_peers
    for name, alarms, changes, count in methods:
        found = judge_changes(changes, X[:count], labels[:count])
        rows.append([name, *judge_alarms(alarms, X[:count])[:3], *found[:3]])
    columns = ["Alarms in 1,000", "Frozen", "Spike", "Changes found", "Error", "False changes"]
    print_table(["Bearings", *columns], rows)


if __name__ == "__main__":
    main()

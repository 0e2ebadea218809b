"""Forecast real and simulated panels with `auto`, beside Holt-Winters and AutoETS.

    python -m benchmarks.forecasting DATA_FOLDER

The folder holds `employment.csv` and `tourism.csv`: long tables of an id, a date and a value. The
error is the mean absolute scaled one. `auto` was developed on earlier years than the last.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.harness import new_parser, print_table
from lit_mssm import StateSpaceMixture

PANELS = {"employment": (12, "MS"), "tourism": (4, "QS")}
Forecast = tuple[np.ndarray, ...]  # the median, and the bounds of the 90% band if there is one


def ours(past: np.ndarray, horizon: int, season: int, step: str | None) -> Forecast:
    times = pd.date_range("2000-01-01", periods=past.shape[1], freq=step) if step else None
    series = [pd.Series(row, times) for row in past]
    bands = StateSpaceMixture().fit(series).forecast(horizon=horizon)
    return bands.median[..., 0], bands.lower[..., 0], bands.upper[..., 0]


def holt_winters(past: np.ndarray, horizon: int, season: int, step: str | None) -> Forecast:
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    parts = {"seasonal": "add", "seasonal_periods": season} if season > 1 else {}
    models = (ExponentialSmoothing(row, "add", True, **parts) for row in past)
    return (np.array([model.fit().forecast(horizon) for model in models]),)


def auto_ets(past: np.ndarray, horizon: int, season: int, step: str | None) -> Forecast:
    from statsforecast.models import AutoETS

    found = [AutoETS(season).forecast(row, horizon, level=[90]) for row in past]
    return tuple(np.array([one[key] for one in found]) for key in ("mean", "lo-90", "hi-90"))


METHODS: dict[str, Callable[..., Forecast]] = {
    "auto": ours,
    "Holt-Winters": holt_winters,
    "AutoETS": auto_ets,
}


def simulations(
    seed: int, count: int = 200, length: int = 108
) -> dict[str, tuple[np.ndarray, int]]:
    """Return panels of `length` steps and their seasons. Each is forecast without its dates."""
    rng, steps = np.random.default_rng(seed), np.arange(length)

    def normal(width: int = length) -> np.ndarray:
        return rng.normal(size=(count, width))

    def waves(period: float | np.ndarray) -> np.ndarray:
        return 3 * np.sin(2 * np.pi * (steps / period + rng.random((count, 1))))

    seasons = 0.3 * rng.normal(size=(3, 12))[np.arange(count) % 3][:, steps % 12]
    sales = np.exp(4 + normal(1) + seasons + 0.02 * normal().cumsum(1) + 0.15 * normal())
    growth = 0.02 * steps * rng.uniform(0.5, 1.5, (count, 1)) + 0.2 * np.sin(steps * np.pi / 6)
    return {
        "White noise": (normal(), 1),
        "Random walks": (normal().cumsum(1), 1),
        "Walks with drift": ((0.5 * normal(1) + normal()).cumsum(1), 1),
        "Lines": (0.3 * normal(1) * steps + normal(), 1),
        "Autoregressions, 24 steps": (lfilter([1], [1, -0.8], normal())[:, -36:], 1),
        "Waves of 12 steps": (waves(12) + normal(), 12),
        "Waves of 5 to 20 steps": (waves(rng.uniform(5, 20, (count, 1))) + normal(), 1),
        "Growth in proportion": (np.exp(3 + growth + 0.05 * normal()), 12),
        "Sales with three seasons, 30 steps": (sales[:, :42], 12),
    }


def score(method: str, panel: np.ndarray, horizon: int, season: int, step: str | None) -> str:
    past, future = panel[:, :-horizon], panel[:, -horizon:]
    began = time.process_time()
    median, *band = METHODS[method](past, horizon, season, step)
    scale = np.abs(past[:, season:] - past[:, :-season]).mean(1, keepdims=True)
    text = f"{np.mean(np.abs(median - future) / scale):.3f}"
    if band:
        inside = ((band[0] <= future) & (future <= band[1])).mean(0)
        text += f"; {inside.mean():.0%} ({inside.min():.0%} to {inside.max():.0%})"
    return f"{text}; {time.process_time() - began:.0f} s"


def main() -> None:
    parser = new_parser(__doc__, "0")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--years_back", nargs="*", type=int, default=[0])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    def rows() -> Iterator[list[str]]:
        for name, (season, step) in PANELS.items():
            table = pd.read_csv(arguments.folder / f"{name}.csv")
            panel = table.pivot(index=table.columns[0], columns=table.columns[1]).to_numpy(float)
            for back in arguments.years_back:
                cut = panel[:, : panel.shape[1] - back * season]
                cells = [score(method, cut, season, season, step) for method in arguments.methods]
                yield [name + f", {back} years earlier" * bool(back), *cells]
        for name in simulations(0):
            panels = [simulations(seed)[name] for seed in arguments.seeds]
            for panel, season in panels:
                yield [name, *(score(one, panel, 12, season, None) for one in arguments.methods)]

    print_table(["Panel: error; in the 90% band (by horizon); CPU", *arguments.methods], rows())


if __name__ == "__main__":
    main()

"""How often the check of the residuals warns: of right models, of wrong ones, and after its advice.

python -m benchmarks.misfit [SEEDS_OF_RIGHT_MODELS [SEEDS_OF_WRONG_ONES]]
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.signal import lfilter

from lit_mssm.diagnostics.misfit import check_residuals
from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.fitting import fit_mixture
from lit_mssm.io.containers import as_series
from lit_mssm.results.residuals import residuals_of
from lit_mssm.settings import Settings, find_config

Changes = dict[str, Any]
Generator = np.random.Generator
SHAPE, VISITS = (40, 100), (200, 8)
ONE_STATE: Changes = {"model.options.state_dim": 1}


def config(name: str, seed: int, changes: Changes) -> Settings:
    settings = Settings.from_file(find_config(name))
    if "data.simulation" in changes:  # in place of the config's own
        settings = replace(settings, data=Settings().data)
    return settings.updated({"seed_everything": seed} | changes)


def failed(found: dict[str, Any]) -> list[str]:
    return [kind for kind, check in found["checks"].items() if check["failed"]]


def autoregression(rng: Generator, *lags: float) -> np.ndarray:
    return lfilter([1], [1, *np.negative(lags)], rng.normal(size=SHAPE))


def lines(rng: Generator) -> np.ndarray:
    starts, slopes = rng.normal(0, [[[2.0]], [[0.3]]], (2, VISITS[0], 1))
    return starts + slopes * np.arange(VISITS[1]) + rng.normal(size=VISITS)


def long_visits(rng: Generator) -> np.ndarray:
    return rng.normal(0, 2, (SHAPE[0], 1)) + autoregression(rng, 0.7) + rng.normal(0, 0.3, SHAPE)


def seasonal_counts(rng: Generator) -> np.ndarray:
    season = 0.6 * np.sin(2 * np.pi * np.arange(SHAPE[1]) / 7)
    return rng.poisson(np.exp(2 + season + 0.15 * autoregression(rng, 0.8))).astype(float)


def bursts(rng: Generator) -> np.ndarray:
    return np.exp(0.2 * autoregression(rng, 0.9)) * rng.normal(size=SHAPE)


# The config; the values; the wrong model's settings; the config and settings that are advised.
WRONG: dict[str, tuple[str, Callable[[Generator], np.ndarray], Changes, str, Changes]] = {
    "too few states": (
        "linear",
        lambda rng: autoregression(rng, 1.2, -0.7),
        ONE_STATE,
        "linear",
        {"model.options.state_dim": 3},
    ),
    "own levels and scales": (
        "linear",
        lambda rng: (
            rng.normal(0, 2, (40, 1)) + rng.lognormal(0, 0.5, (40, 1)) * autoregression(rng, 0.5)
        ),
        ONE_STATE,
        "linear",
        ONE_STATE | {"model.varying": ["all"]},
    ),
    "log-normal values": (
        "linear",
        lambda rng: np.exp(0.4 * autoregression(rng, 0.7)),
        ONE_STATE,
        "linear",
        ONE_STATE | {"data.transform": ["log"]},
    ),
    "a bent curve": (
        "trajectory",
        lambda rng: lines(rng) + 0.15 * (np.arange(8) - 3.5) ** 2,
        {},
        "trajectory",
        {"model.options.degree": 2},
    ),
    "serial noise": ("trajectory", long_visits, {}, "trajectory", {"model.options.serial": True}),
    "a season": ("counts", seasonal_counts, {}, "counts", {"model.options.period": 7}),
    "levels, not changes": (
        "volatility",
        lambda rng: bursts(rng).cumsum(1),
        {},
        "volatility",
        {"data.transform": ["difference"]},
    ),
    "a shared shape": (
        "linear",
        lambda rng: 2 * np.sin(np.arange(SHAPE[1]) ** 1.3 / 25) + autoregression(rng, 0.3),
        ONE_STATE,
        "auto",
        {},
    ),
    "outliers": (
        "linear",
        lambda rng: 0.5 * autoregression(rng, 0.9) + 0.5 * rng.standard_t(2, SHAPE),
        ONE_STATE,
        "docs/examples/outliers.yaml",
        {},
    ),
    "bursts": ("linear", bursts, ONE_STATE, "volatility", {}),
}

RIGHT: dict[str, tuple[str, Changes]] = {
    "linear": ("linear", {}),
    "linear, gaps": ("linear", {"data.simulation.missing": 0.3, "data.simulation.min_length": 20}),
    "linear, random effects": ("linear", {"data.simulation.spreads": {"mean": 1.0, "scale": 0.5}}),
    "trajectory": ("trajectory", {}),
    "linear, three series": ("linear", {"data.simulation.sizes": [2, 1]}),
    "trajectory, binary": (
        "trajectory",
        {
            "model.options.outcome": "binary",
            "data.simulation": {
                "sizes": [140, 60],
                "length": 8,
                "params": {"intercept": [0, 1], "slope": [0, -0.5]},
                "spreads": {"intercept": 1.0},
            },
        },
    ),
    "auto": ("auto", {}),
    "continuous": ("continuous", {}),
    "counts": ("counts", {}),
    "counts, own level": ("counts", {"data.simulation.spreads": {"level": 0.5}}),
    "volatility": ("volatility", {}),
    "sir": ("sir", {}),
    "stuart_landau": ("sl", {}),
}


def at_the_truth(settings: Settings) -> dict[str, Any]:
    """Without a fit, which would only bring the model closer to the series."""
    mixture, series = true_mixture(settings), simulate(settings)[0]
    model: Any = SimpleNamespace(mixture=mixture, settings=settings, n_particles=0, proposal=None)
    memberships = np.eye(mixture.n_clusters)[np.array(series.labels, dtype=int)]
    known: Any = SimpleNamespace(memberships=memberships, log_likelihood=np.zeros(len(series)))
    return check_residuals(residuals_of(model, series, known))


def main(n_seeds: int = 10, n_fitted: int = 2) -> None:
    warnings.simplefilter("ignore")
    for name, (family, changes) in RIGHT.items():
        start, seeds = time.process_time(), range(n_seeds)
        alarms = [failed(at_the_truth(config(family, seed, changes))) for seed in seeds]
        cost = (time.process_time() - start) / n_seeds
        print(f"right, {name}: {sum(map(bool, alarms))} of {n_seeds} warn, {cost:.1f} s")
    for name, (family, make, wrong, advised_family, advised) in WRONG.items():
        for seed in range(n_fitted):
            series = as_series(make(np.random.default_rng(seed)))
            before, after = (
                fit_mixture(config(own, seed, {"model.n_clusters": 1} | changes), series)
                for own, changes in ((family, wrong), (advised_family, advised))
            )
            gain = before.summary["bic"] - after.summary["bic"]
            failures = [failed(fit.summary["residuals"]) for fit in (before, after)]
            print(f"{name}: {failures[0]}, then {failures[1]}; BIC lower by {gain:.0f}", flush=True)
            print(*before.summary["warnings"], sep="\n", end="\n\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""The true parameters of each model's two clusters, and how to get its likelihood independently."""

from typing import Any, NamedTuple

from benchmarks.zoo import models
from lit_mssm.settings import Settings


class Case(NamedTuple):
    length: int
    params: dict[str, Any]  # one value, or one per cluster
    grid: tuple[float, float, int] | None = None  # of a single state, for quadrature
    n_particles: int = 3000  # without a grid; 0 asks for the extended Kalman filter
    n_channels: int = 1
    n_paths: int = 0  # to correct that filter by importance sampling


CASES = {
    "Growth": Case(
        100,
        {"decay": [0.5, 0.2], "gain": [25, 10], "noise": [3, 1], "obs_noise": 1},
        (-45, 45, 900),
    ),
    "Lorenz": Case(
        200,
        {"sigma": 10, "rho": [28, 18], "beta": 2.667, "noise": 0.3, "obs_noise": 1},
        n_particles=8000,
    ),
    "Neuron": Case(
        200,
        {"current": [0.5, 0.8], "recovery": [0.08, 0.15], "noise": [0.08, 0.02], "obs_noise": 0.2},
    ),
    "PredatorPrey": Case(100, {"birth": [0.5, 0.15], "death": [0.3, 0.4], "noise": 0.03}),
    "Answers": Case(
        200, {"level": [0, -1], "persistence": [0.95, 0.6], "noise": [0.6, 1]}, (-10, 10, 200)
    ),
    "Jumps": Case(
        150,
        {"persistence": [0.9, 0.5], "tails": [3, 5], "noise": [0.5, 0.8], "obs_noise": 0.1},
        (-50, 50, 2000),
    ),
    "Pendulum": Case(
        150, {"gravity": [9.8, 7], "friction": [0.1, 0.3], "noise": 0.05, "obs_noise": 0.1}
    ),
    "DoubleWell": Case(200, {"depth": [2.5, 0.5], "noise": 0.25, "obs_noise": 0.5}, (-5, 5, 200)),
    "Biomass": Case(
        40, {"growth": [1.3, 2], "capacity": [5000, 3000], "shape": 50, "obs_noise": 0.1}
    ),
    "Ring": Case(
        100,
        {"forcing": [8, 4], "noise": 0.1, "obs_noise": 0.5},
        n_particles=0,
        n_channels=6,
        n_paths=500,
    ),
    "Henon": Case(
        100,
        {"bend": [1.4, 1.2], "shear": [0.3, 0.3], "noise": 0.02, "obs_noise": 0.05},
        n_particles=12000,
    ),
    "Blowflies": Case(100, {"growth": [3.8, 3.0], "noise": 0.3, "catch": 10}, n_particles=12000),
    "Outliers": Case(
        150,
        {"level": 50, "persistence": [0.9, 0.6], "noise": 0.5, "obs_noise": 0.3, "tails": 2},
        (-8, 8, 400),
    ),
    "Folded": Case(
        150,
        {"drift": [0.1, 0.5], "persistence": [0.9, 0.6], "noise": 0.6, "obs_noise": 0.2},
        (-9, 9, 300),
    ),
    "Phase": Case(100, {"frequency": [1.3, 0.3], "amplitude": 2, "noise": 0.1, "obs_noise": 0.4}),
}


def settings_of(name: str, seed: int, sizes: tuple[int, ...] = (60, 40)) -> Settings:
    """The defaults, with the case's simulation."""
    case = CASES[name]
    simulation = {"sizes": list(sizes), "length": case.length, "params": case.params}
    return Settings().updated(
        {
            "seed_everything": seed,
            "model.family": f"{models.__name__}:{name}",
            "data.simulation": simulation | {"n_channels": case.n_channels},
        }
    )

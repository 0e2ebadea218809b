"""Do 90% forecast bands cover after a very small fit, where the estimates' errors matter most?

Each seed simulates a few series of one cluster, and holds out their second half.
"""

import warnings
from dataclasses import replace

import numpy as np

from benchmarks.harness import new_parser, print_table, settings_for
from lit_mssm.errors import FitWarning
from lit_mssm.families.synthetic import simulate
from lit_mssm.fitting import fit_mixture

LINE = {"intercept": 10, "slope": 0.5, "obs_noise": 1}
AUTOREGRESSION = {"dynamics": [[0.8]], "state_noise": [[1]], "obs_noise": [0.5]}
ONE_STATE = {"model.options": {"state_dim": 1}}
# The config, the series and the steps that are fitted, the simulation, and other settings.
CASES = {
    "a line": ("trajectory", 1, 8, {"params": LINE, "spreads": {}}, {"model.varying": []}),
    "own lines": (
        "trajectory",
        6,
        4,
        {"params": LINE, "spreads": {"intercept": 2, "slope": 0.3}},
        {},
    ),
    "linear": ("linear", 2, 15, {"params": AUTOREGRESSION}, ONE_STATE),
    "auto": ("linear", 6, 24, {"params": AUTOREGRESSION}, ONE_STATE),
    "counts": ("counts", 2, 15, {"params": {"level": 3, "persistence": 0.8}}, {}),
}


def main() -> None:
    parser = new_parser(__doc__, seeds="0-39")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", FitWarning)
    for name in arguments.cases:
        shares = np.array([coverages(name, seed) for seed in arguments.seeds])
        errors = shares.std(0) / len(shares) ** 0.5
        cells = [f"{m:.0%} ± {e:.0%}" for m, e in zip(shares.mean(0), errors, strict=True)]
        rows.append([name, len(shares), *cells])
    print_table(["case", "fits", "covered", "with the estimates taken as known"], rows)


def coverages(name: str, seed: int) -> list[float]:
    config, count, length, simulation, changes = CASES[name]
    settings = settings_for(config, seed, {"model.n_clusters": 1, **changes})
    design = {"sizes": [count], "length": 2 * length}
    settings.data.simulation = type(settings.data.simulation)(**design, **simulation)
    whole = simulate(settings)[0]
    past = whole.cut(length)
    if name == "auto":
        settings = settings_for(name, seed, {"model.n_clusters": 1})
    model, future = fit_mixture(settings, past).model, whole.values[:, length:]
    both = (one.forecast(past, length) for one in (model, replace(model, parameter_errors=None)))
    return [((b.lower.numpy() <= future) & (future <= b.upper.numpy())).mean() for b in both]


if __name__ == "__main__":
    main()

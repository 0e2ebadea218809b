"""Do 95% parameter intervals and 90% forecast intervals cover what they should?

Each seed simulates one small set of each family, and holds out its last steps. With `--differ` one
parameter differs between the series of a cluster, unknown to the fit, and only its intervals count.
"""

from collections import defaultdict

import numpy as np

from benchmarks.harness import against_truth, cached_fit, new_parser, print_table, settings_for
from lit_mssm.families.synthetic import simulate

HORIZON = 10
# The sizes, the steps that are fitted, and the between-series standard deviation of `--differ`.
CASES = {
    "linear": ([40, 40], 100, {"mean": 0.6}),
    "counts": ([50, 50], 60, {"level": 0.3}),
    "sl": ([50, 50, 50], 100, {"a2": 0.03}),
    "sir": ([50, 50], 30, {"beta": 0.04}),
}
LINEAR = {  # two autoregressions that are seen through noise
    "model": {"n_clusters": 2, "options": {"state_dim": 1}},
    "data.simulation.params": {
        "dynamics": [[[0.8]], [[-0.6]]],
        "state_noise": [[1.0]],
        "obs_noise": [0.7],
        "initial_scale": [[1.5]],
    },
}


def main() -> None:
    parser = new_parser(__doc__, seeds="0-9")
    parser.add_argument("--configs", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--differ", action="store_true")
    arguments = parser.parse_args()
    rows = []
    for config in arguments.configs:
        sizes, length, spreads = CASES[config]
        spreads = spreads if arguments.differ else {}
        z_scores, forecasts = defaultdict(list), []
        for seed in arguments.seeds:
            settings = settings_for(
                config, seed, {"data.simulation": {"sizes": sizes, "length": length + HORIZON}}
            )
            settings = settings.updated(LINEAR if config == "linear" else {})
            whole = simulate(settings.updated({"data.simulation.spreads": spreads}))[0]
            past = whole.cut(whole.lengths - HORIZON)
            folder = arguments.out / f"coverage-{config}-{seed}{'-differ' * arguments.differ}"
            fit = cached_fit(folder, settings, past)
            # The simulation fixes the sizes, so the weights have no sampling error to cover.
            for c in against_truth(fit):
                if c.parameter != "weight" and (
                    not spreads or c.parameter.split("[")[0] in spreads
                ):
                    z_scores[c.parameter].append((c.estimate - c.truth) / c.std_error)
            bands = fit.model.forecast(past, HORIZON, 0.9, memberships=fit.assignment.memberships)
            future = whole.values[:, length:]
            forecasts.append((bands.lower.numpy() <= future) & (future <= bands.upper.numpy()))
        z_scores["all parameters"] = [z for scores in z_scores.values() for z in scores]
        for name, scores in z_scores.items():
            given = np.array(scores)[np.isfinite(scores)]
            covered = f"{np.mean(np.abs(given) < 1.96):.1%}" if len(given) else ""
            rows.append([config, name, len(given), len(scores) - len(given), covered])
        rows.append([config, "forecasts", np.size(forecasts), 0, f"{np.mean(forecasts):.1%}"])
    print_table(["config", "of", "intervals", "flagged instead", "covered"], rows)


if __name__ == "__main__":
    main()

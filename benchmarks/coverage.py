"""Do 95% parameter intervals and 90% forecast intervals cover what they should?

Each seed simulates one small set of each family, and holds out its last steps.
"""

from collections import defaultdict

import numpy as np

from benchmarks.harness import against_truth, cached_fit, new_parser, print_table, settings_for
from lit_mssm.families.synthetic import simulate

HORIZON = 10
CASES = {"sl": ([50, 50, 50], 100), "sir": ([50, 50], 30)}  # sizes, and steps fitted


def main() -> None:
    arguments = new_parser(__doc__, seeds="0-9").parse_args()
    rows = []
    for config, (sizes, length) in CASES.items():
        z_scores, forecasts = defaultdict(list), []
        for seed in arguments.seeds:
            settings = settings_for(
                config, seed, {"data.simulation": {"sizes": sizes, "length": length + HORIZON}}
            )
            whole = simulate(settings)[0]
            past = whole.cut(whole.lengths - HORIZON)
            fit = cached_fit(arguments.out / f"coverage-{config}-{seed}", settings, past)
            # The simulation fixes the sizes, so the weights have no sampling error to cover.
            for c in against_truth(fit):
                if c.parameter != "weight":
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

"""Fit models that have no guesses with default settings, and judge them by independent filters."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.harness import against_truth, cached, new_parser, print_table, timed_command
from benchmarks.zoo import models
from benchmarks.zoo.cases import CASES, settings_of
from benchmarks.zoo.reference import log_likelihood
from lit_mssm.agreement import adjusted_rand_index, contingency
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.families.synthetic import true_mixture
from lit_mssm.models.mixture import Mixture
from lit_mssm.results.storage import load_fit
from lit_mssm.runtime.files import write_text
from lit_mssm.runtime.launch import keep_freed_memory


@torch.no_grad()
@unvalidated()
def joint_of(name: str, mixture: Mixture, values: torch.Tensor) -> torch.Tensor:
    """log p(Y, z). Particles are spent only on clusters that a rougher run leaves in doubt."""
    case, columns = CASES[name], []
    bound = [mixture.models(torch.tensor(k)) for k in range(mixture.n_clusters)]
    rough = case._replace(n_particles=case.n_particles // 24, n_paths=0)
    for model, log_weight in zip(bound, mixture.log_weights, strict=True):
        columns.append(log_likelihood(rough, model, values) + log_weight)
    joint = torch.stack(columns, 1)
    if not case.grid:
        near = joint > joint.amax(1, keepdim=True) - 40
        # A rough run may lose a series, which then looks like an outlier.
        near |= (joint.amax(1) < joint.amax(1).quantile(0.1))[:, None]
        for k, model in enumerate(bound):
            if (rows := near[:, k]).any():
                joint[rows, k] = log_likelihood(case, model, values[rows]) + mixture.log_weights[k]
    return joint


def judge(name: str, folder: Path) -> dict[str, Any]:
    fit = load_fit(folder, getattr(models, name))
    values, labels = torch.tensor(fit.series.values), fit.series.labels
    torch.manual_seed(0)
    true, fitted = (
        joint_of(name, mixture, values)
        for mixture in (true_mixture(fit.model.settings), fit.model.mixture)
    )
    entries = [c for c in against_truth(fit) if c.parameter != "weight"]
    errors = [abs(c.estimate - c.truth) / c.std_error for c in entries]
    return {
        "gap": float((true.logsumexp(1) - fitted.logsumexp(1)).mean()),
        "reported": fit.summary["log_likelihood"] - float(fitted.logsumexp(1).mean()),
        "ari": fit.summary["ari"],
        "true_ari": adjusted_rand_index(contingency(labels, true.argmax(1))),
        "errors": float(np.nanmax([0.0, *errors])),
        "flagged": [c.parameter for c in entries if math.isnan(c.std_error)],
        "converged": fit.summary["converged"],
    }


def row(out: Path, name: str, seed: int) -> list[object]:
    folder, config = out / f"zoo-{name}-{seed}", out / f"zoo-{name}-{seed}.yaml"
    write_text(config, settings_of(name, seed).to_yaml())
    command = "fit", "--config", config, "--out", folder, "--overwrite"
    cost = cached(folder / "cost.json", lambda: timed_command(*command))
    found = cached(folder / "judged.json", lambda: judge(name, folder))
    return [
        name,
        seed,
        f"{found['gap']:.2f}",
        f"{found['reported']:+.2f}",
        f"{found['ari']:.2f} ({found['true_ari']:.2f})",
        f"{found['errors']:.1f}",
        ", ".join(found["flagged"]),
        found["converged"],
        f"{cost['seconds']:.0f} ({cost['cpu']:.0f})",
        f"{cost['gigabytes']:.1f}",
    ]


def main() -> None:
    parser = new_parser(__doc__, seeds="0-2")
    parser.add_argument("--models", nargs="+", default=list(CASES), choices=list(CASES))
    arguments = parser.parse_args()
    keep_freed_memory()
    header = ["model", "seed", "nats under the truth", "reported less reference", "ARI (truth's)"]
    header += ["largest error / SE", "± ?", "converged", "seconds (CPU)", "GB"]
    rows = (row(arguments.out, name, seed) for seed in arguments.seeds for name in arguments.models)
    print_table(header, rows)


if __name__ == "__main__":
    main()

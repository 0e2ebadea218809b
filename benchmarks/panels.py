"""The trajectory family: published fits, a large panel, and the coverage of its intervals."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.harness import flags, new_parser, print_table, timed_command
from lit_mssm import StateSpaceMixture
from lit_mssm.runtime.files import read_json

# Each file's columns and settings, and its published log-likelihood by the number of classes.
PUBLISHED: dict[str, tuple[dict[str, Any], dict[int, float]]] = {
    "sleepstudy": ({"data.id": "Subject", "data.time": "Days"}, {1: -875.970}),
    "data_hlme": (
        {"data.id": "ID", "data.time": "Time", "data.values": "Y"}
        | {"data.inputs": ["X1", "X1_Time"], "data.covariates": ["X2", "X3"]},
        {1: -790.51, 2: -773.82},
    ),
    "paquid": (
        {"data.id": "ID", "data.time": "age65", "data.values": "normMMSE"}
        | {"data.inputs": "CEP", "model.options.degree": 2},
        {1: -8920.623, 2: -8899.228, 3: -8891.351},
    ),
}
SLEEPSTUDY = {
    ("params", "std_errors"): {"intercept": 251.405, "slope": 10.467, "obs_noise": 25.59},
    ("spreads", "spread_std_errors"): {"intercept": 23.78, "slope": 5.717},
}
HLME_LOGIT = [(0.105, 0.334), (-0.739, 0.490), (-0.068, 0.193)]  # with their errors

SPREADS = {"intercept[0]": 3.0, "slope[0]": 0.5}
LOGITS = {"smoker": 1.0, "age": 0.05}  # of the declining class
DOSE_EFFECT = 1.5


def whole_command(table: pd.DataFrame, changes: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The summary, and the verdict, starts and cost of `lit-mssm fit` with imports and report."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := Path(folder, "visits.csv"), index=False)
        places = {"config": "trajectory", "data.path": str(file), "out": f"{folder}/run"}
        cost = timed_command("fit", *flags(places | changes))
        summary = read_json(Path(folder, "run", "summary.json"))
    starts = "{reached_best} of {tried}".format(**summary["starts"]) if summary["starts"] else ""
    return summary, [summary["converged"], starts, f"{cost['cpu']:.0f}", f"{cost['gigabytes']:.2f}"]


def published(folder: Path, seed: int) -> None:
    summaries, rows = {}, []
    for name, (changes, totals) in PUBLISHED.items():
        table = pd.read_csv(folder / f"{name}.csv")
        if "X1" in table:
            table["X1_Time"] = table.X1 * table.Time
        for count, total in totals.items():
            own = changes | {"model.n_clusters": count, "seed_everything": seed}
            summary, cost = whole_command(table, own)
            summaries[name] = summary
            ours = f"{summary['log_likelihood'] * summary['n_series']:.3f}"
            rows.append([name, count, total, ours, [c["size"] for c in summary["clusters"]], *cost])
    header = ["data", "classes", "published", "ours", "sizes", "converged", "starts", "CPU s", "GB"]
    print_table(header, rows)
    header = ["estimate", "published", "ours", "difference / SE", "ratio of errors"]
    print_table(header, _estimates(summaries))


def _estimates(summaries: dict[str, dict[str, Any]]) -> Iterator[list[str]]:
    def row(name: str, theirs: float, ours: float, error: float) -> list[str]:
        return [name, f"{theirs}", f"{ours:.3f} ± {error:.3f}", f"{abs(ours - theirs) / error:.3f}"]

    (cluster,) = summaries["sleepstudy"]["clusters"]
    for (kind, errors), values in SLEEPSTUDY.items():
        for name, value in values.items():
            found = cluster[kind][name][0], cluster[errors][name][0]
            yield [*row(f"sleepstudy {kind} {name}", value, *found), ""]
    effects = summaries["data_hlme"]["membership"]["effects"]
    for effect, (value, error) in zip(effects, HLME_LOGIT, strict=True):
        found = effect["logit"], effect["std_error"]
        yield [*row(f"data_hlme {effect['covariate']}", value, *found), f"{found[1] / error:.3f}"]


def simulate(n_series: int, slopes: list[float], seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Five visits each, and the series' true values. Covariates favour the last class."""
    rng, shape = np.random.default_rng(seed), (n_series, 5)
    own = pd.DataFrame({"smoker": rng.integers(0, 2, n_series), "age": rng.normal(0, 8, n_series)})
    is_last = rng.random(n_series) < expit(own @ pd.Series(LOGITS) - 1.5)
    own["class"] = np.where(is_last, len(slopes) - 1, rng.integers(0, len(slopes) - 1, n_series))
    own["intercept[0]"] = rng.normal(50, SPREADS["intercept[0]"], n_series)
    own["slope[0]"] = rng.normal(np.array(slopes)[own["class"]], SPREADS["slope[0]"])
    table = own.loc[own.index.repeat(5)].reset_index(names="id")
    table["time"] = (2 * (np.arange(5) + rng.uniform(0, 0.8, shape))).ravel().round(3)
    table["dose"] = rng.integers(0, 2, len(table))
    level = table["intercept[0]"] + table["slope[0]"] * table.time + DOSE_EFFECT * table.dose
    table["y"] = rng.normal(level, 2).round(3)
    return table.drop(columns=list(SPREADS)), own


COLUMNS = {"id": "id", "time": "time", "values": "y", "inputs": "dose", "covariates": list(LOGITS)}


def large(seed: int, n_series: int = 100_000) -> None:
    changes = {f"data.{name}": value for name, value in COLUMNS.items()}
    changes |= {"data.label": "class", "model.n_clusters": 3, "seed_everything": seed}
    summary, cost = whole_command(simulate(n_series, [1.5, 0, -2], seed)[0], changes)
    slopes = [round(cluster["params"]["slope"][0], 3) for cluster in summary["clusters"]]
    header = ["series", "slopes (true: 1.5, 0, -2)", "converged", "starts", "CPU s", "GB"]
    print_table(header, [[n_series, slopes, *cost]])


def coverage(seeds: range, n_series: int = 200) -> None:
    hits: dict[str, list[bool]] = {}
    for seed in seeds:
        table, own = simulate(n_series, [0, -2], seed)
        arguments = {"columns": COLUMNS, "overrides": {"refine.starts": 2}}
        model = StateSpaceMixture(2, "trajectory", seed, **arguments).fit(table)
        estimates = model.summary().query("cluster == 0").set_index("parameter")
        sign = 1 if model.params_["slope"][1] < model.params_["slope"][0] else -1
        for effect in model.result_.summary["membership"]["effects"][1:]:
            odds = np.exp(sign * LOGITS[effect["covariate"]])
            hits.setdefault("odds ratios", []).append(effect["lower"] <= odds <= effect["upper"])
        truths = [("input effect", "input_effect[0,0]", DOSE_EFFECT)]
        truths += [("spreads", f"spread({name})", value) for name, value in SPREADS.items()]
        for kind, name, value in truths:
            estimate, error = estimates.loc[name, ["estimate", "std_error"]]
            hits.setdefault(kind, []).append(abs(estimate - value) <= 1.96 * error)
        for name in SPREADS:
            ends = (model.series_params_[f"{name}_{end}"] for end in ("lower", "upper"))
            hits.setdefault("random effects", []).extend(own[name].between(*ends))
    rows = [[kind, len(found), f"{np.mean(found):.1%}"] for kind, found in hits.items()]
    print_table(["95% intervals of", "count", "cover"], rows)


def main() -> None:
    parser = new_parser(__doc__, seeds="0-59")
    parser.add_argument("part", choices=["published", "large", "coverage"])
    parser.add_argument("data", type=Path, nargs="?", help="the folder of the published sets")
    arguments = parser.parse_args()
    if arguments.part == "coverage":
        coverage(arguments.seeds)
    elif arguments.part == "large":
        large(arguments.seeds[0])
    elif arguments.data is None:
        parser.error(f"give the folder that holds {', '.join(PUBLISHED)} as .csv files")
    else:
        published(arguments.data, arguments.seeds[0])


if __name__ == "__main__":
    main()

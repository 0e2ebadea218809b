"""Profile intervals, the test for M, censoring and later outcomes, against known answers.

`DATA/reference` holds sleepstudy.csv, data_hlme.csv and consett.csv.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.harness import new_parser, timed_command
from benchmarks.whole_numbers import EXAMPLES, timed
from lit_mssm import StateSpaceMixture

LME4 = {
    "intercept[0]": (237.68, 265.13),
    "slope[0]": (7.359, 13.576),
    "spread(intercept[0])": (14.38, 37.72),
    "spread(slope[0])": (3.801, 8.753),
    "correlation(intercept[0], slope[0])": (-0.481, 0.685),
    "obs_noise[0]": (22.90, 28.86),
}
LEVELS = {"options": {"degree": 0}, "overrides": {"refine.starts": 2}}


def sleepstudy(folder: Path, seeds: range) -> None:
    columns = {"id": "Subject", "time": "Days", "values": "Reaction"}
    model = StateSpaceMixture(1, "trajectory", columns=columns)
    model.fit(pd.read_csv(folder / "sleepstudy.csv"))
    found, seconds = timed(model.intervals, "profile", list(LME4))
    ends = found.set_index("parameter").loc[list(LME4), ["lower", "upper"]].to_numpy()
    print(f"Ends within {np.abs(ends / list(LME4.values()) - 1).max():.2%}, {seconds:.1f} s")


def spread(folder: Path, seeds: range) -> None:
    covered = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(9, 1)) + 0.7 * rng.normal(size=(9, 6))
        model = StateSpaceMixture(1, "trajectory", seed, **LEVELS).fit(X)
        rows = (
            model.intervals(method, "spread(intercept)", replicates=39).iloc[0]
            for method in ("wald", "profile", "bootstrap")
        )
        covered.append([row.lower <= 1 <= row.upper for row in rows])
    print("A spread of nine series; Wald, profile and bootstrap cover", np.mean(covered, 0))


def ridge(folder: Path, seeds: range) -> None:
    model = StateSpaceMixture(1, f"{EXAMPLES}/measles.py:Measles", columns={"time": "week"})
    model.fit(pd.read_csv(folder / "consett.csv"))
    found, seconds = timed(model.intervals, "profile")
    print(found, f"{seconds:.0f} s")
    for row in model.result_.intervals["rows"]:
        print(np.round([row[name] for name in ("values", "falls", "errors")], 2))


def size(folder: Path, seeds: range) -> None:
    p_values = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(60, 1)) + rng.normal(size=(60, 4))
        model = StateSpaceMixture(
            [1, 2], "trajectory", seed, criterion="bootstrap", replicates=19, **LEVELS
        )
        p_values.append(model.fit(X).selection_["tests"][0]["p_value"])
    print(f"One cluster is rejected in {np.sum(np.array(p_values) <= 0.05)} of {len(seeds)}")


def hlme(folder: Path, seeds: range) -> None:
    flags = "--data.id=ID --data.time=Time --data.values=Y --data.inputs=X1 --data.covariates=X2,X3"
    with tempfile.TemporaryDirectory() as out:
        command = "sweep --config=trajectory --clusters=1-2 --criterion=bootstrap", flags
        given = *" ".join(command).split(), f"--data.path={folder / 'data_hlme.csv'}"
        seconds = timed_command(*given, f"--out={out}/sweep")["seconds"]
        print(
            json.loads(Path(out, "sweep/selection.json").read_text())["tests"], f"{seconds:.0f} s"
        )


def censored(folder: Path, seeds: range) -> None:
    errors, gaps, truth = [], [], np.array([2.0, -0.5, 0.6, 0.8])
    for seed in seeds:
        rng, times = np.random.default_rng(seed), np.arange(6)
        Y = 2 - 0.5 * times + 0.8 * rng.normal(size=(100, 1)) + 0.6 * rng.normal(size=(100, 6))
        limit = np.quantile(Y, 0.3).round(2)
        cells = np.where(limit > Y, f"<{limit}", Y.astype(str)).ravel()
        frame = pd.DataFrame({"id": np.arange(100).repeat(6), "t": np.tile(times, 100), "y": cells})
        model = StateSpaceMixture(1, "trajectory", seed, varying=["intercept"]).fit(frame)
        found = model.summary().query("status == 'estimated'").iloc[:4]
        errors.append((found.estimate - truth) / found.std_error)
        direct = tobit_likelihood(Y, limit, *found.estimate)
        gaps.append(model.result_.summary["total_log_likelihood"] - direct)
    within = (np.abs(errors) < 2).mean()
    print(
        f"Censored: {within:.1%} within 2 errors; the likelihood is off by {np.abs(gaps).max():.1g}"
    )


def tobit_likelihood(Y: np.ndarray, limit: float, *values: float) -> float:
    """Return that of a line with a random intercept, by a fine grid."""
    (intercept, slope, noise, between), grid = values, np.linspace(-7, 7, 1401)
    means = intercept + slope * np.arange(Y.shape[1]) + between * grid[:, None, None]
    logs = np.where(
        limit > Y, stats.norm.logcdf(limit, means, noise), stats.norm.logpdf(Y, means, noise)
    )
    return np.log(stats.norm.pdf(grid) @ np.exp(logs.sum(2)) * 0.01).sum()


def outcomes(folder: Path, seeds: range, n_series: int = 400) -> None:
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        is_high = rng.random(n_series) < 0.4
        Y = 1.15 * is_high[:, None] + rng.normal(size=(n_series, 4))
        frame = pd.DataFrame({"id": np.arange(n_series).repeat(4), "t": [0, 1, 2, 3] * n_series})
        frame = frame.assign(y=Y.ravel(), later=(is_high + rng.normal(size=n_series)).repeat(4))
        model = StateSpaceMixture(
            2, "trajectory", seed, varying=[], columns={"outcomes": "later"}, **LEVELS
        )
        summary = model.fit(frame).result_.summary
        order = model.params_["intercept"][:, 0].argsort()
        means, errors = np.array([[o["estimate"], o["std_error"]] for o in summary["outcomes"]])[
            order
        ].T
        naive = [frame.later[::4][model.labels_ == k].mean() for k in order]
        covered = np.mean(np.abs(means - [0, 1]) < 1.96 * errors)
        rows.append([summary["relative_entropy"], np.diff(means)[0], np.diff(naive)[0], covered])
    print("Entropy, the gap (truly 1), the gap of assigned clusters, coverage:", np.mean(rows, 0))


CASES = {
    case.__name__: case for case in (sleepstudy, spread, ridge, size, hlme, censored, outcomes)
}


def main() -> None:
    parser = new_parser(__doc__, seeds="0-99")
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    for name in arguments.cases:
        CASES[name](arguments.data / "reference", arguments.seeds)


if __name__ == "__main__":
    main()

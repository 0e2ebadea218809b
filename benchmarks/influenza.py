"""Cluster the regional flu seasons of ILINet.csv, and forecast seasons that the fit has not seen.

python -m benchmarks.influenza DATA_FOLDER
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import print_table
from lit_mssm import StateSpaceMixture

N_WEEKS, FIRST_WEEK, N_HARMONICS = 52, 40, 3
LAST_FITTED = 2014  # seasons are named by the year in which they begin
HELD_OUT = {"2015/16 to 2018/19": range(2015, 2019), "2019/20 to 2021/22": range(2019, 2022)}
ORIGINS, HORIZON = (8, 12, 16, 20, 24, 28), 4


def read_seasons(path: Path) -> pd.DataFrame:
    """The percentage of visits for influenza-like illness: a row per (region, season)."""
    rows = pd.read_csv(path, na_values="X").dropna(subset="REGION").sort_values(["YEAR", "WEEK"])
    patients = rows["TOTAL PATIENTS"].replace(0, np.nan)  # weeks without reports are written as 0
    rows["percent"] = 100 * (rows["ILITOTAL"] + 0.5) / patients
    rows["season"] = rows["YEAR"] - (rows["WEEK"] < FIRST_WEEK)
    rows["week"] = rows.groupby(["REGION", "season"]).cumcount()
    return rows.pivot(index=["REGION", "season"], columns="week", values="percent").iloc[
        :, :N_WEEKS
    ]


def waves(n_series: int) -> np.ndarray:
    """Yearly harmonics as inputs, which give each cluster a seasonal curve of its own."""
    angles = np.outer(np.arange(N_WEEKS), np.arange(1, N_HARMONICS + 1)) * 2 * np.pi / N_WEEKS
    return np.tile(np.hstack([np.cos(angles), np.sin(angles)]), (n_series, 1, 1))


def fit(seasons: pd.DataFrame, n_clusters: int | range) -> StateSpaceMixture:
    # A wave has the same effect through the state as directly, so one way is closed.
    fixed = {"state_input": np.zeros((2, 2 * N_HARMONICS)).tolist()}
    model = StateSpaceMixture(n_clusters, "linear", options={"state_dim": 2}, fixed=fixed)
    return model.fit(np.log(seasons.to_numpy()), inputs=waves(len(seasons)))


def ahead(values: np.ndarray) -> np.ndarray:
    """The weeks to forecast: (origin, series, horizon)."""
    return np.stack([values[:, origin : origin + HORIZON] for origin in ORIGINS])


def forecasts(model: StateSpaceMixture, seasons: np.ndarray) -> np.ndarray:
    """The lower bound, median and upper bound, each laid out as by `ahead`."""
    inputs, bands = waves(len(seasons)), []
    for origin in ORIGINS:
        seen, future = np.log(seasons[:, :origin]), inputs[:, origin : origin + HORIZON]
        band = model.forecast(seen, HORIZON, inputs=inputs[:, :origin], future_inputs=future)
        bands.append([band.lower, band.median, band.upper])
    return np.exp(bands)[..., 0].swapaxes(0, 1)


def describe_clusters(model: StateSpaceMixture, seasons: pd.DataFrame) -> None:
    rows = []
    for cluster, own in seasons.groupby(model.labels_):
        commonest = own.index.get_level_values("season").value_counts().head(4)
        peak = (own.idxmax(axis=1).median() + FIRST_WEEK - 1) % N_WEEKS + 1
        years = ", ".join(f"{year} ({count})" for year, count in commonest.items())
        rows.append([cluster, len(own), f"{own.max(axis=1).median():.1f}", f"{peak:.0f}", years])
    header = [
        "Cluster",
        "Series",
        "Median peak, %",
        "Median peak week",
        "Commonest seasons (regions)",
    ]
    print_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    seasons = read_seasons(parser.parse_args().folder / "ILINet.csv")
    warnings.simplefilter("ignore")
    years = seasons.index.get_level_values("season")
    past = seasons[years <= LAST_FITTED]
    mixture = fit(past, range(1, 9))
    models = {f"{mixture.n_clusters_} clusters": mixture, "1 cluster": fit(past, 1)}
    describe_clusters(mixture, past)

    rows = []
    for period, chosen in HELD_OUT.items():
        held_out = seasons[years.isin(chosen)]
        values = held_out.to_numpy()
        truth, regions = ahead(values), held_out.index.get_level_values("REGION")
        results = {}
        for name, model in models.items():
            lower, median, upper = forecasts(model, values)
            results[name] = median, f"{np.mean((lower <= truth) & (truth <= upper)):.0%}"
        average = past.groupby("REGION").mean().loc[regions].to_numpy()
        results["seasonal average"] = ahead(average), ""
        results["last value"] = values.T[np.array(ORIGINS) - 1, :, None], ""
        for name, (point, coverage) in results.items():
            errors = np.abs(point - truth).mean((0, 1))
            rows.append([period, name, *(f"{error:.2f}" for error in errors), coverage])
    weeks = [f"Error, week {week + 1}" for week in range(HORIZON)]
    print_table(["Seasons", "Forecast", *weeks, "In the 90% interval"], rows)


if __name__ == "__main__":
    main()

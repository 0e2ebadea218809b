"""Finite states, simulators and doses, beside statsmodels, hmmlearn, pypomp and exact answers.

`DATA/reference` holds consett.csv, Phenobarb.csv and the measles files. Every fit starts from its
family's defaults. Times are of the fit alone, in this process.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import interpolate, special, stats

from benchmarks.harness import new_parser, print_table
from benchmarks.zoo import populations
from benchmarks.zoo.populations import mixture_likelihood, population_chain
from lit_mssm import StateSpaceMixture
from lit_mssm.families.reading import read_for
from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.inference.backends import choose_backend
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import ModelSettings, Settings
from lit_mssm.settings.reading import ReadOptions

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
TOWN_COLUMNS: Any = {
    "id": ["town"],
    "time": ["time"],
    "values": ["cases"],
    "inputs": ["pop", "births"],
}
Row = tuple[str, str, str]  # ours, the reference, and the seconds


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(*arguments), time.perf_counter() - began


def total(model: StateSpaceMixture) -> str:
    summary = model.result_.summary
    verdict = "" if model.converged_ else ", not converged"
    return f"{summary['n_series'] * summary['log_likelihood']:,.3f}{verdict}"


def gdp(folder: Path, seed: int) -> Row:
    import statsmodels.api as sm

    growth = 100 * np.diff(np.log(sm.datasets.macrodata.load_pandas().data.realgdp))
    model = StateSpaceMixture(1, "regimes", random_state=seed, options={"common_noise": True})
    seconds = timed(model.fit, growth[None])[1]
    theirs = sm.tsa.MarkovRegression(growth, 2).fit(search_reps=20)
    return total(model), f"statsmodels {theirs.llf:.3f}", f"{seconds:.1f}"


def hmmlearn(folder: Path, seed: int) -> Row:
    from hmmlearn.hmm import GaussianHMM

    truth = {"transition": (0.85 * np.eye(3) + 0.05).tolist(), "mean": [[-1.5], [0.0], [2.0]]}
    simulation = {
        "sizes": [1000],
        "length": 200,
        "params": truth | {"noise": [[0.8], [0.6], [1.0]]},
    }
    changes = {"model.family": "regimes", "model.options.n_regimes": 3, "seed_everything": seed}
    X = simulate(Settings().updated(changes | {"data.simulation": simulation}))[0].values
    model = StateSpaceMixture(1, "regimes", random_state=seed, options={"n_regimes": 3})
    ours = min(timed(model.fit, X)[1] for _ in range(2))
    rows, lengths, starts = X.reshape(-1, 1), [200] * 1000, []
    for start in range(5):  # some end on a low maximum, and are not counted against it
        peer = GaussianHMM(3, n_iter=1000, random_state=start, implementation="scaling")
        starts.append((timed(peer.fit, rows, lengths)[1], peer.score(rows, lengths)))
    best = max(found for _, found in starts)
    theirs = [seconds for seconds, found in starts if found > best - 1]
    reference = f"hmmlearn {best:,.3f}, from {len(theirs)} of 5 starts"
    return total(model), reference, f"{ours:.1f}; hmmlearn {np.median(theirs):.1f}"


def consett(folder: Path, seed: int) -> Row:
    frame = pd.read_csv(folder / "consett.csv").query("week <= 42")
    model = StateSpaceMixture(1, f"{EXAMPLES}/measles.py:Measles", random_state=seed)
    seconds = timed(model.set_params(columns={"time": "week"}).fit, frame)[1]
    found = consett_likelihood(frame.cases, *(x[0] for x in model.params_.values()))
    return total(model), f"{found:.2f} by a filter in NumPy; published -104.3", f"{seconds:.0f}"


def consett_likelihood(cases: Any, *values: float, count: int = 100_000) -> float:
    (contact, reporting, share, population), rng, found = values, np.random.default_rng(0), 0.0
    susceptible, infectious = np.full(count, round(share * population)), np.ones(count, int)
    for seen in cases:
        recoveries = 0
        for _ in range(7):
            new = rng.binomial(susceptible, -np.expm1(-contact * infectious / population / 7))
            gone = rng.binomial(infectious, -np.expm1(-2 / 7))
            susceptible, infectious = susceptible - new, infectious + new - gone
            recoveries = recoveries + gone
        weights = stats.nbinom.pmf(seen, 10, 10 / (10 + reporting * recoveries))
        found += np.log(weights.mean())
        chosen = rng.choice(count, count, p=weights / weights.sum())
        susceptible, infectious = susceptible[chosen], infectious[chosen]
    return found


def towns_table(folder: Path, last_year: int) -> pd.DataFrame:
    """Return the cases, with the population and the births of four years before, by splines."""
    cases = pd.read_csv(folder / "measles_20towns.csv").query(f"time < {last_year + 1}")
    cases["cases"] = cases.cases.mask(cases.suspect == 1)
    for town, own in pd.read_csv(folder / "measles_20towns_demography.csv").groupby("town"):
        rows = cases.town == town
        for name, lag in ("pop", 0.0), ("births", 4.5):
            spline = interpolate.make_smoothing_spline(own.year + lag, own[name])
            cases.loc[rows, name] = spline(cases.time[rows] - 3.5 / 365.25)
    return cases[["town", "time", "cases", "pop", "births"]]


def london(folder: Path, seed: int, n_particles: int = 10_000, n_runs: int = 10) -> Row:
    frame = towns_table(folder, 1963).query("town == 'London'")
    published = pd.read_csv(folder / "measles_he2010_estimates.csv", index_col=0).loc["London"]
    series = read_for(
        ModelSettings(),
        lambda o: as_series(frame, options=o),
        ReadOptions(**TOWN_COLUMNS),
        populations.Towns,
    )
    mixture = Mixture(family := populations.Towns(DataProfile.of(series)), 1)
    mixture.set_values({name: published[name] for name in mixture.declared})
    given = mixture, checked_batch(family, series), torch.ones(n_runs, 1, 1, dtype=torch.bool), seed
    choose_backend(family, 16).joint(*given)  # which compiles it
    runs, ours = timed(choose_backend(family, n_particles).joint, *given)

    import jax
    import pypomp

    shares = published[["S_0", "E_0", "I_0", "R_0"]]
    theta = published.drop(["loglik", "loglik.sd", "delay"]).to_dict() | dict(shares / shares.sum())
    peer = pypomp.models.UKMeasles.pomp(
        "London", pypomp.PompParameters(theta), model="001", clean=True
    )
    for _ in range(2):
        theirs = timed(lambda: peer.pfilter(J=n_particles, reps=n_runs, key=jax.random.key(seed)))[
            1
        ]
    pooled = [
        f"{special.logsumexp(x) - np.log(x.size):,.1f} (runs' sd {x.std(ddof=1):.1f})"
        for x in (runs.numpy(), np.asarray(peer.results_history[-1].logLiks))
    ]
    return pooled[0], f"pypomp {pooled[1]}; published -3,804.9", f"{ours:.1f}; pypomp {theirs:.1f}"


def towns(folder: Path, seed: int, last_year: int = 1951) -> Row:
    """R0, the seasons and the course of an infection are held at round values."""
    frame = towns_table(folder, last_year)
    free = "iota", "sigmaSE", "rho", "psi", "S_0"
    declared = populations.Towns(DataProfile.standard()).declared_parameters()
    fixed = {name: p.default.item() for name, p in declared.items() if name not in free}
    model = StateSpaceMixture(
        2, populations.Towns, random_state=seed, fixed=fixed, columns=TOWN_COLUMNS
    )
    model.set_params(overrides={"refine.particles": 256, "refine.max_epochs": 12})
    seconds = timed(model.fit, frame)[1]
    sizes = frame.groupby("town")["pop"].mean().round()
    print(model.assignments().join(sizes).sort_values("pop"), model.summary(), sep="\n")
    print(model.result_.summary["warnings"])
    return total(model), "", f"{seconds:.0f}"


def phenobarb(folder: Path, seed: int) -> Row:
    frame = pd.read_csv(folder / "Phenobarb.csv")
    columns = {"id": "Subject", "time": "time", "values": "conc", "events": "dose"}
    model = StateSpaceMixture(1, f"{EXAMPLES}/doses.py:Doses", random_state=seed, columns=columns)
    seconds = timed(model.fit, frame)[1]
    volume, clearance, noise = (model.params_[n][0] for n in ("volume", "clearance", "noise"))
    exact = 0.0
    for _, own in frame.groupby("Subject"):
        ages = np.subtract.outer(*[own.time.to_numpy()] * 2).clip(min=0)
        curve = np.tril(np.exp(-clearance / volume * ages), -1) @ own.dose.fillna(0) / volume
        exact += np.nansum(stats.norm.logpdf(own.conc, curve, noise))
    return total(model), f"the sum of decays {exact:.3f}", f"{seconds:.0f}"


def two_clusters(settings: Settings, chain: Callable[[Any], Any]) -> Row:
    series, simulation = simulate(settings)[0], settings.data.simulation
    model = StateSpaceMixture(2, settings.model.family, random_state=settings.seed_everything)
    seconds = timed(model.fit, series.values)[1]
    truth = true_mixture(settings).values()
    true, fitted = (
        mixture_likelihood(
            series.values[..., 0],
            weights,
            [
                chain({name: np.array(x[k].tolist()) for name, x in values.items()})
                for k in range(2)
            ],
        )
        for weights, values in (
            (np.divide(simulation.sizes, len(series)), truth),
            (model.weights_, model.params_),
        )
    )
    exact = f"exact {fitted * len(series):,.3f}, {true - fitted:.3f} a series under the truth"
    return total(model), exact, f"{seconds:.0f}"


def chain(folder: Path, seed: int) -> Row:
    settings = Settings.from_file(EXAMPLES / "calls.yaml").updated({"seed_everything": seed})
    return two_clusters(settings, lambda v: (np.ones(3) / 3, v["switches"], v["rates"]))


def population(name: str, truth: dict[str, Any]) -> Callable[[Path, int], Row]:
    simulation = {"sizes": [60, 40], "length": 60, "params": truth}
    settings = Settings().updated(
        {
            "model.family": f"{populations.__name__}:{name}",
            "model.n_clusters": 2,
            "data.simulation": simulation,
        }
    )
    return lambda _, seed: two_clusters(
        settings.updated({"seed_everything": seed}), population_chain
    )


CASES = {case.__name__: case for case in (gdp, hmmlearn, consett, london, towns, phenobarb, chain)}
CASES["birth_death"] = population(
    "BirthDeath", {"birth": [0.3, 0.2], "death": [0.5, 1.2], "immigration": [2.0, 12.0]}
)
CASES["branching"] = population("Branching", {"offspring": [0.85, 0.3], "immigration": [1.5, 7.0]})


def main() -> None:
    parser = new_parser(__doc__, seeds="0")
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    rows = (
        [name, seed, *CASES[name](arguments.data / "reference", seed)]
        for name in arguments.cases
        for seed in arguments.seeds
    )
    print_table(["Case", "Seed", "Our log-likelihood", "Reference", "Seconds"], rows)


if __name__ == "__main__":
    main()

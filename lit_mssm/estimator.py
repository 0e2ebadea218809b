"""The scikit-learn estimator, over the same fit as the command line."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClusterMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from lit_mssm import estimator_settings as arguments
from lit_mssm.data.series import SeriesSet, is_ragged, with_left_out
from lit_mssm.data.transforms import transformed
from lit_mssm.errors import FitError, FitWarning, InputError, ReadingWarning
from lit_mssm.families.reading import read_for
from lit_mssm.families.registry import Family
from lit_mssm.inference.prediction import Bands
from lit_mssm.io.containers import as_inputs, as_series, as_series_like_fit, future_inputs_and_times
from lit_mssm.io.describe import assumptions, describe
from lit_mssm.io.limits import MAX_CELLS
from lit_mssm.io.read import watching_options
from lit_mssm.report.page import save_fit, with_names, write_report
from lit_mssm.results import frames
from lit_mssm.results.asked import lengthened
from lit_mssm.results.assignment import Assignment
from lit_mssm.results.band_tables import at_levels, forecast_columns, state_columns
from lit_mssm.results.chosen import load_chosen
from lit_mssm.results.directions import positions_of
from lit_mssm.results.family_changes import accepting_changed_family
from lit_mssm.results.fit import Fit, bic, n_steps_seen
from lit_mssm.results.intervals import interval_columns, misfit_note
from lit_mssm.results.manifest import BEST, REPORT, SUMMARY
from lit_mssm.results.migrations import current_estimator_state, offer_pickled_families
from lit_mssm.results.outputs import check_report
from lit_mssm.results.ratio_tests import Test, with_tests
from lit_mssm.results.rescoring import choose_at_one_fidelity
from lit_mssm.results.selection import Candidate, check_criterion
from lit_mssm.results.series_params import series_params
from lit_mssm.results.storage import load_fit
from lit_mssm.results.tables import all_estimates
from lit_mssm.runtime.cores import within_usable_cores
from lit_mssm.runtime.files import read_json
from lit_mssm.runtime.launch import alone, asks_for_ranks
from lit_mssm.settings import Settings
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.watching.changes import change_columns
from lit_mssm.watching.monitor import FALSE_ALARMS, Monitor
from lit_mssm.watching.watch import Watch

Floats = NDArray[np.float64]

offer_pickled_families()


class Intervals(NamedTuple):
    """Each is (series, time, coordinate).

    Example:
        >>> bands = Intervals(*np.reshape([2.0, 1.0, 2.0, 4.0], (4, 1, 1, 1)))
        >>> (bands.upper - bands.lower).tolist()
        [[[3.0]]]
    """

    mean: Floats
    lower: Floats
    median: Floats
    upper: Floats


class StateSpaceMixture(ClusterMixin, TransformerMixin, BaseEstimator):
    """Cluster time series with a mixture of state space models.

    `X` is an array shaped (series, time) or (series, time, channel) with NaN for missing values, a
    list or dict of arrays, Series or DataFrames of any lengths, or one DataFrame. Results have a
    row per series, in order of first appearance; one without values has cluster -1, and NaN.
    `inputs` are exogenous series shaped like `X`; a single DataFrame holds its own.

    Args:
        n_clusters: M, or several values to choose among, such as range(1, 6). With None the auto
            family chooses it, and any other has 2.
        family: A built-in's name, "file.py:Class", or a subclass of StateSpaceModel.
        random_state: A seed, a RandomState or Generator to draw one from, or None for a fresh one.
        n_init: Restarts for each M, with consecutive seeds.
        criterion: What chooses among them: "bic", "bic_paper" or "bootstrap".
        replicates: Of each bootstrap likelihood ratio test.
        max_epochs: Stretches or shortens every stage in proportion.
        options: The family's own arguments.
        fixed: Parameters to hold, by name: one value, or one per cluster.
        shared: Parameters with one estimate for all clusters.
        varying: Parameters of which each series has its random effect, or "all".
        covariance: Of a series' random effects: "independent", the default, or "full".
        shared_spreads: Estimate one set of spreads for all clusters.
        shifted: Parameters that covariates shift, each with its covariates.
        membership: The covariates on which membership depends. Default: all.
        priors: Torch distributions in natural units, or their text, by parameter.
        columns: How to read X: id, time, values, inputs, transform and the other `--data.*` flags.
        config: A shipped config's name, a YAML file or a dict. Default: the family's shipped one.
        overrides: Any other settings by dotted name, such as {"refine.particles": 64}.
        verbose: Show how the data were read, and the progress.

    Attributes:
        labels_: The cluster of each series; cluster 0 is the largest.
        ids_: The series' ids, in the type that they came in; else their row numbers.
        n_clusters_: The chosen M.
        weights_: The clusters' weights.
        params_: Each parameter by name, shaped (cluster, *its shape).
        converged_: Whether the refinement converged.
        selection_: The comparison of the candidates, or None if there was only one.
        result_: The whole `Fit`, which the functions in `lit_mssm.plots` take.

    Example:
        >>> X = np.random.default_rng(0).normal(np.repeat([[0], [9]], [5, 3], 0), 1, (8, 20))
        >>> quick = {"options": {"state_dim": 1}, "overrides": {"refine.starts": 1}}
        >>> model = StateSpaceMixture(2, "linear", **quick).fit(X)
        >>> model.labels_.tolist()
        [0, 0, 0, 0, 0, 1, 1, 1]
        >>> model.forecast(horizon=3).mean.shape
        (8, 3, 1)
    """

    def __init__(
        self,
        n_clusters: int | Sequence[int] | None = None,
        family: Family = "auto",
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        *,
        n_init: int = 1,
        criterion: str = "bic",
        replicates: int = 99,
        max_epochs: int | None = None,
        options: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        shared: Sequence[str] | None = None,
        varying: Sequence[str] | str | None = None,
        covariance: str | None = None,
        shared_spreads: bool | None = None,
        shifted: Mapping[str, Any] | None = None,
        membership: Sequence[str] | None = None,
        priors: Mapping[str, Any] | None = None,
        columns: Mapping[str, Any] | None = None,
        config: str | Path | Mapping[str, Any] | None = None,
        overrides: Mapping[str, Any] | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.family = family
        self.random_state = random_state
        self.n_init = n_init
        self.criterion = criterion
        self.replicates = replicates
        self.max_epochs = max_epochs
        self.options = options
        self.fixed = fixed
        self.shared = shared
        self.varying = varying
        self.covariance = covariance
        self.shared_spreads = shared_spreads
        self.shifted = shifted
        self.membership = membership
        self.priors = priors
        self.columns = columns
        self.config = config
        self.overrides = overrides
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, *, inputs: Any = None) -> Self:
        """Fit every candidate and keep the best. `y` is ignored."""
        check_criterion(self.criterion, arguments.whole(self.replicates, "replicates"))
        counts = arguments.cluster_counts(self.n_clusters, self.family)
        n_init = arguments.whole(self.n_init, "n_init")
        base = arguments.settings_of(self.get_params(deep=False))
        read = partial(as_series, X, inputs)
        series = read_for(base.model, read, _reading(base.data), self.family)
        series = transformed(series, base.data.transform)
        _warn_of_reading(series.notes)
        if counts[-1] > len(series):
            raise InputError(
                f"cannot find {counts[-1]} clusters among {len(series)} series; lower n_clusters"
            )
        first = arguments.seed_of(self.random_state)
        plans = {
            f"{count or 'any'} cluster{'s' * (count != 1)}, seed {seed}": base.updated(
                {"model.n_clusters": count, "seed_everything": seed}
            )
            for count in counts
            for seed in range(first, first + n_init)
        }
        with alone(not asks_for_ranks(base.trainer)):  # the other tasks of an srun have other data
            fits, problems = self._fit_each(plans, series)
        best = next(iter(fits.values()))
        if len(plans) > 1:
            candidates = [Candidate(n, f.summary, f.assignment.clusters) for n, f in fits.items()]
            selection = choose_at_one_fidelity(candidates, fits.__getitem__, self.criterion)
            if self.criterion == "bootstrap":
                selection = self._tested(selection, candidates, fits)
            if len(counts) == 1:
                selection["warnings"] = []  # they concern the choice of M, and none was asked for
            selection["warnings"] += problems
            problems, best = selection["warnings"], fits[selection["best"]]
            best = replace(best, summary=best.summary | {"selection": selection})
        # The auto family may have handed the series to another.
        self._adopt(best, best.summary["family"] if self.family == "auto" else self.family)
        _warn_of_reading([text for text in assumptions(best.series) if text not in series.notes])
        for problem in [*best.summary["warnings"], *problems]:
            warnings.warn(problem, FitWarning, stacklevel=2)
        return self

    def predict(self, X: Any, *, inputs: Any = None) -> NDArray[np.int64]:
        """The likeliest cluster of each series."""
        found = self._assign(self._series(X, inputs))
        return with_left_out(found.clusters, found.left_out, -1)

    def predict_proba(self, X: Any, *, inputs: Any = None) -> Floats:
        """Memberships, (series, cluster)."""
        found = self._assign(self._series(X, inputs))
        return with_left_out(found.reported_memberships, found.left_out)

    def score_samples(self, X: Any, *, inputs: Any = None) -> Floats:
        """The log-likelihood of each series, in nats."""
        found = self._assign(self._series(X, inputs), precise=True)
        return with_left_out(found.log_likelihood, found.left_out)

    def score(self, X: Any, y: Any = None, *, inputs: Any = None) -> float:
        """The mean log-likelihood per series; larger is better. `y` is ignored."""
        return float(self._assign(self._series(X, inputs), precise=True).log_likelihood.mean())

    def bic(self, X: Any, *, inputs: Any = None) -> float:
        """The usual BIC, from the summed log-likelihood; smaller is better."""
        series = self._series(X, inputs)
        scores, count = (
            self._assign(series, True).log_likelihood,
            self.result_.summary["n_parameters"],
        )
        return bic(float(scores.mean()), count, len(scores), n_steps_seen(series))

    def assignments(self, X: Any = None, *, inputs: Any = None) -> pd.DataFrame:
        """Cluster, memberships, log-likelihood and fit score by id. Default: the fitted series."""
        series = self._series(X, inputs, optional=True)
        columns = self._assign(series, precise=True).columns(scores=True)
        del columns["series"]
        return pd.DataFrame(columns, frames.typed_index(series))

    def transform(self, X: Any, *, inputs: Any = None) -> Floats:
        """Features of each series: its memberships, and then its individual parameters.

        Those of `auto` are its place along the directions in which the clusters differ.
        """
        series, fit = self._series(X, inputs), self.result_
        found = self._assign(series)
        own = positions_of(fit.model.mixture, series) or (
            fit.series_params
            if _same_numbers(series, fit.series)
            else series_params(fit.model, series, found)
        )
        return with_left_out(np.hstack([found.reported_memberships, own.estimate]), series.left_out)

    def fit_transform(self, X: Any, y: Any = None, *, inputs: Any = None) -> Floats:
        """Fit, and return the features of the same series. `y` is ignored."""
        return self.fit(X, inputs=inputs).transform(X, inputs=inputs)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """The names of the columns of `transform`."""
        check_is_fitted(self)
        fit, memberships = self.result_, [f"p_{k}" for k in range(self.n_clusters_)]
        own = positions_of(fit.model.mixture, fit.series.take([0])) or fit.series_params
        return np.array([*memberships, *own.names], dtype=object)

    def monitor(
        self, X: Any = None, *, inputs: Any = None, false_alarms: float = FALSE_ALARMS
    ) -> pd.DataFrame:
        """Judge each row by its prediction from the rows before. Default: the fitted series.

        The table has each channel's value, prediction and standardised residual, `log_density`, the
        recent memberships, and an `alarm` with its `reason`. Of healthy rows, the share
        `false_alarms` raise one.
        """
        series = self._series(X, inputs, optional=True, is_watched=True)
        return frames.as_frame(
            Monitor(self.result_.model, false_alarms).whole(series).columns(), series
        )

    def watch(
        self, *, false_alarms: float = FALSE_ALARMS, state: str | Path | None = None
    ) -> Watch:
        """Begin to monitor rows as they arrive, or go on from a watch's saved `state`."""
        check_is_fitted(self)
        watch = Watch(Monitor(self.result_.model, false_alarms), self._options())
        if state is not None:
            watch.load(state)
        return watch

    def changes(self, X: Any = None, *, inputs: Any = None) -> pd.DataFrame:
        """A row for each change of cluster: `series`, `time`, `before`, `after`, `probability`."""
        series = self._series(X, inputs, optional=True, is_watched=True)
        return frames.as_frame(change_columns(Monitor(self.result_.model).whole(series)), series)

    def summary(self) -> pd.DataFrame:
        """A row for each cluster and parameter: `estimate`, `std_error` and `status`."""
        check_is_fitted(self)
        return pd.DataFrame(all_estimates(self.result_))

    @property
    def series_params_(self) -> pd.DataFrame:
        """As in series_params.csv: each series' individual parameters, with 95% intervals."""
        check_is_fitted(self)
        return frames.as_frame(self.result_.series_params.columns(), self.result_.series)

    def smooth(
        self,
        X: Any = None,
        *,
        inputs: Any = None,
        level: float = 0.9,
        times: Any = None,
        as_frame: bool = False,
    ) -> Intervals | pd.DataFrame:
        """The latent states given the whole of each series, with central bands.

        The arrays are (series, time, state), NaN past a series' end; `as_frame` gives a long table
        with ids and times instead. `times` asks for other times than the series' own: one list
        for all series, or a row for each. Default: the fitted series.
        """
        series = self._series(X, inputs, optional=True)
        model = self.result_.model
        memberships = self._assign(series).reported_memberships
        if as_frame:
            return frames.as_frame(state_columns(model, series, level, memberships, times), series)
        size = 4 * len(series) * int(series.lengths.max()) * model.mixture.family.state_dim
        if times is None and size > MAX_CELLS and is_ragged(series.lengths):
            raise InputError(
                f"padded to the longest series, the states are {size:,} numbers; use as_frame=True"
            )
        return _arrays(model.smooth(series, level, memberships, times), series)

    def draw_states(
        self, X: Any = None, n_draws: int = 100, *, inputs: Any = None, random_state: int = 0
    ) -> Floats:
        """Whole paths of the latent states, given each series: (draw, series, time, state).

        They are at the estimates, and NaN past a series' end. Each draws the series' cluster and
        its individual parameters anew. Default: the fitted series.
        """
        count, seed = arguments.whole(n_draws, "n_draws"), arguments.seed_of(random_state)
        series = self._series(X, inputs, optional=True)
        memberships = self._assign(series).reported_memberships
        paths = self.result_.model.draw_states(series, count, memberships, seed)
        return with_left_out(paths.numpy(), series.left_out).swapaxes(0, 1)

    def forecast(
        self,
        X: Any = None,
        horizon: int = 1,
        *,
        inputs: Any = None,
        future_inputs: Any = None,
        times: Any = None,
        level: float | Sequence[float] = 0.9,
        as_frame: bool = False,
    ) -> Intervals | pd.DataFrame:
        """The `horizon` steps after each series' last observation, with central intervals.

        The arrays are (series, horizon, channel); `as_frame` gives a long table instead. Inputs
        come from `future_inputs`, (series, horizon, input) or a long table with ids and times, or
        from rows that have no values.
        `times` takes the place of `horizon`: one list for all series, or a row for each.
        For a list of levels, `lower` and `upper` have an axis in front, and the table has
        `lower_80`, `upper_80` and so on. Default: the fitted series.
        """
        n_steps = arguments.whole(horizon, "horizon") if times is None or horizon != 1 else None
        series = self._series(X, inputs, optional=True)
        future = None
        if future_inputs is not None:
            future, stated = future_inputs_and_times(
                future_inputs, series, self.result_.model.layout
            )
            if stated is not None and times is None:
                if n_steps not in (1, future.shape[1]):
                    raise InputError(
                        f"the horizon is {n_steps}, but the future inputs have "
                        f"{future.shape[1]} rows a series"
                    )
                n_steps, times = None, stated
        memberships = self._assign(series).reported_memberships
        given = {"future_inputs": future, "memberships": memberships, "times": times}
        bands = at_levels(self.result_.model, series, n_steps, level, **given)
        if as_frame:
            return frames.as_frame(forecast_columns(series, bands, times, level), series)
        return _arrays(bands, series)

    def sample(
        self,
        n_series: int = 1,
        length: int | None = None,
        *,
        cluster: int | None = None,
        inputs: Any = None,
        random_state: Any = None,
        return_states: bool = False,
    ) -> tuple[NDArray[Any], ...]:
        """Simulate: the values, (series, time, channel), their clusters and, if asked, states.

        Args:
            n_series: How many.
            length: Steps per series. Default: that of `inputs`, or of the longest fitted series.
            cluster: Draw from this one alone.
            inputs: (series, time, input). Default: those of the fitted series, in turn.
            random_state: Default: the estimator's.
            return_states: Add the latent states, (series, time, state).
        """
        check_is_fitted(self)
        n_series, own = arguments.whole(n_series, "n_series"), self.result_.series
        like = own.take(np.arange(n_series) % len(own)) if inputs is not None else own
        steps = int(own.lengths.max()) if length is None else arguments.whole(length, "length")
        if inputs is not None:
            given = as_inputs(inputs, "the inputs", own)
            steps = given.shape[1] if length is None else steps
            shape = (n_series, steps, len(own.input_names))
            if given.shape != shape or not np.isfinite(given).all():
                raise InputError(f"the inputs must be finite and shaped {shape}, got {given.shape}")
            like = replace(
                lengthened(like, np.full(n_series, steps)), row_inputs=np.concatenate(given)
            )
        if cluster is not None and arguments.whole(cluster, "cluster", 0) >= self.n_clusters_:
            raise InputError(f"there is no cluster {cluster}; the last is {self.n_clusters_ - 1}")
        seed = arguments.seed_of(self.random_state if random_state is None else random_state)
        chosen = None if cluster is None else np.full(n_series, cluster)
        drawn, states = self.result_.model.sample(n_series, steps, seed, chosen, like)
        result = drawn.values, np.array(drawn.labels).astype(np.int64)
        return (*result, states.astype(np.float64)) if return_states else result

    def intervals(
        self,
        method: str = "profile",
        parameters: Sequence[str] | str | None = None,
        level: float = 0.95,
        *,
        replicates: int = 199,
    ) -> pd.DataFrame:
        """Intervals for the rows of `summary()`, by "wald", "profile" or "bootstrap".

        `open` names a side on which the data set no bound. The last intervals are kept for the
        report and for `plots.plot_profiles`.
        """
        check_is_fitted(self)
        from lit_mssm.cli.display import progress_bar
        from lit_mssm.intervals.table import intervals_of

        given = method, parameters, level, arguments.whole(replicates, "replicates")
        with within_usable_cores(), progress_bar(self.verbose) as show:
            found = intervals_of(self.result_, *given, show)
        self.result_: Fit = replace(self.result_, intervals=found)
        if note := misfit_note(found):
            warnings.warn(note, FitWarning, stacklevel=2)
        return pd.DataFrame(interval_columns(found))

    def backtest(self, horizon: int, *, level: float = 0.9) -> pd.DataFrame:
        """Fit again without each series' last `horizon` steps, and score their forecasts.

        The table has a row for each channel and horizon, with the mean absolute `error`, the
        `naive_error` of repeating the last season, both scaled, and the bands' `coverage`.
        """
        check_is_fitted(self)
        steps = arguments.whole(horizon, "horizon")
        with _quiet_fitting(), alone():
            from lit_mssm.backtesting import backtest

            return pd.DataFrame(backtest(self.result_, steps, level))

    def report(
        self, path: str | Path, *, names: Sequence[str] | None = None, backtest: int | None = None
    ) -> None:
        """Write the HTML report, with the clusters' `names` and a `backtest` of that many steps."""
        check_is_fitted(self)
        out = Path(path).expanduser()
        saved = filter(Path.is_file, (out.parent / SUMMARY, out.parent / BEST / SUMMARY))
        is_own = any(
            read_json(file).get("bic") == self.result_.summary["bic"]
            for file in saved
            if out.name == REPORT
        )
        check_report(out, run=out.parent if is_own else None)
        fit = with_names(self.result_, names)
        table = None if backtest is None else self.backtest(backtest).to_dict("list")
        write_report(fit, out, self.selection_, table)

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> None:
        """Write a run folder, as the command line does. It includes the fitted series."""
        check_is_fitted(self)
        save_fit(self.result_, Path(folder).expanduser(), report, overwrite)

    @classmethod
    def load(
        cls,
        folder: str | Path,
        family: Family | None = None,
        *,
        accept_changed_family: bool = False,
    ) -> Self:
        """Open a run or a sweep. A custom family must be named: a folder never imports code."""
        with accepting_changed_family(accept_changed_family):
            fit, selection = load_chosen(Path(folder).expanduser(), family)
        if selection:
            fit = replace(fit, summary=fit.summary | {"selection": selection})
        estimator = cls(**arguments.arguments_of(fit.model.settings))
        estimator.family = family or estimator.family
        estimator._adopt(fit, estimator.family)
        return estimator

    def _fit_each(
        self, plans: dict[str, Settings], series: SeriesSet
    ) -> tuple[dict[str, Fit], list[str]]:
        """The fits that succeeded, and why the others did not."""
        from lit_mssm.cli.display import progress_bar, say

        fits, problems = {}, []
        if self.verbose:
            say(describe(series))
        for number, (name, settings) in enumerate(plans.items(), start=1):
            try:
                with _quiet_fitting(), progress_bar(self.verbose) as show:
                    from lit_mssm.fitting import fit_mixture

                    fits[name] = fit_mixture(settings, series, family=self.family, on_progress=show)
            except FitError as error:
                if number == len(plans) and not fits:
                    raise
                problems.append(f"The fit with {name} failed and was left out: {error}")
            else:
                if self.verbose:
                    say(f"{name}: BIC {fits[name].summary['bic']:.1f}")
        return fits, problems

    def _tested(
        self, selection: dict[str, Any], candidates: list[Candidate], fits: dict[str, Fit]
    ) -> dict[str, Any]:
        from lit_mssm.cli.display import progress_bar

        with _quiet_fitting(), alone(), progress_bar(self.verbose) as show:
            from lit_mssm.bootstrap_tests import replicate_statistic

            def statistic(test: Test, number: int) -> float:
                show(f"{test.n_clusters} or {test.against}", number / self.replicates, "")
                return replicate_statistic(fits[test.name], test, number)

            return with_tests(selection, candidates, statistic, self.replicates)

    def _adopt(self, fit: Fit, family: Family) -> None:
        mixture = fit.model.mixture
        self.result_, self._fitted_family = fit, arguments.anchored(family)
        self.labels_ = with_left_out(fit.assignment.clusters, fit.series.left_out, -1)
        self.ids_ = frames.typed_ids(fit.series).to_numpy()
        self.n_clusters_ = mixture.n_clusters
        self.weights_ = np.array([cluster["weight"] for cluster in fit.summary["clusters"]])
        self.params_ = {
            name: np.array([cluster["params"][name] for cluster in fit.summary["clusters"]], float)
            for name in fit.summary["clusters"][0]["params"]
        }
        self.converged_ = fit.summary["converged"]
        self.selection_ = fit.summary.get("selection")

    def _series(
        self, X: Any, inputs: Any, optional: bool = False, is_watched: bool = False
    ) -> SeriesSet:
        """Read as the fitted series were, and arranged and transformed like them."""
        check_is_fitted(self)
        if optional and X is None and inputs is None:
            return self.result_.series
        model, options = self.result_.model, self._options()
        options = (
            watching_options(options, model.layout, is_update=False) if is_watched else options
        )
        series = model.prepared(as_series_like_fit(X, inputs, options, model.layout))
        _warn_of_reading(series.notes, stacklevel=4)
        return series

    def _options(self) -> ReadOptions:
        given = _reading(Settings().updated({"data": arguments.plain(self.columns or {})}).data)
        fitted = self.result_.model.settings.data
        return replace(
            given,
            label=None,
            outcomes=[],
            missing=given.missing or fitted.missing,
            incomplete=given.incomplete or fitted.incomplete,
            accept=given.accept or fitted.accept,
        )

    def _assign(self, series: SeriesSet, precise: bool = False) -> Assignment:
        """The fitted series keep their scores: no second filter, and `predict` equals `labels_`."""
        fit = self.result_
        if _same_numbers(series, fit.series):
            return replace(fit.assignment, ids=series.ids, left_out=series.left_out)
        return fit.model.assign(series, precise)

    def __getstate__(self) -> dict[str, Any]:
        """The fit travels as a run's files: a family read from a file has no importable name."""
        state = dict(super().__getstate__())
        if "result_" in state:
            with TemporaryDirectory() as folder:
                save_fit(self.result_, Path(folder), report=False)
                files = [path for path in Path(folder).iterdir() if path.suffix not in (".csv", "")]
                state["result_"] = {path.name: path.read_bytes() for path in files}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(current_estimator_state(state))
        if "result_" in state:
            with TemporaryDirectory() as folder:
                for name, content in state["result_"].items():
                    Path(folder, name).write_bytes(content)
                self.result_ = load_fit(folder, self._fitted_family)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags


@contextmanager
def _quiet_fitting() -> Iterator[None]:
    """Load Lightning and let it fit, but keep the caller's warning filters and random state."""
    formatter = warnings.formatwarning
    with warnings.catch_warnings():
        import_module("lit_mssm.fitting")
    warnings.formatwarning = formatter
    with torch.random.fork_rng([]), torch.enable_grad(), within_usable_cores():
        yield


def _reading(data: ReadOptions) -> ReadOptions:
    return ReadOptions(**{name: getattr(data, name) for name in vars(ReadOptions())})


def _warn_of_reading(sentences: Sequence[str], stacklevel: int = 3) -> None:
    for sentence in sentences:
        warnings.warn(sentence, ReadingWarning, stacklevel=stacklevel)


def _same_numbers(first: SeriesSet, second: SeriesSet) -> bool:
    def parts(series: SeriesSet) -> tuple[NDArray[Any], ...]:
        offsets = series.grid.offsets if series.grid else np.zeros(len(series))
        others = (
            np.zeros(0) if part is None else part
            for part in (series.row_times, series.covariates, series.row_sides)
        )
        return series.lengths, offsets, series.as_read, series.row_inputs, *others

    pairs = zip(parts(first), parts(second), strict=True)
    return all(np.array_equal(one, other, equal_nan=True) for one, other in pairs)


def _arrays(bands: Bands, series: SeriesSet) -> Intervals:
    parts = (with_left_out(part.movedim(-3, 0).numpy(), series.left_out) for part in bands)
    return Intervals(*(np.moveaxis(part, 0, -3) for part in parts))

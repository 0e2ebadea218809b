"""The fitted mixture, and what it says about any series."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lit_mssm.auto.forecasts.outlook import Outlook
from lit_mssm.data import transforms
from lit_mssm.data.batch import Batch
from lit_mssm.data.conforming import conform
from lit_mssm.data.series import Clock, SeriesSet, unpadded
from lit_mssm.errors import FitWarning, InputError
from lit_mssm.families.synthetic import check_size, draw_like
from lit_mssm.guides.guide import Guide
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.inference.parameter_errors import ParameterErrors
from lit_mssm.inference.prediction import Bands, Prediction
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.variational.elbo import bounds_of_all
from lit_mssm.models.diffusion import Diffusion
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.process import Process
from lit_mssm.models.validation import checked_batch
from lit_mssm.results.ahead import at_steps, steps_ahead, steps_within
from lit_mssm.results.asked import with_repeated_inputs
from lit_mssm.results.assignment import Assignment, assignment_of, name_some
from lit_mssm.runtime.randomness import derive_seed, seeded
from lit_mssm.settings import Settings

MAX_HORIZON = 10_000
KNOWN_PARAMETERS = (
    "This fit has no covariance of its estimates, since it was not refined or an older release "
    "saved it. So its bands leave out their errors, and are too narrow if the data were few."
)


@dataclass
class FittedMixture:
    """Methods that draw random numbers take them from the fit's seed, so they repeat exactly.

    They take series as read, or `prepared`. Results have a row per prepared series.

    Example:
        >>> from lit_mssm import StateSpaceMixture
        >>> from lit_mssm.io.containers import as_series
        >>> X = np.random.default_rng(0).normal(np.repeat([[0], [9]], [5, 3], 0), 1, (8, 20))
        >>> quick = {"options": {"state_dim": 1}, "overrides": {"refine.starts": 1}}
        >>> model = StateSpaceMixture(2, "linear", **quick).fit(X).result_.model
        >>> model.assign(as_series(X[4:6])).clusters.tolist()
        [0, 1]
    """

    settings: Settings
    mixture: Mixture
    variational: Mixture  # the parameters that the guide was trained with
    guide: Guide | None
    errors: Tensor  # see `estimates.standard_errors`
    typical_fit: Tensor  # see `fit_scores.typical_fit`
    n_particles: int
    layout: dict[str, Any]  # see `data.conforming`
    proposal: str | None = None  # of the particle filter; None takes the family's usual one
    guide_screens: bool = True  # its ELBO tells which clusters a series could belong to
    own_errors: Tensor | None = None  # see `own_errors.cluster_errors`
    family_code: dict[str, str] | None = None  # see `families.code`
    parameter_errors: ParameterErrors | None = None
    outlook: Outlook | None = None  # what `auto` forecasts with

    def to(self, device: torch.device | str) -> "FittedMixture":
        for module in filter(None, (self.mixture, self.variational, self.guide)):
            module.to(device)
        return self

    def prepared(self, series: SeriesSet) -> SeriesSet:
        """Arranged and transformed as the fitted series were."""
        if series.channels != self.layout["channels"]:
            series = transforms.untransformed(series)
        return transforms.transformed(conform(series, self.layout), self.settings.data.transform)

    def assign(
        self, series: SeriesSet, precise: bool = False, guide_only: bool = False
    ) -> Assignment:
        """Memberships and likelihoods.

        Args:
            series: New series, or the fit's own.
            precise: Spend about five times as long, for the likelihood with its error.
            guide_only: Use the ELBO in place of the likelihood, which needs no filter. A guide
                that refinement has left behind is not used.
        """
        series = self.prepared(series)
        data = self._batch(series)
        backend, bounds = self._backend(), None
        is_exact = isinstance(backend, ExactBackend)  # and then its bound is its likelihood
        guide_only = guide_only and (self.guide_screens if self.guide else is_exact)
        if is_exact or (self.guide and self.guide_screens):
            mixture = self.variational if self.guide else self.mixture
            bounds = bounds_of_all(mixture, self.guide, data, self._seed("elbo"))
        if bounds is not None and (guide_only or is_exact):
            likelihood = Likelihood.of(bounds.joint[None])
        else:
            screen = None if bounds is None else bounds.joint
            likelihood = backend.likelihood(
                self.mixture, data, screen, self._seed("score"), precise
            )
        assignment = assignment_of(likelihood, self.mixture, data, series, self.typical_fit)
        assignment = assignment.for_input(series)
        if guide_only and bounds is not None:
            memberships = bounds.log_memberships().exp().numpy()
            return replace(
                assignment, memberships=memberships, fit_score=assignment.fit_score * np.nan
            )
        for problem in assignment.problems(data.n_seen.sum(1).cpu().numpy()):
            warnings.warn(problem, FitWarning, stacklevel=2)
        return assignment

    def smooth(
        self,
        series: SeriesSet,
        level: float = 0.9,
        memberships: NDArray[np.float64] | None = None,
        times: Any = None,
    ) -> Bands:
        """The latent states given the whole of each series, with central bands.

        They are at the series' own steps, or else at `times`; see `results.asked.asked_times`.
        """
        _check_level(level)
        series = self.prepared(series)
        family = self.mixture.family
        if times is not None and isinstance(family, Process) and family.accumulators:
            raise InputError("accumulators count from row to row, so states have no other times")
        longer, asked = (
            (series, None)
            if times is None
            else steps_within(series, times, family.starts_anywhere, self._changing)
        )
        bands = self._prediction(series, self._batch(longer), memberships, level, "smooth").states()
        return bands if asked is None else at_steps(bands, asked)

    def draw_states(
        self, series: SeriesSet, n_draws: int, memberships: NDArray[np.float64] | None, seed: int
    ) -> Tensor:
        """Whole paths of the states given each series: (series, draw, time, state)."""
        series = self.prepared(series)
        check_size(len(series) * n_draws, int(series.lengths.max()), self.mixture)
        prediction = self._prediction(series, self._batch(series), memberships, 0.999, "paths")
        return replace(prediction, seed=derive_seed(prediction.seed, seed)).paths(n_draws)

    def forecast(
        self,
        series: SeriesSet,
        horizon: int | None = None,
        level: float = 0.9,
        future_inputs: NDArray[np.float64] | None = None,
        memberships: NDArray[np.float64] | None = None,
        times: Any = None,
    ) -> Bands:
        """The `horizon` steps after each series' last observation, with central intervals.

        Those are its own rows without values, and then steps at the usual gap. The default covers a
        quarter of a typical series' span. `times` replaces it; see `results.asked.asked_times`.

        Inputs come from `future_inputs`, (series, horizon, input), or else from the series' own
        rows after its last observation. The values are in the units before any transform.
        """
        _check_level(level)
        if horizon is not None and not 1 <= horizon <= MAX_HORIZON:
            raise InputError(f"the horizon must be from 1 to {MAX_HORIZON}, got {horizon}")
        series = self.prepared(series)
        ends = series.observed_lengths
        ahead = steps_ahead(series, horizon, times, future_inputs, self._changing)
        if (count := ahead.steps.time.shape[1]) > MAX_HORIZON:
            raise InputError(f"the times lie {count:,} steps ahead; the limit is {MAX_HORIZON:,}")
        check_size(len(series), count, self.mixture)
        data = replace(self._batch(series), lengths=torch.as_tensor(ends).clamp(min=1))
        to_original = transforms.forecast_inverse(series)

        def undo(values: Tensor, index: Tensor) -> Tensor:
            original = to_original(values.cpu().double().numpy(), index.cpu().numpy())
            return torch.from_numpy(original).to(values.device)

        prediction = self._prediction(series, data, memberships, level, "forecast")
        how = ahead.steps, undo if series.transform else None
        if self.outlook is None:
            bands = prediction.values(*how, "difference" in series.transform)
        else:
            bands = self.outlook.values(prediction, *how)
        if (is_new := torch.as_tensor(ends == 0)).any():
            bands = bands.put(is_new, prediction.of_rows(is_new).new_values(*how))
        bands = at_steps(bands, ahead.asked)
        if (blank := (bands.median.isnan().any(2).numpy() & (ahead.asked >= 0)).any(1)).any():
            cause = "the model's paths diverge before then"
            if prediction.memberships[blank].isnan().any():
                cause = "no cluster can produce the values so far"
            elif "difference" in series.transform:
                steps = ", ".join(series.transform)
                cause = f"undoing {steps} needs values that are missing at the series' end"
            elif isinstance(self.mixture.family, Diffusion):
                cause += (
                    ", or the solver runs out of steps. Ask for times in between too, or fit with "
                    "a larger --model.fixed.substeps"
                )
            message = f"the forecast of {name_some(series.ids, blank)} has blanks: {cause}."
            warnings.warn(message, FitWarning, stacklevel=2)
        return bands

    def sample(
        self,
        n_series: int,
        length: int | None,
        seed: int = 0,
        clusters: NDArray[np.int64] | None = None,
        like: SeriesSet | None = None,
        original_units: bool = True,
    ) -> tuple[SeriesSet, NDArray[np.float64]]:
        """New series, labelled by cluster, and their states.

        They take their inputs, covariates and times from the series of `like`, in turn, and without
        a `length` their lengths. Without `like`, inputs and covariates stay at their fitted mean.
        In `original_units` they also take what a transform removed: the first values, or the mean
        and scale. Each draws its cluster given its covariates, and then its random effects.
        """
        like = None if like is None else self.prepared(like)
        design = self._typical_series() if like is None else like
        longest = int(design.lengths.max()) if length is None else length
        if n_series < 1 or longest < 1:
            raise InputError(f"cannot simulate {n_series} series of {longest} steps")
        check_size(n_series, longest, self.mixture)
        design = design.take(np.arange(n_series) % len(design))
        design = design if length is None else with_repeated_inputs(design, length)
        with seeded(seed, "sample"), torch.no_grad():
            series, states = draw_like(self.mixture, design, clusters)
        if original_units and (transform := self.settings.data.transform):
            values = transforms.undo_samples(series.values, transform, like)
            series = replace(series, row_values=unpadded(values, series.lengths))
        names = {
            "channels": self.layout["channels"],
            "input_names": self.layout["inputs"],
            "named": self.layout["named"],
        }
        return replace(series, **names), states

    def _typical_series(self) -> SeriesSet:
        """One step at the earliest fitted time, with the mean inputs."""
        profile, clock = self.mixture.family.data, self.layout.get("clock")
        values, inputs = (np.array([row], float) for row in (profile.center, profile.input_center))
        series = SeriesSet(values, np.ones(1, np.int64), inputs, ["0"], [], [])
        if clock is None:
            return series
        clock = Clock(**{name: value for name, value in clock.items() if name != "own_starts"})
        if clock.pace:  # the origin's day of the month
            day = np.datetime64(str(clock.origin), "D")
            clock = replace(clock, anchors=np.array([day - day.astype("M8[M]")]).astype(np.int64))
        return replace(series, row_times=np.array(profile.time_range[:1]), clock=clock)

    def _batch(self, series: SeriesSet) -> Batch:
        return checked_batch(self.mixture.family, self.prepared(series))

    @property
    def _changing(self) -> list[str]:
        return self.layout.get("changing_inputs", [])

    def _backend(self) -> Backend:
        return choose_backend(self.mixture.family, self.n_particles, self.proposal)

    def _prediction(
        self,
        series: SeriesSet,
        data: Batch,
        memberships: NDArray[np.float64] | None,
        level: float,
        purpose: str,
    ) -> Prediction:
        if self.parameter_errors is None:
            warnings.warn(KNOWN_PARAMETERS, FitWarning, stacklevel=3)
        weights = torch.as_tensor(
            self.assign(series).reported_memberships if memberships is None else memberships
        )
        errors, seed = self.parameter_errors, self._seed(purpose)
        return Prediction(self.mixture, errors, self._backend(), data, weights, level, seed)

    def _seed(self, purpose: str) -> int:
        return derive_seed(self.settings.seed_everything, purpose)


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"the level must lie between 0 and 1 (0.9 for 90%), got {level}")

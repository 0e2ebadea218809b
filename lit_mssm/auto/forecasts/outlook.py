"""Forecasts of `auto`: an average over structural models, with what a series' cluster shares.

    g(y[t]) = a common[t] + b cluster[t] + effects . inputs[t] + the series' own wandering

g is the identity or a logarithm. `common` is the mean path of all the fitted series, and `cluster`
is how that of the series' cluster departs from it. They hold the seasons, the shapes and the shocks
that series share, and past their end they are forecast in the same way. Each model counts by its
likelihood times its weight in the cluster.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from lit_mssm.auto.forecasts.kriging import Regression
from lit_mssm.auto.forecasts.mixing import Forecasts
from lit_mssm.auto.forecasts.paths import extended
from lit_mssm.auto.forecasts.recent import FLOOR, MIN_VALUES, Recent, last_steps
from lit_mssm.auto.forecasts.variograms import structural_variograms
from lit_mssm.data.batch import Batch
from lit_mssm.data.series import by_length
from lit_mssm.inference.prediction import Bands, Prediction, Undo
from lit_mssm.models.contract import Step
from lit_mssm.models.own_curves import OwnCurves
from lit_mssm.models.own_layout import Link

N_LINKS = 2  # the identity, and a logarithm
LOADING = 1.0, 0.5  # the prior mean and deviation of a and b


class Question(NamedTuple):
    """Series to forecast, with their (series, cluster) memberships, at some future steps."""

    family: OwnCurves
    batch: Batch
    memberships: Tensor
    future: Step


@dataclass(frozen=True)
class Outlook:
    """What a fit has learned for forecasts.

    Attributes:
        periods: Of the seasons, in steps.
        points: (point, coordinate): the models; see `structural_variograms`.
        weights: (cluster, link, point + 1): the last is that of a series' own autoregression.
        paths: (channel, link, 1 + cluster, age): `common`, then each `cluster`. NaN is unknown.
        effects: (2, channel, link, cluster, driver): the mean and deviation of the inputs' effects.
    """

    periods: Tensor
    points: Tensor
    weights: Tensor
    paths: Tensor
    effects: Tensor

    @property
    def window(self) -> int:
        return window_for(self.periods.tolist())

    def variograms(self, horizon: int) -> Tensor:
        return structural_variograms(self.points, self.periods.tolist(), self.window + horizon)

    def values(
        self, prediction: Prediction, future: Step, undo: Undo | None, budget: float = 3e7
    ) -> Bands:
        """Return `prediction.values`, by kriging for the series that have enough recent values."""
        data, memberships = prediction.data, prediction.memberships
        family, horizon = cast(OwnCurves, prediction.mixture.family), future.time.shape[1]
        channels, is_left = range(family.data.n_channels), memberships.isfinite().all(1)
        found = Bands(*torch.full((4, len(data), horizon, len(channels)), torch.nan).double())
        n_rows = max(1, int(budget / self.weights[0].numel() / (3 * horizon + self.window)))
        for group in by_length(data.lengths.numpy()):
            for rows in torch.as_tensor(group)[is_left[group]].split(n_rows) * bool(is_left.any()):
                batch = data[rows].trimmed()
                counts = [
                    Recent.of(batch, channel, self.window).seen.sum(1) for channel in channels
                ]
                if len(rows := rows[(torch.stack(counts) >= MIN_VALUES).all(0)]):
                    asked = Question(
                        family, data[rows].trimmed(), memberships[rows], future.take(rows)
                    )
                    found = found.put(rows, self._bands(asked, prediction.level, undo))
                    is_left[rows] = False
        if is_left.any():
            found = found.put(is_left, prediction.of_rows(is_left).values(future, undo))
        return found

    def forecasts(self, asked: Question, channel: int) -> Forecasts:
        """Return those of each model in use, under each link in use: link by link."""
        profile, batch = asked.family.data, asked.batch
        recent, weights = Recent.of(batch, channel, self.window), self.weights
        numbers = (
            weights.any((0, 2)).nonzero()[:, 0].tolist() if profile.lowest[channel] >= 0 else [0]
        )
        has_own = bool(weights[..., -1].any())
        # The links are stacked as further series, so that they share their factorisations.
        links = [recent.link(bool(number), profile, channel) for number in numbers]
        parts = [self.regression(asked, channel, number) for number in numbers]
        link = Link(*map(torch.cat, zip(*links, strict=True)))
        *regression, shared = map(torch.cat, zip(*((*r, v) for r, v in parts), strict=True))
        fits = Recent(*(part.repeat(len(numbers), 1) for part in recent)).kriged(
            link, Regression(*regression), self.variograms(asked.future.time.shape[1]), has_own
        )
        prior = torch.einsum("sk,klm->lsm", asked.memberships, weights[:, numbers]).flatten(0, 1)
        log_posterior, mean, variance, *own = (
            part.unflatten(0, (len(numbers), -1)).transpose(0, 1).flatten(1, 2)
            for part in (
                fits.log_likelihood + prior[:, : None if has_own else -1].log(),
                fits.mean,
                fits.variance + fits.coefficients[..., :2].square() @ shared,
                *(part[:, None].expand(-1, fits.mean.shape[1], -1) for part in link),
            )
        )
        return Forecasts(log_posterior, mean, variance, Link(*own))

    def regression(self, asked: Question, channel: int, link: int) -> tuple[Regression, Tensor]:
        """Return the shared paths and the inputs as columns, and the paths' variances ahead."""
        family, batch, memberships, future = asked
        past = last_steps(batch, self.window)
        ahead = batch.lengths[:, None] + torch.arange(future.time.shape[1])
        paths, variances = self._paths(asked, self.paths[channel, link], past, ahead)
        places = ahead[..., None].expand_as(future.inputs)
        inputs = pad(batch.inputs, (0, 0, 0, ahead.shape[1])).scatter(1, places, future.inputs)
        steps = torch.cat([past, ahead], 1).clamp(min=0)[..., None]
        drivers = family.layout.drivers(inputs, family.data).take_along_dim(steps, 1)
        effects = memberships @ self.effects[:, channel, link]
        prior = torch.cat(
            [effects.new_tensor(LOADING)[:, None, None].expand(-1, len(batch), 2), effects], 2
        )
        return Regression(torch.cat([paths, drivers], 2), *prior), variances

    def _bands(self, asked: Question, level: float, undo: Undo | None) -> Bands:
        channels, levels = [], [(1 - level) / 2, 0.5, (1 + level) / 2]
        for channel, lowest in enumerate(asked.family.data.lowest):
            recent = Recent.of(asked.batch, channel, self.window)
            found, degrees = self.forecasts(asked, channel).resampled(), recent.seen.sum(1) - 1
            parts = [found.quantile(each, degrees) for each in levels]
            floor = (FLOOR * recent.lowest).where((recent.lowest >= 0) & (lowest >= 0), -torch.inf)
            channels.append(torch.cat([*parts, found.sigma_points()], 1).maximum(floor[..., None]))
        values = torch.stack(channels, -1)
        values = values if undo is None else undo(values, asked.batch.index)
        return Bands(values[:, len(levels) :].mean(1), *values[:, : len(levels)].unbind(1))

    def _paths(
        self, asked: Question, paths: Tensor, past: Tensor, ahead: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each series' two paths, (series, step, 2), and their variances ahead."""
        first, span = self._first_ages(asked)[:, None], paths.shape[1]
        ages = first + torch.cat([past, ahead], 1)
        horizon = max(int(ages.max()) + 1 - span, 0) * (span > 1)
        means, variances = extended(paths, self.variograms(horizon), self.window, horizon)
        # Memberships are rounded, so that a cluster's series have the same columns.
        own = pad(asked.memberships.round(decimals=1), (1, 0))
        shares = torch.stack([torch.eye(1, len(paths)).to(own).expand_as(own), own], 1)
        # What the paths did after their end is in a series' own past already.
        n_ahead = (first + ahead - (first + past[:, -1:]).clamp(min=span - 1)).clamp(0, horizon)
        known = ((first + past < span) & (past >= 0)).sum(1) / (past >= 0).sum(1)
        variances = (shares @ variances).take_along_dim(n_ahead[:, None], 2) * known[:, None, None]
        ages = ages.clamp(0, means.shape[1] - 1)
        return (shares @ means).take_along_dim(ages[:, None], 2).mT, variances

    def _first_ages(self, asked: Question) -> Tensor:
        """Series that miss the paths' span are moved by whole seasons, to just after its end."""
        layout, batch, span = asked.family.layout, asked.batch, self.paths.shape[-1]
        if layout.origin is None or layout.cycle:
            return layout.first_ages(batch.offset)
        ages, season = batch.offset - layout.origin, max(self.periods.tolist(), default=0)
        moved = span + ((ages - span) % season).round().long() if season else 0 * ages
        return ages.where((ages < span) & (ages + batch.lengths > 0), moved)


def window_for(periods: list[float], shortest: int = 200, longest: int = 800) -> int:
    """Return how many of its latest steps bear on a series' forecast: three longest seasons."""
    return min(max(shortest, int(3 * max(periods, default=0))), longest)

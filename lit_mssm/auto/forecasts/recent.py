"""The latest stretch of each series, as `auto` forecasts from it, and its fits by kriging."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lit_mssm.auto.forecasts.kriging import Kriged, Regression, krige
from lit_mssm.data.batch import Batch
from lit_mssm.inference.sites.movement import burg
from lit_mssm.models import lattice
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.own_layout import Link

FLOOR = 1e-3  # of a positive series' lowest value: its forecasts stay above that
MAX_CELLS = 12e6  # of the matrices that are in memory at once
MIN_VALUES = 5  # fewer tell nothing of a series' own variances
N_LAGS = 12  # the highest order of a series' own autoregression


class Recent(NamedTuple):
    """One channel of some series, which all end at the last position."""

    values: Tensor  # (series, window)
    seen: Tensor

    @classmethod
    def of(cls, batch: Batch, channel: int, window: int) -> Self:
        steps = last_steps(batch, window)
        values, seen = (
            p[..., channel].gather(1, steps.clamp(min=0)) for p in (batch.values, batch.mask)
        )
        return cls(values, seen & (steps >= 0))

    @property
    def lowest(self) -> Tensor:
        return self.values.where(self.seen, torch.inf).amin(1, keepdim=True)

    def link(self, is_logged: bool, profile: DataProfile, channel: int) -> Link:
        """Return each series' own. Positive series are measured in their own mean size."""
        size = (self.values.abs() * self.seen).sum(1, True) / self.seen.sum(1, True).clamp(min=1)
        size = size.where((size > 0) & (profile.lowest[channel] >= 0), profile.spread[channel])
        if not is_logged:
            return Link(0 * size, 0 * size, size)
        return Link.bare((self.lowest * FLOOR).where(self.lowest > 0, size / 25))

    def kriged(
        self, link: Link, regression: Regression, variograms: Tensor, has_own: bool
    ) -> Kriged:
        """Return the fits under each of `variograms`, and last under each series' autoregression.

        The likelihoods are of the values before the `link`. A series with too few gets zeros.
        """
        (n_series, window), values = self.values.shape, link(self.values)
        horizon, n_models = regression.columns.shape[1] - window, len(variograms) + has_own
        shapes = (), (horizon,), (horizon,), regression.mean.shape[1:]
        found = Kriged(*(values.new_zeros(n_series, n_models, *shape) for shape in shapes))
        if has_own:
            own, penalty = _autoregressions(values, self.seen, window + horizon)
        for rows, past in self._by_gaps():
            times = torch.cat([past, torch.arange(window, window + horizon).to(past)])
            lags, room = times - past[-1], int(MAX_CELLS / len(times))
            step = max(1, room // (len(past) + len(rows)))
            jobs = [(rows, variograms[n : n + step], n) for n in range(0, len(variograms), step)]
            if has_own:
                chunks = rows.split(max(1, room // len(past)))
                jobs += [(some, own[some, None], len(variograms)) for some in chunks]
            for some, table, first in jobs:
                columns, *prior = (part[some] for part in regression)
                given = values[some][:, past], Regression(columns[:, times], *prior)
                new = krige(table, lags[: len(past)], lags[len(past) :], *given)
                for whole, part in zip(found, new, strict=True):
                    whole[some, first : first + part.shape[1]] = part
        if has_own:
            found.log_likelihood[:, -1] -= penalty
        jacobians = link.unit(self.values).log() * self.seen
        kept = 1 - 1 / self.seen.sum(1, keepdim=True).clamp(min=1)  # one value goes to the level
        found.log_likelihood.sub_(jacobians.sum(1, keepdim=True) * kept)
        return found

    def _by_gaps(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the rows of series that have the same gaps, and the positions of their values."""
        patterns, kinds = self.seen.unique(dim=0, return_inverse=True)
        for kind, pattern in enumerate(patterns):
            if pattern.sum() >= MIN_VALUES:
                yield (kinds == kind).nonzero()[:, 0], pattern.nonzero()[:, 0]


def last_steps(batch: Batch, window: int) -> Tensor:
    """Return (series, step): the last `window` steps of each, negative before its first."""
    width = min(window, int(batch.lengths.max()))
    return batch.lengths[:, None] + torch.arange(-width, 0, device=batch.lengths.device)


def _autoregressions(values: Tensor, seen: Tensor, n_lags: int) -> tuple[Tensor, Tensor]:
    """Return the variogram of each series' own autoregression, and Schwarz's penalty for it."""
    counts = seen.sum(1, keepdim=True).clamp(min=1)
    gaps = (values - (values * seen).sum(1, True) / counts) * seen
    gaps = gaps / gaps.abs().amax(1, True).clamp(min=1e-300)
    partial = burg(gaps[:, None], seen, min(N_LAGS, values.shape[1] // 3) or 1).partial
    orders = torch.arange(1, partial.shape[1] + 1).to(values)
    penalties = (orders + 1) * counts.log() / 2
    best = (counts / 2 * (-partial.square()).log1p().cumsum(1) + penalties).argmin(1, keepdim=True)
    correlations = lattice.autocorrelations(partial * (orders <= best + 1), n_lags)
    return 1 - correlations + 1e-8 * torch.arange(n_lags).to(values).sign(), penalties.gather(
        1, best
    )[:, 0]

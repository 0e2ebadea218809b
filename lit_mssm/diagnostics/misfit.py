"""Whether the model fits: the real series' residuals against their simulated twins'.

Each check is the mean of some term over the residuals. It fails if the two means differ both by
enough to matter and by more than chance, so neither very many values nor very few raise an alarm.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtrit

from lit_mssm.results.residuals import Residuals

Values = NDArray[np.float64]

MAX_LAG = 30
CLIP = 3.0  # so that a few outliers make neither a correlation nor its absence
MIN_VALUES = 50
FALSE_ALARMS = 1e-3  # of each kind of check, by chance alone


class Check(NamedTuple):
    kind: str
    real: float
    simulated: float
    error: float  # of their difference
    freedom: float  # of the error
    matters_from: float
    lag: int = 0
    rank_score: float = 0.0  # of the series' own means; standard normal by chance

    def excess(self, n_tries: int) -> float:
        """Above 1, it has failed."""
        gap, tail = self.real - self.simulated, FALSE_ALARMS / n_tries / 2
        by_means = abs(gap) / max(-stdtrit(self.freedom, tail) * self.error, 1e-12)
        # One series far off inflates the error, and would hide that most are a little off.
        by_ranks = np.sign(gap) * self.rank_score / -ndtri(tail)
        return float(min(abs(gap) / self.matters_from, max(by_means, by_ranks)))


def check_residuals(residuals: Residuals) -> dict[str, Any]:
    """As in summary.json. Of a check that is made at several lags, it gives the worst."""
    kinds: dict[str, list[Check]] = {}
    for check in _checks(residuals) if residuals.n_values >= MIN_VALUES else ():
        if np.isfinite(check.error):
            kinds.setdefault(check.kind, []).append(check)
    checks = {}
    for kind, own in kinds.items():
        excess, worst = max((check.excess(len(own)), check) for check in own)
        checks[kind] = {
            "real": worst.real,
            "simulated": worst.simulated,
            "std_error": worst.error,
            **({"lag": worst.lag} if worst.lag else {}),
            "failed": bool(excess > 1),
        }
    return {"n_series": len(residuals.rows), "n_values": residuals.n_values, "checks": checks}


def _checks(residuals: Residuals) -> Iterator[Check]:
    pair = [part.clip(-CLIP, CLIP) for part in (residuals.real, residuals.simulated)]

    def compare(kind: str, term: Callable[[Values], Values], matters: float, lag: int = 0) -> Check:
        real, twin = (_Blocks.of(term(z)) for z in pair)
        error, freedom = float(np.hypot(real.error, twin.error)), len(real.own) + len(twin.own) - 2
        ranks = _rank_score(real.own, twin.own)
        return Check(kind, real.mean, twin.mean, error, freedom, matters, lag, ranks)

    for lag in range(1, n_lags(residuals) + 1):
        yield compare("autocorrelation", lambda z, h=lag: lagged_products(z, h), 0.1, lag)  # type: ignore[misc]
    shape = compare("shape", lambda z: _shared_in_time(z, residuals), 0.04)
    yield shape._replace(error=2 * shape.error, rank_score=0.0)  # its terms share series
    yield compare("own_level", _across_halves, 0.04)
    yield compare("own_scale", lambda z: _across_halves(abs(z)), 0.04)
    yield compare("size_autocorrelation", _size_products, 0.07)
    yield compare("skewness", lambda z: _standardized(z) ** 3, 0.3)
    yield compare("within_50", lambda z: _within(z, 0.5), 0.06)
    yield compare("within_99", lambda z: _within(z, 0.99), 0.02)


def n_lags(residuals: Residuals) -> int:
    """Up to half the usual length."""
    lengths = _steps_seen(residuals)[:, ::-1].cumsum(1).astype(bool).sum(1)
    return int(min(MAX_LAG, max(np.quantile(lengths, 0.75) // 2, 1), residuals.real.shape[1] - 1))


def _steps_seen(residuals: Residuals) -> NDArray[np.bool_]:
    return np.isfinite(residuals.real).sum(2) > 0


def lagged_products(z: Values, lag: int) -> Values:
    """Their mean is the autocorrelation."""
    z = _standardized(z)
    return z[:, lag:] * z[:, :-lag]


def _standardized(z: Values) -> Values:
    seen = z[np.isfinite(z)]
    return (z - seen.mean()) / (seen.std() or 1.0) if seen.size else z


def _within(z: Values, level: float) -> Values:
    return np.where(np.isnan(z), np.nan, ndtr(np.abs(z)) < (1 + level) / 2)


def _size_products(z: Values, n_near: int = 3) -> Values:
    """The autocorrelation of |z|, as a mean over the first lags."""
    lags = range(1, min(n_near + 1, z.shape[1]))
    products = np.full((*z.shape, n_near), np.nan)
    for lag in lags:
        products[:, lag:, :, lag - 1] = lagged_products(abs(z), lag)
    return products.reshape(*z.shape[:2], -1)


def _across_halves(z: Values) -> Values:
    """Each residual of a series' second half times the mean of its first half.

    The mean of these is the share of the variance that lies between series.
    """
    z, seen = _standardized(z), np.isfinite(z)
    first = seen & (2 * seen.cumsum(1) <= seen.sum(1, keepdims=True))
    counts = first.sum(1, keepdims=True)
    means = np.where(first, z, 0.0).sum(1, keepdims=True) / np.where(counts > 0, counts, np.nan)
    return np.where(first, np.nan, z * means)


def _time_bins(times: Values, seen: NDArray[np.bool_], per_bin: int = 60) -> NDArray[np.int64]:
    """Each step's bin, from 0. The bins hold about equally many of the steps that are `seen`."""
    n_bins = int(np.clip(seen.sum() // per_bin, 3, 100))
    edges = np.unique(np.quantile(times[seen], np.arange(1, n_bins) / n_bins, method="lower"))
    return np.searchsorted(edges, times)


def _shared_in_time(z: Values, residuals: Residuals) -> Values:
    """Each residual times the mean of the other series of its cluster at about that time.

    The mean of these is the share of the variance that a curve for each cluster would explain.
    """
    z, seen = _standardized(z), np.isfinite(z)
    bins = _time_bins(residuals.times, _steps_seen(residuals))
    rows, clusters = np.arange(len(z))[:, None], residuals.clusters[:, None]
    own = np.zeros((len(z), bins.max() + 1, 2, z.shape[2]))
    np.add.at(own, (rows, bins), np.stack([np.where(seen, z, 0.0), seen], 2))
    whole = np.zeros((clusters.max() + 1, *own.shape[1:]))
    np.add.at(whole, clusters[:, 0], own)
    sums, counts = np.moveaxis(whole[clusters, bins] - own[rows, bins], 2, 0)
    return z * sums / np.where(counts > 0, counts, np.nan)


class _Blocks(NamedTuple):
    """The mean of some terms. Its error comes from whole series, or from stretches of few ones."""

    mean: float
    error: float
    own: Values  # the mean of each block

    @classmethod
    def of(cls, terms: Values, min_blocks: int = 20) -> "_Blocks":
        parts = np.array_split(terms, min(-(-min_blocks // len(terms)), max(terms.shape[1], 1)), 1)
        sums = np.concatenate([np.nansum(part, (1, 2)) for part in parts])
        counts = np.concatenate([np.isfinite(part).sum((1, 2)) for part in parts])
        sums, counts = sums[counts > 0], counts[counts > 0]
        if len(counts) < 5 or counts.sum() < MIN_VALUES / 2:
            return cls(np.nan, np.nan, sums[:0])
        mean = sums.sum() / counts.sum()
        variance = np.square(sums - mean * counts).sum() * len(counts) / (len(counts) - 1)
        return cls(float(mean), float(np.sqrt(variance) / counts.sum()), sums / counts)


def _rank_score(first: Values, second: Values) -> float:
    """Mann and Whitney's U, standardised; scipy.stats would take longer to import than all this."""
    n_pairs, second = len(first) * len(second), np.sort(second)
    twice = np.searchsorted(second, first).sum() + np.searchsorted(second, first, "right").sum()
    return float((twice - n_pairs) / (n_pairs * (len(first) + len(second) + 1) / 3 or 1) ** 0.5)

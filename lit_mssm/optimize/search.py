"""A global search for each cluster's parameters, for a family that guesses none.

`members` holds the rows in `data` of each cluster to search for, and `rows` are like
`Mixture.rows()`. All is random, through torch's global generator.
"""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.signal import find_peaks
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import plain_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.inference.protocol import Backend
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import log_joint
from lit_mssm.models.mixture import Mixture

Members = dict[int, Tensor]
CHEAP_FILTER = 48, "bootstrap"
LONGEST = 5000  # steps of a series that a search looks at
SCAN_RANGE = 4.5  # to each side of a default, in unconstrained units: a factor of 90
CHUNK = 400_000  # steps


def members_of(clusters: Tensor) -> Members:
    return {k: (clusters == k).nonzero()[:, 0] for k in clusters.unique().tolist()}


@torch.no_grad()
def searched(
    mixture: Mixture, data: Batch, members: Members, centre: Tensor, n_restarts: int = 2
) -> Tensor:
    """Return the mixture's rows, with better ones where a search about `centre` finds them.

    Parameters with many peaks are also scanned, from `centre` and from the best so far.
    """
    own, centre = copy.deepcopy(mixture).cpu(), centre.cpu()
    best = _evolved(own, data, members, centre, own.rows(), _searchable(own), n_restarts)
    best = at_higher_peaks(own, data, members, centre, best)
    return at_higher_peaks(own, data, members, best, best).to(mixture.held)


@torch.no_grad()
def at_higher_peaks(
    mixture: Mixture, data: Batch, members: Members, base: Tensor, rival: Tensor
) -> Tensor:
    """Return `rival`, with other rows where a scan from `base` leads to better ones.

    At a wrong frequency an amplitude has run to zero, so the other parameters start again.
    """
    if not (peaked := many_peaked(mixture, data, members, base)).any():
        return rival
    centre = scanned(mixture, data, members, base, peaked).where(peaked, mixture.default_rows())
    return _evolved(mixture, data, members, centre, rival, _searchable(mixture) & ~peaked, 0)


def _evolved(
    mixture: Mixture,
    data: Batch,
    members: Members,
    centre: Tensor,
    rival: Tensor,
    free: Tensor,
    n_restarts: int,
    n_generations: int = 24,
    n_steps: tuple[int, int] = (80, 240),
    prior_spread: float = 3.0,
) -> Tensor:
    """Fit each cluster to its series by an evolution strategy on a cheap filter's likelihood.

    Each generation draws candidates from N(m, C), and moves m and C towards the mean of the best
    quarter and their second moments about the old m: the rank-mu update of CMA-ES (Hansen, Müller
    and Koumoutsakos 2003). A filter with few particles favours too much noise, which smooths a
    chaotic likelihood and which refinement then lowers.

    Args:
        mixture: On the CPU.
        data: The series.
        members: Of each cluster to search for.
        centre: The rows to search about.
        rival: The rows to beat. All results are judged on whole series.
        free: (cluster, entry): what may move.
        n_restarts: Searches on the beginnings of series, whose likelihood has fewer and wider
            peaks. One more looks at their whole length.
        n_generations: Of each search.
        n_steps: Of a beginning; and the steps that judge a candidate, unless one series has more.
        prior_spread: Keeps what the data do not determine from drifting, in unconstrained units.
    """
    clusters, backend = list(members), plain_backend(mixture.family, *CHEAP_FILTER)
    origin, present = (_to_points(mixture, rows)[clusters, None, None] for rows in (centre, rival))
    origin = origin.where(_searchable(mixture)[clusters, None, None], present)

    def fitness(points: Tensor, part: Batch, n_values: int) -> Tensor:
        """Of (cluster, restart, candidate, entry), on series that a cluster's candidates share."""
        count = max(1, round(n_values / float(part.lengths.double().mean())))
        series = torch.stack([own[torch.randint(len(own), (count,))] for own in members.values()])
        density = partial(_likelihoods, backend)
        totals = _totals(mixture, points.flatten(1, 2), clusters, series, part, density)
        return (
            totals.view(points.shape[:3]) - ((points - origin) / prior_spread).square().sum(3) / 2
        )

    size, finalists, whole = origin.shape[-1], [present, origin], data.first_steps(LONGEST)
    eye, population = torch.eye(size, dtype=origin.dtype), 12 + 2 * min(size, 16)
    for part, count in (data.first_steps(n_steps[0]), n_restarts), (whole, 1):
        mean, covariance = origin.repeat(1, count, 1, 1), eye.expand(len(clusters), count, -1, -1)
        for generation in range(n_generations if count else 0):
            shape = len(clusters), count, population * (1 if generation else 4), size
            root = torch.linalg.cholesky(covariance + 1e-8 * eye)
            steps = torch.randn(shape, dtype=eye.dtype) @ root.mT * free[clusters, None, None]
            best = fitness(mean + steps, part, n_steps[1]).topk(population // 4).indices
            steps = steps.take_along_dim(best[..., None], 2)
            mean = mean + steps.mean(2, keepdim=True)
            covariance = covariance.lerp(steps.mT @ steps / steps.shape[2], 0.3)
        finalists.append(mean)
    points, rows = torch.cat(finalists, 1), rival.clone()
    winners = fitness(points, whole, 16 * n_steps[1])[..., 0].argmax(1)
    rows[clusters] = _to_rows(mixture, points[torch.arange(len(clusters)), winners, 0])
    return rows


@torch.no_grad()
def many_peaked(mixture: Mixture, data: Batch, members: Members, rows: Tensor) -> Tensor:
    """Return the entries along which the likelihood has several peaks, as it has in a frequency."""
    if not mixture.family.has_density:  # a filter's noise would pass for peaks
        return torch.zeros(rows.shape[1], dtype=torch.bool)
    cluster = max(members, key=lambda k: len(members[k]))
    profile = _profile(mixture, data.first_steps(500), members[cluster][:2], cluster, rows)
    grids, free = _grid(mixture, 96), _searchable(mixture)[cluster]
    return torch.tensor(
        [bool(free[n]) and _n_peaks(profile(n, grid)) > 2 for n, grid in enumerate(grids)]
    )


@torch.no_grad()
def scanned(
    mixture: Mixture,
    data: Batch,
    members: Members,
    rows: Tensor,
    entries: Tensor,
    budget: float = 4e6,
    n_values: int = 900,
    shifts: tuple[float, ...] = (0.0, 2.0, -2.0),
) -> Tensor:
    """Return `rows` with each of `entries` moved to its best peak, cluster by cluster.

    A grid that does not resolve the peaks gives way to the finest that a `budget` of steps allows,
    each point being judged by about `n_values`. A frequency's peak narrows as 1 / length, so long
    series are first scanned by their beginnings, and the peak found there gets a grid of its own.
    A wrong phase hides a frequency, so the other `entries` are tried at several `shifts`.
    """
    rows, longest = rows.clone(), min(int(data.lengths.max()), LONGEST)
    lengths = [n for n in (longest // 16, longest // 4) if n >= 128] + [longest]
    free = entries & _searchable(mixture)
    for cluster, entry in free.nonzero().tolist():
        for length in lengths if cluster in members else ():
            series = members[cluster][
                torch.randperm(len(members[cluster]))[: -(-n_values // length)]
            ]
            part, others = (
                data.first_steps(length),
                free[cluster] & (torch.arange(len(entries)) != entry),
            )
            bases = [rows + shift * others.to(rows) for shift in shifts[: 3 if others.any() else 1]]
            profiles = [_profile(mixture, part, series, cluster, base) for base in bases]
            near = _to_points(mixture, rows)[cluster, entry] + torch.linspace(-4, 4, 65) / length
            for count in 256, int(min(24 * length, budget / length / len(series))):
                grid = torch.cat([_grid(mixture, count)[entry], near]).unique()
                values = np.stack([profile(entry, grid) for profile in profiles])
                if _n_peaks(values[0]) < count / 12:
                    break
            best = _widest_high_peak(values.max(0), grid.numpy())
            points = _to_points(mixture, bases[values[:, best].argmax()])
            points[cluster, entry] = grid[best]
            rows[cluster, entries] = _to_rows(mixture, points)[cluster, entries]
    return rows


def _n_peaks(values: np.ndarray) -> int:
    return len(find_peaks(values, prominence=1e-6 + 1e-3 * (values.max() - np.median(values)))[0])


def _widest_high_peak(values: np.ndarray, grid: np.ndarray, share: float = 0.7) -> int:
    """A frequency's aliases are as high as its own peak, and on this scale narrower."""
    heights = (values - np.median(values)).clip(min=0)
    peaks, found = find_peaks(heights, height=share * heights.max(), width=0)
    if not len(peaks):
        return int(values.argmax())
    left, right = (np.interp(found[f"{n}_ips"], range(len(grid)), grid) for n in ("left", "right"))
    return int(peaks[((right - left) * heights[peaks]).argmax()])


def _profile(
    mixture: Mixture, data: Batch, series: Tensor, cluster: int, rows: Tensor
) -> Callable[[int, Tensor], np.ndarray]:
    """Return the log-likelihood of `series` as a function of one entry's points.

    A filter's noise would hide the peaks. So with one, it is the density along fixed paths, as in
    EM. Paths favour the value that they are drawn at, so each series' is drawn at another.
    """
    # An amplitude that has run to zero would leave only rounding to scan.
    lowest = (mixture.default_rows() - SCAN_RANGE).masked_fill(mixture.real_entries(), -torch.inf)
    batch, point = data[series].trimmed(), _to_points(mixture, rows.maximum(lowest))[cluster]
    backend, places = plain_backend(mixture.family, *CHEAP_FILTER), torch.arange(len(series))[None]

    def profile(entry: int, grid: Tensor) -> np.ndarray:
        points = point.repeat(len(grid), 1)
        points[:, entry] = grid
        density = partial(_likelihoods, backend)
        if not isinstance(backend, ExactBackend):
            own = _to_rows(mixture, points[torch.randint(len(grid), (len(series), 1))])
            model = mixture.family.bind(
                mixture.constrain(own, mixture.held[cluster].expand_as(own))
            )
            density = partial(_along, backend.run(model, batch.to(own.device)).paths(1)[0])
        return _totals(mixture, points[None], [cluster], places, batch, density)[0].numpy()

    return profile


def _likelihoods(backend: Backend, model: StateSpaceModel, batch: Batch, rows: Tensor) -> Tensor:
    return backend.run(model, batch, history=False).log_likelihood


def _along(paths: Tensor, model: StateSpaceModel, batch: Batch, rows: Tensor) -> Tensor:
    return log_joint(model, paths[rows, : batch.n_steps], batch).sum(1)


def _totals(
    mixture: Mixture,
    points: Tensor,
    clusters: list[int],
    series: Tensor,
    data: Batch,
    density: Callable[..., Tensor],
) -> Tensor:
    """Return `density` at `points`, (cluster, point, entry), summed over (cluster, series)."""
    shape, found = (*points.shape[:2], series.shape[1]), []
    rows, held = _to_rows(mixture, points), mixture.held[clusters]
    longest = int(data.lengths[series].max())
    for cells in torch.ones(shape).nonzero().split(-(-CHUNK // longest)):
        cluster, point, member = cells.T
        model = mixture.family.bind(
            mixture.constrain(rows[cluster, point, None], held[cluster, None])
        )
        own = series[cluster, member]
        found.append(density(model, data[own].trimmed().to(held.device), own).double().cpu())
    return torch.cat(found).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE).view(shape).sum(2)


def _grid(mixture: Mixture, count: int) -> Tensor:
    """Return (entry, count) points about the defaults."""
    offsets = torch.linspace(-SCAN_RANGE, SCAN_RANGE, count, dtype=torch.float64)
    return _to_points(mixture, mixture.default_rows())[0, :, None] + offsets


def _searchable(mixture: Mixture) -> Tensor:
    """Return the free (cluster, entry), less random effects: a search takes all series as alike."""
    free, variation = mixture.slots.cpu() >= 0, mixture.family.variation
    for name in variation.added() if variation else ():
        mixture.unflatten(free)[name].fill_(False)
    return free


def _to_points(mixture: Mixture, rows: Tensor) -> Tensor:
    """A real parameter may be of any size, so it is searched by its logarithm once it is large."""
    return rows.asinh().where(mixture.real_entries().to(rows.device), rows).double().cpu()


def _to_rows(mixture: Mixture, points: Tensor) -> Tensor:
    return points.sinh().where(mixture.real_entries().cpu(), points).to(mixture.held)

"""Learn, from the fitted series and their clusters, what `auto` forecasts with."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from lit_mssm.auto.forecasts.outlook import N_LINKS, Outlook, Question, window_for
from lit_mssm.auto.forecasts.paths import MIN_SHARING, kriged_paths, mean_path
from lit_mssm.auto.forecasts.recent import Recent
from lit_mssm.auto.forecasts.variograms import N_COORDINATES
from lit_mssm.auto.ordering import canonical_order
from lit_mssm.data.batch import Batch
from lit_mssm.models.contract import Step
from lit_mssm.models.own_curves import OwnCurves


@torch.no_grad()
def learn_outlook(
    family: OwnCurves,
    data: Batch,
    memberships: Tensor,
    max_series: int = 1000,
    n_points: tuple[int, int] = (96, 512),
    budget: float = 1.2e7,
) -> Outlook:
    """Find the shared paths, and weigh many structural models by how well they predict.

    Args:
        family: As fitted.
        data: The series.
        memberships: (series, cluster).
        max_series: From which the paths are found.
        n_points: The fewest and the most models to weigh. A quarter of them are kept for forecasts.
        budget: The entries of their covariance matrices, between those limits.
    """
    rows = canonical_order(data)[:max_series]
    asked = _without_future(family, data[rows].clipped().trimmed(), memberships[rows].nan_to_num(0))
    periods = [p for p in family.data.learned["periods"] if 2 * p <= window_for([p])][-3:]
    window, n_clusters = min(window_for(periods), asked.batch.n_steps), memberships.shape[1]
    count = min(max(int(budget / window**2), n_points[0]), n_points[1])
    points = torch.quasirandom.SobolEngine(N_COORDINATES, True, 0).draw(count, dtype=torch.float64)
    shape = family.data.n_channels, N_LINKS
    effects = points.new_zeros(2, *shape, n_clusters, family.layout.sizes[2])
    effects[1] = 1.0
    weights = points.new_ones(n_clusters, N_LINKS, count + 1)
    paths = points.new_zeros(*shape, 1 + n_clusters, 1)
    outlook = _with_paths(
        Outlook(points.new_tensor(periods), points, weights, paths, effects), asked
    )
    return _with_weights(outlook, _affordable(asked, window), count // 4)


def _without_future(family: OwnCurves, batch: Batch, memberships: Tensor) -> Question:
    return Question(family, batch, memberships, Step(batch.inputs[:, :0], batch.time[:, :0]))


def _with_paths(outlook: Outlook, asked: Question) -> Outlook:
    """The inputs' effects are found first, series by series, and left out of the paths."""
    family, data, memberships, _ = asked
    ages = family.layout.first_ages(data.offset)[:, None] + torch.arange(data.n_steps)
    groups = pad((memberships > 0.5) & (memberships.shape[1] > 1), (1, 0), value=True).T
    shared = (ages[data.valid].bincount() >= MIN_SHARING).nonzero()
    span, drivers = (
        int(shared.max()) + 1 if len(shared) else 1,
        family.layout.drivers(data.inputs, family.data),
    )
    paths = outlook.paths.new_full((*outlook.paths.shape[:3], span), torch.nan)
    effects = outlook.effects.clone()
    for channel, lowest in enumerate(family.data.lowest):
        recent = Recent.of(data, channel, outlook.window)
        seen = data.mask[..., channel] & data.valid & (ages < span)
        for number in range(1 + (lowest >= 0)):
            link = recent.link(bool(number), family.data, channel)
            values = link(data.values[..., channel])
            if drivers.shape[2]:
                regression = outlook.regression(asked, channel, number)[0]
                fits = recent.kriged(link, regression, outlook.variograms(0)[:32], False)
                own = torch.einsum("sm,smc->sc", fits.log_likelihood.softmax(1), fits.coefficients)
                values = values - (drivers @ own[:, 2:, None])[..., 0]
                effects[:, channel, number] = _moments(own[:, 2:], memberships)
            for place, members in enumerate(groups[..., None]):
                paths[channel, number, place] = mean_path(values, seen & members, ages, span)
    paths[:, :, 1:] -= paths[:, :, :1]
    return replace(outlook, paths=paths, effects=effects)


def _moments(values: Tensor, memberships: Tensor) -> Tensor:
    """Return each cluster's mean and deviation. One imagined series at 0 keeps the latter open."""
    sizes = memberships.sum(0)[:, None] + 1e-9
    mean = memberships.T @ values / sizes
    squares = (memberships.T @ values.square() - sizes * mean.square()).clamp(min=0)
    variance = (squares + values.square().mean(0)) / sizes.clamp(min=1) + 1e-12
    return torch.stack([mean, variance.sqrt()])


def _affordable(
    asked: Question, window: int, n_values: int = 20_000, n_patterns: int = 12
) -> Question:
    """Return about `n_values` of the series, with at most `n_patterns` of lengths and gaps.

    Each pattern costs as much as all series that share one, so lengths are cut to a few sizes.
    """
    family, data, memberships, _ = asked
    count = max(n_values // window, 8 * memberships.shape[1]) // family.data.n_channels + 1
    data = data[:count].trimmed()
    n_cuts = (data.n_steps / data.lengths).log2().mul(2).ceil()
    lengths = (data.n_steps * 2 ** (-n_cuts / 2)).long().clamp(min=1).minimum(data.lengths)
    data = replace(data, lengths=lengths)
    kinds = Recent.of(data, 0, window).seen.unique(dim=0, return_inverse=True)[1]
    is_kept = torch.isin(kinds, kinds.bincount().argsort(descending=True, stable=True)[:n_patterns])
    return _without_future(family, data[is_kept].trimmed(), memberships[:count][is_kept])


def _with_weights(
    outlook: Outlook,
    asked: Question,
    n_kept: int,
    imagined: float = 5.0,
    rare: float = 0.02,
    n_rounds: int = 10,
) -> Outlook:
    """Fit the models' weights by EM, and keep those that serve the series or the paths best.

    Args:
        outlook: With even weights.
        asked: Series to learn from.
        n_kept: Of the models.
        imagined: The series by which the common weights lean towards even ones. Those of a cluster
            lean four times as much towards the common ones.
        rare: The share of series below which a link, or their own autoregressions, are not worth
            their time.
        n_rounds: Of EM.
    """
    channels, size = range(asked.family.data.n_channels), outlook.weights[0].numel()
    tables = [outlook.forecasts(asked, channel).log_posterior for channel in channels]
    logs = torch.cat([pad(one, (0, size - one.shape[1]), value=-torch.inf) for one in tables])
    logs, even = logs.nan_to_num(0.0, 0.0, -torch.inf), torch.ones_like(outlook.weights[0])
    even[:, -1] = len(outlook.points) / 10  # a series' own autoregression stands for many models
    even = even.flatten() * logs.isfinite().any(0)
    common = even = even / even.sum()
    for _ in range(n_rounds):
        posterior = (logs + common.log()).softmax(1)
        common = (posterior.sum(0) + imagined * even) / (len(logs) + imagined)
    counts = asked.memberships.repeat(len(channels), 1).T @ posterior
    weights = (counts + 4 * imagined * common).view_as(outlook.weights)
    shares = posterior.mean(0).view(N_LINKS, -1)
    weights[..., -1] *= shares[:, -1].sum() >= rare
    if min(asked.family.data.lowest) >= 0 or shares[1].sum() < rare:
        weights[:, shares.sum(1) < rare] = 0.0

    paths = outlook.paths[:, shares.sum(1).argmax()].flatten(0, 1)
    of_paths = kriged_paths(paths, outlook.variograms(0), outlook.window, 0).log_likelihood
    needs = common.view(N_LINKS, -1)[:, :-1].sum(0) + of_paths.softmax(1).mean(0)
    kept = needs.argsort(descending=True, stable=True)[:n_kept]
    weights = weights[..., pad(kept, (0, 1), value=-1)]
    return replace(
        outlook, points=outlook.points[kept], weights=weights / weights.sum((1, 2), True)
    )

"""Choose the parts of the model by how well they predict, before any cluster is known."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.auto.learning import describe_population
from lit_mssm.auto.periods import repeating_periods, strongest_frequencies
from lit_mssm.data.batch import Batch
from lit_mssm.data.staggered import overlap
from lit_mssm.inference.sites.signals import Signals
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.own_layout import Layout, Link

COARSE = 6  # cosines, which can draw a trend and two bumps
DECAYS = (0.5, 0.85)  # together they mimic any delay of up to ten steps or so
LONGEST_PERIOD = 400  # that is sought in the data
MAX_OWN_VALUES = 800  # of a series, unless it has very many channels
TRIAL_VALUES = 40_000  # on which the parts are compared


class Parts(NamedTuple):
    layout: Layout  # with its finest curve
    possible_periods: tuple[float, ...]  # which a forecast weighs for each series


def choose_parts(
    data: Batch,
    profile: DataProfile,
    calendar: Sequence[float],
    periods: tuple[float, ...] | None,
    n_cosines: int | None,
    n_lags: int | None,
) -> Parts:
    """Add each part that raises the likelihood by more than its numbers would by chance.

    Args:
        data: The series, in an order that is as good as random.
        profile: Of all the series.
        calendar: The periods that their dates suggest.
        periods: If given, these seasons and no others.
        n_cosines: If given, those of the curve.
        n_lags: If given, the order of the dynamics.
    """
    layout = _sized(data, _placed(data, calendar), n_cosines, n_lags)
    layout = replace(layout, n_inputs=profile.n_inputs, is_intermittent=is_intermittent(data))
    layout = replace(layout, chance=1.0)
    trial = data[: max(8, int(TRIAL_VALUES / data.n_seen.sum(1).double().mean()))].trimmed()
    known: dict[Layout, Tensor] = {}

    def scores(one: Layout, n_cosines: int = COARSE) -> Tensor:
        one = replace(one, n_cosines=min(one.n_cosines, n_cosines))
        if one not in known:
            known[one] = describe_population(one, trial, profile).predictive_scores
        return known[one]

    if (logged := _with_logarithms(layout, data, profile)) is not None:
        is_better = (scores(logged) > scores(layout)).tolist()
        plain = zip([0.0] * profile.n_channels, profile.center, profile.spread, strict=True)
        links = [pair[better] for *pair, better in zip(plain, logged.links, is_better, strict=True)]
        layout = replace(layout, links=tuple(links)) if any(is_better) else layout
    (values, seen), length = Signals.of(trial, layout, profile)[:2], int(data.lengths.median())
    dated = tuple(period for period in calendar if period <= length)
    proposals = [periods] if periods is not None else [dated[:n] for n in range(1, len(dated) + 1)]
    if periods is None and not any(2 * period <= length for period in dated):
        proposals.append(repeating_periods(values, seen, min(length // 2, LONGEST_PERIOD)))
    for proposal in filter(None, proposals):
        frequencies = strongest_frequencies(values, seen, proposal)
        seasonal = replace(layout, periods=proposal, frequencies=frequencies)
        # Within a single cycle a season is only the curve again, and a curve hides a slow season.
        detail = 1 if proposal[-1] in dated else COARSE
        gain = scores(seasonal, detail).sum() - scores(layout, detail).sum()
        if periods or (proposal[-1] < length and gain > 0):
            layout = seasonal

    if layout.n_inputs:
        layout = max(
            layout, replace(layout, decays=DECAYS), key=lambda one: float(scores(one).sum())
        )
    possible = dated + tuple(p for p in proposals[-1] if p not in dated) if proposals else ()
    return Parts(layout, tuple(sorted(possible)) if periods is None else periods)


def _placed(data: Batch, calendar: Sequence[float], share: float = 0.75) -> Layout:
    """Put the span on the common clock, or on a cycle of it, if the series mostly overlap there.

    That is by `share` of what they would if each counted from its own start, which they do
    otherwise.
    """
    lengths, starts = data.lengths.double(), data.offset.double()
    most = overlap(0 * starts.numpy(), lengths.numpy())
    origin = int(starts.mode().values)
    cycles = [int(period) for period in calendar if period % 1 == 0 and period >= lengths.median()]
    for cycle in None, *cycles:
        ages = (starts - origin) % cycle if cycle else starts - starts.min()
        if overlap(ages.numpy(), (ages + lengths).numpy()) >= share * most:
            # On one clock of dates, a later day is the same day again.
            first = origin if cycle else int(starts.min())
            n_steps = int((ages + lengths).quantile(0.95).ceil())
            cycle = cycle or next((one for one in cycles if one == n_steps), None)
            return Layout(n_steps, 1, 1, origin=first, cycle=cycle)
    return Layout(int(lengths.quantile(0.95).ceil()), 1, 1)


def _sized(data: Batch, layout: Layout, n_cosines: int | None, n_lags: int | None) -> Layout:
    """Unless given: a cosine for every 4 steps and a lag for every 6, up to 32 and 8.

    Short series get more cosines than that, and series with many channels fewer of both.
    """
    room, n_seen = max(MAX_OWN_VALUES // data.n_seen.shape[1], 6), int(data.n_seen.amax(1).median())
    cosines = max(1, min(32, max(n_seen // 4, min(n_seen // 2, 12)), room // 2))
    lags = max(1, min(8, n_seen // 6, room // 6))
    return replace(
        layout, n_cosines=min(n_cosines or cosines, layout.n_steps), n_lags=n_lags or lags
    )


def is_intermittent(data: Batch, min_interval: float = 1.32, max_correlation: float = 0.3) -> bool:
    """Return whether amounts come at long intervals, and at times that the past does not foretell.

    `min_interval` is that of Syntetos, Boylan and Croston (2005). Zeros that come in runs or by a
    season, as at night, are ordinary values.
    """
    seen = data.mask & data.valid[..., None]
    present = (data.values > 0) & seen
    if (data.values < 0).any() or not present.any() or seen.sum() < min_interval * present.sum():
        return False
    shares = present.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1)
    power = torch.fft.rfft((present.double() - shares) * seen, 2 * data.n_steps, 1).abs().square()
    products = torch.fft.irfft(power.sum((0, 2)))[: max(data.n_steps, 2)]
    return bool(products[1:].max() < max_correlation * products[0])


def _with_logarithms(
    layout: Layout, data: Batch, profile: DataProfile, rare: float = 0.01, min_spread: float = 0.7
) -> Layout | None:
    """Return the layout with a knee below the values of each channel that suits a logarithm.

    All but a `rare` share of its values are positive, and the series' log sizes have a deviation of
    `min_spread`. Among series of one size, a logarithm would only magnify their quiet stretches.
    """
    links = [(0.0, *pair) for pair in zip(profile.center, profile.spread, strict=True)]
    is_seen = (
        data.mask & data.valid[..., None] & ((data.values != 0) | (not layout.is_intermittent))
    )
    for channel, (rows, seen) in enumerate(
        zip(data.values.unbind(2), is_seen.unbind(2), strict=True)
    ):
        values, sizes = rows[seen], ((rows.abs() * seen).sum(1) / seen.sum(1)).log()
        sizes = sizes[sizes.isfinite()]
        if len(sizes) > 1 and sizes.std() > min_spread:
            knee = values.kthvalue(math.ceil(rare * len(values))).values / 4
            spread, center = torch.std_mean(Link.bare(knee)(values), correction=0)
            links[channel] = (
                (float(knee), float(center), float(spread)) if knee > 0 else links[channel]
            )
    return replace(layout, links=tuple(links)) if any(knee for knee, *_ in links) else None

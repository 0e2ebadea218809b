"""Make series alike in level and loudness, so that a guess from all of them sees their dynamics."""

from dataclasses import replace

from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.models.variation import Variation, spread_name


def levelled(
    batch: Batch, variation: Variation | None, level: str, scale: str, min_spread: float = 0.05
) -> tuple[Batch, dict[str, Tensor]]:
    """The series as if they were typical, and guesses at the spreads that were taken out.

    `level` and `scale` name the parameters, one entry a channel; only what varies is taken out.
    A spread begins at no less than `min_spread`, in units of the typical scale for a level.
    """
    if variation is None or not {level, scale} & set(variation.varying):
        return batch, {}
    shares = batch.mask / batch.mask.sum(1, keepdim=True).clamp(min=1).to(batch.values)
    levels = batch.values[:, :1] + (shares * (batch.values - batch.values[:, :1])).sum(1, True)
    deviations, spreads = batch.values - levels, {}
    logs = (shares * deviations.square()).sum(1, keepdim=True).log() / 2
    logs = logs.nan_to_num(float("nan"), neginf=float("nan"))  # constant series have no scale
    typical = logs.nanmean(0)
    if scale in variation.varying:
        own = (logs - typical).nan_to_num(0.0) * variation.varying[scale]
        deviations = deviations / own.exp()
        spreads[spread_name(scale)] = own.square().mean((0, 1)).sqrt().clamp(min=min_spread)
    if level in variation.varying:
        own = (levels - levels.mean(0)) * variation.varying[level]
        levels, least = levels - own, min_spread * typical[0].exp()
        spreads[spread_name(level)] = own.square().mean((0, 1)).sqrt().maximum(least)
    return replace(batch, values=levels + deviations), spreads

"""The family for series without a model: each has a curve, a scale and dynamics of its own."""

import math
from collections.abc import Sequence
from typing import get_args

import torch
from torch import Tensor

from lit_mssm.errors import InputError
from lit_mssm.families.options import check_whole
from lit_mssm.models import lattice
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.directions import Structure
from lit_mssm.models.own_curves import OwnCurves
from lit_mssm.models.seasons import periods_in, waves

STRUCTURES = get_args(Structure)
MIN_LEVEL_CHANGE = 0.01  # of a channel's spread: less is not worth showing


class Auto(OwnCurves):
    """The options are read before the fit, by `auto.choosing`.

    Giving any of them keeps the data from going to another family.

    Args:
        structure: In what clusters differ: curve, season, memory (the dynamics alone), dynamics
            (with the level and scale) or both. Default: that whose clusters say most about the
            series.
        period: Steps in a season, or a list of up to three; 0 is none. Default: from the dates, or
            else from the data.
        templates: The number of curves to which each series is shifted and stretched; 0 is none.
            Default: one for each cluster, or none.
        directions: The most directions, among a series' random effects, in which clusters differ.
        cosines: Of the curve. By default they follow from the series' length, up to 32.
        lags: Of the dynamics. Likewise, up to 8.

    Example:
        >>> Auto(DataProfile.standard()).state_names
        ('curve', 'signal')
    """

    uneven_times = False
    prefers_even_steps = True  # uneven ones are read too, and go to another family

    def __init__(
        self,
        data: DataProfile,
        structure: Structure | None = None,
        directions: int = 10,
        cosines: int | None = None,
        lags: int | None = None,
        period: float | Sequence[float] | None = None,
        templates: int | None = None,
    ) -> None:
        super().__init__(data)
        if structure not in (None, *STRUCTURES):
            known = ", ".join(STRUCTURES)
            raise InputError(f"model.options.structure must be one of {known}, got {structure!r}")
        check_whole("directions", directions, 1, 30)
        check_whole("cosines", 1 if cosines is None else cosines, 1, 128)
        check_whole("lags", 1 if lags is None else lags, 1, 32)
        check_whole("templates", templates or 0, 0, 100)
        if templates and structure not in (None, "curve", "both"):
            raise InputError(f"model.options.templates aligns curves, and {structure} has none")
        self.periods = None if period is None else periods_in(period)
        if len(self.periods or ()) > 3:
            raise InputError(f"model.options.period takes up to three seasons, got {period}")
        self.structure, self.n_directions, self.n_templates = structure, directions, templates
        self.n_cosines, self.n_lags = cosines, lags

    def derived(self) -> dict[str, Tensor]:
        """Of a cluster's typical series, in the data's units and in steps.

        `level` is the curve's mean, `rise` its change from the first step to the last, and `swing`
        its standard deviation. `season_swing` is that of the season, which peaks `season_peak`
        steps after the time at which the earliest series begins. `noise` is that of the movement.
        `autocorrelation` is the movement's from one step to the next, and `period` that
        of its strongest cycle. `input_effect` is the lasting change when an input rises by one
        unit and stays there. On a log scale, these sizes are those at the typical level.
        """
        own, layout = self.own_values, self.layout
        link = layout.link(self.data, own.curve)
        found = {"level": link.inverse(own.curve[..., 0])}
        spread = link.unit(found["level"])
        if layout.n_cosines > 1:
            first, last = layout.cosines(spread.new_tensor([0, layout.n_steps]))
            found["rise"] = link.inverse(own.curve @ last) - link.inverse(own.curve @ first)
            found["swing"] = spread * own.curve[..., 1:].norm(dim=-1)
        # Where the directions hardly reach, all clusters get one value, whatever their own.
        reach = self.directions.loadings.norm(dim=-1)
        is_alone = len(self.data.learned.get("start", {}).get("means", ())) == 1
        differs = layout.split((reach > self.directions.spreads / 2) | is_alone)
        if differs.season.any():
            found["season_peak"] = _peak(own.season, layout.frequencies, layout.periods[0])
            found["season_swing"] = spread * own.season.norm(dim=-1)
        if reach[:, 0].max() < MIN_LEVEL_CHANGE and (len(found) > 1 or differs.memory.any()):
            del found["level"]  # as after standardising
        if differs.presence.any():
            found["share_of_zeros"] = (-own.presence[..., 0]).sigmoid()
        if differs.log_scale.any():
            found["noise"] = spread * own.log_scale[..., 0].exp()
        if differs.memory.any():
            found["autocorrelation"], found["period"] = own.partial[..., 0], _period(own.partial)
        if differs.shape[:, 0].any():
            found["skew"] = own.shape[..., 0]
        if differs.shape[:, 1].any():
            found["tail_weight"] = own.shape[..., 1].exp()
        found = {name: value.squeeze(-1) for name, value in found.items()}
        if layout.n_inputs:
            per_unit = spread[..., None] / spread.new_tensor(self.data.input_spread)
            found["input_effect"] = own.effects[..., : layout.n_inputs] * per_unit
        return found

    def remedies(self) -> dict[str, str]:
        """What to try if the residuals show a misfit."""
        richer = "more --model.options.lags or --model.options.cosines"
        noise = "a model of your own for the noise (docs/your-model.md), if you need those"
        if min(self.data.lowest, default=0.0) > 0 and not self.layout.links:
            noise = "--data.transform log, if the noise grows with the level"
        return dict.fromkeys(("autocorrelation", "own_level", "shape"), richer) | dict.fromkeys(
            ("skewness", "own_scale", "size_autocorrelation", "within_50", "within_99"), noise
        )


def _peak(season: Tensor, frequencies: Sequence[float], period: float, count: int = 96) -> Tensor:
    """Return the step of the common clock, within one `period`, at which a season is highest."""
    steps = torch.arange(count).to(season) * period / count
    repeats = (season.new_tensor(frequencies) * period + 1e-6) % 1 < 1e-5  # within this period
    heights = (season * repeats.repeat(2)[: season.shape[-1]]) @ waves(steps, frequencies).T
    # A sharp softmax moves smoothly, and so has an error.
    weights = (20 * heights / heights.std(-1, keepdim=True)).softmax(-1)
    angles = 2 * math.pi * steps / period
    return torch.atan2(weights @ angles.sin(), weights @ angles.cos()) / (2 * math.pi) % 1 * period


def _period(partial: Tensor, n_points: int = 256, min_height: float = 2.0) -> Tensor:
    """Of the spectrum's peak; NaN unless it stands out.

    It must be `min_height` times as high as at both ends and half its frequency to either side. A
    curve takes up the slowest movement, which leaves a broad hump that is no cycle.
    """
    coefficients = lattice.coefficients(partial)[0]
    lags = torch.arange(1, partial.shape[-1] + 1).to(partial)

    def inverse_spectrum(frequencies: Tensor) -> Tensor:
        angles, weights = frequencies[..., None] * lags, coefficients[..., None, :]
        real, imaginary = 1 - (weights * angles.cos()).sum(-1), (weights * angles.sin()).sum(-1)
        return real.square() + imaginary.square()

    grid = torch.linspace(0, math.pi, n_points + 1).to(partial)
    values = inverse_spectrum(grid)
    lowest, place = values[..., 1:-1].min(-1, keepdim=True)
    before, after = values.gather(-1, place), values.gather(-1, place + 2)
    # The vertex of a parabola through three points moves smoothly, and so has an error.
    shift = (before - after) / 2 / (before + after - 2 * lowest).clamp(min=1e-300)
    sides = (torch.cat([0 * place, place + 1, 3 * place + 3], -1) // 2).clamp(max=n_points)
    around = values.gather(-1, sides).amin(-1, keepdim=True).minimum(values[..., -1:])
    is_peak = min_height * lowest < around
    period = 2 * n_points / (place + 1 + shift.where(is_peak, 0.0))
    return period.where(is_peak, torch.nan)[..., 0]

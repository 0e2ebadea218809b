"""What a config's simulation draws before any model: the series' times and covariates."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.distributions import Gamma

from lit_mssm.data.levels import covariate_fields
from lit_mssm.data.recorded import with_times
from lit_mssm.data.series import SeriesSet, unpadded
from lit_mssm.data.staggered import usual_gap
from lit_mssm.errors import InputError
from lit_mssm.models.contract import DataProfile
from lit_mssm.settings import SimulationSettings
from lit_mssm.settings.reading import ReadOptions


def planned_times(simulation: SimulationSettings) -> NDArray[np.float64]:
    """The mean time of each step."""
    if not simulation.times:
        return simulation.gap * np.arange(simulation.length, dtype=np.float64)
    times = _numbers(simulation.times)
    if times is None or times.ndim != 1 or (np.diff(times) < 0).any():
        raise InputError(f"data.simulation.times must be rising numbers, got {simulation.times}")
    return times


def sets_times(simulation: SimulationSettings) -> bool:
    return bool(simulation.times or simulation.gap_spread or simulation.gap != 1)


def design_profile(simulation: SimulationSettings) -> DataProfile:
    """What the true model is built for: standard values, and the expected times and covariates."""
    profile = DataProfile.standard(simulation.n_channels, simulation.n_inputs)
    last = simulation.gap * max(simulation.length - 1, 1)
    profile = replace(profile, time_range=[0.0, last], typical_gap=simulation.gap)
    if simulation.times:
        times = planned_times(simulation)
        gap = float(f"{usual_gap(np.diff(times)):.13g}")
        profile = replace(profile, time_range=times[[0, -1]].tolist(), typical_gap=gap)
    names: list[str] = []
    center: list[float] = []
    spread: list[float] = []
    for name, dist in simulation.covariates.items():
        fields = covariate_fields({name: _checked_distribution(name, dist)})
        names += fields["covariate_names"]
        is_text = bool(fields["covariate_levels"])
        center += fields["covariates"].mean(0).tolist() if is_text else [float(dist[0])]
        spread += fields["covariates"].std(0).tolist() if is_text else [float(dist[1])]
    if not names:
        return profile
    return replace(profile, covariate_names=names, covariate_center=center, covariate_spread=spread)


def draw_design(simulation: SimulationSettings, timed: bool) -> SeriesSet:
    """Series without values, from torch's random stream. `timed` ones have recorded times.

    Each planned gap is multiplied by a Gamma variable of mean 1 and spread `gap_spread`.
    """
    planned, count = planned_times(simulation), sum(simulation.sizes)
    longest = len(planned)
    if (simulation.min_length or 0) > longest:
        raise InputError("data.simulation.min_length must not exceed data.simulation.length")
    lengths = torch.randint(simulation.min_length or longest, longest + 1, (count,)).numpy()
    inputs = torch.randn(count, longest, simulation.n_inputs).double().numpy()
    values = np.full((count, longest, simulation.n_channels), np.nan)
    design = SeriesSet.from_padded(
        values, lengths, inputs, [str(row) for row in range(count)], [], []
    )
    if timed:
        times = np.tile(planned, (count, 1))
        if simulation.gap_spread:
            shape = torch.tensor(simulation.gap_spread).double() ** -2
            factors = Gamma(shape, shape).sample((count, longest - 1)).numpy()
            times[:, 1:] = planned[0] + (factors * np.diff(planned)).cumsum(1)
        design = with_times(design, unpadded(times, lengths), ReadOptions(time_origin=0))
    columns: dict[str, NDArray[Any]] = {}
    levels: dict[str, list[str]] = {}
    for name, given in simulation.covariates.items():
        dist = _checked_distribution(name, given)
        if dist.dtype == object:
            columns[name] = dist[torch.randint(len(dist), (count,)).numpy()]
            levels |= covariate_fields({name: dist})["covariate_levels"]
        else:
            columns[name] = dist[0] + dist[1] * torch.randn(count).double().numpy()
    return replace(design, **covariate_fields(columns, levels))


def _checked_distribution(name: str, dist: Any) -> NDArray[Any]:
    """Texts, or a mean and a standard deviation."""
    is_list = isinstance(dist, list | tuple)
    if is_list and all(isinstance(level, str) for level in dist) and len(set(dist)) > 1:
        return np.array(dist, dtype=object)
    moments = _numbers(dist)
    if moments is None or moments.shape != (2,) or moments[1] <= 0:
        raise InputError(
            f"data.simulation.covariates.{name} must be [mean, standard deviation] or a list of "
            f"texts, got {dist!r}"
        )
    return moments


def _numbers(given: Any) -> NDArray[np.float64] | None:
    try:
        numbers = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        return None
    return numbers if np.isfinite(numbers).all() else None

"""Whole simulated data sets: from a config's true parameters, or from a fitted mixture."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_mssm.data.batch import TIMED, Batch
from lit_mssm.data.levels import INPUT_PREFIX
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError, UnevenTimes
from lit_mssm.families.design import design_profile, draw_design, sets_times
from lit_mssm.families.freedoms import family_for
from lit_mssm.families.registry import Family
from lit_mssm.io.layout.arrays import numbered
from lit_mssm.models.contract import DataProfile, Step
from lit_mssm.models.densities import steps_of
from lit_mssm.models.mixture import Mixture, per_cluster
from lit_mssm.models.parameters import parameter
from lit_mssm.models.simulation import draw_paths
from lit_mssm.models.timing import takes_uneven_times
from lit_mssm.models.variation import effect_name, spread_name
from lit_mssm.runtime.randomness import seeded
from lit_mssm.settings import ModelSettings, Settings
from lit_mssm.wording import listing

MAX_VALUES = 200_000_000  # of a simulation, states included: 1.6 GB in double precision
N_REDRAWS = 8  # a path that diverges this often does not do so by chance


def true_mixture(settings: Settings, family: Family | None = None) -> Mixture:
    """The mixture that `settings.data.simulation` describes."""
    simulation = settings.data.simulation
    if not simulation.sizes:
        raise InputError(
            "there are no series: give --data.path FILE, or a config that simulates (--config sl)"
        )
    if min(simulation.sizes) < 1:
        raise InputError(f"data.simulation.sizes must be at least 1, got {simulation.sizes}")
    profile = design_profile(simulation)
    n_clusters, spreads = len(simulation.sizes), simulation.spreads
    true = ModelSettings(settings.model.family, n_clusters, settings.model.options)
    for name, effects in simulation.effects.items():
        if not isinstance(effects, Mapping):
            raise InputError(f"data.simulation.effects.{name} must give an effect by covariate")
        for covariate in effects:
            _covariate_column(profile, covariate, f"data.simulation.effects.{name}")
    shifted = {name: list(effects) for name, effects in simulation.effects.items()}
    model = family_for(replace(true, varying=list(spreads), shifted=shifted), profile, family)
    declared = model.declared_parameters()
    Mixture(model, n_clusters).check_names(simulation.params, "data.simulation.params")
    values = {name: parameter.default.tolist() for name, parameter in declared.items()}
    for name, given in simulation.params.items():
        where = f"data.simulation.params.{name}"
        values[name] = per_cluster(declared[name], given, n_clusters, where).tolist()
    added = [(spread_name(name), given, f"spreads.{name}") for name, given in spreads.items()]
    for name, effects in simulation.effects.items():
        added += [
            (effect_name(name, key), effects[key], f"effects.{name}.{key}") for key in effects
        ]
    for name, given, where in added:
        value = per_cluster(declared[name], given, n_clusters, f"data.simulation.{where}")
        values[name] = (value * declared[name].default.isnan()).tolist()
    mixture = Mixture(model, n_clusters, fixed=values).requires_grad_(False)
    mixture.logits.copy_(torch.tensor(simulation.sizes).log())
    _set_membership(mixture, simulation.membership)
    return mixture


def simulate(settings: Settings, family: Family | None = None) -> tuple[SeriesSet, np.ndarray]:
    """The config's series and their states: cluster by cluster, unless covariates decide."""
    simulation, mixture = settings.data.simulation, true_mixture(settings, family)
    timed = takes_uneven_times(mixture.family)
    if sets_times(simulation) and not timed:
        raise UnevenTimes.because("data.simulation sets times, gap or gap_spread.")
    n_steps = len(simulation.times) or simulation.length
    check_size(sum(simulation.sizes), n_steps, mixture)
    clusters = torch.arange(mixture.n_clusters).repeat_interleave(torch.tensor(simulation.sizes))
    with seeded(settings.seed_everything if simulation.seed is None else simulation.seed, "data"):
        design = draw_design(simulation, timed)
        chosen = None if simulation.membership else clusters
        return draw_like(mixture, design, chosen, simulation.missing, n_steps)


def _set_membership(mixture: Mixture, given: Mapping[str, Any]) -> None:
    profile = mixture.family.data
    for name, logits in given.items():
        column = _covariate_column(profile, name, "data.simulation.membership")
        where = f"data.simulation.membership.{name}"
        per_unit = per_cluster(parameter(0.0), logits, mixture.n_clusters, where).nan_to_num()
        if mixture.covariate_columns:
            mixture.membership[column] = per_unit * profile.covariate_spread[column]


def _covariate_column(profile: DataProfile, name: str, where: str) -> int:
    if name not in profile.covariate_names:
        known = listing(profile.covariate_names) or "none"
        raise InputError(f"{where}: {name!r} is not a covariate; data.simulation has {known}")
    return list(profile.covariate_names).index(name)


def check_size(n_series: int, length: int, mixture: Mixture) -> None:
    family = mixture.family
    if n_series * length * (family.data.n_channels + family.state_dim) > MAX_VALUES:
        raise InputError(
            f"{n_series:,} series of {length:,} steps exceed the limit of {MAX_VALUES:,} values"
        )


def draw_like(
    mixture: Mixture,
    design: SeriesSet,
    clusters: Any = None,
    missing: float = 0.0,
    n_steps: int = 0,
) -> tuple[SeriesSet, np.ndarray]:
    """Series with the lengths, inputs, times and covariates of `design`, and their states.

    Without `clusters`, each draws its own given its covariates. At least `n_steps` are drawn, so
    that a seed's values do not depend on how long the longest series happens to be.
    """
    batch = Batch.from_series(design, mixture.family.dtype)
    steps = torch.arange(max(n_steps, batch.n_steps))
    parts = {name: getattr(batch, name) for name in TIMED if getattr(batch, name) is not None}
    batch = replace(
        batch, **{n: p[:, steps.clamp(max=batch.n_steps - 1)] for n, p in parts.items()}
    )
    if batch.gaps is not None:
        batch = replace(batch, gaps=batch.gaps.where(batch.valid, design.typical_gap))
    if clusters is None and mixture.covariate_columns:
        clusters = mixture.log_weights_of(batch).exp().multinomial(1)[:, 0]
    elif clusters is None:
        clusters = mixture.log_weights.exp().cpu().multinomial(len(design), True)
    series, states = draw_series(
        mixture,
        torch.as_tensor(clusters),
        batch.lengths,
        batch.inputs,
        missing,
        covariates=batch.covariates,
        clock=steps_of(batch),
    )
    kept = "row_times", "clock", "covariates", "covariate_names", "covariate_levels"
    return replace(series, **{name: getattr(design, name) for name in kept}), states


def draw_series(
    mixture: Mixture,
    clusters: Tensor,
    lengths: Tensor,
    inputs: Tensor,
    missing: float = 0.0,
    offsets: Tensor | None = None,
    covariates: Tensor | None = None,
    clock: Step | None = None,
) -> tuple[SeriesSet, np.ndarray]:
    """One series from each of `clusters`, and its states. A path that diverges is drawn again.

    Steps are counted from `offsets`, or have the `time` and `dt` of `clock`.
    """
    family, device = mixture.family, mixture.logits.device
    time = torch.arange(inputs.shape[1], dtype=family.dtype).expand(len(clusters), -1)
    valid = (time < lengths[:, None])[..., None]
    inputs = inputs.to(family.dtype) * valid
    time = time if offsets is None else time + offsets[:, None]
    time, gaps = (time, torch.ones_like(time)) if clock is None else (clock.time, clock.dt)
    states = inputs.new_empty(*time.shape, family.state_dim)
    values = inputs.new_empty(*time.shape, family.data.n_channels)
    pending = torch.arange(len(clusters))
    for _ in range(N_REDRAWS):
        steps = Step(*(part[pending].to(device) for part in (inputs, time, gaps)))
        # The caller has seeded the CPU's stream, and a GPU's follows from it.
        with (
            nullcontext()
            if steps.time.is_cpu
            else seeded(int(torch.randint(2**31, ())), device=device)
        ):
            given = None if covariates is None else covariates[pending].to(steps.time)
            paths = draw_paths(mixture.drawn_models(clusters[pending].to(device), given), steps)
        states[pending], values[pending] = (path[:, 0].cpu() for path in paths)
        pending = (
            ((~values.isfinite() | (values.abs() > 1e30)) & valid).flatten(1).any(1).nonzero()[:, 0]
        )
        if not len(pending):
            break
    else:
        raise InputError(
            f"the simulation of cluster {int(clusters[pending[0]])} diverges: its dynamics are "
            "unstable at these parameters and this much noise"
        )
    hidden = torch.rand(values.shape) < missing
    # A series keeps its last value, so that its length survives being written to a file.
    hidden[torch.arange(len(lengths)), lengths - 1] = False
    series = SeriesSet.from_padded(
        values=values.masked_fill(hidden | ~valid, torch.nan).double().numpy(),
        lengths=lengths.numpy(),
        inputs=inputs.double().numpy(),
        ids=[str(row) for row in range(len(clusters))],
        channels=numbered("y", values.shape[-1]),
        input_names=[f"{INPUT_PREFIX}{column}" for column in range(inputs.shape[-1])],
        labels=[str(cluster) for cluster in clusters.tolist()],
    )
    return series, family.natural_states(states).masked_fill(~valid, torch.nan).numpy()

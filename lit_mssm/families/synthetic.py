"""Whole simulated data sets: from a config's true parameters, or from a fitted mixture."""

from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.families.registry import Family, build_family
from lit_mssm.io.arrays import INPUT_PREFIX, numbered
from lit_mssm.models.contract import DataProfile, Step
from lit_mssm.models.mixture import Mixture, per_cluster
from lit_mssm.models.simulation import draw_paths
from lit_mssm.runtime.randomness import seeded
from lit_mssm.settings import Settings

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
    profile = DataProfile.standard(simulation.n_channels, simulation.n_inputs)
    model = build_family(family or settings.model.family, settings.model.options, profile)
    declared, n_clusters = model.declared_parameters(), len(simulation.sizes)
    Mixture(model, n_clusters).check_names(simulation.params, "data.simulation.params")
    values = {name: parameter.default.tolist() for name, parameter in declared.items()}
    for name, given in simulation.params.items():
        where = f"data.simulation.params.{name}"
        values[name] = per_cluster(declared[name], given, n_clusters, where).tolist()
    mixture = Mixture(model, n_clusters, fixed=values).requires_grad_(False)
    mixture.logits.copy_(torch.tensor(simulation.sizes).log())
    return mixture


def simulate(settings: Settings, family: Family | None = None) -> tuple[SeriesSet, np.ndarray]:
    """The config's series, cluster by cluster, and their states."""
    simulation, mixture = settings.data.simulation, true_mixture(settings, family)
    if (simulation.min_length or 0) > simulation.length:
        raise InputError("data.simulation.min_length must not exceed data.simulation.length")
    check_size(sum(simulation.sizes), simulation.length, mixture)
    clusters = torch.arange(mixture.n_clusters).repeat_interleave(torch.tensor(simulation.sizes))
    with seeded(settings.seed_everything if simulation.seed is None else simulation.seed, "data"):
        shortest = simulation.min_length or simulation.length
        lengths = torch.randint(shortest, simulation.length + 1, clusters.shape)
        inputs = torch.randn(len(clusters), simulation.length, simulation.n_inputs)
        return draw_series(mixture, clusters, lengths, inputs, missing=simulation.missing)


def check_size(n_series: int, length: int, mixture: Mixture) -> None:
    family = mixture.family
    if n_series * length * (family.data.n_channels + family.state_dim) > MAX_VALUES:
        raise InputError(
            f"{n_series:,} series of {length:,} steps exceed the limit of {MAX_VALUES:,} values"
        )


def draw_series(
    mixture: Mixture,
    clusters: Tensor,
    lengths: Tensor,
    inputs: Tensor,
    missing: float = 0.0,
    offsets: Tensor | None = None,
) -> tuple[SeriesSet, np.ndarray]:
    """One series from each of `clusters`, and its states. A path that diverges is drawn again."""
    family, device = mixture.family, mixture.logits.device
    time = torch.arange(inputs.shape[1], dtype=family.dtype).expand(len(clusters), -1)
    valid = (time < lengths[:, None])[..., None]
    inputs = inputs.to(family.dtype) * valid
    time = time if offsets is None else time + offsets[:, None]
    states = inputs.new_empty(*time.shape, family.state_dim)
    values = inputs.new_empty(*time.shape, family.data.n_channels)
    pending = torch.arange(len(clusters))
    for _ in range(N_REDRAWS):
        steps = Step(inputs[pending].to(device), time[pending].to(device))
        # The caller has seeded the CPU's stream, and a GPU's follows from it.
        with (
            nullcontext()
            if steps.time.is_cpu
            else seeded(int(torch.randint(2**31, ())), device=device)
        ):
            paths = draw_paths(mixture.models(clusters[pending, None].to(device)), steps)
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
    series = SeriesSet(
        values=values.masked_fill(hidden | ~valid, torch.nan).double().numpy(),
        lengths=lengths.numpy(),
        inputs=inputs.double().numpy(),
        ids=[str(row) for row in range(len(clusters))],
        channels=numbered("y", values.shape[-1]),
        input_names=[f"{INPUT_PREFIX}{column}" for column in range(inputs.shape[-1])],
        labels=[str(cluster) for cluster in clusters.tolist()],
    )
    return series, family.natural_states(states).masked_fill(~valid, torch.nan).numpy()

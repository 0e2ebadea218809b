"""Simulate a family along the data, and name the method and the step of its first wrong state.

A filter gives such a particle no weight, and would so fit another model without a word.
"""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.data.clock import place_name
from lit_mssm.data.series import SeriesSet
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.sampling import sample
from lit_mssm.distributions.supports import describe_support, on_device
from lit_mssm.errors import InputError
from lit_mssm.models.checker_distributions import blaming
from lit_mssm.models.densities import emission_log_density, state_distribution, steps_of
from lit_mssm.models.finite import is_finite, reads_step
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.simulator import Simulator
from lit_mssm.runtime.randomness import seeded


@torch.no_grad()
@unvalidated()
def check_paths(
    mixture: Mixture,
    series: SeriesSet,
    data: Batch,
    values: str,
    n_series: int = 8,
    n_particles: int = 64,
    n_steps: int = 400,
) -> None:
    """Raise an `InputError` if a state leaves its support. `values` names the mixture's."""
    device, count = mixture.logits.device, max(n_series, mixture.n_clusters)
    if is_finite(mixture.family) and not reads_step(mixture.family):
        n_steps //= 10  # later steps are like these
    rows = torch.linspace(0, len(data) - 1, count).long()
    batch = data[rows].first_steps(n_steps).trimmed().to(device)
    model = mixture.models(torch.arange(count, device=device)[:, None] % mixture.n_clusters)
    support, state = on_device(model.state_support, device), None

    def refuse(method: str, is_wrong: Tensor, what: str, state: Tensor, advice: str) -> None:
        if (is_wrong := is_wrong & batch.valid[:, time, None]).any():
            at, particle = is_wrong.nonzero()[0].tolist()
            pairs = zip(model.state_names, state[at, particle].tolist(), strict=True)
            place = f" ({place_name(series, int(rows[at]), time)})" if series.clock else ""
            raise InputError(
                f"{type(model).__name__}.{method} {what} "
                f"{', '.join(f'{name} = {number:g}' for name, number in pairs)} at step {time}"
                f"{place} of series {series.ids[rows[at]]!r}, with {values}. {advice}"
            )

    def checked(method: str, state: Tensor) -> Tensor:
        advice = "Look for a negative count or rate, or a chance above 1."
        refuse(method, ~state.isfinite().all(-1), "gives NaN or infinity, in", state, advice)
        advice = f"Its state_support allows only {describe_support(model.state_support)}."
        refuse(
            method, ~support.check(state).view(*state.shape[:2], -1).all(-1), "gives", state, advice
        )
        return state

    shape = torch.Size([count, n_particles])
    with seeded(0, device=device):
        for time, step in enumerate(steps_of(batch).split()):
            if isinstance(model, Simulator):
                if state is None:
                    state = checked("start", model.started(model.at_start(step), shape))
                for piece in model.pieces(step, is_first=not time):
                    with blaming(model, "advance"):
                        state = model.advanced(state, piece, shape)
                    checked("advance", state)
            else:
                with blaming(model, method := "transition" if time else "initial"):
                    state = sample(state_distribution(model, state, step).expand(shape), device)
                checked(method, state)
            seen = batch.values[:, time, None], batch.mask[:, time, None]
            logs = emission_log_density(model, state, step, *seen)
            advice = "If its mean or scale can be zero, add a small number to it."
            refuse("emission", logs.isnan(), "has a density of NaN where", state, advice)
            state = checked("jump", model.after_row(state, step))

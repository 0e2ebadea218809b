"""A batch as `OwnCurves` reads it: a signal for each channel of each series, and its regressors."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.sites.registration import Traces
from lit_mssm.linalg import joined
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.own_layout import Layout
from lit_mssm.models.warps import warped


class Signals(NamedTuple):
    """A series' channels are in a row."""

    values: Tensor  # (signal, time), in standard units; zero where not seen
    seen: Tensor  # (signal, time); the zeros of intermittent series count as not seen
    design: Tensor  # (signal, time, column), or (1, ...) if all have the same
    log_factor: Tensor  # (signal,): the link's Jacobian, and a share of the warp's prior
    context: Tensor  # (series, time, ...): the age, and the drivers
    warp: Tensor  # (series, 2)

    @classmethod
    def of(
        cls, batch: Batch, layout: Layout, profile: DataProfile, templates: Tensor | None = None
    ) -> Self:
        link, n_channels, time = layout.link(profile, batch.values), profile.n_channels, batch.time
        seen = batch.mask & batch.valid[..., None]
        seen = seen & (batch.values != 0) if layout.is_intermittent else seen
        values, log_factor = (
            link(batch.values) * seen,
            -(link.unit(batch.values).log() * seen).sum(1),
        )
        ages = layout.first_ages(time[:, :1]) + time - time[:, :1]
        warp, drivers = values.new_zeros(len(batch), 2), layout.drivers(batch.inputs, profile)
        if templates is not None and len(templates):
            warp, log_prior = Traces.of(values.mT, seen.mT, ages, layout).best_warps(templates)
            log_factor = log_factor + log_prior[:, None] / n_channels
        parts = (
            warped(ages, warp[:, None], layout.n_steps),
            time * bool(layout.frequencies),
            drivers,
        )
        if all(torch.equal(part, part[:1].expand_as(part)) for part in parts):
            design = layout.design(*(part[:1] for part in parts))
        else:
            design = layout.design(*parts).repeat_interleave(n_channels, 0)
        rows = values.mT.flatten(0, 1), seen.mT.flatten(0, 1), design, log_factor.flatten()
        return cls(*rows, joined(ages[..., None], drivers), warp)

    def fitted(self, coefficients: Tensor) -> Tensor:
        """Return the regression, (signal, ..., time), for (signal, ..., column)."""
        return torch.einsum("s...c,stc->s...t", coefficients, self.design)

    def less(self, coefficients: Tensor, scale: Tensor) -> Self:
        """Return the movement about the regression, divided by `scale`, and without regressors."""
        values = (self.values - self.fitted(coefficients)) / scale * self.seen
        return self._replace(values=values, design=self.design[..., :0])

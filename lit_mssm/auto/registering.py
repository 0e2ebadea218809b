"""Learn the curves to which series are shifted and stretched."""

from operator import itemgetter

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.sites.registration import Traces
from lit_mssm.inference.sites.signals import Signals
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.own_layout import Layout


def traces_of(layout: Layout, data: Batch, profile: DataProfile) -> Traces:
    signals = Signals.of(data, layout, profile)
    values, seen = (part.unflatten(0, (len(data), -1)) for part in signals[:2])
    return Traces.of(values, seen, signals.context[..., 0], layout)


def learn_templates(traces: Traces, count: int, n_starts: int = 3, n_steps: int = 6) -> Tensor:
    """Return (template, channel, cosine), by hard EM from the best of several random starts.

    Each series takes its likeliest template and warp, and each template is then fitted to its
    series by least squares. The starts are single series as one template has aligned them, so that
    the templates keep a common time.
    """
    values, _, bases = traces
    n_warps, eye, grams = len(bases), torch.eye(bases.shape[2]).to(bases), bases.mT @ bases

    def fitted(rows: Tensor, cells: Tensor, count: int) -> Tensor:
        counts = cells.bincount(minlength=count * n_warps).view(count, -1).to(bases)
        forces = values[rows] @ bases[cells % n_warps]
        forces = forces.new_zeros(count, *forces.shape[1:]).index_add_(0, cells // n_warps, forces)
        return torch.linalg.solve(torch.einsum("kw,wij->kij", counts, grams) + eye, forces.mT).mT

    def climbed(warps: Tensor, count: int) -> tuple[float, Tensor, Tensor]:
        rows = torch.randperm(len(values))[:count]
        cells = torch.arange(len(rows)) * n_warps + warps[rows]
        for _ in range(n_steps):
            templates = fitted(rows, cells, count)
            (heights, cells), rows = traces.log_joint(templates).flatten(1).max(1), everyone
        return float(heights.sum()), cells % n_warps, templates

    everyone = torch.arange(len(values))
    warps = torch.full_like(everyone, n_warps // 2)
    for size in sorted({1, count}):
        _, warps, found = max((climbed(warps, size) for _ in range(n_starts)), key=itemgetter(0))
    return found

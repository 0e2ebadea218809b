"""Networks that read series, (series, feature, time), and describe each step for each cluster.

Every parameter that belongs to one cluster lies in a module's `per_cluster`, indexed by cluster.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu


class ClusterLinear(nn.Module):
    """One linear read-out for each cluster, starting at zero.

    Example:
        >>> ClusterLinear(n_clusters=2, n_in=8, n_out=3)(torch.ones(5, 20, 8)).shape
        torch.Size([3, 2, 5, 20])
    """

    def __init__(self, n_clusters: int, n_in: int, n_out: int) -> None:
        super().__init__()
        self.per_cluster = nn.ParameterDict(
            {
                "weight": nn.Parameter(torch.zeros(n_clusters, n_out, n_in)),
                "bias": nn.Parameter(torch.zeros(n_clusters, n_out, 1)),
            }
        )

    def forward(self, hidden: Tensor) -> Tensor:
        """From (series, time, n_in), or one per cluster, to (n_out, cluster, series, time)."""
        weight, bias = self.per_cluster["weight"], self.per_cluster["bias"]
        columns = hidden.flatten(-3, -2).mT
        if hidden.ndim == 3:
            out = (weight.transpose(0, 1).flatten(0, 1) @ columns).unflatten(0, (-1, len(weight)))
        else:
            out = (weight @ columns).transpose(0, 1).contiguous()
        return (out + bias.transpose(0, 1)).unflatten(-1, hidden.shape[-3:-1])


class Encoder(nn.Module):
    """A part that the clusters share, and on it a head for each."""

    def forward(self, features: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.read(features, valid)
        return hidden, self.describe(hidden, valid)

    def read(self, features: Tensor, valid: Tensor) -> Tensor:
        """The hidden sequence, (series, time, width)."""
        raise NotImplementedError

    def describe(self, hidden: Tensor, valid: Tensor, wanted: Tensor | None = None) -> Tensor:
        """(n_out, cluster, series, time). It is right only where `wanted`, (cluster, series)."""
        raise NotImplementedError


class ConvEncoder(Encoder):
    """Residual dilated convolutions: h += W silu(h[t - d], h[t], h[t + d]) / 2, for each d.

    Args:
        n_features: Of each step.
        width: Of h.
        n_clusters: M.
        n_out: Outputs for each cluster and step.
        dilations: The default sees 9 steps to each side, well within a window.
        gain: Of the read-out. Adam moves each weight by about the rate, too coarse a step for it.

    Example:
        >>> valid = torch.ones(5, 20, dtype=torch.bool)
        >>> hidden, outputs = ConvEncoder(4, 8, 2, 3)(torch.ones(5, 20, 4), valid)
        >>> hidden.shape, outputs.shape
        (torch.Size([5, 20, 8]), torch.Size([3, 2, 5, 20]))
    """

    dilations: tuple[int, ...] = (1, 2, 4, 1)  # on the class, so that older pickles have them
    gain = 0.1

    def __init__(
        self,
        n_features: int,
        width: int,
        n_clusters: int,
        n_out: int,
        *,
        dilations: tuple[int, ...] = dilations,
        gain: float = gain,
    ) -> None:
        super().__init__()
        self.dilations, self.gain = dilations, gain
        self.entry = nn.Linear(3 * n_features, width)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in self.dilations)
        self.head = ClusterLinear(n_clusters, width, n_out)

    def read(self, features: Tensor, valid: Tensor) -> Tensor:
        keep = valid[..., None].to(features.dtype)
        hidden = self.entry(_with_neighbours(features * keep, 1))
        for dilation, layer in zip(self.dilations, self.layers, strict=True):
            update = layer(_with_neighbours(silu(hidden) * keep, dilation))
            hidden = torch.add(hidden, update, alpha=0.5)
        return hidden

    def describe(self, hidden: Tensor, valid: Tensor, wanted: Tensor | None = None) -> Tensor:
        return self.head(hidden) * self.gain


class _Neighbours(torch.autograd.Function):
    """Each step beside those `lag` before and after it, so that a convolution is one product."""

    @staticmethod
    def forward(context: torch.autograd.function.FunctionCtx, hidden: Tensor, lag: int) -> Tensor:
        context.lag = lag  # type: ignore[attr-defined]
        padded = nn.functional.pad(hidden, (0, 0, lag, lag))
        return torch.cat([padded[:, : -2 * lag], hidden, padded[:, 2 * lag :]], -1)

    @staticmethod
    def backward(context: torch.autograd.function.FunctionCtx, gradient: Tensor) -> tuple:  # type: ignore[override]
        lag = context.lag  # type: ignore[attr-defined]
        earlier, total, later = gradient.chunk(3, -1)
        total = total.clone()
        total[:, :-lag] += earlier[:, lag:]
        total[:, lag:] += later[:, :-lag]
        return total, None


_with_neighbours = _Neighbours.apply


def reversal(valid: Tensor) -> Tensor:
    """Indices that reverse each series within its own length, and so keep the padding behind it."""
    steps = torch.arange(valid.shape[1], device=valid.device)
    return torch.where(valid, valid.sum(1, keepdim=True) - 1 - steps, steps)


class BiLSTM(nn.Module):
    """A bidirectional LSTM that never reads padding, without the cost of packed sequences.

    Example:
        >>> valid = torch.ones(5, 20, dtype=torch.bool)
        >>> BiLSTM(n_in=4, width=8)(torch.ones(5, 20, 4), valid).shape
        torch.Size([5, 20, 8])
    """

    def __init__(self, n_in: int, width: int) -> None:
        super().__init__()
        self.ahead = nn.LSTM(n_in, width - width // 2, batch_first=True)
        self.back = nn.LSTM(n_in, width // 2, batch_first=True)

    def forward(self, sequence: Tensor, valid: Tensor) -> Tensor:
        return side_by_side([self], sequence, valid)[0]


def side_by_side(layers: Sequence[BiLSTM], sequence: Tensor, valid: Tensor) -> Tensor:
    """Run several layers on one sequence at once: (layer, series, time, width)."""
    mirror = reversal(valid)
    ahead = _as_one([layer.ahead for layer in layers], sequence)
    back = _as_one([layer.back for layer in layers], _Reversed.apply(sequence, mirror))
    both = (part.transpose(0, 1) for part in (ahead, _Reversed.apply(back, mirror)))
    return torch.cat([part.unflatten(-1, (len(layers), -1)) for part in both], -1).transpose(0, 2)


def _as_one(lstms: Sequence[nn.LSTM], sequence: Tensor) -> Tensor:
    """Return the outputs of one wide LSTM, whose recurrent weights keep the narrow ones apart."""
    if len(lstms) == 1:
        return lstms[0](sequence)[0]
    # Each is (gate, LSTM, unit, ...).
    parts = [
        torch.stack([weight.unflatten(0, (4, -1)) for weight in twins], 1)
        for twins in zip(*(lstm.parameters() for lstm in lstms), strict=True)
    ]
    apart = torch.eye(len(lstms), dtype=sequence.dtype, device=sequence.device)
    parts[1] = (parts[1][..., None, :] * apart[:, None, :, None]).flatten(-2)
    parts = [part.flatten(0, 2) for part in parts]
    # cuDNN wants them in one block of memory.
    pieces = torch.cat([part.flatten() for part in parts]).split([part.numel() for part in parts])
    weights = list(map(Tensor.view_as, pieces, parts))
    zeros = sequence.new_zeros(1, len(sequence), parts[1].shape[1])
    return torch.lstm(
        sequence, (zeros, zeros), weights, True, 1, 0.0, torch.is_grad_enabled(), False, True
    )[0]


class _Reversed(torch.autograd.Function):
    """(series, time, feature) by `reversal`. That is its own inverse, so no gradient is summed."""

    @staticmethod
    def forward(context: Any, sequence: Tensor, mirror: Tensor) -> Tensor:
        context.mirror = mirror
        # The LSTMs keep time first in memory, where whole rows can be copied.
        rows = mirror.T * len(mirror) + torch.arange(len(mirror), device=mirror.device)
        found = sequence.transpose(0, 1).flatten(0, 1).index_select(0, rows.flatten())
        return found.unflatten(0, rows.shape).transpose(0, 1)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return _Reversed.apply(gradient, context.mirror), None


class BiLSTMEncoder(Encoder):
    """The paper's: two shared layers, then for each cluster a mean head and a scale head.

    Example:
        >>> valid = torch.ones(5, 20, dtype=torch.bool)
        >>> BiLSTMEncoder(4, 8, 2, n_mean=3, n_out=6)(torch.ones(5, 20, 4), valid)[1].shape
        torch.Size([6, 2, 5, 20])
    """

    def __init__(
        self, n_features: int, width: int, n_clusters: int, n_mean: int, n_out: int
    ) -> None:
        super().__init__()
        self.shared = nn.ModuleList([BiLSTM(n_features, width), BiLSTM(width, width)])
        self.heads = nn.ModuleList(
            _BiLSTMHead(width, n_clusters, size) for size in (n_mean, n_out - n_mean)
        )

    def read(self, features: Tensor, valid: Tensor) -> Tensor:
        hidden = features
        for layer in self.shared:
            hidden = layer(hidden, valid)
        return hidden

    def describe(self, hidden: Tensor, valid: Tensor, wanted: Tensor | None = None) -> Tensor:
        return torch.cat([head(hidden, valid, wanted) for head in self.heads])


class _BiLSTMHead(nn.Module):
    def __init__(self, width: int, n_clusters: int, n_out: int) -> None:
        super().__init__()
        self.per_cluster = nn.ModuleList(BiLSTM(width, width) for _ in range(n_clusters))
        self.read_out = ClusterLinear(n_clusters, width, n_out)

    def forward(self, hidden: Tensor, valid: Tensor, wanted: Tensor | None = None) -> Tensor:
        """All clusters at once, or else each on just the series for which it is `wanted`."""
        if wanted is None:
            return self.read_out(side_by_side(list(self.per_cluster), hidden, valid))  # type: ignore[arg-type]
        weight, bias = self.read_out.per_cluster["weight"], self.read_out.per_cluster["bias"]
        by_time = hidden.transpose(0, 1)  # as the LSTMs keep it in memory
        outputs = []
        for k, layer in enumerate(self.per_cluster):
            rows = torch.arange(len(hidden), device=hidden.device)
            # DDP wants every head in the graph, so each gets a series.
            rows = rows[wanted[k]] if wanted[k].any() else rows[:1]
            found = layer(by_time.index_select(1, rows).transpose(0, 1), valid[rows])
            found = nn.functional.linear(found.transpose(0, 1), weight[k], bias[k, :, 0])
            found = found.permute(2, 1, 0)
            outputs.append(found.new_zeros(len(found), *valid.shape).index_copy(1, rows, found))
        return torch.stack(outputs, 1)


class Classifier(nn.Module):
    """The paper's network for q(z): a BiLSTM on the hidden sequence, averaged over time.

    Those averages differ little between series. Unless they are normalised, gradient steps move
    all series to one cluster far faster than they move some to each.

    `gain` multiplies the logits. Under one clipped gradient, the stiff path terms would otherwise
    leave q(z) almost still.

    Example:
        >>> valid = torch.ones(5, 20, dtype=torch.bool)
        >>> Classifier(width=8, n_clusters=2)(torch.ones(5, 20, 8), valid).shape
        torch.Size([5, 2])
    """

    gain = 2.0  # on the class, so that older pickles have it

    def __init__(
        self, width: int, n_clusters: int, normalise: bool = False, *, gain: float = gain
    ) -> None:
        super().__init__()
        self.gain = gain
        self.reader = BiLSTM(width, width)
        self.norm = nn.BatchNorm1d(width, affine=False) if normalise else None
        self.read_out = ClusterLinear(n_clusters, width, 1)
        nn.init.normal_(self.read_out.per_cluster["weight"], std=width**-0.5 / self.gain)

    def forward(self, hidden: Tensor, valid: Tensor) -> Tensor:
        """Logits, (series, cluster)."""
        total = (self.reader(hidden, valid) * valid[..., None]).sum(1)
        features = total / valid.sum(1, keepdim=True)
        if self.norm is not None:
            # Outside a training step, a series' logits must not depend on the series beside it.
            self.norm.train(torch.is_grad_enabled() and len(features) > 1)
            features = self.norm(features) / features.shape[1] ** 0.5
        return self.gain * self.read_out(features[:, None])[0, :, :, 0].T

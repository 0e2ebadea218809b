"""q(X | z, Y) for every cluster at once, and optionally q(z | Y)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Transform

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.supports import on_device, state_bijection
from lit_mssm.guides.autoregressive import autoregressive_flow, n_coefficients
from lit_mssm.guides.encoders import BiLSTMEncoder, Classifier, ConvEncoder
from lit_mssm.guides.residual import ResidualFlow
from lit_mssm.guides.roulette import Roulette
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.settings import GuideSettings


class Proposal(NamedTuple):
    """Paths drawn from the guide, with log q of each. See `Guide` for an example."""

    states: Tensor  # (sample, cluster, series, time, state)
    log_density: Tensor  # (sample, cluster, series)
    logits: Tensor | None  # (series, cluster), from the assignment network


class Guide(nn.Module):
    """Gaussian noise, shaped by an encoder and flows, then mapped onto the state's support.

        u = residual_flow(guess + shift + autoregressive_flow(scale e)),    e ~ N(0, I)
        X = bijection(center + spread u)
        log q(X) = log N(e) - log |det dX / de|

    The encoder gives each cluster and step its shift, scale and autoregressive coefficients. u is
    in standard units: unconstrained coordinates, centred and scaled by `calibrate`. See the paper's
    "SVI for MSSMs"; the guess and the autoregressive flow are additions to it.

    Args:
        family: Gives the state's support, the signal and the guess.
        n_clusters: M.
        settings: Which encoder and flows.
        initial_scale: Of u before training; small, so that the first paths stay near the guess.
        max_deviation: Bound on |u|, which keeps a path finite on series unlike its cluster's.
        window_prior_scale: Of the broad distribution of u that stands in for a window's initial
            one.

    Example:
        >>> from lit_mssm.families.sir import SIR
        >>> from lit_mssm.io.containers import as_series
        >>> from lit_mssm.models import DataProfile
        >>> series = as_series([[0.1, 0.2, 0.3, 0.2, 0.1]] * 6)
        >>> guide = Guide(SIR(DataProfile.of(series)), 2, GuideSettings())
        >>> batch = Batch.from_series(series, torch.float64)
        >>> guide(batch, guide.draw_noise(4, batch)).states.shape
        torch.Size([4, 2, 6, 5, 3])
    """

    feature_center: Tensor
    feature_spread: Tensor
    state_center: Tensor
    state_spread: Tensor
    # The defaults are on the class, so that older pickles have them.
    initial_scale, max_deviation, window_prior_scale = 0.1, 30.0, 3.0

    def __init__(
        self,
        family: StateSpaceModel,
        n_clusters: int,
        settings: GuideSettings,
        *,
        initial_scale: float = initial_scale,
        max_deviation: float = max_deviation,
        window_prior_scale: float = window_prior_scale,
    ) -> None:
        super().__init__()
        self.family, self.settings, self.initial_scale = family, settings, initial_scale
        self.max_deviation, self.window_prior_scale = max_deviation, window_prior_scale
        state_shape = torch.Size([family.state_dim])
        self.size = size = state_bijection(family.state_support).inverse_shape(state_shape)[0]
        n_measured = family.data.n_channels + family.data.n_inputs
        self.register_buffer("feature_center", torch.zeros(n_measured, dtype=family.dtype))
        self.register_buffer("feature_spread", torch.ones(n_measured, dtype=family.dtype))
        self.register_buffer("state_center", torch.zeros(size, dtype=family.dtype))
        self.register_buffer("state_spread", torch.ones(size, dtype=family.dtype))

        self.autoregressive = settings.flow in ("autoregressive", "both")
        n_features, width = n_measured + size + family.data.n_channels + 2, settings.width
        n_out = 2 * size + self.autoregressive * n_coefficients(size)
        self.encoder = (
            ConvEncoder(n_features, width, n_clusters, n_out)
            if settings.encoder == "conv"
            else BiLSTMEncoder(n_features, width, n_clusters, size, n_out)
        )
        self.residual = (
            ResidualFlow(size, width, n_clusters, settings.residual_blocks, settings.lipschitz)
            if settings.flow in ("residual", "both")
            else None
        )
        self.classifier = (
            Classifier(width, n_clusters, settings.normalise_classifier)
            if settings.assignment == "network"
            else None
        )

    @torch.no_grad()
    def calibrate(self, batch: Batch) -> None:
        """Take the standard units from the data."""
        self.feature_center, self.feature_spread = _moments(self._measured(batch)[batch.valid])
        guess = self._guess(batch)
        if guess is not None:
            self.state_center, self.state_spread = _moments(guess[batch.valid])
        if self.settings.state_unit is not None:
            self.state_spread.fill_(self.settings.state_unit)

    def calibrate_states(self, states: Tensor) -> None:
        """Take the states' units from some typical ones, (count, state)."""
        free = self._bijection(states.device).inv(states)
        if len(free := free[free.isfinite().all(1)]):
            self.state_center, self.state_spread = _moments(free)

    def draw_noise(self, n_samples: int, batch: Batch) -> Tensor:
        """(state, sample, series, time). Clusters share it, which steadies their comparison.

        Samples come in mirrored pairs, which cancels most of the gradient's noise.
        """
        shape = self.size, (n_samples + 1) // 2, len(batch), batch.n_steps
        noise = torch.randn(shape, device=batch.mask.device)
        return torch.cat([noise, -noise], 1)[:, :n_samples]

    def forward(self, batch: Batch, noise: Tensor, roulette: Roulette | None = None) -> Proposal:
        """The paths that a `roulette` does not draw are placeholders."""
        valid = batch.valid
        features, guess = self._features(batch)
        hidden = self.encoder.read(features.to(noise.dtype), valid)
        logits = None if self.classifier is None else self.classifier(hidden, valid)
        wanted = None
        if roulette is not None and logits is not None and logits.is_cpu:  # a GPU draws them all
            wanted = roulette.drawn(logits).T
        outputs = self.encoder.describe(hidden, valid, wanted)
        shift, log_scale, coefficients = outputs[:, None].tensor_split([self.size, 2 * self.size])
        log_scale = (2 * log_scale).clamp(-12.0, 6.0) + math.log(self.initial_scale)
        noise = noise[:, :, None]
        if self.autoregressive:
            deviation = autoregressive_flow(noise, log_scale.exp(), coefficients)
        else:
            deviation = log_scale.exp() * noise
        standard = guess.movedim(-1, 0)[:, None, None].to(noise.dtype) + shift + deviation
        log_density = -(noise.square() / 2 + math.log(2 * math.pi) / 2 + log_scale).sum(0)
        if self.residual is not None:
            standard, log_det = self.residual(standard, valid, wanted)
            log_density = log_density - log_det

        standard = standard.clamp(-self.max_deviation, self.max_deviation)
        free = torch.addcmul(
            self.state_center, standard.movedim(0, -1).to(self.state_center), self.state_spread
        )
        bijection = self._bijection(free.device)
        states = bijection(free)
        stretch = bijection.log_abs_det_jacobian(free, states) + self.state_spread.log().sum()
        total = torch.where(valid, log_density - stretch, 0.0).sum(-1)
        # A window from the middle of a series has no initial distribution. A broad one in standard
        # units stands in, and is accounted for here because only the guide knows those units.
        broad = (standard[..., 0] / self.window_prior_scale).square().sum(0) / 2 + stretch[..., 0]
        total = total + torch.where(batch.start > 0, broad, 0.0)
        return Proposal(states, total, logits)

    def hidden_weights(self) -> list[nn.Parameter]:
        """The convolutional encoder's inner matrices, all of one shape."""
        return [layer.weight for layer in getattr(self.encoder, "layers", [])]

    def flow_parameters(self) -> Iterator[nn.Parameter]:
        """The residual blocks, and the read-outs that give the autoregressive flow its terms."""
        if self.residual is not None:
            yield from self.residual.parameters()
        if self.autoregressive:
            for name, parameter in self.encoder.named_parameters():
                if name.endswith(("per_cluster.weight", "per_cluster.bias")):
                    yield parameter

    @torch.no_grad()
    def take_clusters(self, sources: Tensor) -> None:
        """Give cluster k what cluster `sources[k]` has now."""
        for name, module in self.named_modules():
            if not name.endswith("per_cluster"):
                continue
            if isinstance(module, nn.ParameterDict):
                for parameter in module.values():
                    parameter.copy_(parameter[sources])
                continue
            for twins in zip(*(child.parameters() for child in module.children()), strict=True):
                for parameter, value in zip(twins, torch.stack(twins)[sources], strict=True):
                    parameter.copy_(value)

    def _bijection(self, device: torch.device) -> Transform:
        return state_bijection(on_device(self.family.state_support, device))

    def _measured(self, batch: Batch) -> Tensor:
        return torch.cat([self.family.signal(batch), batch.inputs], -1)

    def _guess(self, batch: Batch) -> Tensor | None:
        guess = self.family.guess_states(batch) if self.settings.use_state_guess else None
        return None if guess is None else self._bijection(guess.device).inv(guess)

    @torch.no_grad()
    def _features(self, batch: Batch) -> tuple[Tensor, Tensor]:
        measured = (self._measured(batch) - self.feature_center) / self.feature_spread
        guess = self._guess(batch)
        if guess is None:
            guess = measured.new_zeros(*measured.shape[:2], self.size)
        else:
            guess = ((guess - self.state_center) / self.state_spread).nan_to_num(0.0)
        marks = measured.new_zeros(*measured.shape[:2], 2)
        marks[..., 0] = 1.0
        marks[:, 0, 1] = batch.start == 0
        features = torch.cat([measured, guess, (~batch.mask).to(measured), marks], -1)
        return features.clamp(-self.max_deviation, self.max_deviation), guess


def _moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    spread, center = torch.std_mean(rows, 0, correction=0)
    return center, torch.where(spread > 1e-12 * center.abs(), spread, 1.0)

"""Every setting of a fit, in groups. The command line's help is built from these docstrings."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import yaml

from lit_mssm.settings.checks import build, check_ranges, is_plain
from lit_mssm.settings.configs import read_config, shipped_configs
from lit_mssm.settings.reading import ReadOptions

if TYPE_CHECKING:
    from lit_mssm.data.series import SeriesSet


@dataclass
class ModelSettings:
    """The mixture.

    Attributes:
        family: A built-in family's name, or your own as file.py:ClassName.
        n_clusters: M, the number of clusters. With the auto family, 0 chooses it.
        options: The family's own arguments.
        fixed: Parameters to hold, by name: one value, or one per cluster. null frees an entry.
        shared: Parameters with one estimate for all clusters.
        varying: Parameters of which each series has its random effect, drawn about its cluster's;
            or all.
        covariance: Whether a series' random effects are independent, or have a full covariance.
        shared_spreads: Estimate one set of spreads for all clusters.
        shifted: Parameters that covariates shift, each with its covariates, as {CL: [weight]}.
        membership: The covariates on which membership depends. Default: all.
        priors: Torch distributions in natural units, as {noise: 'LogNormal(0, 0.5)'}. The estimates
            are then the posterior's mode. null takes away a prior that the family has.

    Example:
        >>> ModelSettings("sir", 3, shared=["gamma"]).n_clusters
        3
    """

    family: str = "auto"
    n_clusters: int = 2
    options: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)
    shared: list[str] = field(default_factory=list)
    varying: list[str] = field(default_factory=list)
    covariance: Literal["independent", "full"] = "independent"
    shared_spreads: bool = False
    shifted: dict[str, Any] = field(default_factory=dict)
    membership: list[str] | None = None
    priors: dict[str, Any] = field(default_factory=dict)


@dataclass
class GuideSettings:
    """The variational posterior.

    Attributes:
        encoder: Dilated convolutions, parallel in time, or the paper's BiLSTM.
        flow: A linear autoregressive flow, the paper's residual flows, both in turn, or none.
        assignment: q(z) from each cluster's ELBO, or from the paper's softmax network.
        width: Channels of the encoder and of the residual flows.
        residual_blocks: Blocks of the residual flow.
        lipschitz: Bound on each layer's norm in a residual block.
        use_state_guess: Centre the guide on the family's rough path.
        state_unit: The scale of the state's unconstrained coordinates. null takes it from the
            rough path, or is 1 without one.
        normalise_classifier: Batch-normalise the features of the softmax network.

    Example:
        >>> GuideSettings(encoder="bilstm", flow="residual").residual_blocks
        4
    """

    encoder: Literal["conv", "bilstm"] = "conv"
    flow: Literal["autoregressive", "residual", "both", "none"] = "autoregressive"
    assignment: Literal["elbo", "network"] = "elbo"
    width: int = 32
    residual_blocks: int = 4
    lipschitz: float = 0.9
    use_state_guess: bool = True
    state_unit: float | None = None
    normalise_classifier: bool = False


@dataclass
class AnnealingSettings:
    """Entropy annealing.

    Attributes:
        alpha: The initial strength; 0 turns annealing off.
        start: The epoch at which it begins to weaken.
        end: The epoch from which it is zero.

    Example:
        >>> AnnealingSettings(alpha=1200, start=100, end=200)
        AnnealingSettings(alpha=1200, start=100, end=200)
    """

    alpha: float = 100.0
    start: int = 3
    end: int = 6


@dataclass
class TrainingSettings:
    """The variational stages: cyclical rate, decay, fine-tune.

    Attributes:
        cyclical_epochs: Length of the first stage.
        decay_epochs: Length of the second stage.
        fine_tune_epochs: Length of the stage that trains only the initial state and the flow.
        steps_per_epoch: Random batches an epoch; null makes it one pass over the series.
        batch_size: Series a step, over all devices together.
        window: Train on random stretches of this many steps; null takes whole series.
        n_samples: L, the Monte Carlo samples of each path, in mirrored pairs.
        optimizer: muon: Adam, with Muon for the convolutional encoder's inner layers. sgd: the
            paper's, which hands over to Adam after the cyclical stage.
        min_rate: The bottom of the cycle.
        max_rate: The top of the cycle.
        cycle_epochs: Length of one cycle.
        max_momentum: SGD's momentum at the bottom of the cycle.
        min_momentum: SGD's momentum at the top of the cycle.
        decay_rate: The rate at which the second stage begins.
        final_rate: The rate at which it ends, and that of fine-tuning.
        gradient_clip: Bound on the gradient's norm.
        start: Begin from a rough grouping of the data, or at random about the defaults.
        initial_values: Starting values by parameter name, in place of the guessed ones.
        max_reseeds: How often a dead or redundant cluster may be moved.
        annealing: Entropy annealing.
        skip_below: With `guide.assignment: network`, a cluster that is less probable than this,
            relative to a series' best, gets a path only now and then, weighted to leave no bias.

    Example:
        >>> TrainingSettings(batch_size=45, window=None).annealing.alpha
        100.0
    """

    cyclical_epochs: int = 18
    decay_epochs: int = 12
    fine_tune_epochs: int = 2
    steps_per_epoch: int | None = 25
    batch_size: int = 12
    window: int | None = 64
    n_samples: int = 2
    optimizer: Literal["muon", "adam", "sgd"] = "muon"
    min_rate: float = 0.008
    max_rate: float = 0.025
    cycle_epochs: int = 6
    max_momentum: float = 0.0
    min_momentum: float = 0.0
    decay_rate: float = 0.014
    final_rate: float = 0.001
    gradient_clip: float = 1.0
    start: Literal["data", "random"] = "data"
    initial_values: dict[str, Any] = field(default_factory=dict)
    max_reseeds: int = 4
    annealing: AnnealingSettings = field(default_factory=AnnealingSettings)
    skip_below: float = 0.0


@dataclass
class RefineSettings:
    """The last stage, which climbs the true likelihood, and the final scoring.

    Attributes:
        max_epochs: The steps of a climb; checks and moves may triple them. 0 turns the stage off.
        tolerance: Stop when the estimates' Monte Carlo variance is this share of their variance.
        particles: Particles per series; null picks 32 to 192 by the proposal, and more if needed.
        max_series: The most series that one step looks at.
        max_effort: How many times its usual work a step may do, where the filter is noisy or the
            final check fails.
        starts: How many starting points to climb from, where the likelihood is exact; null goes on
            until new maxima stop appearing, within a budget of work.

    >>> Settings().updated({"refine.max_effort": 64}).refine.max_effort
    64
    """

    max_epochs: int = 24
    tolerance: float = 0.35
    particles: int | None = None
    max_series: int = 3000
    max_effort: int = 16
    starts: int | None = None


@dataclass
class SimulationSettings:
    """Series to simulate when no file is given.

    Attributes:
        sizes: Series in each true cluster.
        length: Steps per series.
        params: True parameters by name: one value, or one per cluster.
        min_length: Draw lengths between this and `length`.
        missing: Share of the values to hide at random.
        n_channels: For families that take any number.
        n_inputs: Exogenous inputs, drawn as standard normal noise.
        seed: Of the data; null follows seed_everything.
        spreads: Of the true parameters that differ between a cluster's series, by name: of the
            logarithm for a positive one, and of the logit for one in an interval.
        gap: The mean time between steps, for a family that takes uneven times.
        times: Planned times of the steps, in place of `length` and `gap`.
        gap_spread: How much each gap varies, as a share of its mean; 1 is a Poisson process.
        covariates: By name: [mean, standard deviation], or a list of equally likely texts.
        membership: By covariate: its effect on the logit of each cluster. `sizes` then gives the
            total, and the proportions where the covariates are at their mean.
        effects: Of covariates on true parameters, per unit, as {CL: {weight: 0.01}}.

    Example:
        >>> SimulationSettings(sizes=[30, 20], params={"a2": [0.5, 1.5]}).length
        100
    """

    sizes: list[int] = field(default_factory=list)
    length: int = 100
    params: dict[str, Any] = field(default_factory=dict)
    min_length: int | None = None
    missing: float = 0.0
    n_channels: int = 1
    n_inputs: int = 0
    seed: int | None = None
    spreads: dict[str, Any] = field(default_factory=dict)
    gap: float = 1.0
    times: list[float] = field(default_factory=list)
    gap_spread: float = 0.0
    covariates: dict[str, Any] = field(default_factory=dict)
    membership: dict[str, Any] = field(default_factory=dict)
    effects: dict[str, Any] = field(default_factory=dict)


@dataclass
class DataSettings(ReadOptions):
    """The series: a file, or else a simulation.

    Attributes:
        simulation: Used when there is no path.

    Example:
        >>> DataSettings(path="visits.csv", id=["patient"]).simulation.sizes
        []
    """

    simulation: SimulationSettings = field(default_factory=SimulationSettings)

    def simulates(self, series: "SeriesSet") -> bool:
        """Return whether `series` are these settings' simulation.

        Others that are handed over beside such settings were read from somewhere, or lack labels.
        """
        described = bool(self.simulation.sizes) and not self.path
        return described and series.source is None and series.labels is not None


@dataclass
class Settings:
    """Everything that decides a fit.

    Attributes:
        seed_everything: The seed of every random draw.
        trainer: Arguments of Lightning's Trainer, as --trainer.NAME. max_epochs stretches or
            shortens every stage in proportion. A logger and callbacks, as objects or by
            class_path, run beside ours.

    Example:
        >>> Settings().updated({"model.n_clusters": 3}).model.n_clusters
        3
    """

    seed_everything: int = 0
    model: ModelSettings = field(default_factory=ModelSettings)
    data: DataSettings = field(default_factory=DataSettings)
    guide: GuideSettings = field(default_factory=GuideSettings)
    training: TrainingSettings = field(default_factory=TrainingSettings)
    refine: RefineSettings = field(default_factory=RefineSettings)
    trainer: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Self:
        """Plain data only: nothing named in `content` is imported."""
        settings = build(cls, content)
        check_ranges(settings)
        return settings

    @classmethod
    def from_file(cls, path: Path) -> Self:
        return cls.from_dict(read_config(path))

    def to_yaml(self) -> str:
        return yaml.safe_dump(asdict(self.recorded()), sort_keys=False, allow_unicode=True)

    def updated(self, changes: Mapping[str, Any]) -> Self:
        """A copy with changes given as nested or dotted keys. Objects in `trainer` are shared."""
        content = asdict(replace(self, trainer={})) | {"trainer": self.trainer}
        return self.from_dict(_merged(content, changes))

    def recorded(self) -> Self:
        """Return what a file can hold: a copy without objects, such as loggers, in `trainer`."""
        trainer = {}
        for name, value in self.trainer.items():
            if is_plain(value):
                trainer[name] = value
            elif isinstance(value, list | tuple):
                trainer[name] = list(filter(is_plain, value))
        return replace(self, trainer=trainer)

    def shareable(self) -> Self:
        """Return what a run's files hold: no logger or callback, whose arguments may be secrets.

        Only an `EarlyStopping` is kept, since it changes the result.
        """
        trainer = self.recorded().trainer
        given = trainer.get("callbacks", [])
        stopping = [one for one in (given if isinstance(given, list) else [given]) if _stops(one)]
        kept = {
            name: value
            for name, value in trainer.items()
            if name.partition(".")[0] not in ("logger", "callbacks", "profiler")
            or isinstance(value, bool)
        }
        return replace(self, trainer=kept | ({"callbacks": stopping} if stopping else {}))


def _stops(callback: Any) -> bool:
    path = callback.get("class_path", "") if isinstance(callback, dict) else ""
    return bool(re.fullmatch(r"((pytorch_)?lightning\.[\w.]+\.)?EarlyStopping", str(path)))


def family_defaults(family: str) -> Settings:
    """The settings of the shipped config for this family, without its simulation."""
    served_by = {"sir_gamma": "sir"}.get(
        family, family
    )  # the same distribution in other coordinates
    for name, path in shipped_configs().items():
        content = read_config(path)
        if "/" not in name and content.get("model", {}).get("family") == served_by:
            return Settings.from_dict(content | {"data": {}}).updated({"model.family": family})
    return Settings()


def _merged(base: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    base = dict(base)
    for key, value in changes.items():
        key, _, rest = key.partition(".")
        if rest:
            value = _merged({}, {rest: value})
            if key == "logger" and isinstance(base.get(key), str):
                base[key] = {"class_path": base[key]}
        nested = isinstance(value, Mapping) and isinstance(base.get(key), dict)
        if nested and "class_path" in value:  # another class does not take the first's init_args
            nested = base[key].get("class_path") in (None, value["class_path"])
        base[key] = _merged(base[key], value) if nested else value
    return base

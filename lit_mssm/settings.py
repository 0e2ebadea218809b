"""Every setting of a fit. Light to import: the command line's help is built from it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, Literal, Self, get_args, get_origin, get_type_hints

import yaml

from lit_mssm.data.options import ReadOptions
from lit_mssm.errors import InputError


@dataclass
class ModelSettings:
    """The mixture.

    Attributes:
        family: A built-in family's name, or your own as file.py:ClassName.
        n_clusters: M, the number of clusters.
        options: The family's own arguments.
        fixed: Parameters to hold, by name: one value, or one a cluster. null leaves an entry free.
        shared: Parameters with one estimate for all clusters.
    """

    family: str = "linear"
    n_clusters: int = 2
    options: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)
    shared: list[str] = field(default_factory=list)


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
    """

    encoder: Literal["conv", "bilstm"] = "conv"
    flow: Literal["autoregressive", "residual", "both", "none"] = "autoregressive"
    assignment: Literal["elbo", "network"] = "elbo"
    width: int = 32
    residual_blocks: int = 4
    lipschitz: float = 0.9
    use_state_guess: bool = True


@dataclass
class AnnealingSettings:
    """Entropy annealing.

    Attributes:
        alpha: The initial strength; 0 turns annealing off.
        start: The epoch at which it begins to weaken.
        end: The epoch from which it is zero.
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
        decay_rate: The rate at which the second stage begins.
        final_rate: The rate at which it ends, and that of fine-tuning.
        gradient_clip: Bound on the gradient's norm.
        start: Begin from a rough grouping of the data, or at random about the defaults.
        initial_values: Starting values by parameter name, in place of the guessed ones.
        max_reseeds: How often a dead or redundant cluster may be moved.
        annealing: Entropy annealing.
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
    decay_rate: float = 0.014
    final_rate: float = 0.001
    gradient_clip: float = 1.0
    start: Literal["data", "random"] = "data"
    initial_values: dict[str, Any] = field(default_factory=dict)
    max_reseeds: int = 4
    annealing: AnnealingSettings = field(default_factory=AnnealingSettings)


@dataclass
class RefineSettings:
    """The last stage, which climbs the true likelihood, and the final scoring.

    Attributes:
        max_epochs: The most Newton steps, one an epoch; 0 turns the stage off.
        tolerance: Stop when the estimates' Monte Carlo variance is this share of their variance.
        particles: Particles a series; null picks 32 for Gaussian states and 192 for others.
        max_series: The most series that one step looks at.
    """

    max_epochs: int = 24
    tolerance: float = 0.35
    particles: int | None = None
    max_series: int = 3000


@dataclass
class SimulationSettings:
    """Series to simulate when no file is given.

    Attributes:
        sizes: Series in each true cluster.
        length: Steps a series.
        params: True parameters by name: one value, or one a cluster.
        min_length: Draw lengths between this and `length`.
        missing: Share of the values to hide at random.
        n_channels: For families that take any number.
        n_inputs: Exogenous inputs, drawn as standard normal noise.
        seed: Of the data; null follows seed_everything.
    """

    sizes: list[int] = field(default_factory=list)
    length: int = 100
    params: dict[str, Any] = field(default_factory=dict)
    min_length: int | None = None
    missing: float = 0.0
    n_channels: int = 1
    n_inputs: int = 0
    seed: int | None = None


@dataclass
class DataSettings(ReadOptions):
    """The series: a file, or else a simulation.

    Attributes:
        simulation: Used when there is no path.
    """

    simulation: SimulationSettings = field(default_factory=SimulationSettings)


@dataclass
class Settings:
    """Everything that decides a fit.

    Attributes:
        seed_everything: The seed of every random draw.
        trainer: Arguments of Lightning's Trainer, as --trainer.NAME. max_epochs stretches or
            shortens every stage in proportion.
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
        _check_ranges(settings)
        return settings

    @classmethod
    def from_file(cls, path: Path) -> Self:
        return cls.from_dict(read_config(path))

    def to_yaml(self) -> str:
        return yaml.safe_dump(asdict(self), sort_keys=False, allow_unicode=True)

    def updated(self, changes: Mapping[str, Any]) -> Self:
        """A copy with changes given as nested or dotted keys."""
        return self.from_dict(_merged(asdict(self), changes))


def read_config(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(path.read_bytes())
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"cannot read the config {path}: byte {error.position} is not text; save it as UTF-8"
        ) from error
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"cannot read the config {path}: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"the config {path} holds no settings")
    return content


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name ("sl", "paper/sir")."""
    package = Path(__file__).parent
    folder = package / "conf" if (package / "conf").is_dir() else package.parent / "conf"
    paths = sorted(folder.rglob("*.yaml"))
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in paths}


def find_config(name: str) -> Path:
    """A config file, or a shipped config by name or by its path in the repository."""
    if Path(name).is_file():
        return Path(name)
    shipped = shipped_configs()
    path = shipped.get(name.removeprefix("conf/").removesuffix(".yaml"))
    if path is None:
        raise InputError(f"no config file {name}; the shipped ones are {', '.join(shipped)}")
    return path


def family_defaults(family: str) -> Settings:
    """The settings of the shipped config for this family, without its simulation."""
    for name, path in shipped_configs().items():
        content = read_config(path)
        if "/" not in name and content.get("model", {}).get("family") == family:
            return Settings.from_dict(content | {"data": {}})
    return Settings()


# Numbers are checked with their ranges.
_KINDS: dict[Any, tuple[str, Callable[[Any], bool]]] = {
    str: ("a name", lambda value: isinstance(value, str)),
    str | None: ("text", lambda value: isinstance(value, str | None)),
    bool: ("true or false", lambda value: isinstance(value, bool)),
    list[int]: (
        "a list of whole numbers",
        lambda value: isinstance(value, list | tuple) and all(isinstance(n, int) for n in value),
    ),
}


def build(kind: type, content: Mapping[str, Any], where: str = "") -> Any:
    """A settings dataclass from nested plain data."""
    if not isinstance(content, Mapping):
        raise InputError(f"{where.rstrip('.')}: expected a group of settings, got {content!r}")
    hints, values = get_type_hints(kind), {}
    for name, value in content.items():
        if name not in {item.name for item in fields(kind)}:
            raise InputError(f"unknown setting {where}{name}; known here: {', '.join(hints)}")
        hint: Any = hints[name]
        if get_origin(hint) is Literal and value not in get_args(hint):
            raise InputError(f"{where}{name} must be one of {get_args(hint)}, got {value!r}")
        if hint is float and isinstance(value, str):
            with suppress(ValueError):
                value = float(value)  # YAML 1.1 reads 1e-3 as text
        if get_origin(hint) is dict and not isinstance(value := value or {}, dict):
            raise InputError(f"{where}{name}: expected names with values, got {value!r}")
        if hint == str | None and isinstance(value, int | float):
            value = str(value)  # a column called 2020
        if hint in _KINDS and not _KINDS[hint][1](value):
            raise InputError(f"{where}{name} must be {_KINDS[hint][0]}, got {value!r}")
        if hint == list[str]:
            value = [value] if isinstance(value, str | int | float) else value or []
            value = [str(entry) for entry in value]
        values[name] = build(hint, value, f"{where}{name}.") if is_dataclass(hint) else value  # type: ignore[arg-type]
    return kind(**values)


def _merged(base: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in changes.items():
        key, _, rest = key.partition(".")
        value = {rest: value} if rest else value
        nested = isinstance(value, Mapping) and isinstance(base.get(key), dict)
        base[key] = _merged(base[key], value) if nested else value
    return base


# (lowest, highest) of each number that is not simply "at least 0"
_RANGES: dict[str, tuple[float, float]] = {
    "seed_everything": (0, 2**63),
    "model.n_clusters": (1, 100),
    "guide.width": (2, 1024),
    "guide.residual_blocks": (1, 64),
    "guide.lipschitz": (0.01, 0.99),
    "training.steps_per_epoch": (1, 1e9),
    "training.batch_size": (1, 1e9),
    "training.window": (2, 1e9),
    "training.n_samples": (1, 1e4),
    "training.cycle_epochs": (1, 1e9),
    "training.decay_rate": (1e-12, 1e9),
    "training.final_rate": (1e-12, 1e9),
    "training.gradient_clip": (1e-12, 1e30),
    "refine.particles": (4, 4096),
    "refine.max_series": (10, 1e9),
    "data.simulation.length": (1, 1e9),
    "data.simulation.min_length": (1, 1e9),
    "data.simulation.missing": (0, 0.99),
    "data.simulation.n_channels": (1, 1e3),
    "trainer.max_epochs": (1, 1e9),
}


def _check_ranges(settings: Settings) -> None:
    groups = {
        "": settings,
        "model.": settings.model,
        "guide.": settings.guide,
        "training.": settings.training,
        "training.annealing.": settings.training.annealing,
        "refine.": settings.refine,
        "data.simulation.": settings.data.simulation,
    }
    numbers = {
        prefix + name: (getattr(group, name), hint is float)
        for prefix, group in groups.items()
        for name, hint in get_type_hints(type(group)).items()
        if hint in (int, float) or (hint == int | None and getattr(group, name) is not None)
    }
    if settings.trainer.get("max_epochs") is not None:
        numbers["trainer.max_epochs"] = settings.trainer["max_epochs"], False
    for name, (value, fractional) in numbers.items():
        lowest, highest = _RANGES.get(name, (0, 1e30))
        if not (
            isinstance(value, int | float if fractional else int) and lowest <= value <= highest
        ):
            kind = "a number" if fractional else "a whole number"
            limit = f" to {highest:g}" if highest < 1e9 else " up"
            raise InputError(f"{name} must be {kind} from {lowest:g}{limit}, got {value!r}")
    if settings.training.annealing.start > settings.training.annealing.end:
        raise InputError("training.annealing.start must not come after training.annealing.end")

"""Turn plain data into settings, and refuse wrong names, types and ranges."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from datetime import date
from typing import Any, Literal, get_args, get_origin, get_type_hints

from lit_mssm.errors import InputError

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
        if (choices := _choices(hint)) and value not in choices:
            raise InputError(f"{where}{name} must be one of {choices}, got {value!r}")
        if hint in (float, float | None) and isinstance(value, str):
            with suppress(ValueError):
                value = float(value)  # YAML 1.1 reads 1e-3 as text
        if get_origin(hint) is dict and not isinstance(value := value or {}, dict):
            raise InputError(f"{where}{name}: expected names with values, got {value!r}")
        if hint == str | None and isinstance(value, int | float):
            value = str(value)  # a column called 2020
        if isinstance(value, date) and hint == str | float | None:
            value = value.isoformat()  # YAML reads 2024-01-31 as a date
        if hint in _KINDS and not _KINDS[hint][1](value):
            raise InputError(f"{where}{name} must be {_KINDS[hint][0]}, got {value!r}")
        if hint == list[str] or (hint == list[str] | None and value is not None):
            value = [value] if isinstance(value, str | int | float) else value or []
            value = [str(entry) for entry in value]
        values[name] = build(hint, value, f"{where}{name}.") if is_dataclass(hint) else value  # type: ignore[arg-type]
    return kind(**values)


def _choices(hint: Any) -> tuple[Any, ...]:
    """Return the values of a Literal, which may be optional; of any other type, none."""
    if get_origin(hint) is Literal:
        return get_args(hint)
    own = [
        value for part in get_args(hint) if get_origin(part) is Literal for value in get_args(part)
    ]
    return (*own, None) if own else ()


def is_plain(value: Any) -> bool:
    """Whether YAML and JSON can both hold it."""
    if type(value) in (dict, list, tuple):
        return all(map(is_plain, value.items() if isinstance(value, dict) else value))
    return value is None or type(value) in (str, int, float, bool)


# (lowest, highest) of each number that is not simply "at least 0"
_RANGES: dict[str, tuple[float, float]] = {
    "seed_everything": (0, 2**63),
    "model.n_clusters": (1, 100),
    "guide.width": (2, 1024),
    "guide.residual_blocks": (1, 64),
    "guide.lipschitz": (0.01, 0.99),
    "guide.state_unit": (1e-30, 1e30),
    "training.steps_per_epoch": (1, 1e9),
    "training.batch_size": (1, 1e9),
    "training.window": (2, 1e9),
    "training.n_samples": (1, 1e4),
    "training.cycle_epochs": (1, 1e9),
    "training.max_momentum": (0, 0.999),
    "training.min_momentum": (0, 0.999),
    "training.decay_rate": (1e-12, 1e9),
    "training.final_rate": (1e-12, 1e9),
    "training.gradient_clip": (1e-12, 1e30),
    "training.skip_below": (0.0, 1.0),
    "refine.particles": (4, 4096),
    "refine.max_effort": (1, 1e4),
    "refine.starts": (1, 1e4),
    "refine.max_series": (10, 1e9),
    "data.simulation.length": (1, 1e9),
    "data.simulation.min_length": (1, 1e9),
    "data.simulation.gap": (1e-30, 1e30),
    "data.simulation.gap_spread": (0, 3),
    "data.simulation.missing": (0, 0.99),
    "data.simulation.n_channels": (1, 1e3),
    "trainer.max_epochs": (1, 1e9),
}


def check_ranges(settings: Any) -> None:
    numbers = dict(_numbers(settings))
    if settings.trainer.get("max_epochs") is not None:
        numbers["trainer.max_epochs"] = settings.trainer["max_epochs"], False
    if settings.model.family == "auto" and settings.model.n_clusters == 0:
        del numbers["model.n_clusters"]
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


def _numbers(group: Any, where: str = "") -> Iterator[tuple[str, tuple[Any, bool]]]:
    """Each number in a group or below it, by its dotted name, and whether it may be a fraction."""
    for name, hint in get_type_hints(type(group)).items():
        value = getattr(group, name)
        if is_dataclass(hint):
            yield from _numbers(value, f"{where}{name}.")
        elif hint in (int, float) or (hint in (int | None, float | None) and value is not None):
            yield where + name, (value, hint in (float, float | None))

"""From the estimator's arguments to the settings of its fits."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch.distributions import Distribution

from lit_mssm.errors import InputError
from lit_mssm.families.registry import BUILT_IN, Family, family_name, find_family
from lit_mssm.models.priors import prior_text
from lit_mssm.settings import (
    ModelSettings,
    Settings,
    SimulationSettings,
    family_defaults,
    family_in,
    find_config,
    read_config,
)

FREEDOMS = ("varying", "covariance", "shared_spreads", "shifted", "membership", "priors")
_OWN_ARGUMENT = {
    "model.family": "family",
    "model.n_clusters": "n_clusters",
    "seed_everything": "random_state",
    "data.path": "the X of fit",
}


def settings_of(params: Mapping[str, Any]) -> Settings:
    """The config, then the named arguments, then the overrides. The seed and M are set per fit."""
    find_family(params["family"])
    name = family_name(params["family"])
    base = family_defaults(name) if name == "auto" else Settings()
    settings = base.updated(_config(params["config"], name))
    named = {
        "model.options": params["options"],
        "model.fixed": params["fixed"],
        "model.shared": params["shared"],
        **{f"model.{name}": params[name] for name in FREEDOMS},
        "trainer.max_epochs": params["max_epochs"],
        "data": params["columns"],
    }
    for argument in "options", "fixed", "shifted", "priors", "columns", "overrides":
        if not isinstance(params[argument], Mapping | None):
            raise InputError(f"{argument} must be a dict or None, got {params[argument]!r}")
    given = {key: value for key, value in named.items() if value is not None}
    for changes in plain(given), plain(params["overrides"] or {}):
        for key in _OWN_ARGUMENT:
            group, _, last = key.rpartition(".")
            if key in changes or (isinstance(changes.get(group), dict) and last in changes[group]):
                raise InputError(f"{key} cannot be overridden: it is set by {_OWN_ARGUMENT[key]}")
        settings = settings.updated(changes)
    # Left in a saved config, a config's own data would pass for the data that were fitted.
    data = replace(settings.data, path=None, simulation=SimulationSettings())
    return replace(settings, data=data, model=replace(settings.model, family=name))


def arguments_of(settings: Settings) -> dict[str, Any]:
    """The estimator's arguments that repeat a saved fit."""
    config, transform = asdict(settings.shareable()), settings.data.transform
    return {
        "n_clusters": config["model"].pop("n_clusters"),
        "family": config["model"].pop("family"),
        "random_state": config.pop("seed_everything"),
        # How a run's file was read says nothing about the next X; its transform does.
        "columns": {"transform": transform} if transform else None,
        "config": {name: group for name, group in config.items() if name != "data"},
    }


def _config(config: Any, family: str) -> dict[str, Any]:
    if config is None:
        return asdict(family_defaults(family))
    if not isinstance(config, Mapping | str | Path):
        raise InputError(f"config must be a name, a path or a dict, got {config!r}")
    content = (
        plain(config) if isinstance(config, Mapping) else read_config(find_config(str(config)))
    )
    meant = family_in(content) or family
    if {meant, family} <= set(BUILT_IN) and not issubclass(find_family(family), find_family(meant)):
        raise InputError(
            f"the config is for the {meant} family, not {family}; pass family={meant!r}"
        )
    return content


def plain(value: Any) -> Any:
    """A copy without NumPy's types, which searches hand out and YAML cannot hold."""
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, Distribution):
        return prior_text(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple | range | set):
        return [plain(entry) for entry in (sorted(value) if isinstance(value, set) else value)]
    return value


def whole(value: Any, name: str, lowest: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < lowest:
        raise InputError(f"{name} must be a whole number from {lowest} up, got {value!r}")
    return int(value)


def cluster_counts(n_clusters: Any, family: Family) -> list[int]:
    """Return the numbers of clusters to try. [0] leaves the number to the auto family."""
    if n_clusters is None:
        return [0 if family_name(family) == "auto" else ModelSettings().n_clusters]
    several = isinstance(n_clusters, Iterable) and not isinstance(n_clusters, str)
    counts = {whole(count, "n_clusters") for count in (n_clusters if several else [n_clusters])}
    if not counts:
        raise InputError(f"n_clusters holds no number to try: {n_clusters!r}")
    return sorted(counts)


def seed_of(random_state: Any) -> int:
    """None takes fresh entropy, so that NumPy's global generator is left alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31 - 1))
    return whole(random_state, "random_state", 0)


def anchored(family: Family) -> Family:
    """A family's file by its full path, to be found again from another working directory."""
    file, _, name = family.rpartition(":") if isinstance(family, str) else ("", "", "")
    return f"{Path(file).resolve()}:{name}" if file.endswith(".py") else family

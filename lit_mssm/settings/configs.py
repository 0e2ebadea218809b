"""Find and read config files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from lit_mssm.errors import InputError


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


def family_in(content: Mapping[str, Any]) -> str | None:
    """Return the family that a config names, if any."""
    model = content.get("model")
    nested = model.get("family") if isinstance(model, Mapping) else None
    return content.get("model.family", nested)


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name ("sl", "paper/sir")."""
    package = Path(__file__).parents[1]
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

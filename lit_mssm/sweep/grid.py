"""The cells of a sweep, and the record of them in its folder. Light to import."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import yaml

from lit_mssm.errors import InputError
from lit_mssm.results.manifest import PLAN
from lit_mssm.runtime.files import write_text
from lit_mssm.settings import Settings, read_config

HIGHEST = 100
MAX_CELLS = 10_000


class Cell(NamedTuple):
    """One fit of a sweep.

    >>> Cell(n_clusters=3, state_dim=2, restart=0).name
    'm3-d2-r0'
    """

    n_clusters: int
    state_dim: int | None  # None leaves the family's option as it is
    restart: int

    @property
    def name(self) -> str:
        """Of its run folder."""
        state = "" if self.state_dim is None else f"-d{self.state_dim}"
        return f"m{self.n_clusters}{state}-r{self.restart}"

    @property
    def options(self) -> dict[str, Any]:
        return {} if self.state_dim is None else {"state_dim": self.state_dim}

    def settings(self, shared: Settings) -> Settings:
        """The seed follows from the cell's name, so a larger grid keeps the seeds of a smaller."""
        digest = hashlib.sha256(f"{shared.seed_everything} {self.name}".encode()).digest()
        data_seed = shared.data.simulation.seed
        return shared.updated(
            {
                "seed_everything": int.from_bytes(digest[:4]),
                "data.simulation.seed": shared.seed_everything if data_seed is None else data_seed,
                "model": {"n_clusters": self.n_clusters, "options": self.options},
                "trainer": self._apart(shared.trainer),
            }
        )

    def _apart(self, setting: Any, name: str = "") -> Any:
        """Cells run side by side, so each logger and ModelCheckpoint gets a folder per cell."""
        if isinstance(setting, dict):
            return {key: self._apart(value, key) for key, value in setting.items()}
        if isinstance(setting, list):
            return [self._apart(entry) for entry in setting]
        is_folder = name in ("save_dir", "dirpath") and isinstance(setting, str)
        return f"{setting}/{self.name}" if is_folder else setting


def parse_range(text: str, flag: str) -> list[int]:
    """The numbers in text such as 3, 2-5 or 1,2,4-6."""
    numbers: set[int] = set()
    for part in text.strip("[] ").split(","):
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–]\s*(\d{1,9})\s*)?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= HIGHEST:
            raise InputError(
                f"{flag} takes numbers from 1 to {HIGHEST}, as in 3, 2-5 or 1,2,4-6; got {text!r}"
            )
        numbers.update(range(first, last + 1))
    return sorted(numbers)


def grid(
    clusters: Sequence[int], restarts: int, state_dims: Sequence[int] | None = None
) -> list[Cell]:
    """Restart by restart, so that a sweep cut short covers every model; the slowest come first."""
    if restarts < 1:
        raise InputError(f"--restarts must be at least 1, got {restarts}")
    dims: Sequence[int | None] = sorted(state_dims, reverse=True) if state_dims else [None]
    if (size := len(clusters) * len(dims) * restarts) > MAX_CELLS:
        raise InputError(f"a sweep of {size:,} fits exceeds the limit of {MAX_CELLS:,}")
    return [
        Cell(n_clusters, state_dim, restart)
        for restart in range(restarts)
        for n_clusters in sorted(clusters, reverse=True)
        for state_dim in dims
    ]


@dataclass(frozen=True)
class Plan:
    """What a sweep's folder was made for. Reading it imports nothing that it names.

    >>> [cell.name for cell in Plan(Settings(), "simulated", grid([2, 3], restarts=1)).cells]
    ['m3-r0', 'm2-r0']
    """

    settings: Settings
    fingerprint: str  # of the series
    cells: list[Cell]  # all that were ever asked for

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / PLAN
        if not path.is_file():
            raise InputError(f"{folder} is not a sweep's folder: it has no {PLAN}")
        content = read_config(path)
        try:
            cells = [
                Cell(int(count), None if dim is None else int(dim), int(restart))
                for count, dim, restart in content["cells"]
            ]
            return cls(Settings.from_dict(content["settings"]), content["fingerprint"], cells)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from error

    def write(self, folder: Path) -> None:
        content = asdict(self) | {"cells": [list(cell) for cell in self.cells]}
        text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None)
        write_text(folder / PLAN, text)

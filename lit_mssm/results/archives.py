"""A run's .npz files: arrays under a JSON header. They open without torch."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from lit_mssm.errors import InputError
from lit_mssm.runtime.files import atomic_writer

FORMAT_VERSION = 2  # the newest; a run takes the oldest that can hold it
MODEL = "model.npz"


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    with atomic_writer(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read_archive(
    path: Path, only: str | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in (("header", only) if only else archive)}
        return dict(json.loads(arrays.pop("header").tobytes())), arrays
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"cannot read {path}: {error}") from error


def read_model(folder: str | Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Of a finished run, in a format that this release knows."""
    path = Path(folder) / MODEL
    if not path.is_file():
        best = Path(folder) / "best"
        hint = f"; a sweep's choice is in {best}" if best.is_dir() else ""
        raise InputError(f"{folder} is not a finished run: it has no {MODEL}{hint}")
    header, arrays = read_archive(path)
    if header.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {header.get('format_version')}, and this release reads "
            f"1 to {FORMAT_VERSION}; upgrade lit_mssm"
        )
    if not isinstance(header.get("layout"), dict):
        raise InputError(f"{path} is damaged: it does not say how its data were laid out")
    return header, arrays

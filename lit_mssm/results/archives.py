"""A run's .npz files: arrays under a JSON header. They open without torch."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lit_mssm.errors import InputError
from lit_mssm.runtime.files import atomic_writer


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    with atomic_writer(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read_archive(
    path: Path, only: Sequence[str] | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = {
                name: archive[name] for name in (archive if only is None else ("header", *only))
            }
        return dict(json.loads(arrays.pop("header").tobytes())), arrays
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"cannot read {path}: {error}") from error

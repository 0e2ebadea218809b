"""Check that a folder is one whole run, and read its model's file. Nothing here loads torch."""

from pathlib import Path
from typing import Any

import numpy as np

from lit_mssm.errors import InputError
from lit_mssm.results.archives import read_archive
from lit_mssm.results.manifest import (
    BEST,
    MANIFEST,
    MODEL,
    SERIES,
    SUMMARY,
    Manifest,
    check_version,
    present,
)
from lit_mssm.results.migrations import current_layout


def read_model(folder: str | Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and arrays of a finished run's model, or of one that was shared alone."""
    folder, path = Path(folder), Path(folder, MODEL)
    if not path.is_file() or not path.stat().st_size:
        hint = f"; a sweep's choice is in {folder / BEST}" if (folder / BEST).is_dir() else ""
        raise InputError(f"{folder} is not a finished run: it has no {MODEL}{hint}")
    header, arrays = read_archive(path)
    check_version(header.get("format_version"), path)
    if not isinstance(header.get("layout"), dict):
        raise InputError(f"{path} is damaged: it does not say how its data were laid out")
    if manifest := Manifest.read(folder):
        manifest.verify(folder, [MODEL])
    elif header["format_version"] >= 3 and present(folder, [SERIES, SUMMARY]):
        raise InputError(
            f"{folder} is not a whole run: it has no {MANIFEST}, which ties its files together. "
            f"Copy all of it, or {MODEL} alone."
        )
    return header | {"layout": current_layout(header["layout"])}, arrays

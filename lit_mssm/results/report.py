"""report.html."""

from pathlib import Path
from typing import Any

from lit_mssm.results.fit import Fit


def write_report(fit: Fit, path: Path, selection: dict[str, Any] | None = None) -> None:
    pass

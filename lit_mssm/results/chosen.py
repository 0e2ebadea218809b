"""Open a run, or the run that a sweep chose, with the record of that choice."""

from pathlib import Path
from typing import Any

from lit_mssm.errors import InputError
from lit_mssm.families.registry import Family
from lit_mssm.results.fit import Fit
from lit_mssm.results.manifest import BEST, SELECTION
from lit_mssm.results.storage import load_fit
from lit_mssm.runtime.files import read_json

_FIELDS = {"criterion", "n_clusters", "options", "rows", "warnings"}


def load_chosen(folder: Path, family: Family | None = None) -> tuple[Fit, dict[str, Any] | None]:
    """`folder` is a run, a sweep, or a sweep's best/."""
    run = folder / BEST if (folder / BEST).is_dir() else folder
    fit, record = load_fit(run, family), run.absolute().parent / SELECTION
    if run.absolute().name != BEST or not record.is_file():
        return fit, fit.summary.get("selection")
    selection = read_json(record)
    if not (isinstance(selection, dict) and selection.keys() >= _FIELDS):
        raise InputError(f"{record} is damaged; `select {record.parent}` writes it again")
    return fit, selection

"""Choose among the finished cells of a sweep's folder, and save the choice there."""

import io
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lit_mssm.errors import FitWarning, InputError
from lit_mssm.families.registry import BUILT_IN, Family
from lit_mssm.io.write import write_table
from lit_mssm.report.page import write_report
from lit_mssm.results.folder import BEST, REPORT, SELECTION, SUMMARY
from lit_mssm.results.selection import check_criterion, choose
from lit_mssm.results.storage import load_fit
from lit_mssm.runtime.files import atomic_folder, read_json, remove, write_bytes, write_json
from lit_mssm.runtime.locks import locked
from lit_mssm.sweep.finished import NOT_FINISHED, gather
from lit_mssm.sweep.grid import Plan
from lit_mssm.sweep.stopping import NEEDLESS

TABLE, PLOT = "selection.csv", "selection.png"
EDITING = ".editing.lock"  # held for moments, so array tasks and `select` wait for it


def select_run(
    folder: Path, criterion: str = "bic", family: Family | None = None
) -> dict[str, Any]:
    """The selection, as `choose` gives it. A choice that is already saved is not written again.

    Only the report needs the model, so a custom `family` is imported only if it is given.
    """
    check_criterion(criterion)
    plan = Plan.read(folder)
    family = None if family == "auto" else family  # it may have chosen another
    candidates, absent = gather(folder, plan.cells)
    if not candidates:
        raise InputError(f"no fit in {folder} has finished. {' '.join(_absences(absent))}")
    selection = choose(candidates, criterion)
    left_out = read_json(folder / NEEDLESS) if (folder / NEEDLESS).is_file() else []
    if needless := [name for name in absent if name in left_out and absent[name] == NOT_FINISHED]:
        selection["needless"] = needless
        absent = {name: why for name, why in absent.items() if name not in needless}
    selection["warnings"] += _absences(absent)
    reported = family is not None or plan.settings.model.family in BUILT_IN
    if not _is_saved(folder, selection, reported):
        with locked(folder, EDITING, wait=True):
            _save(folder, selection, reported, family)
    if not reported and not (folder / REPORT).exists():
        warnings.warn(
            f"{REPORT} was not written: it needs the custom family {plan.settings.model.family!r}. "
            "If you trust that code, name it yourself: --family FILE.py:Class.",
            FitWarning,
            stacklevel=2,
        )
    return selection


def clear_choice(folder: Path) -> None:
    for name in (SELECTION, TABLE, PLOT, REPORT, BEST):
        remove(folder / name)


def _absences(absent: dict[str, str]) -> Iterator[str]:
    for reason in dict.fromkeys(absent.values()):
        names = [name for name in absent if absent[name] == reason]
        more = f" and {len(names) - 6} more" if len(names) > 6 else ""
        yield f"Left out {', '.join(names[:6])}{more} ({reason})."


def _is_saved(folder: Path, selection: dict[str, Any], reported: bool) -> bool:
    try:
        return (
            read_json(folder / SELECTION) == selection
            and read_json(folder / BEST / SUMMARY)
            == read_json(folder / selection["best"] / SUMMARY)
            and all((folder / name).is_file() for name in (TABLE, PLOT, *[REPORT] * reported))
        )
    except InputError:
        return False


def _save(folder: Path, selection: dict[str, Any], reported: bool, family: Family | None) -> None:
    """selection.json goes first and comes back last, so it never describes other files."""
    from lit_mssm.report.selection_plot import plot_selection  # a second to import

    run = folder / selection["best"]
    fit = load_fit(run, family) if reported else None
    with atomic_folder(folder / BEST) as best:
        hidden = shutil.ignore_patterns(".*", REPORT)
        shutil.copytree(run, best, symlinks=True, ignore=hidden, dirs_exist_ok=True)
        if fit is not None:
            write_report(fit, best / REPORT, selection)
        remove(folder / SELECTION)
    if (folder / BEST / REPORT).is_file():
        write_bytes(folder / REPORT, (folder / BEST / REPORT).read_bytes())
    else:
        remove(folder / REPORT)
    write_table(folder / TABLE, _columns(selection["rows"]))
    picture = io.BytesIO()
    plot_selection(selection).savefig(picture, format="png", dpi=150)
    write_bytes(folder / PLOT, picture.getvalue())
    write_json(folder / SELECTION, selection)


def _columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    flat = [
        {"n_clusters": row["n_clusters"], **row["options"], **row}
        | {"sizes": " ".join(map(str, row["sizes"]))}
        for row in rows
    ]
    names = [name for name in flat[0] if name not in ("options", "restarts")]
    return {name: ["" if row[name] is None else row[name] for row in flat] for name in names}

"""Choose among the finished cells of a sweep's folder, and save the choice there."""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lit_mssm.errors import FitWarning, InputError
from lit_mssm.families.registry import BUILT_IN, Family
from lit_mssm.io.write import write_table
from lit_mssm.report.page import write_report
from lit_mssm.results.folder import copy_run, discard, manifest_of
from lit_mssm.results.manifest import (
    BEST,
    CHOICE,
    MANIFEST,
    MODEL,
    NEEDLESS,
    REPLICATES,
    REPORT,
    SELECTION,
    SELECTION_PLOT,
    SELECTION_TABLE,
    SERIES,
    SUMMARY,
    Manifest,
)
from lit_mssm.results.outputs import check_report
from lit_mssm.results.ratio_tests import Test, planned_tests, with_tests
from lit_mssm.results.rescoring import choose_at_one_fidelity
from lit_mssm.results.selection import check_criterion, choose
from lit_mssm.results.storage import load_fit
from lit_mssm.runtime.files import read_json, write_bytes, write_json
from lit_mssm.runtime.locks import locked
from lit_mssm.sweep.finished import NOT_FINISHED, gather
from lit_mssm.sweep.grid import Plan
from lit_mssm.sweep.replicates import Replicates

EDITING = ".editing.lock"  # held for moments, so array tasks and `select` wait for it


def select_run(
    folder: Path, criterion: str = "bic", family: Family | None = None, replicates: int = 99
) -> dict[str, Any]:
    """Return the selection, as `choose` gives it. One that is saved is not written again.

    A custom `family` is imported only if it is given. The report needs it, and so does scoring
    close rivals with one filter.
    """
    check_criterion(criterion, replicates)
    plan = Plan.read(folder)
    family = None if family == "auto" else family  # it may have chosen another
    candidates, absent = gather(folder, plan)
    if not candidates:
        raise InputError(f"no fit in {folder} has finished. {' '.join(_absences(absent))}")
    reported = family is not None or plan.settings.model.family in BUILT_IN
    selection = (
        choose_at_one_fidelity(candidates, lambda name: load_fit(folder / name, family), criterion)
        if reported
        else choose(candidates, criterion)
    )
    if criterion == "bootstrap":
        saved = replicates_of(folder, family, replicates)
        selection = with_tests(selection, candidates, saved.statistic, replicates)
    left_out = read_json(folder / NEEDLESS) if (folder / NEEDLESS).is_file() else []
    if needless := [name for name in absent if name in left_out and absent[name] == NOT_FINISHED]:
        selection["needless"] = needless
        absent = {name: why for name, why in absent.items() if name not in needless}
    selection["warnings"] += _absences(absent)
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


def replicates_of(folder: Path, family: Family | None, count: int) -> Replicates:
    """Return the sweep's replicates, with their files listed as its own."""
    with locked(folder, EDITING, wait=True):
        if (manifest := manifest_of(folder)) is None:
            raise InputError(f"{folder} is not a whole sweep: it has no {MANIFEST}")
        manifest.reserve(folder, [REPLICATES])
    return Replicates(folder, None if family == "auto" else family, count)


def sweep_tests(folder: Path) -> list[Test]:
    """Return the tests between the finished fits. It computes nothing with torch."""
    candidates = gather(folder, Plan.read(folder))[0]
    return list(planned_tests(choose(candidates), len(candidates[0].clusters)))


def clear_choice(folder: Path, manifest: Manifest) -> None:
    for name in filter(manifest.lists, CHOICE):
        if name == BEST:
            discard(folder / BEST)
        else:
            (folder / name).unlink(missing_ok=True)


def _absences(absent: dict[str, str]) -> Iterator[str]:
    for reason in dict.fromkeys(absent.values()):
        names = [name for name in absent if absent[name] == reason]
        more = f" and {len(names) - 6} more" if len(names) > 6 else ""
        yield f"Left out {', '.join(names[:6])}{more} ({reason})."


def _is_saved(folder: Path, selection: dict[str, Any], reported: bool) -> bool:
    try:
        if (best := manifest_of(folder / BEST)) is None:
            return False
        best.verify(folder / BEST, [MODEL, SERIES, SUMMARY])
        return (
            read_json(folder / SELECTION) == selection
            and read_json(folder / BEST / SUMMARY)
            == read_json(folder / selection["best"] / SUMMARY)
            and all(
                (folder / name).is_file()
                for name in (SELECTION_TABLE, SELECTION_PLOT, *[REPORT] * reported)
            )
        )
    except InputError:
        return False


def _save(folder: Path, selection: dict[str, Any], reported: bool, family: Family | None) -> None:
    """selection.json is emptied first and filled last, so it never describes other files."""
    from lit_mssm.report.selection_plot import plot_selection  # a second to import

    run, best, manifest = folder / selection["best"], folder / BEST, manifest_of(folder)
    if manifest is None:
        raise InputError(f"{folder} is not a whole sweep: it has no {MANIFEST}")
    fit = load_fit(run, family) if reported else None
    manifest.reserve(folder, [name for name in CHOICE if name != REPORT or reported])
    if (folder / SELECTION).exists():
        write_bytes(folder / SELECTION, b"")
    copy_run(run, best)
    if fit is not None:
        check_report(best / REPORT, run=best)
        write_report(fit, best / REPORT, selection)
        write_bytes(folder / REPORT, (best / REPORT).read_bytes())
    elif manifest.lists(REPORT):
        (folder / REPORT).unlink(missing_ok=True)
    write_table(folder / SELECTION_TABLE, _columns(selection["rows"]))
    picture = io.BytesIO()
    plot_selection(selection).savefig(picture, format="png", dpi=150)
    write_bytes(folder / SELECTION_PLOT, picture.getvalue())
    write_json(folder / SELECTION, selection)


def _columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    flat = [
        {"n_clusters": row["n_clusters"], **row["options"], **row}
        | {"sizes": " ".join(map(str, row["sizes"]))}
        for row in rows
    ]
    names = [name for name in flat[0] if name not in ("options", "restarts")]
    return {name: ["" if row[name] is None else row[name] for row in flat] for name in names}

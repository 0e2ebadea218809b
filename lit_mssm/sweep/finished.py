"""Read the finished cells of a sweep's folder."""

from pathlib import Path

from lit_mssm.errors import InputError
from lit_mssm.results.fingerprints import differences, same_data
from lit_mssm.results.folder import as_begun, is_finished, manifest_of
from lit_mssm.results.manifest import FAILURE, MANIFEST, MODEL, SERIES, SUMMARY
from lit_mssm.results.selection import Candidate
from lit_mssm.results.storage import load_clusters
from lit_mssm.runtime.files import read_json
from lit_mssm.settings import Settings
from lit_mssm.sweep.grid import Cell, Plan

NOT_FINISHED = "not finished"


def gather(folder: Path, plan: Plan) -> tuple[list[Candidate], dict[str, str]]:
    """Return the finished cells, and what became of each of the others."""
    candidates, absent = [], {}
    for cell in sorted(plan.cells):
        run = folder / cell.name
        try:
            if is_finished(run):
                _check_cell(run, cell, plan)
                summary = read_json(run / SUMMARY)
                if not isinstance(summary, dict) or summary.get("n_clusters") != cell.n_clusters:
                    raise InputError(f"{run / SUMMARY} is not this cell's summary")
                candidates.append(Candidate(cell.name, summary, load_clusters(run), cell.options))
            elif (run / FAILURE).is_file():
                reason = (run / FAILURE).read_text(errors="replace").partition("\n")[0]
                absent[cell.name] = f"failed: {reason}"
            else:
                absent[cell.name] = NOT_FINISHED
        except InputError as error:
            absent[cell.name] = f"damaged; delete its folder to fit it again: {error}"
    return candidates, absent


def _check_cell(run: Path, cell: Cell, plan: Plan) -> None:
    """Raise unless `run` is whole, and is the fit that the plan asks for there."""
    found = manifest_of(run)
    if found is None or found.data is None:
        raise InputError(f"{run} has no {MANIFEST}")
    found.verify(run, [MODEL, SERIES, SUMMARY])
    saved = Settings.from_dict(found.settings)
    wanted = as_begun(cell.settings(plan.settings), run.parent)
    is_of_the_data = same_data(found.data, plan.fingerprint) or same_data(
        plan.fingerprint, found.data
    )
    if differences(saved, wanted) or not is_of_the_data:
        raise InputError(f"{run} is not a fit of this sweep")

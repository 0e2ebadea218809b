"""Read the finished cells of a sweep's folder."""

from collections.abc import Sequence
from pathlib import Path

from lit_mssm.errors import InputError
from lit_mssm.results.folder import FAILURE, SUMMARY, is_finished
from lit_mssm.results.selection import Candidate
from lit_mssm.results.storage import load_clusters
from lit_mssm.runtime.files import read_json
from lit_mssm.sweep.grid import Cell

NOT_FINISHED = "not finished"


def gather(folder: Path, cells: Sequence[Cell]) -> tuple[list[Candidate], dict[str, str]]:
    """The finished cells, and what became of each of the others."""
    candidates, absent = [], {}
    for cell in sorted(cells):
        run = folder / cell.name
        try:
            if is_finished(run):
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

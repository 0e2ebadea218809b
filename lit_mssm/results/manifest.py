"""manifest.json, which says that a folder is a run or a sweep, and which of its files are ours."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal, Self

from lit_mssm.errors import InputError
from lit_mssm.runtime.files import read_json, write_json

FORMAT_VERSION = 3
MANIFEST = "manifest.json"

CONFIG, SUMMARY, MODEL, SERIES = "config.yaml", "summary.json", "model.npz", "series.npz"
ASSIGNMENTS, SCORES, SERIES_PARAMS = "assignments.csv", "scores.csv", "series_params.csv"
HISTORY, REPORT = "history.json", "report.html"
INTERVALS, INTERVALS_TABLE = "intervals.json", "intervals.csv"  # written after the fit
RESULTS = (MODEL, SERIES, ASSIGNMENTS, SCORES, SERIES_PARAMS, HISTORY, REPORT, SUMMARY)
CHECKPOINTS = "epoch-" + "[0-9]" * 6 + ".ckpt"
EVENTS, HPARAMS = "tensorboard/events.out.tfevents.*", "tensorboard/hparams.yaml"
OLD_FINGERPRINT = "data.sha256"  # of format versions 1 and 2

PLAN, BEST = "sweep.yaml", "best"
NEEDLESS = "needless.json"  # the names of the restarts that the last sweep left out
SELECTION, SELECTION_TABLE, SELECTION_PLOT = "selection.json", "selection.csv", "selection.png"
CHOICE = (SELECTION, SELECTION_TABLE, SELECTION_PLOT, REPORT, BEST)
REPLICATES = "replicates/*.json"  # of the bootstrap tests
FAILURE = "failure.txt"  # why a sweep's cell did not finish

_POSSIBLE = (
    CONFIG,
    *RESULTS,
    CHECKPOINTS,
    EVENTS,
    HPARAMS,
    OLD_FINGERPRINT,
    PLAN,
    NEEDLESS,
    REPLICATES,
    INTERVALS,
    INTERVALS_TABLE,
    *CHOICE,
)


@dataclass
class Manifest:
    """A name is listed before its file is written, and only what is listed is replaced or deleted.

    Attributes:
        lit_mssm: What the folder holds.
        files: By name or pattern, each with its SHA-256 once the run is finished.
        settings: Of a run, as plain data.
        data: The fingerprint of its series, or None if that is lost.
        family_code: See `families.code`; None if it was not recorded.
        source: The file that it was fitted on: its `path` from the folder, `size` and `sha256`.
        run_id: Marks its checkpoints.
        begun_in: The format version of the release that began it, whose defaults it keeps.
        format_version: Of this record.
        request: A digest of the settings and series that `auto` was given, before it chose.
    """

    lit_mssm: Literal["run", "sweep"]
    files: dict[str, str | None] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    data: str | None = None
    family_code: dict[str, str] | None = None
    source: dict[str, Any] | None = None
    run_id: str | None = None
    begun_in: int = FORMAT_VERSION
    format_version: int = FORMAT_VERSION
    request: str | None = None

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Return None if the folder has no manifest, or another program's."""
        path = folder / MANIFEST
        if not path.is_file():
            return None
        with path.open("rb") as file:
            if b'"lit_mssm":' not in file.read(32):
                return None
        content = read_json(path)
        try:
            check_version(content["format_version"], path)
            manifest = cls(**content)
            unknown = [name for name in manifest.files if not _is_possible(name)]
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from error
        if unknown:
            raise InputError(f"{path} is damaged: it lists {unknown[0]}, which no run has")
        return manifest

    def write(self, folder: Path) -> None:
        write_json(folder / MANIFEST, asdict(self))

    def lists(self, name: str) -> bool:
        """Return whether `name`, a path within the folder, is ours."""
        return name == MANIFEST or any(fnmatchcase(name, pattern) for pattern in self.files)

    def paths(self, folder: Path) -> list[Path]:
        """Return the listed files that exist, in the order listed."""
        return present(folder, self.files)

    def refuse_others(self, folder: Path, patterns: Iterable[str]) -> None:
        """Raise if writing files of these names would replace one that is not ours."""
        for path in present(folder, patterns):
            if not self.lists(path.relative_to(folder).as_posix()):
                raise not_ours(path)

    def reserve(self, folder: Path, names: Iterable[str]) -> None:
        """List files that are about to be written."""
        if new := [name for name in names if name not in self.files]:
            self.refuse_others(folder, new)
            self.files |= dict.fromkeys(new)
            self.write(folder)

    def verify(self, folder: Path, needed: Iterable[str] = ()) -> None:
        """Raise if a file is not the one that the run wrote, or if a `needed` one is missing."""
        for name in needed:
            if not (folder / name).is_file() or name not in self.files:
                raise InputError(
                    f"{folder} is not a whole, finished run: it has no {name}. Copy all of it, "
                    "or let the fit finish."
                )
        for name, digest in self.files.items():
            if digest and (folder / name).is_file() and sha256(folder / name) != digest:
                raise InputError(
                    f"{folder / name} is not the file that this run wrote: it is damaged, edited "
                    "or from another run. Restore it, or move it out of the folder."
                )


def check_version(version: Any, path: Path) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this release reads 1 to {FORMAT_VERSION}; "
            "upgrade lit_mssm"
        )


def not_ours(path: Path) -> InputError:
    return InputError(
        f"{path} would be replaced, and no manifest of a run or sweep lists it. Choose another "
        "folder, or move that file."
    )


def present(folder: Path, patterns: Iterable[str]) -> list[Path]:
    """Return what the folder has of these names or patterns, broken links included."""
    found: list[Path] = []
    for pattern in patterns:
        is_name = pattern != CHECKPOINTS and "*" not in pattern
        found += [folder / pattern] if is_name else sorted(folder.glob(pattern))
    return [path for path in found if os.path.lexists(path)]


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def source_record(path: str | None, folder: Path) -> dict[str, Any] | None:
    """Describe a data file so that it is known again after it, or the folder, has moved."""
    if not path:
        return None
    source = Path(path).expanduser().resolve()
    is_near = source.anchor == folder.resolve().anchor  # Windows has no path between two drives
    record: dict[str, Any] = {
        "path": os.path.relpath(source, folder.resolve()) if is_near else str(source)
    }
    if source.is_file():
        record |= {"size": source.stat().st_size, "sha256": sha256(source)}
    return record


def _is_possible(name: str) -> bool:
    """A stranger's manifest must not have us delete what no run writes."""
    is_inside = name.count("/") <= 1 and "\\" not in name
    return is_inside and any(name == known or fnmatchcase(name, known) for known in _POSSIBLE)

"""Who may write to a run folder, and whether it holds the run that is asked for."""

import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import AlreadyFinished, InputError
from lit_mssm.results import manifest as names
from lit_mssm.results.family_changes import check_same_family
from lit_mssm.results.fingerprints import decisive_settings, differences, fingerprint, same_data
from lit_mssm.results.manifest import MANIFEST, SUMMARY, Manifest, not_ours, present, sha256
from lit_mssm.results.migrations import older_manifest, with_former_choice, with_former_defaults
from lit_mssm.runtime.files import atomic_writer, read_json, write_json, write_text
from lit_mssm.runtime.locks import LOCK, locked
from lit_mssm.settings import Settings

OWN_EVENTS = names.EVENTS + ".lit_mssm"
RUN_FILES = (names.CONFIG, *names.RESULTS, names.CHECKPOINTS, OWN_EVENTS)
_NEXT_SUMMARY = f".{SUMMARY}.next"  # renaming it is the one step that finishes a run
WAY_OUT = "Choose another --out, or add --overwrite."


def is_finished(folder: Path) -> bool:
    return (folder / SUMMARY).is_file()


def manifest_of(folder: Path) -> Manifest | None:
    """Return the manifest of the run or sweep in `folder`, of any format; None if it holds none."""
    return Manifest.read(folder) or older_manifest(folder)


def as_begun(settings: Settings, folder: Path) -> Settings:
    """Return `settings` with the defaults of the release that began what `folder` holds."""
    found = manifest_of(folder)
    if not found or found.begun_in >= 3:
        return settings
    return with_former_defaults(with_former_choice(settings, found.settings["model"]))


def run_manifest(
    folder: Path, settings: Settings, series: SeriesSet, family_code: dict[str, str] | None
) -> Manifest:
    """Return the manifest of a run that has no files yet."""
    plain, data = asdict(settings.shareable()), fingerprint(settings, series)
    source = names.source_record(settings.data.path, folder)
    run_id = hashlib.sha256(repr((plain | {"trainer": None}, data)).encode()).hexdigest()
    return Manifest("run", {}, plain, data, family_code, source, run_id)


def request_digest(settings: Settings, series: SeriesSet) -> str:
    asked = sorted(decisive_settings(settings).items()), fingerprint(settings, series)
    return hashlib.sha256(repr(asked).encode()).hexdigest()


def stop_if_answered(folder: Path, request: str) -> None:
    """Raise `AlreadyFinished` if the run in `folder` is complete, and was begun by `request`."""
    if is_finished(folder) and (found := Manifest.read(folder)) and found.request == request:
        _earlier_attempt(folder, found)


def check_room(folder: Path, settings: Settings | None = None) -> None:
    """Raise if a run in `folder` would replace an input of `settings`, or any file not its own."""
    found = manifest_of(folder)
    if found and found.lit_mssm == "sweep":
        raise InputError(f"{folder} holds a sweep. Choose another folder.")
    refuse_to_replace(folder, found, RUN_FILES, settings)


def refuse_to_replace(
    folder: Path, found: Manifest | None, patterns: tuple[str, ...], settings: Settings | None
) -> None:
    """Raise unless all that `folder` has of `patterns` is listed in `found`, and is no input."""
    source = Path(settings.data.path).expanduser() if settings and settings.data.path else None
    for path in present(folder, (MANIFEST, *patterns)):
        if source and source.exists() and path.exists() and path.samefile(source):
            raise InputError(f"writing to {folder} would replace the data, {source}")
        if found is None or not found.lists(path.relative_to(folder).as_posix()):
            raise not_ours(path)


@contextmanager
def claimed(folder: Path, wanted: Manifest, overwrite: bool = False) -> Iterator[Manifest]:
    """Lock `folder` and make it the `wanted` run's, unless it holds another. Yields its manifest.

    Raises:
        AlreadyFinished: It holds this very run, complete, and has not been touched.
    """
    if not overwrite and is_finished(folder):  # the folder may be one that cannot be written to
        _earlier_attempt(folder, wanted)
    check_room(folder)
    with locked(folder):
        if overwrite:
            files = clear(folder)
        elif earlier := _earlier_attempt(folder, wanted):
            files = dict.fromkeys(earlier.files)
            wanted = replace(wanted, run_id=earlier.run_id, begun_in=earlier.begun_in)
        else:
            files = {}
        manifest = replace(wanted, files=files)
        manifest.write(folder)
        hparams = [] if present(folder, [names.HPARAMS]) else [names.HPARAMS]
        manifest.reserve(folder, [names.CONFIG, names.CHECKPOINTS, OWN_EVENTS, *hparams])
        for name in (MANIFEST, _NEXT_SUMMARY, *RUN_FILES[:-1]):
            for leftover in folder.glob(f".{name}.*.partial"):
                leftover.unlink()
        yield manifest


def finish(folder: Path, manifest: Manifest, written: list[str], summary: dict[str, Any]) -> None:
    """Tie the `written` results and the summary together, and so finish the run."""
    write_json(folder / _NEXT_SUMMARY, summary)
    for name in {*names.RESULTS, names.OLD_FINGERPRINT} - {*written, SUMMARY}:
        if manifest.files.pop(name, "unlisted") != "unlisted":
            (folder / name).unlink(missing_ok=True)
    # The report is left out, since it may be drawn again at any time.
    manifest.files |= {name: sha256(folder / name) for name in written if name != names.REPORT}
    manifest.files[SUMMARY] = sha256(folder / _NEXT_SUMMARY)
    manifest.write(folder)
    (folder / _NEXT_SUMMARY).replace(folder / SUMMARY)


def clear(folder: Path) -> dict[str, str | None]:
    """Discard the run in `folder`, and nothing else. Returns the names that are still ours.

    Its results are left empty, so that those which replace them keep their modes and links.
    """
    found = manifest_of(folder)
    if found is None:
        return {}
    if found.lists(SUMMARY) and is_finished(folder):
        (folder / SUMMARY).replace(folder / _NEXT_SUMMARY)
    kept = [name for name in (names.CONFIG, *names.RESULTS) if name in found.files]
    found.files = dict.fromkeys(found.files)
    found.write(folder)  # an older run is known by the files that go now
    for path in found.paths(folder) + present(folder, [_NEXT_SUMMARY]):
        is_backed_up = path.is_file() and path.stat().st_nlink > 1  # as by cp -al
        if path.name in (*kept, _NEXT_SUMMARY) and not is_backed_up:
            write_text(path, "")
        else:
            path.unlink()
    with suppress(OSError):
        (folder / "tensorboard").rmdir()
    return dict.fromkeys(kept)


def discard(folder: Path) -> None:
    """Delete the run in `folder`, and the folder too unless something else is in it."""
    if manifest_of(folder) is None:
        return
    with locked(folder):
        for path in present(folder, [*clear(folder), _NEXT_SUMMARY, MANIFEST]):
            path.unlink()
    if {path.name for path in folder.iterdir()} <= {LOCK} and not folder.is_symlink():
        shutil.rmtree(folder)


def copy_run(source: Path, target: Path) -> None:
    """Put a finished run in place of that in `target`, whose other files stay."""
    original = manifest_of(source)
    assert original is not None
    refuse_to_replace(target, manifest_of(target), tuple(original.files), None)
    copy = replace(original, files=clear(target) | dict.fromkeys(original.files))
    copy.write(target)
    paths = [path for path in original.paths(source) if path.name != SUMMARY]
    for path in paths:
        with path.open("rb") as old, atomic_writer(target / path.relative_to(source)) as new:
            shutil.copyfileobj(old, new)
    written = [path.name for path in paths if path.name in (names.CONFIG, *names.RESULTS)]
    finish(target, copy, written, read_json(source / SUMMARY))


def _earlier_attempt(folder: Path, wanted: Manifest) -> Manifest | None:
    """Return the manifest of the `wanted` run, unfinished; or None if the folder holds no run."""
    earlier = manifest_of(folder)
    if earlier is None or earlier.lit_mssm != "run":
        return None
    settings = Settings.from_dict(wanted.settings)
    if changes := differences(Settings.from_dict(earlier.settings), settings):
        raise InputError(f"{folder} holds a run with other settings ({changes}). {WAY_OUT}")
    if earlier.data is None:
        raise InputError(
            f"{folder} holds a run without {names.OLD_FINGERPRINT}, so nothing tells whether it "
            f"is of these data. {WAY_OUT}"
        )
    if not same_data(earlier.data, wanted.data or ""):
        source = settings.data.path or "these"
        raise InputError(f"{folder} holds a run on other data than {source}. {WAY_OUT}")
    check_same_family(earlier.family_code, wanted.family_code, folder, WAY_OUT)
    if is_finished(folder):
        try:
            earlier.verify(folder, [name for name, digest in earlier.files.items() if digest])
        except InputError as error:
            raise InputError(f"{error} --overwrite fits it again.") from error
        raise AlreadyFinished(
            f"{folder} already holds this run, finished; --overwrite fits it again"
        )
    return earlier

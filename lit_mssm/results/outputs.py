"""Keep a result that the user names a place for off the inputs, and out of any run's own files."""

from collections.abc import Iterable
from pathlib import Path

from lit_mssm.errors import InputError
from lit_mssm.results import manifest as names
from lit_mssm.results.folder import manifest_of
from lit_mssm.results.manifest import sha256


def check_output(out: Path, inputs: Iterable[str | None] = (), run: Path | None = None) -> None:
    """Raise if writing `out` would lose one of the `inputs`, a run's file or `run`'s data.

    An input is a file, a folder of files, or a family as file.py:Class.
    """
    for text in filter(None, inputs):
        source = Path(text.rpartition(":")[0] if ".py:" in text else text).expanduser()
        if _is_in(out, source):
            raise InputError(f"writing {out} would overwrite an input, {source}")
    if run is not None and _is_data_of(out, run):
        raise InputError(f"writing {out} would overwrite the data that {run} was fitted on")
    folder, name = out.resolve().parent, out.resolve().name
    found = manifest_of(folder)
    is_own = found.lists(name) if found else name == names.MODEL and out.is_file()
    if run is not None:  # by another name, or in a folder that holds the model alone
        is_own |= any(_is_in(out, path) for path in (run / names.MODEL, *_listed(run)))
    if is_own:
        raise InputError(f"{out} is one of a run's own files; give the result another name")


def check_report(out: Path, inputs: Iterable[str | None] = (), run: Path | None = None) -> None:
    """As `check_output`, except that the report of `run` may be redrawn."""
    folder = out.parent
    found = manifest_of(folder) if out.name == names.REPORT else None
    if found and run is not None and folder.samefile(run):
        found.reserve(folder, [names.REPORT])
        return
    check_output(out, inputs, run)
    if out.is_file() and out.stat().st_size and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out} exists and is no report; give a name that ends in .html")


def _listed(run: Path) -> list[Path]:
    found = manifest_of(run)
    return [path for path in found.paths(run) if path.is_file()] if found else []


def _is_in(out: Path, source: Path) -> bool:
    """Return whether `out` is an existing file that is `source`, or lies in that folder."""
    if not (out.is_file() and source.exists()):
        return False
    return out.samefile(source) or source.resolve() in out.resolve().parents


def _is_data_of(out: Path, run: Path) -> bool:
    found = manifest_of(run)
    if found is None or not out.is_file():
        return False
    source, typed = found.source or {}, found.settings.get("data", {}).get("path")
    places = [run / source["path"]] if source else []
    if typed and not source:  # it may have been typed in any folder on the way to the run
        places += [above / Path(typed).expanduser() for above in (run, *run.resolve().parents)]
    if typed:
        places.append(Path(typed).expanduser())
    is_copy = source.get("size") == out.stat().st_size and source["sha256"] == sha256(out)
    return is_copy or any(_is_in(out, place) for place in places)

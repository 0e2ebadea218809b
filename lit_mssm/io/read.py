"""The one way in for files: picks the reader from the path."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError, naming
from lit_mssm.io.formats.matlab import read_mat
from lit_mssm.io.formats.npz import read_npy, read_npz
from lit_mssm.io.formats.ts import read_ts
from lit_mssm.io.limits import check_bytes
from lit_mssm.settings.reading import ReadOptions

_read_ahead: dict[str, SeriesSet] = {}  # by the options' repr


@contextmanager
def read_ahead(options: ReadOptions) -> Iterator[SeriesSet]:
    """Read now. In the block, the first `read_series` with these options gets the same series."""
    _read_ahead[repr(options)] = read_series(options)
    try:
        yield _read_ahead[repr(options)]
    finally:
        _read_ahead.pop(repr(options), None)


def read_series(options: ReadOptions) -> SeriesSet:
    """Read and check the series at `options.path`."""
    if not options.path:
        raise InputError("no data to read: give --data.path")
    if repr(options) in _read_ahead:
        return _read_ahead.pop(repr(options))
    path = Path(options.path).expanduser()
    with naming(options.path):
        if path.is_file() and path.stat().st_size == 0:
            raise InputError("the file is empty")
        check_bytes(path.stat().st_size)
        kind = format_of(path)
        if kind == "npz":
            return read_npz(path, options)
        if kind == "npy":
            return read_npy(path, options)
        if kind == "mat":
            return read_mat(path, options)
        if kind == "ts":
            return read_ts({path.name: path.read_bytes()}, options)
        # Imported here because pandas takes a while to load.
        from lit_mssm.io.formats.folders import read_folder
        from lit_mssm.io.formats.tables import load_table
        from lit_mssm.io.layout.tables import from_table

        if kind == "folder":
            return read_folder(path, options)
        return from_table(load_table(path.read_bytes(), path.name, options), options)


def format_of(path: Path) -> str:
    """One of npz, npy, mat, ts, folder and table."""
    suffix = path.suffix.lower()
    if path.is_dir() or suffix == ".zip":
        return "folder"
    return suffix[1:] if suffix in (".npz", ".npy", ".mat", ".ts") else "table"

"""A folder or zip with one file per series, whose sub-folders are classes; or a table in parts."""

import io
import os
import re
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np
import pyarrow as pa

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError, NameNotFound, naming
from lit_mssm.io.cells import name_key
from lit_mssm.io.formats.npz import load_array
from lit_mssm.io.formats.tables import load_table, read_parquet
from lit_mssm.io.formats.ts import read_ts
from lit_mssm.io.layout.arrays import finished, floats, from_blocks, stacked
from lit_mssm.io.layout.tables import from_table
from lit_mssm.io.limits import check_bytes, reading_as
from lit_mssm.io.table import Table, joined, position_name
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import counted, listing

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", ".dta")
_NOT_DATA = re.compile(r"(.*/)?(\.|~\$|__MACOSX/|(readme|licen[cs]e)[^/]*$)", re.IGNORECASE)
# As Spark, Dask and Arrow name them.
_PART = re.compile(r"(.*/)?(part[-.]\d+|[0-9a-f]{32}-\d+)[^/]*|.*=.*/.*")


def read_folder(path: Path, options: ReadOptions) -> SeriesSet:
    parts = [file.relative_to(path).as_posix() for file in path.rglob("[!._]*.parquet")]
    has_parts = parts and all(map(_PART.fullmatch, parts))
    if path.is_dir() and (path.suffix == ".parquet" or has_parts):
        return from_table(read_parquet(path), options)
    files, notes = _folder_files(path) if path.is_dir() else _zip_files(path)
    names = list(files)
    if _suffix(names[0]) == ".ts":
        series = read_ts(files, options)
        return replace(series, notes=[f"Pooled {listing(names)}.", *notes, *series.notes])
    if len(names) == 1 and path.is_file() and _suffix(names[0]) in _TABLES:
        with naming(names[0]):
            table = load_table(files[names[0]], names[0], options)
            return from_table(table, replace(options, path=f"{path}/{names[0]}"))
    if _among(names, _TABLES) and all(re.match("([^=]*/)?part-[^/]*$", name) for name in names):
        return from_table(_joined(files, options), options)
    if options.layout not in (None, "long"):
        raise InputError("each file of a folder is one series, so --data.layout does not apply")
    ids = _ids(names)
    if _suffix(names[0]) == ".npy":
        series = _from_arrays(files, ids, options)
    else:
        series = from_table(replace(_joined(files, options), file_ids=ids), options)
    classes = [PurePosixPath(name).parent.name for name in names]
    if series.labels is None and series.all_ids == ids and len(set(classes)) > 1:
        series = replace(series, labels=[classes[row] for row in series.input_rows])
        notes.append("Took the sub-folders as labels.")
    return replace(series, notes=notes + series.notes)


def _suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def _folder_files(folder: Path) -> tuple[dict[str, bytes], list[str]]:
    names, notes = _data_files(
        (Path(parent) / name).relative_to(folder).as_posix()
        for parent, _, found in os.walk(folder)
        for name in found
    )
    check_bytes(sum((folder / name).stat().st_size for name in names))
    return {name: (folder / name).read_bytes() for name in names}, notes


def _zip_files(path: Path) -> tuple[dict[str, bytes], list[str]]:
    with reading_as("a zip file without a password"), zipfile.ZipFile(path) as archive:
        members = {
            member.filename.replace("\\", "/").removeprefix("./"): member
            for member in archive.infolist()
            if not member.is_dir()
        }
        names, notes = _data_files(members)
        check_bytes(sum(members[name].file_size for name in names))
        return {name: archive.read(members[name]) for name in names}, notes


def _data_files(found: Iterable[str]) -> tuple[list[str], list[str]]:
    """The files that hold series, with 2 before 10, and a note on the others."""
    names = sorted((name for name in found if not _NOT_DATA.match(name)), key=_natural)
    for suffixes in (".ts",), max([_TABLES, (".npy",)], key=lambda kind: len(_among(names, kind))):
        if kept := _among(names, suffixes):
            skipped = [name for name in names if _suffix(name) not in suffixes]
            note = f"Skipped {counted(len(skipped), 'file')}: {listing(skipped, 3)}."
            return kept, [note] if skipped else []
    raise InputError(f"it holds no {', '.join(_TABLES)}, .npy or .ts files")


def _among(names: list[str], suffixes: tuple[str, ...]) -> list[str]:
    return [name for name in names if _suffix(name) in suffixes]


def _natural(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name


def _ids(names: list[str]) -> list[str]:
    """The shortest form of the file names that tells them apart."""
    paths = [PurePosixPath(name) for name in names]
    for ids in [path.stem for path in paths], [str(path.with_suffix("")) for path in paths]:
        if len(set(ids)) == len(ids):
            return ids
    return names


def _from_arrays(files: dict[str, bytes], ids: list[str], options: ReadOptions) -> SeriesSet:
    if options.covariates:
        raise NameNotFound(".npy files hold values only. Use tables or a .npz for covariates.")
    arrays = []
    for name, content in files.items():
        with naming(name):
            arrays.append(floats(load_array(io.BytesIO(content), "the array"), "the array"))
    return finished(
        from_blocks(stacked(arrays, ids), None, options, ids=ids, source=options), options
    )


def _joined(files: dict[str, bytes], options: ReadOptions) -> Table:
    """All files as one long table, so that they share their columns' roles and one clock."""
    tables: list[Table] = []
    parts: dict[str, list[pa.ChunkedArray]] = {}
    for name, content in files.items():
        with naming(name):
            table = _upright(load_table(content, name, options))
            tables.append(table)
            wanted, own = tables[0].columns, {name_key(name): name for name in table.columns}
            if sorted(map(name_key, table.columns)) != sorted(map(name_key, wanted)):
                raise InputError(
                    f"its columns are {listing(list(table.columns))}, "
                    f"but those of {next(iter(files))} are {listing(list(wanted))}"
                )
            for column in wanted:
                match = column if column in table.columns else own[name_key(column)]
                parts.setdefault(column, []).append(table.columns[match])
    return replace(
        tables[0],
        columns={column: joined(pieces) for column, pieces in parts.items()},
        rows=np.concatenate([table.rows for table in tables]),
        notes=list(dict.fromkeys(note for table in tables for note in table.notes))[:5],
        files=list(files),
        file_of_row=np.repeat(np.arange(len(tables)), [len(table) for table in tables]),
    )


def _upright(table: Table) -> Table:
    """A file of one line of numbers is a series written across."""
    if table.headed or len(table) > 1:
        return table
    column = joined(list(table.columns.values()))
    return replace(table, columns={position_name(0): column}, rows=table.rows.repeat(len(column)))

"""A table from the bytes of a file, in whichever format it is."""

import gzip
import io
import re
import warnings
from pathlib import Path, PurePath

import chardet
import pandas as pd
import pyarrow as pa

from lit_mssm.errors import InputError
from lit_mssm.io.cells import name_key
from lit_mssm.io.formats.delimited import read_delimited
from lit_mssm.io.formats.encoding import decode
from lit_mssm.io.formats.excel import read_excel
from lit_mssm.io.formats.json_tables import json_frame
from lit_mssm.io.layout.frame_table import frame_table
from lit_mssm.io.limits import MAX_FILE_BYTES, check_bytes, check_size, reading_as
from lit_mssm.io.table import Table
from lit_mssm.settings.reading import ReadOptions

_UNREAD = {
    "sav zsav por": "an SPSS file. Save it as CSV or as a Stata file (.dta)",
    "rds rda rdata": "an R data file. Load it in R, and save the table with write.csv",
    "xls xlsb": "an old or password-protected Excel file. Save it as .xlsx or CSV",
    "ods numbers": "a spreadsheet of OpenDocument or Numbers. Save it as .xlsx or CSV",
    "sas7bdat xpt": "a SAS file. Export it as CSV",
    "h5 hdf5 nc": "an HDF5 or NetCDF file. Save the array as .npz, or the table as CSV",
    "feather arrow": "a Feather file. Save it as Parquet or CSV",
    "sqlite": "an SQLite database. Export the table as CSV",
    "pkl pickle pt": "a pickle, which is not loaded because it can run code. Save it as Parquet",
}


def load_table(content: bytes, name: str, options: ReadOptions) -> Table:
    """Go by the suffix, unless the content is evidently of another format."""
    content = _gunzipped(content)
    kind = chardet.detect(content, max_bytes=4096)["mime_type"] or ""
    suffix = PurePath(name.lower().removesuffix(".gz")).suffix[1:]
    if suffix == "xlsx" or kind.endswith("spreadsheetml.sheet"):
        with reading_as("an Excel workbook"):
            return read_excel(content, options)
    if suffix == "parquet" or kind.endswith("parquet"):
        return read_parquet(pa.BufferReader(content))
    if suffix == "dta":
        return _read_stata(content, options)
    try:
        text, notes = decode(content, options.encoding)
        is_json = suffix in ("json", "jsonl", "ndjson") or re.match(r'\s*(\[\s*)?\{\s*"', text)
        table = frame_table(json_frame(text), 1) if is_json else read_delimited(text, options)
    except InputError:
        if what := [what for suffixes, what in _UNREAD.items() if suffix in suffixes.split()]:
            raise InputError(f"it is {what[0]}.") from None
        raise
    table.notes[:0] = notes
    return table


def read_parquet(source: Path | pa.BufferReader) -> Table:
    """Read a file, or a folder of parts. Sub-folders such as site=007 give a column of text."""
    import pyarrow.dataset as ds

    with reading_as("a Parquet file"):
        if isinstance(source, Path):
            parts = [part.physical_schema for part in ds.dataset(source).get_fragments()]
            schema = pa.unify_schemas(parts, promote_options="permissive")
            keys = {path.name.partition("=")[0] for path in source.rglob("*=*") if path.is_dir()}
            texts = pa.schema((key, pa.string()) for key in sorted(keys - {*schema.names}))
            schema = pa.unify_schemas([schema, texts])
            data = ds.dataset(source, schema, partitioning=ds.partitioning(texts, flavor="hive"))
        else:
            data = ds.ParquetFileFormat().make_fragment(source)
            schema = data.physical_schema
        check_size(data.count_rows(), len(schema))
        frame = data.to_table(use_threads=False).to_pandas(integer_object_nulls=True)
    return frame_table(frame, 1)


def _read_stata(content: bytes, options: ReadOptions) -> Table:
    """Labelled values keep their numbers, except in inputs, where codes are no quantities."""
    with reading_as("a Stata file"), warnings.catch_warnings(action="ignore"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            sets = reader.value_labels()
            labels = {n: sets[k] for n, k in zip(frame, reader._lbllist, strict=True) if k in sets}
    wanted = set(map(name_key, [*options.inputs, *options.covariates, options.channel or ""]))
    for name in (name for name in labels if name_key(name) in wanted):
        frame[name] = pd.Categorical([labels[name].get(code, code) for code in frame[name]])
    return frame_table(frame, 1, value_labels=labels, day_numbers="stata")


def _gunzipped(content: bytes, head: int = 1 << 24) -> bytes:
    with reading_as("a gzip file"), gzip.open(io.BytesIO(content)) as file:
        try:
            file.peek(1)
        except gzip.BadGzipFile:
            return content
        if len(unpacked := file.read(head)) < head:
            return unpacked
        check_bytes(file.seek(MAX_FILE_BYTES + 1))  # which counts the bytes and keeps none
        file.seek(0)
        return file.read()

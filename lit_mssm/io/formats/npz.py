"""NumPy's .npz and .npy files. Nothing in them is ever unpickled."""

import math
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from lit_mssm.data.left_out import without_empty
from lit_mssm.data.levels import COVARIATE_PREFIX, covariate_fields
from lit_mssm.data.recorded import with_times
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError, NameNotFound, UnevenTimes
from lit_mssm.io.cells import blanked
from lit_mssm.io.layout.arrays import Block, as_block, finished, from_blocks, numbered
from lit_mssm.io.limits import check_bytes, check_size, reading_as
from lit_mssm.io.marks import blank_marks
from lit_mssm.io.names import is_time_name, unused_covariates_note
from lit_mssm.settings.reading import RECORDED, ReadOptions
from lit_mssm.wording import listing

TIMES = "recorded_times"  # the array that holds them, without a flag


def read_npy(path: Path, options: ReadOptions) -> SeriesSet:
    if options.inputs or options.label or options.id or options.time or options.covariates:
        raise NameNotFound(
            "a .npy file holds values only. Use .npz for inputs, labels, ids, times and covariates."
        )
    with path.open("rb") as file:
        values = as_block(load_array(file, "the array"), "the array")
    return finished(from_blocks(values, None, options, source=options), options)


def load_array(file: IO[bytes], what: str) -> NDArray[Any]:
    """Load one array, if its header shows numbers or text within the limits."""
    with reading_as("in NumPy's format"):
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise InputError(
                f"{what} holds Python objects, which are not loaded because they can run code. "
                "Save numbers padded with NaN, and text with .astype(str)."
            )
        check_size(math.prod(shape), 1)
        check_bytes(math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def read_npz(path: Path, options: ReadOptions) -> SeriesSet:
    with path.open("rb") as file, reading_as("a .npz file"), zipfile.ZipFile(file) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        return NamedArrays(names, partial(_load_member, archive)).series(options)


def _load_member(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    with archive.open(f"{name}.npy") as file:
        return load_array(file, f"the array {name!r}")


class NamedArrays:
    """The arrays of one file, which `loader` gives by name."""

    def __init__(self, names: list[str], loader: Callable[[str], NDArray[Any]]) -> None:
        self.names, self.loader = names, cache(loader)

    def series(self, options: ReadOptions) -> SeriesSet:
        if options.step not in (None, RECORDED):
            raise InputError("arrays are evenly spaced: --data.step is for tables")
        time = options.time or self.default(TIMES, options)
        if time and options.step is None:
            raise UnevenTimes.because(
                f"arrays are evenly spaced, or else keep their times as recorded ({time[0]!r})."
            )
        options, covariates = replace(options, time=time), options.covariates
        label = options.label or next(iter(self.default("label", options)), None)
        chosen = replace(
            options,
            values=options.values or self.default_values(options),
            inputs=options.inputs or self.default("inputs", options),
            id=options.id or self.default("id", options),
            label=label,
        )
        if label in chosen.values + chosen.inputs + covariates:
            raise InputError(
                f"the label {label!r} cannot also be a channel or an input, nor a covariate"
            )
        values, channels = self.block(chosen.values)
        inputs, input_names = self.block(chosen.inputs) if chosen.inputs else (None, [])
        named = len(chosen.values) == len(channels) > 1
        if chosen.values == ["y"] and "channels" in self.names:
            channels, named = self.texts("channels", len(channels)), True
        if chosen.inputs == ["inputs"]:
            input_names = self.texts("input_names", len(input_names), optional=True)
        count = values.shape[0]
        id_parts = [self.texts(name, count) for name in chosen.id]
        guessed = not options.values and chosen.values != ["y"]
        columns = {name: self.covariate(name, count, options) for name in covariates}
        notes = [f"Took the array {chosen.values[0]!r} as the values."] if guessed else []
        taken = {*chosen.values, *chosen.inputs, *chosen.id, *options.ignore, label}
        if not covariates:
            notes += unused_covariates_note([name for name in self.names if name not in taken])
        series = from_blocks(
            values,
            inputs,
            options,
            self.lengths(values),
            ids=["/".join(parts) for parts in zip(*id_parts, strict=True)] or None,
            channels=channels,
            input_names=input_names or None,
            labels=self.texts(label, count) if label else None,
            notes=notes,
            named=named,
            source=chosen,
            **covariate_fields(columns),
        )
        return finished(self.timed(series, values.shape, options) if time else series, options)

    def timed(self, series: SeriesSet, shape: tuple[int, int], options: ReadOptions) -> SeriesSet:
        given, series = self.load(name := options.time[0]), without_empty(series)
        if given.dtype.kind not in "iufM" or given.shape not in (shape, shape[1:]):
            raise InputError(
                f"the array {name!r} must hold numbers or dates, shaped {shape} or {shape[1:]}"
            )
        moments = np.broadcast_to(given, shape)[series.input_rows[series.owners], series.steps]
        moments = moments.astype("M8[us]" if given.dtype.kind == "M" else float)
        wrong = np.isnan(moments) | (np.r_[False, moments[1:] < moments[:-1]] & (series.steps > 0))
        if wrong.any():
            row, step = series.input_rows[series.owners[wrong][0]], series.steps[wrong][0]
            raise InputError(
                f"in {name!r}, the time of series {row} at step {step} (from 0) is missing, or "
                "earlier than the one before"
            )
        return with_times(series, moments, options)

    def covariate(self, name: str, size: int, options: ReadOptions) -> NDArray[Any]:
        marked = COVARIATE_PREFIX * (COVARIATE_PREFIX + name in self.names) + name
        column = self.vector(marked, size)
        if column.dtype.kind not in "biufUS":
            raise InputError(f"the covariate {name!r} must hold numbers or text")
        if column.dtype.kind in "US":
            return np.array(blanked(self.texts(marked, size), options.missing))
        numbers = blank_marks(column.astype(np.float64), options.missing)
        return numbers.astype(object) if name in (options.categorical or ()) else numbers

    def default(self, name: str, options: ReadOptions) -> list[str]:
        taken = [*options.values, *options.inputs, *options.ignore, options.label]
        return [name] if name in self.names and name not in taken else []

    def default_values(self, options: ReadOptions) -> list[str]:
        taken = {"label", "id", "lengths", "inputs", options.label, *options.id, *options.inputs}
        taken |= {*options.time, *options.covariates}
        free = [name for name in self.names if name not in taken.union(options.ignore)]
        if "y" in free and self.holds_series("y"):
            return ["y"]
        # Beside a matrix X, a vector y holds classes.
        blocks = [name for name in free if self.holds_series(name)] if len(free) > 1 else free
        if len(blocks) == 1 or "y" in free:
            return blocks if len(blocks) == 1 else ["y"]
        raise InputError(
            f"it has no array 'y'. Its arrays are {listing(self.names) or 'none'}. "
            "Name the observed one with --data.values."
        )

    def holds_series(self, name: str) -> bool:
        array = self.load(name)
        return array.dtype == object or (array.ndim > 1 and array.size > len(array))

    def load(self, name: str) -> NDArray[Any]:
        if name not in self.names:
            raise NameNotFound(f"it has no array {name!r}. Its arrays are {listing(self.names)}.")
        return self.loader(name)

    def block(self, names: list[str]) -> tuple[Block, list[str]]:
        blocks = [as_block(self.upright(self.load(name)), f"the array {name!r}") for name in names]
        columns = []
        for name, (rows, lengths) in zip(names, blocks, strict=True):
            if not np.array_equal(lengths, blocks[0].lengths):
                raise InputError(f"the arrays {names[0]!r} and {name!r} differ in (series, time)")
            columns += numbered(name, rows.shape[1])
        check_size(len(blocks[0].rows), len(columns))
        return Block(np.hstack([block.rows for block in blocks]), blocks[0].lengths), columns

    def upright(self, array: NDArray[Any]) -> NDArray[Any]:
        """Swap the first two axes if a vector of times shows that time is the first."""
        sizes = {self.load(name).size for name in self.names if is_time_name(name.rstrip("s"))}
        is_turned = array.ndim > 1 and array.shape[0] in sizes and array.shape[1] not in sizes
        return array.swapaxes(0, 1) if is_turned else array

    def vector(self, name: str, size: int) -> NDArray[Any]:
        array = self.load(name)
        if array.shape not in ((size,), (size, 1)):
            raise InputError(f"the array {name!r} must be shaped ({size},), not {array.shape}")
        return array.reshape(size)

    def texts(self, name: str, size: int, optional: bool = False) -> list[str]:
        if optional and name not in self.names:
            return []
        array = self.vector(name, size)
        if array.dtype.kind == "f":
            return [str(number).removesuffix(".0") for number in array]
        return list(array.astype(str).tolist())

    def lengths(self, values: Block) -> NDArray[np.int64] | None:
        if "lengths" not in self.names:
            return None
        lengths = self.vector("lengths", len(values.lengths))
        if (wrong := ~((lengths >= 1) & (lengths <= values.lengths) & (lengths % 1 == 0))).any():
            raise InputError(
                f"'lengths' must hold whole numbers from 1 to {values.lengths.max()}, "
                f"but series {wrong.argmax()} has {lengths[wrong.argmax()]}"
            )
        return lengths.astype(np.int64)

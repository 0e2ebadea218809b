"""NumPy's .npz and .npy files. Nothing in them is ever unpickled."""

import math
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.checks import (
    MAX_CELLS,
    NameNotFound,
    UnevenTimes,
    check_bytes,
    check_size,
    listing,
)
from lit_mssm.io.layout.arrays import COVARIATE_PREFIX, as_block, blank_marks, from_blocks, numbered
from lit_mssm.io.layout.covariates import covariate_fields, unused_covariates_note
from lit_mssm.io.options import RECORDED, ReadOptions
from lit_mssm.io.times.recorded import fields_of_array

TIMES = "recorded_times"  # the array that holds them, without a flag
_DAMAGE = (ValueError, EOFError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error)


def read_npy(path: Path, options: ReadOptions) -> SeriesSet:
    if options.inputs or options.label or options.id or options.time or options.covariates:
        raise NameNotFound(
            "a .npy file holds values only. Use .npz for inputs, labels, ids, times and covariates."
        )
    with path.open("rb") as file:
        values = as_block(load_array(file, "the array"), "the array", options.missing)
    return from_blocks(values, source=options)


def load_array(file: IO[bytes], what: str) -> NDArray[Any]:
    try:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise InputError(
                f"{what} holds Python objects, which are not loaded because they can run code. "
                "Save numbers padded with NaN, and text with .astype(str)."
            )
        if math.prod(shape) > MAX_CELLS:
            raise InputError(f"{what} is shaped {shape}, past the limit of {MAX_CELLS:,} values")
        check_bytes(math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{what} is damaged, or not in NumPy's format ({error})") from error


def read_npz(path: Path, options: ReadOptions) -> SeriesSet:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            return NamedArrays(names, partial(_load_member, archive)).series(options)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it is damaged, or not a .npz file ({error})") from error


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
        values, channels = self.block(chosen.values, options)
        inputs, input_names = self.block(chosen.inputs, options) if chosen.inputs else (None, [])
        named = len(chosen.values) == len(channels) > 1
        if chosen.values == ["y"] and "channels" in self.names:
            channels, named = self.texts("channels", len(channels)), True
        if chosen.inputs == ["inputs"]:
            input_names = self.texts("input_names", len(input_names), optional=True)
        id_parts = [self.texts(name, len(values)) for name in chosen.id]
        guessed = not options.values and chosen.values != ["y"]
        lengths = self.lengths(values)
        columns = {name: self.covariate(name, len(values), options) for name in covariates}
        notes = [f"Took the array {chosen.values[0]!r} as the values."] if guessed else []
        taken = {*chosen.values, *chosen.inputs, *chosen.id, *options.ignore, label}
        if not covariates:
            notes += unused_covariates_note([name for name in self.names if name not in taken])
        return from_blocks(
            values,
            inputs,
            lengths,
            ids=["/".join(parts) for parts in zip(*id_parts, strict=True)] or None,
            channels=channels,
            input_names=input_names or None,
            labels=self.texts(label, len(values)) if label else None,
            notes=notes,
            named=named,
            source=chosen,
            incomplete=options.incomplete,
            **(fields_of_array(self.load(time[0]), values, lengths, options) if time else {}),
            **covariate_fields(columns),
        )

    def covariate(self, name: str, size: int, options: ReadOptions) -> NDArray[Any]:
        marked = COVARIATE_PREFIX + name
        column = self.vector(marked if marked in self.names else name, size)
        if column.dtype.kind not in "biufUS":
            raise InputError(f"the covariate {name!r} must hold numbers or text")
        is_text = column.dtype.kind in "US"
        if is_text:
            return column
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

    def block(
        self, names: list[str], options: ReadOptions
    ) -> tuple[NDArray[np.float64], list[str]]:
        blocks: list[NDArray[np.float64]] = []
        columns: list[str] = []
        for name in names:
            block = as_block(self.load(name), f"the array {name!r}", options.missing)
            if blocks and block.shape[:2] != blocks[0].shape[:2]:
                raise InputError(
                    f"the arrays {names[0]!r} and {name!r} differ in (series, time): "
                    f"{blocks[0].shape[:2]} and {block.shape[:2]}"
                )
            blocks.append(block)
            columns += numbered(name, block.shape[2])
            check_size(block.shape[0], block.shape[1], len(columns))
        return (blocks[0] if len(blocks) == 1 else np.concatenate(blocks, 2)), columns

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

    def lengths(self, values: NDArray[np.float64]) -> NDArray[np.int64] | None:
        """The stated lengths. Whatever pads `values` beyond them is blanked."""
        if "lengths" not in self.names:
            return None
        lengths, steps = self.vector("lengths", len(values)), np.arange(values.shape[1])
        if (wrong := ~np.isin(lengths, steps + 1)).any():
            raise InputError(
                f"'lengths' must hold whole numbers from 1 to {len(steps)}, "
                f"but series {wrong.argmax()} has {lengths[wrong.argmax()]}"
            )
        values[steps >= lengths[:, None]] = np.nan
        return lengths.astype(np.int64)

"""Run a traced particle filter on the CPU, with the series shared among threads."""

import atexit
import ctypes
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lit_mssm.kernels.cpu import machine_code
from lit_mssm.kernels.cpu.stages import STAGES, Plan, StageWriter, lanes_for
from lit_mssm.kernels.program import Filter, FilterArrays
from lit_mssm.runtime.cores import in_threads

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_int64] * 17)
_compiling: dict[bool, subprocess.Popen] = {}


def row_length(program: Filter, n_particles: int) -> int:
    return n_particles + -n_particles % lanes_for(program)


def run(
    program: Filter, inputs: Sequence[tuple[Tensor, Sequence[int]]], arrays: FilterArrays, seed: int
) -> None:
    """Fill the `arrays` from the `inputs`, which come with their strides."""
    n_series, n_kept, size, width = arrays.states.shape
    n_steps, dtype = arrays.shifts.shape[1], arrays.states.dtype
    loop = _loop(dtype == torch.float64)
    stages = machine_code.addresses(
        program.digest, STAGES, lambda: StageWriter(program, lanes_for(program)).text()
    )
    stages[1] *= program.averaged is not None
    frame = [seed, program.constants_on(arrays.states.device).data_ptr(), width]
    frame += [n for tensor, strides in inputs for n in (tensor.data_ptr(), *strides)]
    sizes = [arrays.n_particles, width, size, n_steps, n_kept]
    shared = [*(torch.tensor(part) for part in (sizes, stages, frame)), *arrays[1:]]
    n_scratch = program.kept("plan", partial(Plan, program)).scratch_size(width)

    def work(first: int, end: int) -> None:
        own = [np.empty(count) for count in (1, 1, n_scratch, width, width)]
        result, exception, *spaces = (part.ctypes.data for part in own)
        loop(result, exception, first, end, *map(Tensor.data_ptr, shared), *spaces)

    in_threads(work, n_series, nanoseconds=n_steps * width * len(program.nodes) / 10)


def compile_ahead(dtype: torch.dtype) -> None:
    """Have another process compile the loop, unless the cache holds it. That takes seconds."""
    is_double = dtype == torch.float64
    if is_double in _compiling or machine_code.cached(_name(is_double)) is not None:
        return
    command = [sys.executable, "-m", "lit_mssm.kernels.cpu.filter_loop", _name(is_double)]
    with suppress(OSError):  # without a cache there would be nowhere to leave the result
        machine_code.path_of(_name(is_double))
        nothing, root = subprocess.DEVNULL, Path(__file__).parents[3]
        process = subprocess.Popen(command, cwd=root, stdin=nothing, stdout=nothing, stderr=nothing)
        _compiling[is_double] = process
        atexit.register(process.wait)


def _name(is_double: bool) -> str:
    return "double" if is_double else "single"


def _loop(is_double: bool) -> Callable[..., int]:
    def write() -> str:
        from lit_mssm.kernels.cpu.filter_loop import intermediate_code

        return intermediate_code(is_double)

    if is_double in _compiling:
        _compiling[is_double].wait()
    return _SIGNATURE(*machine_code.addresses(_name(is_double), ["filter_series"], write))

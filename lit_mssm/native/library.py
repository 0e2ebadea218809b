"""Compile C, keep it on disk, and call it."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_mssm.errors import FitWarning
from lit_mssm.native.program import Program

SWITCH = "LIT_MSSM_COMPILE"  # 0 leaves everything to torch
_FOLDER = Path(__file__).parent
_LOOPS = '#include "particles.c"'


def is_available() -> bool:
    return os.environ.get(SWITCH) != "0" and compiled(_LOOPS) is not None


def loops_for(
    file: str, x: Tensor, dtype: torch.dtype, sizes: dict[str, int]
) -> ctypes.CDLL | None:
    """`file` with its `sizes` defined, if it can be compiled and `x` is on the CPU in `dtype`."""
    if type(x) is not Tensor or not x.is_cpu or x.dtype != dtype or os.environ.get(SWITCH) == "0":
        return None
    definitions = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
    return compiled(f'{definitions}#include "{file}"', wide=True)


def run_on_series(
    name: str,
    program: Program,
    normals: Tensor,
    shape: tuple[int, int],
    *arguments: Tensor | int | None,
) -> None:
    """Call a function of `particles.c` on every series, with torch's threads and generator.

    Each series has a random stream of its own, so the threads change no result.

    Args:
        name: Of the function.
        program: One whose code `compiled` has taken.
        normals: The table of `distributions.noise`.
        shape: The numbers of series and of particles.
        arguments: The function's own. Tensors must be contiguous.
    """
    function, seed = getattr(compiled(_LOOPS), name), int(torch.randint(2**62, ()))
    stages = ctypes.addressof(ctypes.c_char.in_dll(compiled(program.code), "stages"))  # type: ignore[arg-type]
    n_series, width = shape[0], shape[1] + -shape[1] % 4

    def for_share(*series: int) -> tuple[Any, ...]:
        rows = torch.zeros(program.n_rows, width, dtype=torch.float64)
        machine = stages, rows, program.scalars.copy(), program.sources, width, normals, seed
        return *machine, *series, *arguments

    call_in_threads(function, n_series, for_share)


def call_in_threads(
    function: Callable[..., int], n_items: int, arguments: Callable[[int, int], Sequence[Any]]
) -> list[Sequence[Any]]:
    """Share the items among torch's threads. Returns the `arguments(first, last)` of each call."""
    count = max(1, min(torch.get_num_threads(), n_items))
    calls = [arguments(*ends) for ends in pairwise(n_items * n // count for n in range(count + 1))]

    def work(call: Sequence[Any]) -> int:
        return function(*map(_word, call))

    with ThreadPoolExecutor(count) as pool:
        others = pool.map(work, calls[1:])
        if any([work(calls[0]), *others]):
            raise MemoryError
    return calls


def _word(value: Tensor | np.ndarray | int | None) -> ctypes.c_int64:
    if isinstance(value, Tensor):
        assert value.is_contiguous()
        return ctypes.c_int64(value.data_ptr())
    return ctypes.c_int64(value.ctypes.data if isinstance(value, np.ndarray) else value or 0)


@cache
def compiled(code: str, wide: bool = False) -> ctypes.CDLL | None:
    """Return the loaded code, or None without a C compiler or a cache to write to.

    With `wide` it uses vectors of 512 bits, where the processor has them.
    """
    if os.name != "posix" or sys.maxsize < 2**32:
        return None
    command = shlex.split(os.environ.get("CC") or "cc")
    command += ["-O3", "-shared", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
    capability = torch.backends.cpu.get_cpu_capability()
    if capability in ("AVX2", "AVX512"):
        command += "-mavx2", "-mfma"
    if wide and capability == "AVX512":
        command += "-mavx512f", "-mprefer-vector-width=512"

    # Machines of several kinds may share a home folder.
    facts = code, command, platform.machine(), platform.system(), platform.libc_ver()
    parts = [path.read_bytes() for path in sorted(_FOLDER.glob("*.[ch]"))]
    digest = hashlib.sha256(b"".join([repr(facts).encode(), *parts])).hexdigest()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    kept = Path(home, "lit_mssm", f"{digest[:24]}.so")
    with suppress(OSError):
        return ctypes.CDLL(str(kept))
    if not shutil.which(command[0]):
        return None
    try:
        kept.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=kept.parent) as scratch:
            built = Path(scratch, kept.name)
            words = [*command, "-I", str(_FOLDER), "-x", "c", "-", "-o", str(built), "-lm"]
            subprocess.run(words, input=code.encode(), check=True, capture_output=True)
            built.replace(kept)
        return ctypes.CDLL(str(kept))
    except subprocess.SubprocessError:
        return None
    except OSError as error:
        cause = f"Compiled loops cannot be kept in {kept.parent} ({error})"
        advice = "so torch does the work, more slowly. Set XDG_CACHE_HOME to another folder."
        warnings.warn(f"{cause}, {advice}", FitWarning, stacklevel=1)
        return None

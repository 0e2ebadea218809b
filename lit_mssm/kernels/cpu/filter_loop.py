"""The particle filter's loop over time, in numba. `inference.smc.step` has its equations.

It is compiled once for all families, since it calls their `stages` by address. Only the process
that compiles it imports this module; others load the machine code.
"""

import math
import sys
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import carray, types
from numba.extending import intrinsic

from lit_mssm.kernels.cpu.machine_code import object_code

IMPOSSIBLE = -1e30
BEGIN, AVERAGED, MASS, MOVE = range(4)
ONE = 2**32  # a particle's expected number of children is counted in whole parts of this

# With nothing allocated and no exceptions, the code calls nothing but the C library.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
_careful = numba.njit(forceinline=True, **_OPTIONS)
_quick = numba.njit(forceinline=True, fastmath=True, **_OPTIONS)


def _call_stage(context: Any, address: Any, arguments: Any) -> Any:
    """Call a function of `stages` with a tuple of numbers and arrays."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
        passed = [builder.extract_value(values[1], at) for at in range(len(arguments))]
        passed = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(arguments, passed, strict=True)
        ]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)

    return types.void(address, arguments), write


call_stage: Any = intrinsic(_call_stage)


@_quick
def _exp(x: np.float32) -> np.float32:
    """Return exp(x) for x from -40 to 0. The C library's would take one number at a time."""
    count = np.floor(x * np.float32(1 / math.log(2)) + np.float32(0.5))
    rest, series = x - count * np.float32(math.log(2)), np.float32(1)
    for order in range(6, 0, -1):
        series = np.float32(1) + series * rest * np.float32(1 / order)
    return series * np.int32(np.int32(np.int32(count) + 127) << 23).view(np.float32)


@_careful
def _add(logs: np.ndarray, extra: np.ndarray, n: int) -> None:
    """Add to `extra`. A particle whose weight is not a number counts as impossible."""
    for i in range(n):
        total = logs[i] + extra[i]
        extra[i] = total if abs(total) < np.float32(-IMPOSSIBLE) else np.float32(IMPOSSIBLE)


@_quick
def _exponentiate(logs: np.ndarray, weights: np.ndarray, n: int) -> tuple[Any, Any]:
    """Set the weights to exp(logs - top). Returns their sum and the top."""
    top, total = logs[0], np.float32(0)
    for i in range(n):
        top = max(top, logs[i])
    for i in range(n):
        weights[i] = _exp(max(np.float32(logs[i] - top), np.float32(-40)))
        total += weights[i]
    return total, top


@_careful
def _weigh(logs: np.ndarray, extra: np.ndarray, weights: np.ndarray, n: int) -> tuple[float, float]:
    """Leave exp(logs + extra) in `weights`, up to a factor. Returns their sum and the log mean."""
    _add(logs, extra, n)
    total, top = _exponentiate(extra, weights, n)
    return total, top + math.log(total / n)


@_quick
def _resample(
    weights: np.ndarray,
    total: float,
    shift: float,
    kept: int,
    marks: np.ndarray,
    parents: np.ndarray,
    n: int,
) -> int:
    """Resample systematically. A particle that is `kept` gets a child, whose index is returned."""
    scale, child = n / np.float64(total), -1
    if kept >= 0:
        lower = 0.0
        for i in range(kept):
            lower += weights[i]
        position = (lower + weights[kept] * shift) * scale
        child = min(int(position), n - 1)
        shift = max(child + 1 - position, 0.0)
    for i in range(n):
        marks[i] = 0
    level, factor = np.int64(shift * ONE), np.float32(scale * ONE)
    for i in range(n - 1):  # mark where the children of each next particle begin
        level += np.int64(weights[i] * factor)
        if level >= n * ONE:
            break
        marks[np.uint64(level) >> np.uint64(32)] = i + 1
    parent = marks[0]
    for i in range(n):  # on floats, since the maximum of integers would be compiled to a branch
        parents[i] = parent = max(parent, marks[i])
    for i in range(n, len(parents)):
        parents[i] = 0
    if kept >= 0:
        parents[child] = kept
    return child


def filter_series(
    first: int,
    end: int,
    sizes: Any,
    stages: Any,
    frame: Any,
    lengths: Any,
    followers: Any,
    shifts: Any,
    states: Any,
    ancestors: Any,
    log_weights: Any,
    log_likelihoods: Any,
    scratch: Any,
    extra: Any,
    weights: Any,
) -> None:
    """Filter some series on from their first step. `program.FilterArrays` has the shapes."""
    n, width, size, n_steps, n_kept = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4]
    states = carray(states, (end, n_kept, size * width))
    ancestors = carray(ancestors, (end, n_kept, width))
    log_weights = carray(log_weights, (end, n_kept, width))
    extra, weights = carray(extra, width), carray(weights, width)
    for series in range(first, end):
        follower, row = followers[series], 0
        for time in range(1, n_steps):
            before, logs = states[series, row], log_weights[series, row]
            row = row + 1 if row + 1 < n_kept else 0
            now, new_logs, parents = (
                states[series, row],
                log_weights[series, row],
                ancestors[series, row],
            )
            if time >= lengths[series]:  # past its end, a series' particles stand still
                for i in range(size * width):
                    now[i] = before[i]
                for i in range(width):
                    new_logs[i], parents[i] = logs[i], i
                continue
            place, average = (frame, series, time, scratch, before, now), 0.0
            if time == 1:
                call_stage(stages[BEGIN], (*place, extra, parents, follower, average))
            if stages[AVERAGED]:
                call_stage(stages[AVERAGED], (*place, extra, parents, follower, average))
                average = _weigh(logs, extra, weights, n)[1]
                for i in range(n):
                    extra[i] = 0
                average -= _weigh(logs, extra, weights, n)[1]
            call_stage(stages[MASS], (*place, extra, parents, follower, average))
            total, log_mean = _weigh(logs, extra, weights, n)
            log_likelihoods[series] += log_mean
            shift = np.float64(shifts[series * n_steps + time])
            follower = _resample(weights, total, shift, follower, extra, parents, n)
            call_stage(stages[MOVE], (*place, new_logs, parents, follower, average))


def intermediate_code(is_double: bool) -> str:
    """Return the loop as numba has optimised it, under the name `filter_series`.

    As any function of numba's, it first takes two addresses, for its result and for an exception.
    """
    long, single, double = types.int64, types.float32, types.float64
    real = double if is_double else single
    arrays = (
        long,
        long,
        long,
        long,
        long,
        single,
        real,
        types.int16,
        real,
        double,
        long,
        real,
        single,
    )
    signature = types.void(long, long, *map(types.CPointer, arrays))
    function = numba.cfunc(signature, **_OPTIONS)(filter_series)
    module = binding.parse_assembly(function.inspect_llvm())
    # The wrapper for C callers and the counting of references would need numba to be loaded.
    for other in module.functions:
        if not other.is_declaration and f"cfunc.{other.name}" != function.native_name:
            other.linkage = "internal"
    module.get_function(function.native_name.removeprefix("cfunc.")).name = "filter_series"
    return str(module)


if __name__ == "__main__":  # as `particles.compile_ahead` runs it
    object_code(sys.argv[1], lambda: intermediate_code(sys.argv[1] == "double"))

"""A scan on the CPU: a few series at a time, one in each lane of a vector."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from llvmlite import ir
from torch import Tensor

from lit_mssm.kernels.arguments import Lanes
from lit_mssm.kernels.cpu.machine_code import addresses
from lit_mssm.kernels.cpu.writer import LONG, N_LANES, TYPES, WORD, VectorWriter
from lit_mssm.kernels.graph import Node
from lit_mssm.kernels.program import Scan
from lit_mssm.kernels.writing import write_scan
from lit_mssm.runtime.cores import in_threads

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
# The frame goes on with these, then each input's address and four strides, and the results.
_N_LANES, _N_INNER, _N_STEPS, _INPUTS = range(2, 6)


def run(
    scan: Scan,
    lanes: Lanes,
    inputs: Sequence[tuple[Tensor, Sequence[int]]],
    results: Sequence[Tensor],
    seed: int,
) -> None:
    """Fill the `results` from the `inputs`, which come with their strides."""
    (address,) = addresses(scan.digest, ["scan"], lambda: _ScanWriter(scan).text())
    numbers = [seed, scan.constants_on(results[0].device).data_ptr(), lanes.count, *lanes[1:]]
    numbers += [n for tensor, strides in inputs for n in (tensor.data_ptr(), *strides)]
    frame = np.array(numbers + [result.data_ptr() for result in results], np.int64)
    function, start = _SIGNATURE(address), frame.ctypes.data
    in_threads(
        lambda first, end: function(start, first * N_LANES, end * N_LANES),
        -(-lanes.count // N_LANES),
        nanoseconds=lanes.n_steps * len(scan.nodes),
    )


class _ScanWriter(VectorWriter):
    """Lanes past the last series repeat it, so they read and write the same as it does."""

    program: Scan

    def text(self) -> str:
        with self.function("scan", LONG, LONG) as share, self.counting(*share, N_LANES) as first:
            builder, last = self.builder, self.builder.sub(self.field(_N_LANES), LONG(1))
            lanes = [builder.add(first, LONG(lane)) for lane in range(N_LANES)]
            self.lanes = [builder.select(builder.icmp_signed("<", n, last), n, last) for n in lanes]
            n_inner, self.time = self.field(_N_INNER), LONG(0)
            places = [(builder.udiv(n, n_inner), builder.urem(n, n_inner)) for n in self.lanes]
            self.starts = [
                [
                    self.linear(
                        (outer, self._stride(position, 0)), (inner, self._stride(position, 1))
                    )
                    for outer, inner in places
                ]
                for position in range(len(self.program.inputs))
            ]
            write_scan(self, self.program, self._each_step(), self._store)
        return str(self.module)

    def _stride(self, position: int, axis: int) -> ir.Value:
        return self.field(_INPUTS + 5 * position + 1 + axis)

    @contextmanager
    def _each_step(self) -> Iterator[None]:
        builder, n_steps = self.builder, self.field(_N_STEPS)
        with self.counting(LONG(0), n_steps) as count:
            backwards = builder.sub(builder.sub(n_steps, LONG(1)), count)
            self.time = backwards if self.program.reverse else count
            self.counters = self.joined(self.lanes), self.splat(self.time), self.splat(LONG(0))
            yield

    def load(self, position: int, entry: int, offset: Node | None = None) -> ir.Value:
        builder, kind = self.builder, TYPES[self.program.inputs[position].dtype]
        strides = self._stride(position, 2), self._stride(position, 3)
        common = self.linear(*zip((self.time, LONG(entry)), strides, strict=True))
        base = self.at(self.field(_INPUTS + 5 * position), common, kind)
        places = [self.at(base, start, kind) for start in self.starts[position]]
        if offset is not None:
            columns = builder.fptosi(self.code(offset), self.vector(WORD))
            places = [
                self.at(place, builder.extract_element(columns, WORD(lane)), kind)
                for lane, place in enumerate(places)
            ]
        return self.gathered(places, kind)

    def _store(self, position: int, entry: int, value: Node) -> None:
        builder, result = self.builder, self.program.results[position]
        kind, size = TYPES[result.dtype], LONG(len(result.nodes))
        time, n_steps = (self.time, self.field(_N_STEPS))
        if result.kind != "steps":
            time, n_steps = LONG(0), LONG(1)
        base = self.field(_INPUTS + 5 * len(self.program.inputs) + position)
        base, stride = self.at(base, self.linear((time, size)), kind), builder.mul(n_steps, size)
        for lane, number in enumerate(self.lanes):
            place = self.at(self.at(base, builder.mul(number, stride), kind), LONG(entry), kind)
            builder.store(builder.extract_element(self.code(value), WORD(lane)), place)

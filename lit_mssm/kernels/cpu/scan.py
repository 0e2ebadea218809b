"""A scan on the CPU: a few series at a time, one in each lane of a vector."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from llvmlite import ir
from torch import Tensor

from lit_mssm.kernels.arguments import Lanes
from lit_mssm.kernels.cpu.machine_code import addresses
from lit_mssm.kernels.cpu.writer import LONG, POINTER, TYPES, WORD, VectorWriter, real
from lit_mssm.kernels.graph import Node
from lit_mssm.kernels.program import Scan
from lit_mssm.kernels.writing import write_scan
from lit_mssm.runtime.cores import in_threads

N_LANES = 8
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
# The frame goes on with these, then each input's address and four strides, and the results.
_N_LANES, _N_OUTER, _N_INNER, _N_STEPS, _INPUTS = range(2, 7)


def run(
    scan: Scan,
    lanes: Lanes,
    inputs: Sequence[tuple[Tensor, Sequence[int]]],
    results: Sequence[Tensor],
    seed: int,
) -> None:
    """Fill the `results` from the `inputs`, which come with their strides."""
    (address,) = addresses(scan.digest, ["scan"], lambda: _ScanWriter(scan, N_LANES).text())
    numbers = [seed, scan.constants_on(results[0].device).data_ptr(), lanes.count, *lanes]
    numbers += [n for tensor, strides in inputs for n in (tensor.data_ptr(), *strides)]
    frame = np.array(numbers + [result.data_ptr() for result in results], np.int64)
    function, start = _SIGNATURE(address), frame.ctypes.data
    in_threads(
        lambda first, end: function(start, first * N_LANES, end * N_LANES),
        -(-lanes.count // N_LANES),
        nanoseconds=lanes.n_steps * len(scan.nodes),
    )


class _ScanWriter(VectorWriter):
    """Lanes past the last series repeat it, so they read and write the same as it does.

    Small functions move the numbers between the tensors and buffers of whole vectors. Written out
    at each use, they would take ten times as long to compile as the arithmetic does.
    """

    program: Scan

    def text(self) -> str:
        scan = self.program
        self._write_locate()
        for dtype in sorted({source.dtype for source in scan.inputs}, key=str):
            self._write_gather(dtype)
        for dtype in sorted({result.dtype for result in scan.results}, key=str):
            self._write_scatter(dtype)
        with self.function("scan", LONG, LONG) as (a, b), self.counting(a, b, N_LANES) as first:
            builder, last = (
                self.builder,
                self.splat(self.builder.sub(self.field(_N_LANES), LONG(1))),
            )
            lanes = builder.add(self.splat(first), self.vector(LONG)([*range(N_LANES)]))
            lanes = builder.select(builder.icmp_signed("<", lanes, last), lanes, last)
            n_outer, n_inner = (self.splat(self.field(at)) for at in (_N_OUTER, _N_INNER))
            outer, inner = builder.urem(lanes, n_outer), builder.udiv(lanes, n_outer)
            self.lanes, self.time = builder.add(builder.mul(outer, n_inner), inner), LONG(0)
            self.numbers, places = self._buffer(self.lanes), self._buffer(outer, inner)
            self.starts, self.buffers = {}, dict[tuple[int, Node | None], ir.Value]()
            read = {scan.places[node][0] for node in scan.nodes if node in scan.places}
            for position in sorted({*range(scan.n_carried), *read}):
                self.starts[position] = self.allocated(self.vector(LONG))
                self._call("locate", self.starts[position], places, self._source(position))
            write_scan(self, scan, self._each_step(), self._store)
        return str(self.module)

    @contextmanager
    def _each_step(self) -> Iterator[None]:
        builder, n_steps, self.buffers = self.builder, self.field(_N_STEPS), {}
        with self.counting(LONG(0), n_steps) as count:
            backwards = builder.sub(builder.sub(n_steps, LONG(1)), count)
            self.time = backwards if self.program.reverse else count
            self.counters = self.lanes, self.splat(self.time), self.splat(LONG(0))
            yield

    def load(self, position: int, entry: int, offset: Node | None = None) -> ir.Value:
        builder, source, key = self.builder, self.program.inputs[position], (position, offset)
        kind = self.vector(real(source.nodes[0].is_double))
        if key not in self.buffers:
            starts = self.starts[position]
            if offset is not None:
                columns = builder.fptosi(self.code(offset), self.vector(WORD))
                columns = builder.sext(columns, self.vector(LONG))
                starts = self._buffer(builder.add(builder.load(starts, typ=columns.type), columns))
            self.buffers[key] = self.allocated(kind, len(source.nodes))
            given = starts, self._source(position), self.time, LONG(len(source.nodes))
            self._call(f"gather {source.dtype}", self.buffers[key], *given)
        return builder.load(self.at(self.buffers[key], LONG(entry), kind), typ=kind)

    def _store(self, position: int, values: Sequence[Node]) -> None:
        result = self.program.results[position]
        when = (self.time, self.field(_N_STEPS)) if result.kind == "steps" else (LONG(0), LONG(1))
        address = self.field(_INPUTS + 5 * len(self.program.inputs) + position)
        given = self._buffer(*map(self.code, values)), self.numbers, address, *when
        self._call(f"scatter {result.dtype}", *given, LONG(len(values)))

    def _source(self, position: int) -> ir.Value:
        """Return the part of the frame that has an input's address and strides."""
        return self.at(self.frame, LONG(_INPUTS + 5 * position), LONG)

    def _buffer(self, *vectors: ir.Value) -> ir.Value:
        buffer = self.allocated(vectors[0].type, len(vectors))
        for place, vector in enumerate(vectors):
            self.builder.store(vector, self.at(buffer, LONG(place), vector.type))
        return buffer

    def _call(self, name: str, *arguments: ir.Value) -> None:
        self.builder.call(self.module.globals[name], [self.frame, *arguments])

    def _longs(self, address: ir.Value, count: int) -> list[ir.Value]:
        return [
            self.builder.load(self.at(address, LONG(at), LONG), typ=LONG) for at in range(count)
        ]

    def _write_locate(self) -> None:
        """Write the function that finds where each lane's series begins in an input."""
        with self.function("locate", POINTER, POINTER, POINTER) as (starts, places, source):
            numbers, strides = self._longs(places, 2 * N_LANES), self._longs(source, 3)[1:]
            for lane in range(N_LANES):
                start = self.linear(*zip(numbers[lane::N_LANES], strides, strict=True))
                self.builder.store(start, self.at(starts, LONG(lane), LONG))

    def _write_gather(self, dtype: torch.dtype) -> None:
        kind, types = TYPES[dtype], (POINTER, POINTER, POINTER, LONG, LONG)
        with self.function(f"gather {dtype}", *types) as (buffer, starts, source, time, n_entries):
            (address, *_, by_time, by_entry), offsets = (
                self._longs(source, 5),
                self._longs(starts, N_LANES),
            )
            with self.counting(LONG(0), n_entries) as entry:
                base = self.at(address, self.linear((time, by_time), (entry, by_entry)), kind)
                vector = self.gathered([self.at(base, offset, kind) for offset in offsets], kind)
                self.builder.store(vector, self.at(buffer, entry, vector.type))

    def _write_scatter(self, dtype: torch.dtype) -> None:
        kind, types = TYPES[dtype], (POINTER, POINTER, LONG, LONG, LONG, LONG)
        with self.function(f"scatter {dtype}", *types) as arguments:
            buffer, lanes, address, time, n_steps, n_entries = arguments
            builder, vector = self.builder, self.vector(kind)
            rows = [builder.add(builder.mul(n, n_steps), time) for n in self._longs(lanes, N_LANES)]
            rows = [self.at(address, builder.mul(row, n_entries), kind) for row in rows]
            with self.counting(LONG(0), n_entries) as entry:
                values = builder.load(self.at(buffer, entry, vector), typ=vector)
                for lane, row in enumerate(rows):
                    builder.store(
                        builder.extract_element(values, WORD(lane)), self.at(row, entry, kind)
                    )

"""Write a graph's operations on vectors, with llvmlite, which is numba's code generator.

numba's own front end takes a millisecond or two for each operation, and a fit has some ten
thousand. It also leaves it to chance whether a loop is vectorised.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from llvmlite import ir

from lit_mssm.kernels.graph import Node
from lit_mssm.kernels.program import Program
from lit_mssm.kernels.writing import PHILOX_ROUNDS, Writer

BIT, SHORT, WORD, LONG, POINTER = *map(ir.IntType, (1, 16, 32, 64)), ir.PointerType()
TYPES = {
    torch.float32: ir.FloatType(),
    torch.float64: ir.DoubleType(),
    torch.bool: ir.IntType(8),
    torch.int16: SHORT,
    torch.int64: LONG,
}
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "fmod": "frem"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "round": "nearbyint"}
_ON_BITS = "power_of_two", "exponent", "mantissa"
# Philox4x32's multipliers, and what each round adds to its key.
_MULTIPLIERS, _BUMPS = (0xD2511F53, 0xCD9E8D57), (0x9E3779B9, 0xBB67AE85)


def real(is_double: bool) -> ir.Type:
    return ir.DoubleType() if is_double else ir.FloatType()


class VectorWriter(Writer):
    """Each function that it writes takes a *frame* first: 64-bit sizes, addresses and strides.

    The frame begins with the seed and the address of the constants. `counters` are the vectors that
    tell one lane, step and series from another, for their random numbers.
    """

    operations = frozenset(
        (*_ARITHMETIC, *_COMPARISONS, *_INTRINSICS, *_ON_BITS, "where", "cast", "word")
    )

    def __init__(self, program: Program, n_lanes: int) -> None:
        super().__init__(program)
        self.module, self.n_lanes = ir.Module(), n_lanes
        self.counters: Sequence[ir.Value] = ()

    @contextmanager
    def function(self, name: str, *types: ir.Type) -> Iterator[Sequence[ir.Value]]:
        """Write a function of the frame and of further arguments, which the block is given."""
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [POINTER, *types]), name)
        function.attributes.add("noinline")
        self._entry = ir.IRBuilder(function.append_basic_block())
        self.builder = ir.IRBuilder(body := function.append_basic_block())
        self.frame, self._fields = function.args[0], dict[int, ir.Value]()
        with self.scope():
            yield function.args[1:]
        self._entry.branch(body)
        self.builder.ret_void()

    def field(self, position: int) -> ir.Value:
        """Return a number of the frame. It is read once, as the function begins."""
        if position not in self._fields:
            address = self._entry.gep(self.frame, [LONG(position)], source_etype=LONG)
            self._fields[position] = self._entry.load(address, typ=LONG)
        return self._fields[position]

    def allocated(self, kind: ir.Type, count: int = 1) -> ir.Value:
        """Return the address of room on the stack."""
        room = self._entry.alloca(kind, count)
        room.type = POINTER
        return room

    def at(self, base: ir.Value, offset: ir.Value, kind: ir.Type) -> ir.Value:
        """Return the address of element `offset`; `base` may be a plain number."""
        base = self.builder.inttoptr(base, POINTER) if base.type == LONG else base
        return self.builder.gep(base, [offset], source_etype=kind)

    def linear(self, *pairs: tuple[ir.Value, ir.Value]) -> ir.Value:
        """Return the sum of the pairs' products."""
        total = LONG(0)
        for pair in pairs:
            total = self.builder.add(total, self.builder.mul(*pair))
        return total

    def vector(self, kind: ir.Type) -> ir.VectorType:
        return ir.VectorType(kind, self.n_lanes)

    def joined(self, numbers: Sequence[ir.Value]) -> ir.Value:
        vector = self.vector(numbers[0].type)(ir.Undefined)
        for lane, number in enumerate(numbers):
            vector = self.builder.insert_element(vector, number, WORD(lane))
        return vector

    def splat(self, number: ir.Value) -> ir.Value:
        first = self.joined([number])
        return self.builder.shuffle_vector(first, first, self.vector(WORD)(None))

    def gathered(self, addresses: Sequence[ir.Value], kind: ir.Type) -> ir.Value:
        """Read a number for each lane, or one for all, and convert it as `is_double` says."""
        numbers = [self.builder.load(address, typ=kind) for address in addresses]
        vector = self.joined(numbers) if len(numbers) > 1 else self.splat(numbers[0])
        if not isinstance(kind, ir.IntType):
            return vector
        return self.builder.sitofp(vector, self.vector(real(kind.width > 16)))

    def code(self, node: Node) -> ir.Value:
        if node.operation != "constant":
            return node.detail
        with np.errstate(over="ignore"):
            number = node.detail if node.is_double else float(np.float32(node.detail))
        return self.vector(real(node.is_double))(number)

    def write(self, operation: str, arguments: Sequence[Node], is_double: bool) -> ir.Value:
        builder, kind = self.builder, self.vector(real(is_double))
        values = [self.code(argument) for argument in arguments]
        if operation in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[operation])(*values, flags=["contract"])
        if operation in _COMPARISONS:
            holds = builder.fcmp_ordered(_COMPARISONS[operation], *values)
            return builder.select(holds, kind(1.0), kind(0.0))
        if operation in _INTRINSICS:
            suffix = f"v{self.n_lanes}f{64 if is_double else 32}"
            return self._intrinsic(f"llvm.{_INTRINSICS[operation]}.{suffix}", kind, values[0])
        if operation == "where":
            return builder.select(self._is_true(values[0]), *values[1:])
        if operation == "cast":
            return (builder.fpext if is_double else builder.fptrunc)(values[0], kind)
        if operation == "word":
            return builder.sitofp(builder.lshr(values[0], values[0].type(1)), kind)
        return self._on_bits(operation, values[0], is_double)

    def _on_bits(self, operation: str, x: ir.Value, is_double: bool) -> ir.Value:
        """Return 2^x for a whole x, or else k or m of x = 2^k m, with m from 0.71 to 1.41."""
        builder, limits = self.builder, np.finfo(np.float64 if is_double else np.float32)
        whole = self.vector(ir.IntType(limits.bits))

        def bits_of(number: float) -> int:
            return int(limits.dtype.type(number).view(f"i{limits.bits // 8}"))

        # A whole number that is added to this one stands in its lowest bits, with the bias.
        anchor = x.type(2.0**limits.nmant + limits.maxexp - 1)
        if operation == "power_of_two":
            bits = builder.bitcast(builder.fadd(x, anchor), whole)
            return builder.bitcast(builder.shl(bits, whole(limits.nmant)), x.type)
        lowest = bits_of(math.sqrt(0.5))
        bits = builder.add(builder.bitcast(x, whole), whole(bits_of(1) - lowest))
        if operation == "mantissa":
            bits = builder.add(builder.and_(bits, whole(2**limits.nmant - 1)), whole(lowest))
            return builder.bitcast(bits, x.type)
        bits = builder.or_(builder.lshr(bits, whole(limits.nmant)), whole(bits_of(2**limits.nmant)))
        return builder.fsub(builder.bitcast(bits, x.type), anchor)

    def _intrinsic(self, name: str, result: ir.Type, argument: ir.Value) -> ir.Value:
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(result, [argument.type]), name)
        return self.builder.call(self.module.globals[name], [argument])

    def _is_true(self, value: ir.Value) -> ir.Value:
        return self.builder.fcmp_unordered("!=", value, value.type(0.0))

    def load_constant(self, position: int) -> ir.Value:
        return self.gathered([self.at(self.field(1), LONG(position), real(True))], real(True))

    def random_words(self, block: int, attempt: Node) -> list[ir.Value]:
        """The words are kept in 64 bits, whose upper half no result depends on."""
        builder, wide = self.builder, self.vector(LONG)
        attempts = builder.zext(builder.fptosi(self.code(attempt), self.vector(WORD)), wide)
        words = [*self.counters, builder.add(builder.shl(attempts, wide(16)), wide(block))]
        keys = [self.splat(self.field(0)), self.splat(builder.lshr(self.field(0), LONG(32)))]
        for _ in range(PHILOX_ROUNDS):
            first, second = (
                builder.mul(builder.and_(word, wide(2**32 - 1)), wide(multiplier))
                for word, multiplier in zip(words[::2], _MULTIPLIERS, strict=True)
            )
            mixed = [
                builder.xor(builder.xor(builder.lshr(product, wide(32)), word), key)
                for product, word, key in zip((second, first), words[1::2], keys, strict=True)
            ]
            words = [mixed[0], second, mixed[1], first]
            keys = [builder.add(key, wide(bump)) for key, bump in zip(keys, _BUMPS, strict=True)]
        return [builder.trunc(word, self.vector(WORD)) for word in words]

    def variable(self, initial: Node) -> Any:
        variable = self._entry.alloca(self.code(initial).type), initial.is_double
        self.assign(variable, initial)
        return variable

    def read(self, variable: Any) -> Node:
        return self.written(self.builder.load(variable[0]), variable[1])

    def assign(self, variable: Any, value: Node) -> None:
        self.builder.store(self.code(value), variable[0])

    @contextmanager
    def _while(self, condition: Any) -> Iterator[None]:
        builder = self.builder
        head, body, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        builder.cbranch(condition(), body, end)
        builder.position_at_end(body)
        yield
        builder.branch(head)
        builder.position_at_end(end)

    def while_any(self, variable: Any) -> Any:
        name = f"llvm.vector.reduce.or.v{self.n_lanes}i1"
        return self._while(
            lambda: self._intrinsic(name, BIT, self._is_true(self.read(variable).detail))
        )

    @contextmanager
    def counting(self, first: ir.Value, end: ir.Value, stride: int = 1) -> Iterator[ir.Value]:
        builder, counter = self.builder, self._entry.alloca(LONG)
        builder.store(first, counter)
        with self._while(lambda: builder.icmp_signed("<", builder.load(counter), end)):
            yield (index := builder.load(counter))
            builder.store(builder.add(index, LONG(stride)), counter)

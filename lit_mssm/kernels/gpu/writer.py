"""Write a graph's operations as the lines of a Triton kernel, and launch it."""

import linecache
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from itertools import count
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from lit_mssm.kernels.gpu import resampling
from lit_mssm.kernels.graph import Node, Untraceable
from lit_mssm.kernels.program import Program
from lit_mssm.kernels.writing import PHILOX_ROUNDS, Writer

_FORMULAS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "fmod": "{} % {}",
    "lt": "({} < {}).to({kind})",
    "le": "({} <= {}).to({kind})",
    "eq": "({} == {}).to({kind})",
    "where": "tl.where({} != 0, {}, {})",
    "cast": "{}.to({kind})",
    "word": "({} >> 1).to({kind})",
    "log_of_positive": "tl.log({})",
    "inherit": "tl.gather(tl.broadcast_to({}, (N_LANES,)), parents, 0)",
    **{name: f"tl.{name}({{}})" for name in ("abs", "sqrt", "floor", "exp", "log", "sin", "cos")},
}
AXES = "outer", "inner", "time", "entry"


def real(is_double: bool) -> str:
    return "tl.float64" if is_double else "tl.float32"


class KernelWriter(Writer):
    """Its kernel defines `lane`, `series`, `outer`, `inner` and `time`, in 64 bits, before use."""

    operations = frozenset(_FORMULAS)

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.lines, self._depth, self._numbers = list[str](), 1, count()

    def line(self, *lines: str) -> None:
        self.lines += ["    " * self._depth + line for line in lines]

    def named(self, formula: str) -> str:
        name = f"x{next(self._numbers)}"
        self.line(f"{name} = {formula}")
        return name

    @contextmanager
    def block(self, heading: str) -> Iterator[None]:
        self.line(heading)
        self._depth += 1
        yield
        self._depth -= 1

    def code(self, node: Node) -> str:
        if node.operation != "constant":
            return node.detail
        with np.errstate(over="ignore"):
            number = node.detail if node.is_double else float(np.float32(node.detail))
        text = repr(number) if math.isfinite(number) else f'float("{number}")'
        return f"tl.full((), {text}, {real(node.is_double)})"

    def write(self, operation: str, arguments: Sequence[Node], is_double: bool) -> str:
        # Triton's own division is approximate in single precision, and `floor` would show that.
        formula = (
            "tl.div_rn({}, {})"
            if (operation, is_double) == ("div", False)
            else _FORMULAS[operation]
        )
        return self.named(formula.format(*map(self.code, arguments), kind=real(is_double)))

    def load(self, position: int, entry: int, offset: Node | None = None) -> str:
        steps = zip(("outer", "inner", "time", entry), AXES, strict=True)
        place = " + ".join(f"{index} * by_{axis}{position}" for index, axis in steps)
        place += f" + {self.code(offset)}.to(tl.int32)" if offset is not None else ""
        kind = real(self.program.inputs[position].nodes[0].is_double)
        return self.named(f"tl.load(input{position} + ({place})).to({kind})")

    def load_constant(self, position: int) -> str:
        return self.named(f"tl.load(constants + {position})")

    def random_words(self, block: int, attempt: Node) -> list[str]:
        last = f"{self.code(attempt)}.to(tl.int64) * 65536 + {block}"
        counters = (
            f"(0 * lane + {part}).to(tl.uint32)" for part in ("lane", "time", "series", last)
        )
        words = [f"x{next(self._numbers)}" for _ in range(4)]
        self.line(f"{', '.join(words)} = tl.philox(seed, {', '.join(counters)}, {PHILOX_ROUNDS})")
        return words

    def in_every_lane(self, value: Node) -> str:
        return f"tl.broadcast_to({self.code(value)}, (N_LANES,))"

    def variable(self, initial: Node) -> Any:
        return self.named(self.in_every_lane(initial)), initial.is_double

    def read(self, variable: Any) -> Node:
        return self.written(self.named(variable[0]), variable[1])

    def assign(self, variable: Any, value: Node) -> None:
        self.line(f"{variable[0]} = {self.in_every_lane(self.cast(value, variable[1]))}")

    def while_any(self, variable: Any) -> Any:
        return self.block(f"while tl.max(({variable[0]} != 0).to(tl.int32), 0) > 0:")

    def kernel(self, arguments: Mapping[str, Any]) -> Any:
        """Return the lines as a kernel. It is compiled once, whatever the sizes and the strides."""
        names = [
            n if torch.is_tensor(value) else f"{n}: tl.int64" for n, value in arguments.items()
        ]
        lines = [f"def kernel({', '.join(names)}, N_LANES: tl.constexpr):", *self.lines]
        # Triton reads a function's source, and finds it here without a file.
        source, path = [f"{line}\n" for line in lines], f"<kernel {self.program.digest}>"
        linecache.cache[path] = 0, None, source, path
        names_in_reach = vars(resampling) | {"tl": tl}
        exec(compile("".join(source), path, "exec"), names_in_reach)
        return triton.jit(names_in_reach["kernel"], do_not_specialize=list(arguments))


def common_arguments(
    program: Program, inputs: Sequence[tuple[Tensor, Sequence[int]]], seed: int
) -> dict[str, Any]:
    """Return the arguments that every kernel takes, by name."""
    arguments: dict[str, Any] = {
        "seed": seed,
        "constants": program.constants_on(inputs[0][0].device),
    }
    for position, (tensor, strides) in enumerate(inputs):
        if tensor.numel():
            arguments[f"input{position}"] = tensor
            arguments |= {f"by_{axis}{position}": n for axis, n in zip(AXES, strides, strict=True)}
    return arguments


def launch(kernel: Any, n_blocks: int, arguments: Mapping[str, Any], n_lanes: int) -> None:
    """Run a kernel in blocks of `n_lanes`. Raises `Untraceable` if Triton cannot compile it."""
    device, n_warps = arguments["constants"].device, min(max(n_lanes // 64, 1), 16)
    try:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            kernel[(n_blocks,)](*arguments.values(), N_LANES=n_lanes, num_warps=n_warps)
    except triton.TritonError as error:
        raise Untraceable(
            f"Triton cannot compile the loop: {str(error).splitlines()[-1]}"
        ) from error

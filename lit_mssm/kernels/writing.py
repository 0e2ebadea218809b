"""What the two targets share: the order of a loop's code, special functions and random draws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import chain
from typing import Any

from lit_mssm.kernels import counts
from lit_mssm.kernels.functions import FUNCTIONS, sine_and_cosine
from lit_mssm.kernels.graph import DRAWS, Graph, Node, Pace, call, where
from lit_mssm.kernels.program import Program, Scan

PHILOX_ROUNDS = 7  # the fewest with which Philox4x32 passes BigCrush (Salmon and others 2011)


class Writer(Graph, ABC):
    """A graph that writes code for each node as it is made. A node's `detail` is that code.

    A node stands for one number in each of many lanes. `values` maps the program's nodes to these.
    """

    operations: frozenset[str]  # those that `write` takes

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program, self.values = program, dict[Node, Node]()
        self._spare: dict[str, list[Any]] = {}
        self._n_blocks, self._attempt = 0, self.cast(0, is_double=False)

    @abstractmethod
    def write(self, operation: str, arguments: Sequence[Node], is_double: bool) -> Any:
        """Write one operation."""

    @abstractmethod
    def load(self, position: int, entry: int, offset: Node | None = None) -> Any:
        """Read an entry of an input at this step, or the number `offset` places after it."""

    @abstractmethod
    def load_constant(self, position: int) -> Any:
        """Read one of `Program.constants`, in double precision."""

    @abstractmethod
    def random_words(self, block: int, attempt: Node) -> list[Any]:
        """Return Philox's four words for this lane and step. `write` takes them as "word"."""

    @abstractmethod
    def variable(self, initial: Node) -> Any:
        """Return a place for a value that changes in a loop."""

    @abstractmethod
    def read(self, variable: Any) -> Node: ...

    @abstractmethod
    def assign(self, variable: Any, value: Node) -> None: ...

    @abstractmethod
    def while_any(self, variable: Any) -> AbstractContextManager[None]:
        """Loop for as long as the variable is true in some lane."""

    def written(self, code: Any, is_double: bool) -> Node:
        return self.leaf(is_double, Pace.SERIES, code)

    def _new(self, operation: str, arguments: tuple[Node, ...], is_double: bool) -> Node:
        if operation not in self.operations:
            return FUNCTIONS[operation](*arguments)
        return self.written(self.write(operation, arguments, is_double), is_double)

    def evaluate(self, nodes: Iterable[Node]) -> None:
        """Write those of the program's `nodes` that have no value yet."""
        for node in nodes:
            if node not in self.values:
                self.values[node] = self.cast(self._value_of(node), node.is_double)

    def _value_of(self, node: Node) -> Node:
        program, operation = self.program, node.operation
        if node in program.constants:
            return self.written(self.load_constant(program.constants[node]), True)
        if operation == "constant":
            return self.cast(node.detail, node.is_double)
        if operation == "leaf":
            return self.written(self.load(*program.places[node]), node.is_double)
        if operation == "pick":
            (row, index) = node.arguments
            return self.written(self.load(*program.places[row], self.values[index]), node.is_double)
        arguments = [self.values[argument] for argument in node.arguments]
        if operation == "gamma":
            return self.gamma(*arguments)
        if operation in counts.SAMPLERS:
            return counts.SAMPLERS[operation](self, *arguments)
        if operation in DRAWS:
            return getattr(self, operation)(node.is_double)
        return arguments[0] if operation == "cast" else self.apply(operation, *arguments)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """What is written in the block is not used after it, and the block draws its own noise."""
        outer = self._known, self.values, self._spare
        self._known, self.values, self._spare = dict(self._known), dict(self.values), {}
        yield
        self._known, self.values, self._spare = outer

    def repeat(
        self, going: Node, values: Sequence[Node], body: Callable[..., Sequence[Node]]
    ) -> list[Node]:
        """Take `going, *values = body(*values)` in each lane, for as long as it is `going`."""
        attempt, *variables = map(self.variable, (self.cast(1, False), going, *values))
        with self.while_any(variables[0]), self.scope():
            outer, self._attempt = self._attempt, self.read(attempt)
            before = list(map(self.read, variables))
            after = [
                where(before[0], *pair) for pair in zip(body(*before[1:]), before, strict=True)
            ]
            for variable, new, old in zip(variables, after, before, strict=True):
                self.assign(variable, self.cast(new, old.is_double))
            self.assign(attempt, self._attempt + 1)
            self._attempt = outer
        return list(map(self.read, variables[1:]))

    def uniform(self, is_double: bool = False) -> Node:
        """Return a fresh number between 0 and 1, and never either."""
        if not self._spare.get("words"):
            self._spare["words"] = self.random_words(self._n_blocks, self._attempt)
            self._n_blocks += 1
        word = self.written(self._spare["words"].pop(), is_double)
        found = self.apply("word", word) * 2.0**-31 + 2.0**-32
        return found if is_double else call("min", found, 1 - 2.0**-24)

    def normal(self, is_double: bool = False) -> Node:
        """Return one of Box and Muller's (1958) pair, which are drawn in single precision."""
        if not self._spare.get("normals"):
            radius = call("sqrt", -2 * call("log_of_positive", self.uniform()))
            sine, cosine = sine_and_cosine((self.uniform() - 0.5) * (math.pi / 2))
            for _ in range(2):  # from a quarter of the circle to all of it
                sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
            self._spare["normals"] = [radius * sine, radius * cosine]
        return self.cast(self._spare["normals"].pop(), is_double)

    def gamma(self, shape: Node) -> Node:
        """Return d (1 + t)^3 for t = x / sqrt(9 d), by Marsaglia and Tsang's (2000) rejection.

        Gamma(a) = Gamma(a + 1) U^(1 / a) serves shapes below 1.
        """
        is_small = shape < 1
        offset = shape + is_small - 1 / 3
        rough = self.cast(offset, is_double=False)
        scale = 1 / call("sqrt", 9 * rough)

        def is_unsure(t: Node, level: Node) -> Node:
            """A bound on the chance of acceptance settles nearly all draws without logarithms."""
            return (1 - level) * call("min", 1 + t, 1) <= 0.75 * rough * (t * t) * (t * t)

        def tested(t: Node, level: Node) -> Sequence[Node]:
            wide = self.cast(t, is_double=True)
            deficit = 3 * call("log", 1 + wide) + wide * (wide * (1.5 - wide) - 3)
            is_taken = self.cast(call("log_of_positive", level) < offset * deficit, False)
            t, level = where(is_taken, t, self.normal() * scale), self.uniform()
            return where(is_taken, 0, is_unsure(t, level)), t, level

        def shrunk(drawn: Node) -> Sequence[Node]:
            factor = call("exp", call("log_of_positive", self.uniform()) / shape)
            return 0 * drawn, where(shape < 0, math.nan, drawn * factor)

        first = self.normal() * scale, self.uniform()
        root = 1 + self.cast(self.repeat(is_unsure(*first), first, tested)[0], shape.is_double)
        return self.repeat(is_small, [offset * root * root * root], shrunk)[0]


def write_scan(
    writer: Writer,
    scan: Scan,
    each_step: AbstractContextManager[None],
    store: Callable[[int, Sequence[Node]], None],
) -> None:
    """Write a scan over the writer's lanes. `store` takes a result's position and its values."""
    initial = [source.nodes for source in scan.inputs[: scan.n_carried]]
    writer.evaluate([*chain(*initial), *(node for node in scan.nodes if node.pace is Pace.SERIES)])
    variables = {
        position: [
            writer.variable(writer.values[leaf] if result.kind == "last" else writer.cast(0, True))
            for leaf in (initial[position] if result.kind == "last" else result.nodes)
        ]
        for position, result in enumerate(scan.results)
        if result.kind != "steps"
    }
    with each_step, writer.scope():
        for position, leaves in enumerate(initial):
            writer.values.update(zip(leaves, map(writer.read, variables[position]), strict=True))
        writer.evaluate(scan.nodes)
        for position, result in enumerate(scan.results):
            values = [writer.values[node] for node in result.nodes]
            if result.kind == "steps":
                store(position, values)
            for variable, value in zip(variables.get(position, ()), values, strict=False):
                total = value + writer.read(variable) if result.kind == "sum" else value
                writer.assign(variable, total)
    for position, own in variables.items():
        is_double = scan.results[position].nodes[0].is_double
        store(position, [writer.cast(writer.read(variable), is_double) for variable in own])

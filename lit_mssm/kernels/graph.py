"""A calculation on single numbers, as a graph."""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import Any

DRAWS = "uniform", "normal", "gamma", "poisson", "binomial"


class Untraceable(Exception):
    """The code does something that a graph cannot hold, and so must be left to torch."""


class Pace(IntEnum):
    """For what a node must be worked out anew."""

    SERIES = 0
    STEP = 1
    PARTICLE = 2


class Node:
    """One number, in single or double precision. Truth values are 0 and 1.

    The operators let NumPy arrange nodes in arrays.
    """

    __slots__ = "graph", "operation", "arguments", "detail", "pace", "is_double"

    def __init__(
        self,
        graph: "Graph",
        operation: str,
        arguments: tuple["Node", ...],
        is_double: bool,
        pace: Pace,
        detail: Any = None,
    ) -> None:
        self.graph, self.operation, self.arguments = graph, operation, arguments
        self.is_double, self.pace, self.detail = is_double, pace, detail
        graph.nodes.append(self)

    def equals(self, number: float) -> bool:
        return self.operation == "constant" and self.detail == number

    def _beside(self, other: Any) -> Any:
        return self.graph.cast(other, self.is_double) if isinstance(other, int | float) else other

    def __add__(self, other: Any) -> "Node":
        if not isinstance(other := self._beside(other), Node):
            return NotImplemented
        for first, second in (self, other), (other, self):
            if first.equals(0):
                return self.graph.cast(second, first.is_double or second.is_double)
        return self.graph.apply("add", self, other)

    def __mul__(self, other: Any) -> "Node":
        if not isinstance(other := self._beside(other), Node):
            return NotImplemented
        for first, second in (self, other), (other, self):
            if first.equals(0) or second.equals(1):
                return self.graph.cast(first, first.is_double or second.is_double)
        return self.graph.apply("mul", self, other)

    def __sub__(self, other: Any) -> "Node":
        if not isinstance(other := self._beside(other), Node):
            return NotImplemented
        return self + other if other.equals(0) else self.graph.apply("sub", self, other)

    def __truediv__(self, other: Any) -> "Node":
        if not isinstance(other := self._beside(other), Node):
            return NotImplemented
        # One division then serves all particles. Times are divided exactly, for the sake of floor.
        if other.pace < self.pace == Pace.PARTICLE:
            return self * (1 / self.graph.cast(other, self.is_double or other.is_double))
        return self * other if other.equals(1) else self.graph.apply("div", self, other)

    def __rsub__(self, other: float) -> "Node":
        return self._beside(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return self._beside(other) / self

    def __neg__(self) -> "Node":
        return self * -1

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def __lt__(self, other: "Node | float") -> "Node":
        return self.graph.apply("lt", self, other)

    def __le__(self, other: "Node | float") -> "Node":
        return self.graph.apply("le", self, other)

    def __gt__(self, other: "Node | float") -> "Node":
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: "Node | float") -> "Node":
        return self.graph.apply("le", other, self)

    __radd__, __rmul__ = __add__, __mul__


def call(operation: str, *arguments: Node | float) -> Node:
    """Apply an operation in the graph of its arguments."""
    return next(a for a in arguments if isinstance(a, Node)).graph.apply(operation, *arguments)


def where(condition: Node, chosen: Node | float, otherwise: Node | float) -> Node:
    return condition.graph.apply("where", condition, chosen, otherwise)


class Graph:
    """Each calculation stands once, after its arguments.

    >>> graph = Graph()
    >>> x = graph.leaf(is_double=True, pace=Pace.STEP)
    >>> (x * x + 1).operation, x * x is x * x, 1 * x + 0 is x
    ('add', True, True)
    """

    def __init__(self, max_nodes: float = math.inf) -> None:
        self.nodes: list[Node] = []
        self.max_nodes = max_nodes
        self._known: dict[tuple, Node] = {}

    def leaf(self, is_double: bool, pace: Pace, detail: Any = None) -> Node:
        """Return a number that comes from outside the graph."""
        return Node(self, "leaf", (), is_double, pace, detail)

    def draw(self, name: str, is_double: bool, *arguments: Node) -> Node:
        """Return a random number of each particle's own."""
        return Node(self, name, arguments, is_double, Pace.PARTICLE)

    def cast(self, value: Node | float, is_double: bool) -> Node:
        """Return a node or a plain number in that precision."""
        if isinstance(value, Node) and value.is_double == is_double:
            return value
        if isinstance(value, Node) and value.operation != "constant":
            return self._once("cast", (value,), is_double)
        number = float(value.detail if isinstance(value, Node) else value)
        key = "constant", number.hex(), is_double
        if key not in self._known:
            self._known[key] = Node(self, "constant", (), is_double, Pace.SERIES, number)
        return self._known[key]

    def apply(self, operation: str, *arguments: Node | float) -> Node:
        """Return the operation's result, in the highest precision of its arguments."""
        is_double = any(isinstance(part, Node) and part.is_double for part in arguments)
        nodes = tuple(self.cast(part, is_double) for part in arguments)
        if operation == "where" and (nodes[0].operation == "constant" or nodes[1] is nodes[2]):
            return nodes[2] if nodes[0].equals(0) else nodes[1]
        return self._once(operation, nodes, is_double)

    def _once(self, operation: str, arguments: tuple[Node, ...], is_double: bool) -> Node:
        key = operation, *arguments
        if key not in self._known:
            self._known[key] = self._new(operation, arguments, is_double)
        return self._known[key]

    def _new(self, operation: str, arguments: tuple[Node, ...], is_double: bool) -> Node:
        if len(self.nodes) > self.max_nodes:
            raise Untraceable(f"one step has over {self.max_nodes:,} operations")
        return Node(self, operation, arguments, is_double, max(part.pace for part in arguments))

    def needed_by(self, results: Iterable[Node]) -> list[Node]:
        """Return the results and all that they depend on, in an order to work them out in."""
        needed = set(results)
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.arguments)
        return [node for node in self.nodes if node in needed]

    def of_parents(self, results: list[Node], known: list[Node]) -> list[Node]:
        """Return the `results` after resampling: each `known` node is read from the parent."""
        inherited = {node for node in known if node.pace is Pace.PARTICLE}
        new: dict[Node, Node] = {}
        for node in self.needed_by(results):
            arguments = tuple(new.get(argument, argument) for argument in node.arguments)
            if node in inherited:
                new[node] = self.apply("inherit", node)
            elif arguments != node.arguments:
                new[node] = Node(self, node.operation, arguments, node.is_double, node.pace)
        return [new.get(node, node) for node in results]

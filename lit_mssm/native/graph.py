"""A calculation on single numbers, as a graph."""

from enum import IntEnum
from typing import Any


class Untraceable(Exception):
    """The code does something that a graph cannot hold, and so must be left to torch."""


class Pace(IntEnum):
    """For what a node must be worked out anew."""

    SERIES = 0
    STEP = 1
    PARTICLE = 2


class Node:
    """One number. Truth values are 0 and 1. The operators let NumPy arrange nodes in arrays."""

    __slots__ = "graph", "operation", "arguments", "detail", "pace"

    def __init__(
        self, graph: "Graph", operation: str, arguments: tuple["Node", ...], detail: Any, pace: Pace
    ) -> None:
        self.graph, self.operation, self.arguments = graph, operation, arguments
        self.detail, self.pace = detail, pace
        graph.nodes.append(self)

    def equals(self, number: float) -> bool:
        return self.operation == "constant" and self.detail == number

    def __add__(self, other: Any) -> "Node":
        if not isinstance(other := self.graph.node(other), Node):
            return NotImplemented
        for first, second in (self, other), (other, self):
            if first.equals(0):
                return second
        return self.graph.apply("add", self, other)

    def __mul__(self, other: Any) -> "Node":
        if not isinstance(other := self.graph.node(other), Node):
            return NotImplemented
        for first, second in (self, other), (other, self):
            if first.equals(0) or second.equals(1):
                return first
        return self.graph.apply("mul", self, other)

    def __sub__(self, other: Any) -> "Node":
        if not isinstance(other := self.graph.node(other), Node):
            return NotImplemented
        return self if other.equals(0) else self.graph.apply("sub", self, other)

    def __truediv__(self, other: Any) -> "Node":
        if not isinstance(other := self.graph.node(other), Node):
            return NotImplemented
        # One division then serves all particles. Times are divided exactly, for the sake of floor.
        if other.pace < self.pace == Pace.PARTICLE:
            return self * (1 / other)
        return self if other.equals(1) else self.graph.apply("div", self, other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.node(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.node(other) / self

    def __neg__(self) -> "Node":
        return self * -1

    __radd__, __rmul__ = __add__, __mul__


class Graph:
    """Each calculation stands once, after its arguments.

    >>> graph = Graph()
    >>> x = graph.leaf("port", 0)
    >>> (x * x + 1).operation, x * x is x * x, 1 * x + 0 is x
    ('add', True, True)
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple, Node] = {}

    def leaf(self, operation: str, detail: Any = None, pace: Pace = Pace.PARTICLE) -> Node:
        return Node(self, operation, (), detail, pace)

    def draw(self, dist: str, *arguments: Any) -> Node:
        """A random number of each particle's own."""
        own = (Node(self, "copy", (self.node(part),), None, Pace.PARTICLE) for part in arguments)
        return Node(self, dist, tuple(own), None, Pace.PARTICLE)

    def node(self, value: Any) -> Any:
        """A number becomes a constant, and anything else stays as it is."""
        if not isinstance(value, int | float):
            return value
        key = "constant", float(value).hex()
        if key not in self._known:
            self._known[key] = self.leaf("constant", float(value), Pace.SERIES)
        return self._known[key]

    def apply(self, operation: str, *arguments: Any) -> Node:
        nodes = tuple(map(self.node, arguments))
        if operation == "where" and nodes[0].operation == "constant":
            return nodes[2] if nodes[0].equals(0) else nodes[1]
        key = operation, *nodes
        if key not in self._known:
            self._known[key] = Node(self, operation, nodes, None, max(n.pace for n in nodes))
        return self._known[key]

    def needed_by(self, results: list[Node]) -> list[Node]:
        """In the order in which they can be worked out."""
        needed = set(results)
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.arguments)
        return [node for node in self.nodes if node in needed]

    def of_parents(self, results: list[Node], known: list[Node]) -> list[Node]:
        """The `results` after resampling: each of the `known` nodes is read from the parent."""
        inherited = {node for node in known if node.pace is Pace.PARTICLE}
        new: dict[Node, Node] = {}
        for node in self.needed_by(results):
            arguments = tuple(new.get(argument, argument) for argument in node.arguments)
            if node in inherited:
                new[node] = self.apply("inherit", node)
            elif arguments != node.arguments:
                new[node] = Node(self, node.operation, arguments, None, node.pace)
        return [new.get(node, node) for node in results]

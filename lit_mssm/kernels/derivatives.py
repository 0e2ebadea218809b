"""Reverse-mode differentiation of a graph. The derivatives are new nodes of the same graph."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from lit_mssm.kernels.graph import Node, Untraceable, call, where

_CONSTANT = frozenset(("lt", "le", "eq", "floor", "round", "detach"))
_ROOT_PI = math.sqrt(math.pi)

# From the derivative g by the result y, and from the arguments, to the derivative by each argument.
_RULES: dict[str, Callable[..., Sequence[Any]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g * (1 / b), -(g * (1 / b) * y)),
    "cast": lambda g, y, x: (g.graph.cast(g, x.is_double),),
    "where": lambda g, y, c, a, b: (None, where(c, g, 0), where(c, 0, g)),
    "max": lambda g, y, a, b: (where(b <= a, g, 0), where(a < b, g, 0)),
    "min": lambda g, y, a, b: (where(a <= b, g, 0), where(b < a, g, 0)),
    "abs": lambda g, y, x: (g * ((x > 0) - (x < 0)),),
    "fmod": lambda g, y, a, b: (g, g * call("round", (y - a) / b)),
    "sqrt": lambda g, y, x: (g * (0.5 / y),),
    "pow": lambda g, y, a, b: (g * b * call("pow", a, b - 1), g * y * _log_of_base(a)),
    "exp": lambda g, y, x: (g * y,),
    "expm1": lambda g, y, x: (g * (y + 1),),
    "log": lambda g, y, x: (g * (1 / x),),
    "log1p": lambda g, y, x: (g * (1 / (1 + x)),),
    "sin": lambda g, y, x: (g * call("cos", x),),
    "cos": lambda g, y, x: (-g * call("sin", x),),
    "tanh": lambda g, y, x: (g * (1 - y * y),),
    "sigmoid": lambda g, y, x: (g * y * (1 - y),),
    "atan": lambda g, y, x: (g / (1 + x * x),),
    "atan2": lambda g, y, a, b: (g / (a * a + b * b) * b, -(g / (a * a + b * b) * a)),
    "erf": lambda g, y, x: (g * call("exp", -x * x) * (2 / _ROOT_PI),),
    "erfc": lambda g, y, x: (g * call("exp", -x * x) * (-2 / _ROOT_PI),),
    "lgamma": lambda g, y, x: (g * call("digamma", x),),
    "digamma": lambda g, y, x: (g * call("trigamma", x),),
    "trigamma": lambda g, y, x: (g * call("tetragamma", x),),
}


def _log_of_base(base: Node) -> Node:
    return call("log", where(call("eq", base, 0), 1, base))


def pulled_back(seeds: Iterable[tuple[Node, Node]], sources: Sequence[Node]) -> list[Node]:
    """Return the derivative of the sum of weight x result by each of the `sources`.

    `seeds` are pairs of a result and its weight, which is held constant.

    >>> from lit_mssm.kernels.graph import Graph, Pace
    >>> graph = Graph()
    >>> x = graph.leaf(True, Pace.STEP)
    >>> pulled_back([(call("sin", x), graph.cast(1, True))], [x]) == [call("cos", x)]
    True
    """
    if not sources:
        return []
    graph, totals = sources[0].graph, dict[Node, Node]()

    def add(node: Node, term: Node) -> None:
        totals[node] = totals[node] + term if node in totals else term

    for result, weight in seeds:
        add(result, graph.cast(weight, result.is_double))
    ends, between = set(sources), []
    moving = set(ends)
    for node in graph.needed_by(totals):
        is_moved = node.operation not in _CONSTANT and not moving.isdisjoint(node.arguments)
        if is_moved and node not in ends:
            moving.add(node)
            between.append(node)
    for node in reversed(between):
        if node not in totals or totals[node].equals(0):
            continue
        if node.operation not in _RULES:
            raise Untraceable(f"{node.operation} has no compiled derivative")
        terms = _RULES[node.operation](totals[node], node, *node.arguments)
        for argument, term in zip(node.arguments, terms, strict=True):
            if term is not None and argument in moving:
                add(argument, term)
    return [totals.get(source, graph.cast(0, source.is_double)) for source in sources]

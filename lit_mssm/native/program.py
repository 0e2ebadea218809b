"""Write a graph as C: for each stage a few fused loops over the particles of one series."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lit_mssm.native.graph import Node, Pace, Untraceable
from lit_mssm.native.tracing import Trace

# Any other operation is the function of its name in `machine.h` or the C library.
_FORMULAS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "lt": "choose({} < {}, 1, 0)",
    "le": "choose({} <= {}, 1, 0)",
    "eq": "choose({} == {}, 1, 0)",
    "where": "choose({} != 0, {}, {})",
    "exp": "flushed_exp({})",
    "log1p": "quick_log1p({})",
    "abs": "fabs({})",
    "round": "rint({})",
    "copy": "{}",
}
_ON_ROWS = frozenset(("inherit", "normal", "uniform", "gamma", "lgamma"))  # of a `Machine`

Stage = Mapping[int, Node]  # the result to leave in each port


class Program(NamedTuple):
    """Stage 0 is run once for each series. The caller runs the others in turn at each step.

    Attributes:
        code: C that defines `stages`. It holds no number of the model or the data, so it is
            compiled once for a family.
        sources: (load, 4): each a `tracing.Source`.
        scalars: Room for what a series' particles share, with the constants filled in.
        n_rows: Of numbers with one for each particle; the ports come first.
        held: The tensors that `sources` point into.
    """

    code: str
    sources: np.ndarray
    scalars: np.ndarray
    n_rows: int
    held: list[Tensor]


def write_program(
    trace: Trace, stages: Sequence[Stage], n_ports: int, max_nodes: int = 6000
) -> Program:
    """Beyond `max_nodes`, the compiler would take longer than it saves."""
    graph = trace.graph
    nodes = graph.needed_by([node for stage in stages for node in stage.values()])
    if len(nodes) > max_nodes:
        raise Untraceable("too long")
    wanted = [[node for node in nodes if node.pace is Pace.SERIES]]
    wanted += [graph.needed_by(list(stage.values())) for stage in stages]
    writer = _Writer(nodes, wanted, [{}, *stages], n_ports)
    scalars = [node.detail if node.operation == "constant" else 0.0 for node in writer.scalars]
    sources = np.array([node.detail for node in writer.loads], np.int64)
    code = "\n".join(writer.lines())
    return Program(code, sources, np.array(scalars), writer.n_rows, trace.held)


class _Writer:
    """A stage's loops are parted where a function on whole rows must come between them."""

    def __init__(
        self, nodes: list[Node], wanted: list[list[Node]], stages: list[Stage], n_ports: int
    ) -> None:
        self.stages, self.names = stages, {node: f"x{at}" for at, node in enumerate(nodes)}
        self.scalars = _numbered([node for node in nodes if node.pace is not Pace.PARTICLE])
        self.loads = _numbered([node for node in nodes if node.operation == "load"])
        # The stage and the loop that work each node out. Odd loops are the calls on whole rows.
        self.turns = {node: (-1, 0) for node in nodes if node.operation in ("constant", "port")}
        for stage, own in enumerate(wanted):
            for node in own:
                loop = max([(stage, 0), *(self.turns[part] for part in node.arguments)])[1]
                self.turns.setdefault(node, (stage, loop + loop % 2 + self._is_call(node)))
        stored = {node for node in nodes if self._is_call(node)}
        for node in nodes:
            stored.update(part for part in node.arguments if self.turns[part] != self.turns[node])
        stored.update(node for stage in stages for node in stage.values())
        wide = [n for n in nodes if n in stored and n.pace is Pace.PARTICLE]
        self.rows = _numbered([node for node in wide if node.operation != "port"], n_ports)
        self.n_rows = n_ports + len(self.rows)
        self.rows |= {node: node.detail for node in wide if node.operation == "port"}

    def lines(self) -> Iterator[str]:
        yield '#include "machine.h"'
        for number, stage in enumerate(self.stages):
            own = [node for node in self.names if self.turns[node][0] == number]
            yield f"static void stage{number}(Machine *m) {{ BEGIN_STAGE"
            for node in own:
                if node in self.scalars:
                    yield f"{self._stored(node)} = {self._formula(node)};"
            wide = [node for node in own if node not in self.scalars]
            for loop in sorted({self.turns[node][1] for node in wide}):
                some = [node for node in wide if self.turns[node][1] == loop]
                yield from map(self._call, some) if loop % 2 else self._loop(some)
            for port, node in stage.items():
                yield f"EACH_PARTICLE ROW({port})[i] = {self._stored(node)};"
            yield "}"
        names = (f"stage{n}" if stage or not n else "0" for n, stage in enumerate(self.stages))
        yield f"const Stage stages[] = {{{', '.join(names)}}};"

    def _is_call(self, node: Node) -> bool:
        return node.operation in _ON_ROWS and node.pace is Pace.PARTICLE

    def _stored(self, node: Node) -> str:
        return f"s[{self.scalars[node]}]" if node in self.scalars else f"ROW({self.rows[node]})[i]"

    def _formula(self, node: Node) -> str:
        if node.operation == "load":
            return f"load(m, {self.loads[node]})"
        parts = [
            self.names[part]
            if self.turns[part] == self.turns[node] and part not in self.scalars
            else self._stored(part)
            for part in node.arguments
        ]
        if node.operation in _FORMULAS:
            return _FORMULAS[node.operation].format(*parts)
        return f"{node.operation}({', '.join(parts)})"

    def _call(self, node: Node) -> str:
        rows = ", ".join(f"ROW({self.rows[part]})" for part in (node, *node.arguments))
        return f"m->{node.operation}(m, {rows});"

    def _loop(self, nodes: list[Node]) -> Iterator[str]:
        yield "EACH_PARTICLE {"
        for node in nodes:
            kept = f"{self._stored(node)} = " if node in self.rows else ""
            yield f"    double {self.names[node]} = {kept}{self._formula(node)};"
        yield "}"


def _numbered(nodes: list[Node], first: int = 0) -> dict[Node, int]:
    return {node: number for number, node in enumerate(nodes, first)}

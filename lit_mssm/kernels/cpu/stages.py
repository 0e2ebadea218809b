"""A filter's traced step as four functions, each on all the particles of one series.

`filter_loop` calls them, and resamples between the last two. What one of them works out for a later
one is kept in a scratch array: a row for each number of a particle's own, and else one place.
"""

from collections.abc import Sequence

from llvmlite import ir

from lit_mssm.kernels.counts import SAMPLERS
from lit_mssm.kernels.cpu.writer import LONG, POINTER, SHORT, TYPES, VectorWriter, real
from lit_mssm.kernels.graph import Node, Pace
from lit_mssm.kernels.program import Filter

STAGES = ["begin", "averaged", "mass", "move"]
# The frame goes on with the length of a row, and then each input's address and four strides.
_WIDTH, _INPUTS = 2, 3


def lanes_for(program: Filter) -> int:
    """Return several of the processor's vectors, so that one need not wait for another's results.

    Draws of counts are long chains, and so gain from more.
    """
    return 64 if any(node.operation in SAMPLERS for node in program.nodes) else 16


class Plan:
    """The stage in which each node is worked out, and the nodes that must be kept."""

    def __init__(self, program: Filter) -> None:
        self.results: list[list[Node]] = [
            [],
            [] if program.averaged is None else [program.averaged],
            [program.log_mass],
            [program.log_weight, *program.states],
        ]
        self.stage_of = {node: 0 for node in program.nodes if node.pace is Pace.SERIES}
        for stage, results in enumerate(self.results):
            for node in program.graph.needed_by(results):
                self.stage_of.setdefault(node, stage)
        kept = set[Node]()
        for node, stage in self.stage_of.items():
            kept.update(
                part
                for part in node.arguments
                if self.stage_of[part] < stage or part.pace < node.pace is Pace.PARTICLE
            )
        for stage, results in enumerate(self.results):
            kept.update(n for n in results if self.stage_of[n] < stage or n.pace < Pace.PARTICLE)
        kept.difference_update(program.before)
        rows = [n for n in program.nodes if n in kept and n.pace is Pace.PARTICLE]
        self.rows = {node: row for row, node in enumerate(rows)}
        shared = [n for n in program.nodes if n in kept and n.pace is not Pace.PARTICLE]
        self.shared = {node: place for place, node in enumerate(shared)}

        self.only_if_seen = self._only_if_seen(program)

    def _only_if_seen(self, program: Filter) -> list[Node]:
        """Return the nodes that an empty row, such as a sub-step, has no need of."""
        weight = program.log_weight
        if weight.operation != "where" or weight.arguments[0].pace is Pace.PARTICLE:
            return []
        _, density, otherwise = weight.arguments
        always = {*program.graph.needed_by([*program.states, otherwise]), *program.before}
        own = [n for n in program.graph.needed_by([density]) if n not in always]
        return [n for n in own if n.pace is Pace.PARTICLE and self.stage_of[n] == len(STAGES) - 1]

    def scratch_size(self, width: int) -> int:
        """Return the length of the scratch array, in numbers of 8 bytes."""
        return len(self.rows) * width + len(self.shared) + 1


class StageWriter(VectorWriter):
    """The functions' arguments are those that `filter_loop.call_stage` passes."""

    program: Filter

    def text(self) -> str:
        self.plan = plan = Plan(self.program)
        for stage, name in enumerate(STAGES):
            types = LONG, LONG, POINTER, POINTER, POINTER, POINTER, POINTER, LONG, ir.DoubleType()
            with self.function(name, *types) as arguments:
                self.series, self.time, self.scratch, self.before, *rest = arguments
                now, out, self.parents, self.follower, self.average = rest
                own = [node for node in self.program.nodes if plan.stage_of.get(node) == stage]
                self._write_shared([node for node in own if node.pace is not Pace.PARTICLE])
                if results := plan.results[stage]:
                    own = [node for node in own if node.pace is Pace.PARTICLE]
                    self._write_particles(own, results, out, now)
        return str(self.module)

    def _write_shared(self, nodes: list[Node]) -> None:
        n_lanes, self.n_lanes = self.n_lanes, 1
        with self.scope():
            for node in nodes:
                value = self.code(self._value(node))
                if node in self.plan.shared:
                    self.builder.store(value, self._place(node), align=4)
        self.n_lanes = n_lanes

    def _write_particles(
        self, nodes: list[Node], results: list[Node], out: ir.Value, now: ir.Value
    ) -> None:
        """The first result goes to `out`, and the others to the rows of `now`."""
        builder, is_double = self.builder, self.program.before[0].is_double
        with self.counting(LONG(0), self.field(_WIDTH), self.n_lanes) as self.first:
            self.lanes = builder.add(
                self.splat(self.first), self.vector(LONG)([*range(self.n_lanes)])
            )
            self.counters = self.lanes, self.splat(self.time), self.splat(self.series)
            weight, spared = self.program.log_weight, self.plan.only_if_seen
            for node in nodes:
                if node is weight and spared:
                    self._write_weight_if_seen(spared)
                elif node not in self.program.before and node not in spared:
                    value = self.code(self._value(node))
                    if node in self.plan.rows:
                        builder.store(value, self._in_row(node, self.first), align=4)
            for row, node in enumerate(results, -1):
                offset = builder.add(
                    self.first, self.linear((LONG(max(row, 0)), self.field(_WIDTH)))
                )
                place = self.at(out if row < 0 else now, offset, real(is_double))
                builder.store(self.code(self.cast(self._fetched(node), is_double)), place, align=4)

    def _write_weight_if_seen(self, nodes: list[Node]) -> None:
        is_seen, density, otherwise = (weight := self.program.log_weight).arguments

        def seen(before: Node) -> Sequence[Node]:
            for node in nodes:
                self._value(node)
            return 0 * before, self.values[density]

        self.values[weight] = self.repeat(self._fetched(is_seen), [self._fetched(otherwise)], seen)[
            0
        ]

    def _value(self, node: Node) -> Node:
        """Write a node of this stage."""
        builder, kind = self.builder, real(node.is_double)
        if node is self.program.average:
            self.values[node] = self.cast(
                self.written(self.splat(self.average), True), node.is_double
            )
        elif node is self.program.is_follower:
            matches = builder.icmp_signed("==", self.lanes, self.splat(self.follower))
            self.values[node] = self.written(
                builder.uitofp(matches, self.vector(kind)), node.is_double
            )
        elif node.operation == "inherit":
            places = [self._in_row(node.arguments[0], parent) for parent in self._parents()]
            self.values[node] = self.written(self.gathered(places, kind), node.is_double)
        else:
            for argument in node.arguments:
                self._fetched(argument)
            self.evaluate([node])
        return self.values[node]

    def _fetched(self, node: Node) -> Node:
        """Return a node's value, which may have been kept by an earlier loop."""
        kind = real(node.is_double)
        if node not in self.values and node.operation == "constant":
            self.evaluate([node])
        elif node not in self.values and node.pace is Pace.PARTICLE:
            row = self.builder.load(self._in_row(node, self.first), align=4, typ=self.vector(kind))
            self.values[node] = self.written(row, node.is_double)
        elif node not in self.values:
            self.values[node] = self.written(
                self.gathered([self._place(node)], kind), node.is_double
            )
        return self.values[node]

    def _parents(self) -> Sequence[ir.Value]:
        builder, first = self.builder, self.at(self.parents, self.first, SHORT)
        places = [self.at(first, LONG(lane), SHORT) for lane in range(self.n_lanes)]
        return [builder.zext(builder.load(place, typ=SHORT), LONG) for place in places]

    def _in_row(self, node: Node, particle: ir.Value) -> ir.Value:
        kind, width = real(node.is_double), self.field(_WIDTH)
        if node in self.plan.rows:
            row = self.at(self.scratch, self.linear((LONG(self.plan.rows[node]), width)), LONG)
        else:
            position = LONG(self.program.before.index(node))
            row = self.at(self.before, self.linear((position, width)), kind)
        return self.at(row, particle, kind)

    def _place(self, node: Node) -> ir.Value:
        rows = self.linear((LONG(len(self.plan.rows)), self.field(_WIDTH)))
        return self.at(self.at(self.scratch, rows, LONG), LONG(self.plan.shared[node]), LONG)

    def load(self, position: int, entry: int, offset: Node | None = None) -> ir.Value:
        address, _, *strides = (self.field(_INPUTS + 5 * position + part) for part in range(5))
        place = self.linear(*zip((self.series, self.time, LONG(entry)), strides, strict=True))
        kind = TYPES[self.program.inputs[position].dtype]
        return self.gathered([self.at(address, place, kind)], kind)

"""The two kinds of loop that a target compiles: a scan over time, and a particle filter."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch

from lit_mssm.kernels.derivatives import pulled_back
from lit_mssm.kernels.graph import DRAWS, Graph, Node, Pace


class Input(NamedTuple):
    """A tensor that the loop reads, with a leaf for each entry at one step."""

    nodes: list[Node]
    shape: tuple[int, ...]
    dtype: torch.dtype
    is_timed: bool


class Result(NamedTuple):
    """A tensor that a scan writes: at all steps, summed over them, or as carried past the last."""

    nodes: list[Node]
    shape: tuple[int, ...]
    dtype: torch.dtype
    kind: Literal["steps", "sum", "last"]


@dataclass(eq=False)
class Program:
    """A traced step. It holds no tensor, so it serves any data of the same layout."""

    graph: Graph
    inputs: list[Input]
    _kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def roots(self) -> list[Node]:
        """Return the nodes that the loop takes from the graph."""
        raise NotImplementedError

    def layout(self) -> Any:
        """Return what decides the code, beside the graph."""
        return [(len(source.nodes), source.dtype, source.is_timed) for source in self.inputs]

    def kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return `make()`, which is called once for each key."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    @cached_property
    def nodes(self) -> list[Node]:
        return self.graph.needed_by(self.roots())

    @cached_property
    def is_random(self) -> bool:
        return any(node.operation in DRAWS for node in self.nodes)

    @cached_property
    def places(self) -> dict[Node, tuple[int, int]]:
        """Each leaf's input and entry."""
        return {
            leaf: (position, entry)
            for position, source in enumerate(self.inputs)
            for entry, leaf in enumerate(source.nodes)
        }

    @cached_property
    def constants(self) -> dict[Node, int]:
        """Those that may come from the data are read at run time, so that the code stays valid."""
        found = [n for n in self.nodes if n.operation == "constant" and not _is_plain(n.detail)]
        return {node: position for position, node in enumerate(found)}

    def constants_on(self, device: torch.device) -> torch.Tensor:
        numbers = [*(node.detail for node in self.constants), 0.0]
        return self.kept(device, lambda: torch.tensor(numbers, dtype=torch.float64, device=device))

    @cached_property
    def digest(self) -> str:
        """It is the same for two programs if their code is."""
        numbers = {node: number for number, node in enumerate(self.nodes)}
        lines = [
            (
                *(node.operation, node.is_double, int(node.pace), self.places.get(node)),
                None if node in self.constants else node.detail,
                [numbers[argument] for argument in node.arguments],
            )
            for node in self.nodes
        ]
        facts = self.layout(), lines, [numbers[node] for node in self.roots()]
        return hashlib.sha256(repr(facts).encode()).hexdigest()


def _is_plain(number: float) -> bool:
    return not abs(number) < 1e20 or (abs(number) <= 16 and (4 * number).is_integer())


@dataclass(eq=False)
class Scan(Program):
    """The first `n_carried` results of a step take the place of those inputs at the next."""

    results: list[Result]
    n_carried: int = 0
    reverse: bool = False

    def roots(self) -> list[Node]:
        return [node for result in self.results for node in result.nodes]

    def layout(self) -> Any:
        results = [(len(result.nodes), result.dtype, result.kind) for result in self.results]
        return super().layout(), results, self.n_carried, self.reverse

    @cached_property
    def keeping_carried(self) -> "Scan":
        """The scan that also returns what was carried into each step, for its `adjoint`."""
        kept = [Result(*source[:3], "steps") for source in self.inputs[: self.n_carried]]
        return replace(self, results=self.results + kept)

    def adjoint(self, wanted: Sequence[bool], given: Sequence[bool]) -> "Scan":
        """Return the scan that differentiates this one, going the other way.

        Its inputs are the derivatives by the carried results, this scan's inputs with the carried
        ones at every step, and the derivatives by the other results that are `given`. Its results
        are the derivatives by the carried inputs, and by the other `wanted` ones.
        """
        return self.kept((tuple(wanted), tuple(given)), lambda: self._adjoint(wanted, given))

    def _adjoint(self, wanted: Sequence[bool], given: Sequence[bool]) -> "Scan":
        count, graph = self.n_carried, self.graph
        graph.max_nodes = float("inf")
        results = [r for at, r in enumerate(self.results) if at < count or given[at]]
        weights = []
        for result in results:
            pace = Pace.SERIES if result.kind == "sum" else Pace.STEP
            leaves = [graph.leaf(node.is_double, pace) for node in result.nodes]
            weights.append(Input(leaves, result.shape, result.dtype, result.kind == "steps"))
        sources = [s for at, s in enumerate(self.inputs) if at < count or wanted[at]]
        seeds = (
            pair
            for result, weight in zip(results, weights, strict=True)
            for pair in zip(result.nodes, weight.nodes, strict=True)
        )
        found = iter(pulled_back(seeds, [leaf for source in sources for leaf in source.nodes]))
        derivatives = [
            Result(
                [next(found) for _ in source.nodes],
                *source[1:3],
                "last" if at < count else "steps" if source.is_timed else "sum",
            )
            for at, source in enumerate(sources)
        ]
        carried = [source._replace(is_timed=True) for source in self.inputs[:count]]
        inputs = [*weights[:count], *carried, *self.inputs[count:], *weights[count:]]
        return Scan(graph, inputs, derivatives, count, not self.reverse)


@dataclass(eq=False)
class Filter(Program):
    """One step of `inference.smc.step`, for one particle.

    Attributes:
        before: Leaves for the particle's state at the step before.
        average: A leaf for the logarithm of the weighted mean of exp(`averaged`).
        is_follower: A leaf that is true for the particle on the retained path.
        averaged: None if the proposal takes no average.
        log_mass: log m. What follows it comes after resampling, and inherits from the parent.
        states: The new state.
        log_weight: log w.
    """

    before: list[Node]
    average: Node
    is_follower: Node
    averaged: Node | None
    log_mass: Node
    states: list[Node]
    log_weight: Node

    def roots(self) -> list[Node]:
        leaves = *self.before, self.average, self.is_follower
        averaged = [] if self.averaged is None else [self.averaged]
        return [*leaves, *averaged, self.log_mass, *self.states, self.log_weight]

    def layout(self) -> Any:
        return super().layout(), len(self.before), self.averaged is None


class FilterArrays(NamedTuple):
    """What a target's filter works on. All are contiguous, and a row may be longer than it needs.

    The first step is stored when it begins. Step t goes to row t modulo the number that are kept.
    """

    n_particles: int
    lengths: torch.Tensor  # (series,)
    followers: torch.Tensor  # (series,): the particle on the retained path, or -1
    shifts: torch.Tensor  # (series, time): uniform numbers for resampling, in single precision
    states: torch.Tensor  # (series, kept, state, particle)
    parents: torch.Tensor  # (series, kept, particle), in 16 bits
    log_weights: torch.Tensor  # (series, kept, particle)
    log_likelihoods: torch.Tensor  # (series,), in double precision: each step's term is added

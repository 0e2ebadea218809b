"""A particle filter on a GPU: a block of threads for each series, and all of time in one kernel."""

from collections.abc import Sequence

import triton
from torch import Tensor

from lit_mssm.kernels.gpu.writer import KernelWriter, common_arguments, launch
from lit_mssm.kernels.graph import Node, Pace, Untraceable
from lit_mssm.kernels.program import Filter, FilterArrays

MAX_PARTICLES = 2**12  # more would not fit in a block's registers


def row_length(program: Filter, n_particles: int) -> int:
    if n_particles > MAX_PARTICLES:
        raise Untraceable(f"a GPU's kernel holds at most {MAX_PARTICLES:,} particles")
    return max(triton.next_power_of_2(n_particles), 32)


def run(
    program: Filter, inputs: Sequence[tuple[Tensor, Sequence[int]]], arrays: FilterArrays, seed: int
) -> None:
    """Fill the `arrays` from the `inputs`, which come with their strides."""
    n_series, n_kept, _, width = arrays.states.shape
    arguments = common_arguments(program, inputs, seed)
    arguments |= {f"all_{name}": part for name, part in list(arrays._asdict().items())[1:]}
    arguments |= {"n": arrays.n_particles, "n_steps": arrays.shifts.shape[1], "n_kept": n_kept}
    kernel = program.kept("kernel", lambda: _FilterWriter(program).whole().kernel(arguments))
    launch(kernel, n_series, arguments, width)


class _FilterWriter(KernelWriter):
    """The particles stay in registers, and go to memory only where the history is kept."""

    program: Filter

    def whole(self) -> "_FilterWriter":
        program, size = self.program, len(self.program.before)
        self.line(
            "series = tl.program_id(0).to(tl.int64)",
            "lane = tl.arange(0, N_LANES)",
            "outer, inner, time, row = 0 * series, series, 0 * series + 1, series * n_kept",
            "length, follower = tl.load(all_lengths + series), tl.load(all_followers + series)",
            "total = tl.load(all_log_likelihoods + series)",
            "parents = lane",
            "logs = tl.load(all_log_weights + row * N_LANES + lane)",
            *(f"state{k} = tl.load({self._place_of(k)})" for k in range(size)),
        )
        self.evaluate(node for node in program.nodes if node.pace is Pace.SERIES)
        with self.block("while time < n_steps:"):
            self.line("parents = lane")  # past its end, a series' particles stand still
            with self.block("if time < length:"):
                self._write_step()
            with self.block("if (n_kept == n_steps) | (time == n_steps - 1):"):
                self.line(
                    "row = series * n_kept + time % n_kept",
                    "tl.store(all_parents + row * N_LANES + lane, parents.to(tl.int16))",
                    "tl.store(all_log_weights + row * N_LANES + lane, logs)",
                    *(f"tl.store({self._place_of(k)}, state{k})" for k in range(size)),
                )
            self.line("time += 1")
        self.line("tl.store(all_log_likelihoods + series, total)")
        return self

    def _place_of(self, state: int) -> str:
        return f"all_states + (row * {len(self.program.before)} + {state}) * N_LANES + lane"

    def _write_step(self) -> None:
        program = self.program
        for k, leaf in enumerate(program.before):
            self._set(leaf, f"state{k}")
        if program.averaged is not None:
            self.line(
                f"_, with_it = weigh(logs + {self._code_of(program.averaged)}, lane, n)",
                "_, without_it = weigh(logs, lane, n)",
            )
        self._set(
            program.average, "0 * total" if program.averaged is None else "with_it - without_it"
        )
        self.line(
            f"weights, log_mean = weigh(logs + {self._code_of(program.log_mass)}, lane, n)",
            "total += log_mean",
            "shift = tl.load(all_shifts + series * n_steps + time)",
            "parents, follower = resample(weights, shift, follower, lane, n)",
        )
        self._set(program.is_follower, "lane == follower")
        new = list(map(self._code_of, (program.log_weight, *program.states)))
        names = "logs", *(f"state{k}" for k in range(len(program.states)))
        self.line(*(f"{name} = {code}" for name, code in zip(names, new, strict=True)))

    def _set(self, leaf: Node, formula: str) -> None:
        value = self.written(self.named(formula), leaf.is_double)
        self.values[leaf] = self.written(
            self.write("cast", [value], leaf.is_double), leaf.is_double
        )

    def _code_of(self, node: Node) -> str:
        """Write what the node needs, and return it in the particles' precision."""
        self.evaluate(self.program.graph.needed_by([node]))
        return self.in_every_lane(self.cast(self.values[node], self.program.before[0].is_double))

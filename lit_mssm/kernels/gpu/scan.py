"""A scan on a GPU: a series in each thread, and all of time within one kernel."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from lit_mssm.kernels.arguments import Lanes
from lit_mssm.kernels.gpu.writer import KernelWriter, common_arguments, launch
from lit_mssm.kernels.graph import Node
from lit_mssm.kernels.program import Scan
from lit_mssm.kernels.writing import write_scan

N_LANES = 32  # one warp


def run(
    scan: Scan,
    lanes: Lanes,
    inputs: Sequence[tuple[Tensor, Sequence[int]]],
    results: Sequence[Tensor],
    seed: int,
) -> None:
    """Fill the `results` from the `inputs`, which come with their strides."""
    arguments = common_arguments(scan, inputs, seed)
    arguments |= {"n_series": lanes.count, **lanes._asdict()}
    arguments |= {f"result{position}": result for position, result in enumerate(results)}
    kernel = scan.kept("kernel", lambda: _ScanWriter(scan).whole().kernel(arguments))
    launch(kernel, -(-lanes.count // N_LANES), arguments, N_LANES)


class _ScanWriter(KernelWriter):
    """Lanes past the last series repeat it, so they read and write the same as it does."""

    program: Scan

    def whole(self) -> "_ScanWriter":
        self.line(
            "lane = tl.program_id(0).to(tl.int64) * N_LANES + tl.arange(0, N_LANES)",
            "lane = tl.minimum(lane, n_series - 1)",
            "outer, inner = lane % n_outer, lane // n_outer",
            "lane = outer * n_inner + inner",
            "series = tl.zeros((), tl.int64)",
            "time, n_done = series, series",
        )
        write_scan(self, self.program, self._each_step(), self._store)
        return self

    @contextmanager
    def _each_step(self) -> Iterator[None]:
        with self.block("while n_done < n_steps:"):
            self.line("time = n_steps - 1 - n_done" if self.program.reverse else "time = n_done")
            yield
            self.line("n_done += 1")

    def _store(self, position: int, values: Sequence[Node]) -> None:
        row = (
            "(lane * n_steps + time)" if self.program.results[position].kind == "steps" else "lane"
        )
        for entry, value in enumerate(values):
            place = f"result{position} + ({row} * {len(values)} + {entry})"
            self.line(f"tl.store({place}, {self.in_every_lane(value)})")

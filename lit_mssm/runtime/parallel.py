"""Share chunks of work among the ranks of a distributed run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from lit_mssm.errors import InputError, LitMssmError
from lit_mssm.runtime.launch import HOW_TO_RUN_ALONE
from lit_mssm.runtime.randomness import seeded

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

_sharing: ContextVar[bool] = ContextVar("sharing", default=False)


@contextmanager
def across_ranks(enabled: bool = True) -> Iterator[None]:
    """Every rank runs this block with the same arguments, so `map_chunks` may split its work."""
    token = _sharing.set(enabled and distributed.is_available() and distributed.is_initialized())
    try:
        yield
    finally:
        _sharing.reset(token)


def n_workers() -> int:
    return distributed.get_world_size() if _sharing.get() else 1


def on_first_rank(work: Callable[[], Result]) -> Result:
    """Run `work` once, and give every rank its result or its error."""
    if not _sharing.get():
        return work()
    outcome: list[Any] = [None]
    if distributed.get_rank() == 0:
        try:
            outcome = [work()]
        except LitMssmError as error:
            outcome = [error]
    distributed.broadcast_object_list(outcome)
    _raise_together(outcome)
    return outcome[0]


def check_same_job(facts: Callable[[], Mapping[str, Any]]) -> None:
    """Stop every rank unless all give the same facts: shares of unlike jobs add up to nonsense."""
    if n_workers() == 1:
        return
    everyone: list[Any] = [None] * n_workers()
    distributed.all_gather_object(everyone, {name: repr(fact) for name, fact in facts().items()})
    for rank, theirs in enumerate(everyone):
        pairs = {name: (everyone[0].get(name), theirs.get(name)) for name in everyone[0] | theirs}
        unlike = [f"{name} is {a} and {b}" for name, (a, b) in pairs.items() if a != b]
        if unlike:
            error = InputError(
                f"{len(everyone)} processes were started as the ranks of one job, but ranks 0 and "
                f"{rank} differ: {'; '.join(unlike[:3])}. {HOW_TO_RUN_ALONE}"
            )
            _raise_together([error])


def _raise_together(results: Sequence[Any]) -> None:
    for result in results:
        if isinstance(result, LitMssmError):
            result.on_every_rank = True
            raise result


def split_by_cost(rows: Tensor, widths: Tensor, lengths: Tensor, budget: float) -> list[Tensor]:
    """Cut `rows` into chunks of like length whose padded size is within about `budget`.

    A row takes `widths` x the chunk's longest length. There is work for every rank if possible.
    """
    order = lengths.argsort(descending=True, stable=True)
    rows, lengths, ends = rows[order], lengths[order], widths[order].cumsum(0)
    total = float((widths[order] * lengths).sum())
    n_even = -(-total // (budget * n_workers())) * n_workers()
    chunks, begin = [], 0
    while begin < len(rows):
        before = float(ends[begin - 1]) if begin else 0.0
        room = before + total / n_even / float(lengths[begin])
        end = int(torch.searchsorted(ends.double(), room - 1e-6)) + 1
        chunks.append(rows[begin:end])
        begin = end
    return chunks


def map_chunks(
    work: Callable[[Chunk], Sequence[Tensor]],
    chunks: Sequence[Chunk],
    seed: int,
    device: torch.device,
) -> list[Tensor]:
    """Run `work` on each chunk with its own random stream, and join each output on the CPU."""
    count = n_workers()

    def run_share(first: int) -> dict[int, Any]:
        results: dict[int, Any] = {}
        for position in range(first, len(chunks), count):
            try:
                with seeded(seed, position, device=device):
                    results[position] = [part.detach().cpu() for part in work(chunks[position])]
            except LitMssmError as error:
                if not _sharing.get():
                    raise
                # The other ranks are about to wait for this one, so they must learn of it too.
                results[position] = error
                break
        return results

    if _sharing.get():
        shares: list[Any] = [None] * count
        distributed.all_gather_object(shares, run_share(distributed.get_rank()))
    else:
        shares = [run_share(0)]
    results = {position: result for share in shares for position, result in share.items()}
    ordered = [results[position] for position in sorted(results)]
    _raise_together(ordered)
    return [torch.cat(parts) for parts in zip(*ordered, strict=True)]

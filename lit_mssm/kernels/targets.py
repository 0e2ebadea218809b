"""Which target runs a loop, and the programs that this process has traced."""

import importlib
import logging
import os
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import ModuleType
from typing import Any, TypeVar

import torch

from lit_mssm.kernels.graph import Untraceable
from lit_mssm.kernels.program import Program
from lit_mssm.runtime.randomness import seeded

SWITCH = "LIT_MSSM_COMPILE"  # 0 leaves everything to torch; `triton` takes Triton on any device
MAX_PROGRAMS = 256
TOO_SMALL = "the job is too small to repay compiling"

Traced = TypeVar("Traced", bound=Program)

_programs: OrderedDict[Hashable, Program | str] = OrderedDict()
_report: ContextVar[dict[str, Any] | None] = ContextVar("report", default=None)


def target_name(device: torch.device) -> str:
    """Return "cpu" or "gpu", or raise `Untraceable` where torch must do the work."""
    switch = os.environ.get(SWITCH)
    if switch == "0":
        raise Untraceable(f"{SWITCH} is 0")
    if device.type not in ("cpu", "cuda"):
        raise Untraceable(f"there are no compiled loops for a device of type {device.type}")
    return "gpu" if device.type == "cuda" or switch == "triton" else "cpu"


def target(device: torch.device, loop: str) -> ModuleType:
    """Return the module that runs a "scan" or the "particles" there. It is imported only now."""
    return importlib.import_module(f"lit_mssm.kernels.{target_name(device)}.{loop}")


def program_for(key: Hashable, device: torch.device, make: Callable[[], Traced]) -> Traced:
    """Return the program that `make` traces and checks, which is done once for each `key`.

    Raises:
        Untraceable: With the reason why torch must do the work.
    """
    key = key, device.type, target_name(device)
    if key not in _programs:
        try:
            # Whether a program is new to this process must not change the random numbers.
            with seeded(0, "trace", device=device):
                _programs[key] = make()
        except Exception as error:  # if the fault is the family's, torch's loop will raise it
            is_foreseen = isinstance(error, Untraceable)
            _programs[key] = str(error) if is_foreseen else f"{type(error).__name__}: {error}"
            logging.getLogger(__name__).debug("A loop is left to torch.", exc_info=True)
        if len(_programs) > MAX_PROGRAMS:
            _programs.popitem(last=False)
    _programs.move_to_end(key)
    if isinstance(found := _programs[key], str):
        raise Untraceable(found)
    return found  # type: ignore[return-value]


def compile_ahead(device: torch.device, dtype: torch.dtype) -> None:
    """Begin to compile what every particle filter needs, while this process does other work."""
    with suppress(Untraceable):
        if target_name(device) == "cpu":
            target(device, "particles").compile_ahead(dtype)


@contextmanager
def reporting_filter() -> Iterator[dict[str, Any]]:
    """Yield a record of the loop that filters in the block, or of the one that does most work."""
    reason = "the likelihood is exact, and torch works on all series at once"
    report = {"compiled": False, "loop": "torch", "reason": reason, "size": -1}
    token = _report.set(report)
    try:
        yield report
    finally:
        _report.reset(token)
        del report["size"]


def note_filter(device: torch.device, size: int, refusal: Untraceable | None) -> None:
    """Record that a filter of `size` steps in all was compiled, or why it was not."""
    if (report := _report.get()) is not None and size > report["size"]:
        loop = "torch" if refusal else {"cpu": "numba", "gpu": "triton"}[target_name(device)]
        report.update(compiled=not refusal, loop=loop, reason=refusal and str(refusal), size=size)

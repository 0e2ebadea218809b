"""Share the cores and GPUs of one machine among a sweep's workers."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from threadpoolctl import threadpool_limits

from lit_mssm.errors import InputError
from lit_mssm.runtime.cores import usable_cores

_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy")


class Slot(NamedTuple):
    """A worker's part of the machine.

    >>> share_out({"accelerator": "cpu"}, n_workers=1, n_cells=4)[0].trainer
    {'accelerator': 'cpu', 'devices': 1}
    """

    n_threads: int
    trainer: dict[str, Any]  # the Trainer's arguments, for one device
    mig_name: str | None = None  # the one MIG instance that the worker is to see


def share_out(trainer: Mapping[str, Any], n_workers: int | None, n_cells: int) -> list[Slot]:
    """One slot a worker: by default a worker for each GPU, or without any for each core."""
    if n_workers is not None and n_workers < 1:
        raise InputError(f"--workers must be at least 1, got {n_workers}")
    if trainer.get("num_nodes") not in (None, 1):
        raise InputError("a sweep runs on one machine; slurm/submit spreads it over several")
    gpus, cores = _gpus(trainer), usable_cores()
    n_workers = min(n_workers or len(gpus) or cores, n_cells)
    n_threads = max(1, cores // n_workers)
    with suppress(KeyError, ValueError):
        n_threads = max(1, min(n_threads, int(os.environ["OMP_NUM_THREADS"])))
    rest = {name: value for name, value in trainer.items() if name not in _PLACEMENT}
    if gpus and (instances := _mig_instances()):
        first = rest | {"accelerator": "cuda", "devices": [0]}
        return [Slot(n_threads, first, instances[gpus[n % len(gpus)]]) for n in range(n_workers)]
    places: list[dict[str, Any]] = [{"accelerator": "cuda", "devices": [gpu]} for gpu in gpus]
    places = places or [{"accelerator": "cpu", "devices": 1}]
    return [Slot(n_threads, rest | places[slot % len(places)]) for slot in range(n_workers)]


@contextmanager
def occupied(slot: Slot) -> Iterator[None]:
    """Keep this process to the slot's threads and to its MIG instance."""
    if slot.mig_name is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = slot.mig_name
    torch.set_num_threads(slot.n_threads)
    with threadpool_limits(slot.n_threads):
        yield


def _mig_instances() -> list[str]:
    """torch counts these by starting CUDA, which a fork does not survive and which may show one."""
    names = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    return [name for name in names if name.startswith("MIG-")]


def _gpus(trainer: Mapping[str, Any]) -> list[int]:
    accelerator, devices = trainer.get("accelerator") or "auto", trainer.get("devices")
    if accelerator not in ("auto", "cpu", "cuda", "gpu"):
        raise InputError(f"trainer.accelerator must be cpu or cuda in a sweep, got {accelerator!r}")
    # Unlike is_available, this leaves CUDA uninitialised, so that workers can still be forked.
    count = 0 if accelerator == "cpu" else len(_mig_instances()) or torch.cuda.device_count()
    present = list(range(count))
    if not present:
        if accelerator in ("cuda", "gpu"):
            raise InputError(f"trainer.accelerator is {accelerator}, but no GPU was found")
        return []
    if devices in (None, "auto", -1):
        return present
    if isinstance(devices, str):
        with suppress(ValueError):
            listed = [int(part) for part in devices.split(",") if part]
            devices = listed if "," in devices else int(devices)
    wanted = list(range(devices)) if isinstance(devices, int) else devices
    if not (isinstance(wanted, list) and wanted and all(gpu in present for gpu in wanted)):
        raise InputError(f"trainer.devices is {devices!r}, but the GPUs here are {present}")
    return wanted
